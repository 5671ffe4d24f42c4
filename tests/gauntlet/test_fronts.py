"""The fronts: their references against exact solutions, their draws and their flows."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

from benchmarks.gauntlet import cache, draw, report, trial
from benchmarks.gauntlet.fronts.case import FrontCase
from benchmarks.gauntlet.fronts.drawing import FAMILIES, FIRST_FRONT_SEED
from benchmarks.gauntlet.fronts.problem import Blob, Coating, Drop, Population, Setup
from benchmarks.gauntlet.fronts.reference import conformal, polynomials, shells
from benchmarks.gauntlet.fronts.reference.ladder import TARGET, solve
from benchmarks.gauntlet.fronts.reference.sliding import sliding_drop
from benchmarks.gauntlet.problems.drawing import Units
from benchmarks.gauntlet.radial.case import RadialCase
from benchmarks.gauntlet.verdicts import Outcome, Verdict

RIPPLE = 1e-2
SHELLS = 50
TERMS = 12
UNITS = Units(length=1e-3, density=1e-4, time=50.0)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path))


def parabola(x):
    return 1 - x**2


def drop_of(population, power, t_end, **energy):
    """Return a drop of one population, from the centre to the radius 1."""
    return Drop("", power, (0.0, 1.0), {"rho": population}, t_end, **energy)


def masses(profile, power):
    return profile.densities @ np.diff(profile.faces ** (power + 1)) / (power + 1)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_shells_spread_as_barenblatts_solution_and_know_their_error(power):
    dim, mobility, t_end = power + 1, 0.5, 0.4
    reference = solve(drop_of(Population(parabola, mobility), power, t_end, m=2.0))
    radius = (1 + 4 * (dim + 2) * mobility * t_end) ** (1 / (dim + 2))
    exact = np.maximum(parabola(reference.points.T / radius), 0) / radius**dim
    assert reference.distance(exact) < reference.error < TARGET


@pytest.mark.parametrize("power", [1, 2])
def test_shells_come_to_rest_at_laplaces_pressure(power):
    m, cohesion, tension = 3.0, 0.2, 0.1
    drop = drop_of(Population(np.ones_like), power, 20, m=m, cohesion=cohesion, tension=tension)

    def imbalance(radius):
        return radius ** (-m * (power + 1)) - cohesion - power * tension / radius

    radius = optimize.brentq(imbalance, 1, 2)
    assert shells.evolve(drop, SHELLS).edges[-1] == pytest.approx(radius, rel=1e-5)


def test_a_stiff_disk_grows_by_the_nutrient_that_it_takes_up():
    t_end, uptake = 0.02, 4.0
    fed = Population(np.ones_like, growth=lambda at: at.nutrient)
    profile = shells.evolve(drop_of(fed, 1, t_end, m=1e4, cohesion=1.0, uptake=uptake), SHELLS)
    middle = math.sqrt(uptake) * (1 + profile.edges[-1]) / 2
    speed = special.i1(middle) / special.i0(middle) / math.sqrt(uptake)
    assert profile.edges[-1] - 1 == pytest.approx(speed * t_end, rel=5e-3)


def test_a_stiff_core_pushes_a_rim_with_the_pressure_of_its_friction():
    m, rate, mobility, t_end = 1e4, 0.7, 2.0, 1.0
    core = Population(lambda x: 1.0 * (x < 0.5), growth=lambda at: rate)
    rim = Population(lambda x: 1.0 * (x > 0.5), mobility)
    drop = Drop("", 0, (0.0, 0.5, 1.0), {"a": core, "b": rim}, t_end, m, cohesion=1.0)
    profile = shells.evolve(drop, SHELLS)
    interface = math.exp(rate * t_end) / 2
    assert profile.edges == pytest.approx([0, interface, interface + 0.5], rel=1e-3)
    pressure = profile.densities[1, SHELLS] ** m - drop.cohesion
    assert pressure == pytest.approx(rate * interface * 0.5 / mobility, rel=5e-3)


def test_one_population_turns_into_another_at_its_rate():
    populations = {"a": Population(parabola, turns_into={"b": 2.0}), "b": Population(np.zeros_like)}
    profile = shells.evolve(Drop("", 1, (0.0, 1.0), populations, 0.5, m=2.0), SHELLS)
    left = math.exp(-1)
    assert masses(profile, 1) == pytest.approx([left / 4, (1 - left) / 4], rel=1e-4)


def test_the_thinnest_shells_do_not_pass_through_each_other():
    assert draw(60052).reference().error < TARGET


@pytest.mark.parametrize("power", [0, 1])
def test_a_film_spreads_as_the_source_solution(power):
    dim, t_end = power + 1, 0.1
    film = drop_of(Population(lambda x: parabola(x) ** 2), power, t_end, stiffness=1.0)
    profile = polynomials.evolve(film, TERMS)
    radius = (1 + 8 * (dim + 2) * (dim + 4) * t_end) ** (1 / (dim + 4))
    assert profile.edges[-1] == pytest.approx(radius, rel=1e-4)
    exact = parabola(profile.x / radius) ** 2 / radius**dim
    assert profile.heights == pytest.approx(exact, abs=1e-4)


def test_a_film_comes_to_rest_as_a_cap_with_its_contact_angle():
    film = drop_of(Population(parabola), 1, 50, stiffness=2.0, cohesion=1.0, mobility=lambda h: h)
    profile = polynomials.evolve(film, TERMS)
    radius = 2 ** (1 / 3)
    assert profile.heights == pytest.approx(radius / 2 * parabola(profile.x / radius), abs=1e-4)


def test_a_puddle_comes_to_rest_in_the_shape_that_gravity_gives_it():
    film = drop_of(Population(parabola), 0, 50, m=2.0, stiffness=2.0, cohesion=1.0)
    profile = polynomials.evolve(film, TERMS)
    radius = profile.edges[-1]
    exact = (np.cosh(radius) - np.cosh(profile.x)) / np.sinh(radius)
    assert profile.heights == pytest.approx(exact, abs=1e-4)


def test_a_drop_with_a_constant_mobility_slides_as_a_cap():
    profile = sliding_drop(parabola, 10, pull=0.3, cohesion=0.5, terms=TERMS)
    assert profile.edges == pytest.approx([3 - math.sqrt(2), 3 + math.sqrt(2)], rel=1e-4)


def test_a_sliding_drops_friction_balances_its_weight():
    def mobility(h):
        return h**2 + 0.3 * h

    before, after = (
        sliding_drop(parabola, t_end, pull=1, cohesion=0.5, mobility=mobility, terms=TERMS)
        for t_end in (30, 31)
    )
    friction = np.trapezoid(1 / (after.heights + 0.3), after.x)
    weight = 4 / 3
    assert after.edges - before.edges == pytest.approx([weight / friction] * 2, rel=1e-3)


@pytest.mark.parametrize(("k", "growth"), [(3, 0.0), (2, 0.4)])
def test_a_small_wobble_decays_at_its_rate(k, growth):
    blob = Blob("", {k: RIPPLE}, tension=0.05, t_end=1.0, growth=growth)
    coefficients = conformal.evolve(blob, 16)
    times = np.linspace(0, blob.t_end, 101)
    radii = np.exp(growth * times / 2)
    rates = blob.tension / blob.density * k * (k**2 - 1) / radii**3 + growth * (k - 1) / 2
    assert coefficients[k] / RIPPLE == pytest.approx(np.exp(-np.trapezoid(rates, times)), rel=2e-3)


def test_a_blob_far_from_round_keeps_its_area_and_its_centre():
    def moments(coefficients):
        z = conformal.on_circle(coefficients, 256)
        normals = conformal.on_circle(np.arange(1, len(coefficients) + 1) * coefficients, 256)
        return [np.mean(z**order * z.conj() * normals) for order in (0, 1)]

    blob = Blob("", {2: 0.1, 3: 0.08j}, tension=0.1, t_end=1.0)
    start = np.array([1, 0, 0.1, 0.08j])
    assert moments(conformal.evolve(blob, 32)) == pytest.approx(moments(start), abs=1e-5)


BESSEL_ROOT = special.jn_zeros(1, 1)[0]
# By name: the container, one of its modes, and that mode's squared wavenumber.
MODES = {
    "line": ({"lengths": (1.0,)}, lambda x: np.cos(np.pi * x[0]), np.pi**2),
    "periodic": (
        {"lengths": (2.0,), "is_periodic": True},
        lambda x: np.sin(np.pi * x[0]),
        np.pi**2,
    ),
    "radial": (
        {"lengths": (1.0,), "power": 1},
        lambda x: special.j0(BESSEL_ROOT * x[0]),
        BESSEL_ROOT**2,
    ),
    "rectangle": (
        {"lengths": (2.0, 1.0)},
        lambda x: np.cos(np.pi * x[0] / 2) * np.cos(np.pi * x[1]),
        1.25 * np.pi**2,
    ),
}


@pytest.mark.parametrize("name", MODES)
def test_a_small_ripple_on_a_coating_decays_at_its_rate(name):
    container, mode, square = MODES[name]
    height, stiffness, convexity, t_end = 2.0, 0.1, -0.4, 0.01
    coating = Coating(
        "",
        initial=lambda x: height + RIPPLE * mode(x),
        mobility=lambda h: h**2,
        t_end=t_end,
        stiffness=stiffness,
        energy=lambda h: convexity * h**2 / 2,
        **container,
    )
    reference = solve(coating)
    rate = height**3 * square * (stiffness * square + convexity)
    exact = math.exp(-rate * t_end) * mode(reference.points.T)
    assert np.abs((reference.values - height) / RIPPLE - exact).max() < 1e-2


def test_draws_repeat_and_cover_every_family():
    assert isinstance(draw(FIRST_FRONT_SEED - 1), RadialCase)
    seeds = range(FIRST_FRONT_SEED, FIRST_FRONT_SEED + 120)
    cases = [draw(seed) for seed in seeds]
    again = [draw(seed) for seed in reversed(seeds)][::-1]
    assert [(str(each), each.t_end) for each in cases] == [
        (str(each), each.t_end) for each in again
    ]
    table = report.verdict_table([(each, Outcome(each.seed, Verdict.RIGHT)) for each in cases])
    assert all(f"| Fronts 2D {family} |" in table for family in FAMILIES)
    assert "| Fronts, all | 120 | 120 |" in table


FED = Population(lambda x: 1 - x**2 / 2, growth=lambda at: at.nutrient - at.total)
TISSUE = drop_of(FED, 2, 0.3, m=3.0, cohesion=0.1, tension=0.2, uptake=2.0)
PROBLEMS = {
    "populations": replace(
        TISSUE, populations={"a": replace(FED, turns_into={"b": 2.0}), "b": Population(parabola)}
    ),
    "film": drop_of(
        Population(parabola),
        1,
        0.3,
        m=2.0,
        stiffness=0.5,
        cohesion=0.2,
        potential=lambda x: x**2 / 2,
        mobility=lambda h: h,
    ),
    "coating": Coating(
        "",
        (1.0,),
        lambda x: 1 + np.cos(np.pi * x[0]) / 2,
        lambda h: h**2,
        t_end=0.05,
        stiffness=0.1,
        energy=lambda h: h**3 / 6,
        potential=lambda x: x[0] ** 2,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_lagfem_is_given_the_problem_that_the_reference_solves(name):
    outcome = trial.run_trial(FrontCase(0, "", PROBLEMS[name], Setup("line", 0.04, units=UNITS)))
    assert outcome.verdict == Verdict.RIGHT, outcome.message
    assert outcome.error < 2e-3
