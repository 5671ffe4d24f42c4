"""The patterns: their reference against exact solutions, their draws and their flows."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from benchmarks.gauntlet import cache, draw, report, trial
from benchmarks.gauntlet.applied.case import AppliedCase
from benchmarks.gauntlet.patterns.case import PatternCase
from benchmarks.gauntlet.patterns.drawing import FAMILIES, FIRST_PATTERN_SEED
from benchmarks.gauntlet.patterns.families import kinetics, spinodal
from benchmarks.gauntlet.patterns.problem import Problem, Setup
from benchmarks.gauntlet.patterns.reference import TARGET, solve
from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.gauntlet.problems.drawing import Units
from benchmarks.gauntlet.verdicts import Outcome, Verdict
from benchmarks.spectral.basis import Box
from benchmarks.spectral.equations import ReactionDiffusion

RIPPLE = 1e-6
BOXES = [Box((9.0,)), Box((9.0, 12.0)), Box((18.0, 12.0), is_periodic=True), Box((9.0, 12.0, 14.0))]
DEGENERATE = replace(spinodal.logarithmic(0.7), mobility=2.0, mobility_share=lambda rho: 1 - rho**2)
UNITS = Units(length=1e-3, time=50.0)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path))


def longest_mode(box):
    """Return a mode that varies along every side, and its squared wavenumber."""
    numbers = (2 if box.is_periodic else 1) * np.pi / np.array(box.lengths)
    phase = 0.7 if box.is_periodic else 0
    return lambda x: np.cos(numbers[:, None] * x + phase).prod(axis=0), numbers @ numbers


def assert_ripple_grows(box, equation, level, matrix):
    """A small mode of the first unknown must follow the linearised equation, with this matrix."""
    mode, _ = longest_mode(box)
    level = np.array(level)[:, None]
    first = np.eye(len(level))[0]

    def initial(x):
        return level + RIPPLE * np.outer(first, mode(x))

    reference = solve(Problem("", box, equation, initial, 3, wavelength=20, reaction_time=0.1))
    exact = np.outer(expm(3 * np.array(matrix)) @ first, mode(reference.points.T))
    assert np.abs((reference.values - level) / RIPPLE - exact).max() < 1e-3 * np.abs(exact).max()


@pytest.mark.parametrize("box", BOXES, ids=str)
def test_a_small_turing_mode_follows_the_linearisation(box):
    a, b = 2.0, 4.0
    reactions = (lambda u, v: a - (b + 1) * u + u**2 * v, lambda u, v: b * u - u**2 * v)
    _, square = longest_mode(box)
    matrix = [[b - 1 - square, a**2], [-b, -(a**2) - 10 * square]]
    assert_ripple_grows(box, ReactionDiffusion((1, 10), reactions), [a, b / a], matrix)


@pytest.mark.parametrize("box", BOXES, ids=str)
def test_a_small_spinodal_mode_grows_at_its_eigenvalue(box):
    mean = 0.2
    _, square = longest_mode(box)
    quartic_rate = -square * (square + 3 * mean**2 - 1)
    assert_ripple_grows(box, spinodal.QUARTIC, [mean], [[quartic_rate]])
    degenerate_rate = -2 * (1 - mean**2) * square * (square + 0.7 / (1 - mean**2) - 1)
    assert_ripple_grows(box, DEGENERATE, [mean], [[degenerate_rate]])


def test_a_front_travels_at_nagumos_speed_and_the_reference_knows_its_error():
    threshold, t_end = 0.1, 30

    def front(x, t=0):
        return 1 / (1 + np.exp((x - 25) / math.sqrt(2) - (0.5 - threshold) * t))

    equation = ReactionDiffusion([1], [lambda u: u * (1 - u) * (u - threshold)])
    reference = solve(Problem("", Box((70.0,)), equation, front, t_end, 9, reaction_time=1))
    assert reference.distance(front(reference.points.T, t_end)) < reference.error < TARGET


@pytest.mark.parametrize("equation", [spinodal.QUARTIC, DEGENERATE], ids=["quartic", "logarithmic"])
def test_a_well_has_its_slope(equation):
    rho = np.linspace(-0.9, 0.9, 7)
    slope = (equation.well(rho + 1e-6) - equation.well(rho - 1e-6)) / 2e-6
    assert equation.well_slope(rho) == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize(
    "draw_kinetics",
    [kinetics.schnakenberg, kinetics.brusselator, kinetics.gierer_meinhardt, kinetics.gray_scott],
)
def test_turing_kinetics_have_an_activator_and_are_stable_without_diffusion(draw_kinetics):
    for seed in range(200):
        drawn = draw_kinetics(Dice(seed))
        assert [each(*drawn.steady) for each in drawn.reactions] == pytest.approx([0, 0])
        assert drawn.jacobian()[0, 0] > 0
        assert np.linalg.eigvals(drawn.jacobian()).real.max() < 0


@pytest.mark.parametrize("seed", range(FIRST_PATTERN_SEED, FIRST_PATTERN_SEED + 9))
def test_a_drawn_problem_ends_with_a_pattern(seed):
    reference = draw(seed).reference()
    assert reference.error < TARGET
    assert np.ptp(reference.values[0]) > 0.3


def test_draws_repeat_and_cover_every_family():
    assert isinstance(draw(FIRST_PATTERN_SEED - 1), AppliedCase)
    seeds = range(FIRST_PATTERN_SEED, FIRST_PATTERN_SEED + 120)
    cases = [draw(seed) for seed in seeds]
    again = [draw(seed) for seed in reversed(seeds)][::-1]
    assert [(str(each), each.t_end) for each in cases] == [
        (str(each), each.t_end) for each in again
    ]
    table = report.verdict_table([(each, Outcome(each.seed, Verdict.RIGHT)) for each in cases])
    assert all(f"| Patterns {dim}D {family} |" in table for family in FAMILIES for dim in (1, 2))
    assert "| Patterns, all | 120 | 120 |" in table


def assert_lagfem_agrees(problem):
    outcome = trial.run_trial(PatternCase(0, "", problem, Setup(h=0.1, units=UNITS)))
    assert outcome.verdict == Verdict.RIGHT, outcome.message
    assert outcome.error < 5e-3


@pytest.mark.parametrize("v_is_field", [False, True])
@pytest.mark.parametrize(("diffusivity", "is_periodic"), [(0.0, False), (5.0, True)])
def test_lagfem_is_given_the_reactions_that_the_reference_solves(
    v_is_field, diffusivity, is_periodic
):
    def initial(x):
        return np.array([1 + np.cos(np.pi * x[0] / 4) / 2, np.ones_like(x[0])])

    equation = ReactionDiffusion((1.0, diffusivity), kinetics.schnakenberg(Dice(0)).reactions)
    box = Box((8.0,), is_periodic)
    assert_lagfem_agrees(Problem("", box, equation, initial, 1, 8, 0.1, v_is_field))


@pytest.mark.parametrize("equation", [spinodal.QUARTIC, DEGENERATE], ids=["quartic", "logarithmic"])
def test_lagfem_is_given_the_phase_field_that_the_reference_solves(equation):
    def initial(x):
        return 0.1 + 0.2 * np.cos(np.pi * x / 8)

    assert_lagfem_agrees(Problem("", Box((16.0,)), equation, initial, 10, 12, 0.3))
