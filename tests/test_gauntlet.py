"""The gauntlet's reference against known answers, its draws, and its verdicts."""

import math
import os
import subprocess
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special

import lagfem as lf
from benchmarks.gauntlet import Case, cache, draw, report, tasks, trial
from benchmarks.gauntlet.__main__ import main
from benchmarks.gauntlet.problems import domains
from benchmarks.gauntlet.problems.data import Data
from benchmarks.gauntlet.problems.drawing import Setup, Units
from benchmarks.gauntlet.problems.equations import (
    INTERNAL_ENERGIES,
    AllenCahn,
    Kernel,
    Problem,
    Wasserstein,
)
from benchmarks.gauntlet.reference.grid import Grid
from benchmarks.gauntlet.reference.ladder import solve
from benchmarks.gauntlet.verdicts import Outcome, Verdict, verdict_on
from benchmarks.gauntlet.workers import Death, run_all

HEAT = Wasserstein(entropy=1.0)
SMALL_BUDGET = 2e8
EASY_SEED = 3


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path))


def problem_of(domain, initial, equation, t_end, smooth=True, boundary="Sliding"):
    return Problem(domain, Data("", initial, 1.0, smooth), equation, t_end, boundary, smooth)


def reference_of(*arguments, **options):
    return solve(problem_of(*arguments, **options), budget=SMALL_BUDGET)


def assert_exact(reference, exact, bound):
    """The true error is small, and the reference does not flatter itself."""
    error = reference.distance(exact(reference.points.T))
    assert error < 2 * reference.error < 2 * bound


def squared(x):
    return (x**2).sum(axis=0)


@pytest.mark.parametrize(("dim", "bound"), [(1, 2e-5), (2, 2e-5), (3, 2e-4)])
def test_heat_in_a_box(dim, bound):
    def exact(x, t=0.05):
        return 1 + np.cos(np.pi * x).prod(axis=0) * math.exp(-dim * np.pi**2 * t) / 2

    blocks = np.ones({1: 1, 2: (8, 8), 3: (6, 6, 6)}[dim], bool)
    domain = domains.interval() if dim == 1 else domains.from_blocks("box", blocks)
    assert_exact(reference_of(domain, partial(exact, t=0), HEAT, 0.05), exact, bound)


def test_heat_in_an_annulus():
    def radial(k, r):
        return special.jv(1, k * r) * special.yvp(1, k) - special.yv(1, k * r) * special.jvp(1, k)

    k = optimize.brentq(lambda k: radial(k, 0.4 + 1e-6) - radial(k, 0.4 - 1e-6), 1, 2)

    def exact(x, t=0.3):
        r = np.hypot(*x)
        return 1 + radial(k, r) * (0.6 * x[0] + 0.8 * x[1]) / r * math.exp(-(k**2) * t)

    assert_exact(reference_of(domains.annulus(0.4), partial(exact, t=0), HEAT, 0.3), exact, 2e-5)


@pytest.mark.parametrize(
    ("dim", "radial", "m", "bound"),
    [(1, False, 2, 2e-4), (2, False, 2, 2e-3), (2, True, 5, 2e-3), (3, True, 3, 1e-3)],
)
def test_barenblatt(dim, radial, m, bound):
    def exact(x, t=2):
        a = dim / (dim * (m - 1) + 2)
        cap = 0.1 - a * (m - 1) / (2 * m * dim) * squared(x) * (1 + t) ** (-2 * a / dim)
        return (1 + t) ** -a * np.maximum(cap, 0) ** (1 / (m - 1))

    domain, initial = domains.free_space(dim, radial), partial(exact, t=0)
    assert_exact(reference_of(domain, initial, Wasserstein(m=m), 2, smooth=False), exact, bound)


def test_ornstein_uhlenbeck_outgrows_the_first_box():
    def exact(x, t=1):
        variance = 1 - 0.9 * math.exp(-2 * t)
        return np.exp(-((x[0] - 0.5 * math.exp(-t)) ** 2) / (2 * variance)) / math.sqrt(variance)

    equation = Wasserstein(entropy=1.0, potential=lambda x: x[0] ** 2 / 2)
    reference = reference_of(domains.free_space(1, False), partial(exact, t=0), equation, 1)
    assert_exact(reference, exact, 2e-5)


def test_porous_medium_drifts_down_a_tilt():
    def exact(x, t=1):
        cap = 0.1 - (x[0] - t) ** 2 / 12 * (1 + t) ** (-2 / 3)
        return (1 + t) ** (-1 / 3) * np.maximum(cap, 0)

    equation, initial = Wasserstein(m=2, potential=lambda x: -x[0]), partial(exact, t=0)
    reference = reference_of(domains.free_space(1, False), initial, equation, 1, smooth=False)
    assert_exact(reference, exact, 2e-4)


def test_leak_over_a_barrier():
    equation = Wasserstein(entropy=0.1, potential=lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4)
    reference = reference_of(
        domains.interval(-2, 2), lambda x: np.exp(-((x[0] - 1) ** 2) / 0.1), equation, 1000
    )
    masses = reference.weights * reference.values
    assert masses[reference.points[:, 0] < 0].sum() / masses.sum() == pytest.approx(
        0.3273, abs=2e-4
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_keller_segel_second_moment(dim):
    strength, t_end, mass = 0.4, 0.05, math.pi ** (dim / 2)
    equation = Wasserstein(entropy=1.0, kernel=Kernel("log", strength))
    domain = domains.free_space(dim, False)
    reference = reference_of(domain, lambda x: np.exp(-squared(x)), equation, t_end)
    moment = reference.weights @ (reference.values * squared(reference.points.T))
    rate = (moment - dim * mass / 2) / t_end
    assert rate == pytest.approx(2 * dim * mass - strength * mass**2, rel=3e-3)


def test_heat_passes_round_a_corner_and_not_through_it():
    """A mode of the unit square, mirrored into an ell, decays as it does in the square."""

    def exact(x, t=0.05):
        return 2 + np.cos(np.pi * x).sum(axis=0) * math.exp(-(np.pi**2) * t) / 2

    blocks = np.ones((8, 8), bool)
    blocks[4:, 4:] = False
    reference = reference_of(domains.from_blocks("ell", blocks), partial(exact, t=0), HEAT, 0.05)
    assert reference.weights.sum() == pytest.approx(3)
    assert_exact(reference, exact, 2e-5)


def test_allen_cahn_parabola():
    reference = reference_of(
        domains.interval(), lambda x: 1 - x[0] ** 2, AllenCahn(0.01), 0.5, boundary="Pinned"
    )
    values = np.interp([0.5, 0.8, 0.95], reference.points[:, 0], reference.values)
    assert values == pytest.approx([0.88168, 0.53655, 0.15923], abs=5e-5)


def test_allen_cahn_circle_shrinks_by_curvature():
    def circle(x):
        return np.tanh((0.6 - np.sqrt(squared(x))) / (math.sqrt(2) * 0.05))

    reference = reference_of(domains.ball(2), circle, AllenCahn(0.05), 20)
    lost = reference.weights @ (circle(reference.points.T) - reference.values) / 2
    assert lost == pytest.approx(2 * math.pi * 0.05**2 * 20, rel=0.02)


@pytest.mark.parametrize("name", INTERNAL_ENERGIES)
def test_pressures_belong_to_their_energies(name):
    energy, pressure = INTERNAL_ENERGIES[name]
    u = np.linspace(0.1, 3, 7)
    assert pressure(u) == pytest.approx(u * energy(u + 1e-20j).imag / 1e-20 - energy(u))


def test_refining_is_exact_for_cubics_beside_a_hole():
    blocks = np.ones((4, 4), bool)
    blocks[1:3, 1] = False
    coarse, fine = (Grid(domains.from_blocks("", blocks), level) for level in (0, 1))
    cubic = lambda x: 1 + x[0] ** 3 - 2 * x[0] * x[1] ** 3  # noqa: E731
    assert coarse.refine(cubic(coarse.points)) == pytest.approx(cubic(fine.points))


def test_references_load_no_lagfem_and_draws_repeat_in_another_process():
    script = (
        f"import sys; from benchmarks.gauntlet import draw; case = draw({EASY_SEED})\n"
        "case.reference(); assert 'lagfem' not in sys.modules; print(case, case.t_end)"
    )
    root, case = Path(__file__).parents[1], draw(EASY_SEED)
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    assert printed.strip() == f"{case} {case.t_end}"


def test_draws_cover_every_kind():
    cases = [draw(seed) for seed in range(150)]
    assert len(Counter(case.kind for case in cases)) == 9
    assert {case.setup.degree for case in cases} == {1, 2, 3, 4}
    assert 15 <= sum(case.is_allen_cahn for case in cases) <= 35
    assert 15 <= sum(case.problem.is_smooth for case in cases) <= 60


def test_cache_is_reused_until_the_code_changes(monkeypatch):
    first = cache.reference_for(EASY_SEED)
    monkeypatch.setattr(cache, "solve", lambda problem: replace(first, error=7.0))
    again = cache.reference_for(EASY_SEED)
    assert again.error == first.error and np.array_equal(again.values, first.values)
    monkeypatch.setattr(cache, "code_hash", lambda: "changed")
    assert cache.reference_for(EASY_SEED).error == 7


@pytest.mark.parametrize(
    ("equation", "time_unit"),
    [
        (Wasserstein(0.5, m=2, kernel=Kernel("Morse", 3, 0.5)), 30**2 / 0.01),
        (Wasserstein(0, None, "ρ³/2", lambda x: x[0] / 2, Kernel("Gaussian", 1, 0.4)), 7.0),
    ],
)
def test_lagfem_is_given_the_same_problem_in_other_units(equation, time_unit, monkeypatch):
    problem = problem_of(domains.interval(), lambda x: 1 + np.sin(2 * x[0]) / 2, equation, 0.05)
    monkeypatch.setattr(Case, "reference", lambda case: solve(problem, budget=SMALL_BUDGET))
    outcome = trial.run_trial(Case(0, problem, Setup(0.02, units=Units(30, 0.01, time_unit))))
    assert outcome.verdict == Verdict.RIGHT
    assert outcome.error < 1e-3
    assert outcome.cells[0] == 100


@pytest.mark.parametrize(
    ("error", "reference_error", "verdict"),
    [
        (0.02, 1e-3, Verdict.RIGHT),
        (0.04, 1e-3, Verdict.SILENTLY_WRONG),
        (0.02, 1e-2, Verdict.UNDECIDED),
        (0.04, 1e-2, Verdict.UNDECIDED),
        (0.0, math.inf, Verdict.UNDECIDED),
        (math.nan, 1e-3, Verdict.SILENTLY_WRONG),
    ],
)
def test_a_verdict_needs_the_support_of_the_reference(error, reference_error, verdict):
    assert verdict_on(error, reference_error) == verdict


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        (None, Verdict.RIGHT),
        ("too dense", Verdict.SILENTLY_WRONG),
        ("early", Verdict.SILENTLY_WRONG),
        (lf.LagfemWarning, Verdict.WARNED),
        (DeprecationWarning, Verdict.RIGHT),
        (lf.SolverError, Verdict.STOPPED),
        (lf.InputError, Verdict.CRASHED),
    ],
)
def test_each_fault_gets_its_verdict(fault, verdict, monkeypatch):
    case = draw(EASY_SEED)
    values = case.reference().values * case.setup.units.density
    solution = SimpleNamespace(
        t=case.t_end / (2 if fault == "early" else 1),
        status="blow-up",
        error_estimate=None,
        history={"t": [0, 1, 2], "cells": [5, 5, 6], "remeshings": [0, 0, 1], "held": [0, 0, 1]},
        density_at=lambda points, recovered: values * (1.05 if fault == "too dense" else 1),
    )

    def fake_solve(flow, t_end, progress):
        if fault is lf.SolverError:
            raise fault("Stuck.", solution)
        if fault is lf.InputError:
            raise fault("Refused.")
        if isinstance(fault, type):
            warnings.warn("Mind.", fault, stacklevel=1)
        return solution

    monkeypatch.setattr(Case, "flow", lambda case: None)
    monkeypatch.setattr(lf, "solve", fake_solve)
    outcome = trial.run_trial(case)
    assert outcome.verdict == verdict
    if verdict != Verdict.CRASHED:
        assert "2 steps, 5→6 cells, 1 remeshings, 50% held" in report.line(case, outcome)


def test_accuracy_shares_leave_out_only_what_the_reference_cannot_tell():
    def finished(error, reference_error, estimate):
        return Outcome(0, Verdict.RIGHT, 1.0, "", error, reference_error, estimate)

    outcomes = [
        finished(1.5e-3, 1e-5, 1e-3),
        finished(1.5e-3, 1e-5, 1e-2),
        finished(5e-3, 1e-5, 1e-3),
        finished(1.5e-3, 1e-3, 1e-3),
        Outcome(0, Verdict.SLOW, 60.0),
    ]
    met, known, *_ = report.accuracy_summary(outcomes, 1e-3).splitlines()
    assert met.endswith("2 of 4 (50%), and 1 undecided")
    assert known.endswith("1 of 4 (25%), and 1 undecided")


def test_workers_are_reused_and_replaced_after_a_death():
    scripts = ["__import__('os').getpid()"] * 2 + ["__import__('os')._exit(3)"]
    first, second, death, third = (r for _, r in run_all(eval, [*scripts, scripts[0]], 1, 60))
    assert first == second != third != os.getpid()
    assert death == Death(3, hung=False)
    assert tasks.outcome_of_death(0, death, 60).verdict == Verdict.CRASHED


def test_a_hung_worker_is_killed():
    [(_, death)] = run_all(time.sleep, [600], 1, patience=0.2)
    assert tasks.outcome_of_death(0, death, 60).verdict == Verdict.SLOW


def test_the_command_kills_a_slow_seed(capsys):
    assert main(["--seeds", str(EASY_SEED), "--time-limit", "0.001"]) == 0
    assert "| All | 1 | 0 | 0 | 0 | 1 | 0 | 0 | 0 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("seed", "accuracy"), [(5, None), (7, None), (14, 1e-3), (41, None), (9, 1e-2)]
)
def test_lagfem_gets_a_few_seeds_right(seed, accuracy):
    outcome = trial.run_trial(draw(seed), accuracy)
    assert outcome.verdict == Verdict.RIGHT
    assert accuracy is None or (outcome.meets(accuracy) and outcome.knows_its_error() is not False)
