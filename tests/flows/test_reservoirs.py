"""Reservoirs, fields that have no density or have a drift, and species with no energy."""

import numpy as np
import pytest
import ufl
from invariants import balanced_solve
from scipy import optimize

import lagfem as lf

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def bath(degree=1, initial=0.0):
    return lf.WassersteinFlow(
        lf.meshes.interval(0, 1, 60 // degree),
        initial,
        lf.Entropy(),
        {"left": lf.Sliding(), "right": lf.Flux(lambda a, rho: a - rho)},
        degree,
        fields={"a": lf.Reservoir(1, on={"right": lambda a, rho: rho - a})},
    )


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(("degree", "initial"), [(1, 0.0), (3, 0.5)])
def test_a_bath_gives_what_the_slab_takes(degree, initial):
    history = balanced_solve(bath(degree, initial), 4, output_times=[2]).history
    assert history["a"] + history["mass"] == pytest.approx(1 + initial, abs=1e-7)
    excess = np.interp([2, 4], history["t"], history["a"]) - (1 + initial) / 2
    # The slowest mode is cos kx, with the decay k².
    k = optimize.brentq(lambda k: np.tan(k) * (k**2 - 1) - k, 1.01, 1.5)
    assert np.log(excess[0] / excess[1]) / 2 == pytest.approx(k**2, rel=0.01)


def test_a_bath_comes_to_rest_half_empty(tmp_path):
    lf.solve(bath(), 0.5, out=tmp_path, progress=False)
    solution = lf.resume(tmp_path, np.inf, progress=False)
    assert solution.status == "steady"
    assert (solution.history["a"][-1], solution.history["mass"][-1]) == pytest.approx((0.5, 0.5))
    assert "a" not in solution.frame().named


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_drop_grows_on_a_supply_that_it_uses_up(degree):
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-1, 1, 40),
        lambda x: 0.75 * (1 - x[0] ** 2),
        lf.PorousMedium(2),
        degree=degree,
        growth=lambda food: food,
        fields={"food": lf.Reservoir(1, inside=lambda food, rho: -food * rho)},
    )
    history = balanced_solve(flow, 1).history
    assert not history["held"].any()
    assert history["mass"][-1] == pytest.approx(2 / (1 + np.exp(-2)), rel=1e-3)
    assert history["food"] + history["mass"] == pytest.approx(2, rel=1e-3)


def test_reservoirs_act_on_each_other_and_a_constraint_fixes_one():
    fields = {
        "c": lf.Field(initial=lambda x: x[0], reaction=lambda p, push: p + push),
        "p": lf.Reservoir(1, rate=lambda q: -2 * q, capacity=2),
        "q": lf.Reservoir(0, rate=lambda p: p),
        "push": lf.Reservoir(rate=lambda push: -push, inside=lambda p: -p, capacity=0),
    }
    flow = lf.Mixture(lf.meshes.interval(0, 1, 10), fields=fields)
    history = lf.solve(flow, 1, steps=lf.ErrorControl(1e-4), progress=False).history
    assert (history["p"][-1], history["q"][-1]) == pytest.approx((np.cos(1), np.sin(1)), rel=1e-3)
    assert np.ptp(history["c.integral"]) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "diffusion"), [(1, 0.01), (1, 0), (3, 0.01)])
def test_a_field_alone_is_carried_round(degree, diffusion):
    wave = lf.Field(
        initial=lambda x: np.sin(2 * np.pi * x[0]),
        diffusion=diffusion,
        capacity=2,
        drift=[1],
        boundary=lf.Periodic(),
    )
    flow = lf.Mixture(lf.meshes.interval(0, 1, 120 // degree), fields={"c": wave}, degree=degree)
    solution = lf.solve(flow, 0.25, progress=False)
    x = np.linspace(0, 1, 41)
    exact = np.sin(2 * np.pi * (x - 0.25)) * np.exp(-(np.pi**2) * diffusion / 2)
    assert np.abs(solution.field_at("c", x) - exact).mean() < 3e-3


@pytest.mark.parametrize("motion", ["moving", "held"])
def test_a_drift_that_converges_does_not_pile_a_field_up(motion):
    carried = lf.Field(initial=lambda x: x[0], diffusion=0, drift=lambda x: [x[0] * (1 - x[0])])
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 1, 80),
        lambda x: 1 + x[0],
        lf.Entropy(),
        lf.Sliding(),
        fields={"c": carried},
    )
    solution = lf.solve(flow, 1, motion=motion, progress=False)
    x = np.linspace(0.05, 0.95, 19)
    assert solution.field_at("c", x) == pytest.approx(x / (x + (1 - x) * np.e), abs=1e-3)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_carried_jump_makes_no_new_extremes():
    step = lf.Field(
        initial=lambda x: np.tanh(100 * (0.3 - x[0])),
        diffusion=1e-5,
        drift=ufl.as_vector([1, 0]),
        boundary={"left": lf.Value(1)},
    )
    flow = lf.Mixture(lf.meshes.rectangle((0, 0), (1, 0.2), 0.025), fields={"c": step})
    history = lf.solve(flow, 0.4, remesh=False, progress=False).history
    assert history["c.max"][-1] < 1.02 and history["c.min"][-1] > -1.02
    assert history["c.integral"][-1] == pytest.approx(0.08, rel=0.02)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_species_with_no_energy_only_reacts_and_drifts(degree):
    species = {
        "still": lf.Species(lambda x: 1 + x[0], growth=-1),
        "drifting": lf.Species(lambda x: 1 + np.sin(2 * np.pi * x[0]) / 2, drift=lambda x: [0.0]),
        "made": lf.Species(0, source=lambda still: still),
    }
    solution = balanced_solve(lf.Mixture(lf.meshes.interval(0, 1, 20), species, degree=degree), 1)
    x = np.array([0.25, 0.5])
    assert solution.field_at("made", x) == pytest.approx((1 + x) * (1 - np.exp(-1)), rel=2e-3)
    assert solution.field_at("drifting", x) == pytest.approx([1.5, 1], rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at least one"),
        ({"fields": {"a": lf.Reservoir()}}, "at least one"),
        ({"species": {"u": lf.Species(1, mobility=2)}}, "acts only on an energy"),
        ({"fields": {"c": lf.Field(drift=[1], capacity=0)}}, "multiplied by its capacity"),
        ({"fields": {"c": lf.Field(drift=[1, 2])}}, "length 1"),
        ({"fields": {"c": lf.Field(), "a": lf.Reservoir(rate=lambda c: c)}}, "`inside` or `on`"),
        ({"fields": {"c": lf.Field(), "a": lf.Reservoir(on={"top": 1})}}, "'top'"),
        ({"fields": {"c": lf.Field(), "a": lf.Reservoir(capacity=-1)}}, "negative"),
        ({"fields": {"c": lf.Field(), "mass": lf.Reservoir()}}, "already has a column"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.Mixture(lf.meshes.interval(0, 1, 4), **arguments)
