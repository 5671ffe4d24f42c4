"""The gauntlet's draws, its verdicts and its workers."""

import math
import os
import subprocess
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gauntlet.known_answers import SMALL_BUDGET, problem_of

import lagfem as lf
from benchmarks.gauntlet import Case, cache, draw, report, tasks, trial
from benchmarks.gauntlet.__main__ import main
from benchmarks.gauntlet.problems import domains
from benchmarks.gauntlet.problems.drawing import Setup, Units
from benchmarks.gauntlet.problems.equations import (
    Wasserstein,
)
from benchmarks.gauntlet.problems.kernels import Kernel
from benchmarks.gauntlet.reference.ladder import solve
from benchmarks.gauntlet.verdicts import Outcome, Verdict, verdict_on
from benchmarks.gauntlet.workers import Death, run_all

EASY_SEED = 3
ELECTROLYTE_SEED = 20_001


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path))


@pytest.mark.slow
def test_references_load_no_lagfem_and_draws_repeat_in_another_process():
    script = (
        f"import sys; from benchmarks.gauntlet import draw; case = draw({EASY_SEED})\n"
        "case.reference(); assert 'lagfem' not in sys.modules; print(case, case.t_end)"
    )
    root, case = Path(__file__).parents[2], draw(EASY_SEED)
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    assert printed.strip() == f"{case} {case.t_end}"


def test_draws_cover_every_kind():
    cases = [draw(seed) for seed in range(150)]
    assert len(Counter(case.kind for case in cases)) == 9
    assert {case.setup.degree for case in cases} == {1, 2, 3, 4}
    assert 15 <= sum(case.is_allen_cahn for case in cases) <= 35
    assert 15 <= sum(case.problem.is_smooth for case in cases) <= 60


def test_closed_seeds_draw_what_they_always_did():
    assert (
        str(draw(17))
        == "2D box, m=3 + barrier, smooth, medium, Sliding, P1, x~3e-03 ρ~8e-01 t~2e-05"
    )


def test_driven_and_coupled_draws_cover_every_term():
    cases = [draw(seed) for first in (10_000, 20_000) for seed in range(first, first + 150)]
    assert all(case.kind.startswith("Driven") == (case.seed < 20_000) for case in cases)
    text = " ".join(map(str, cases))
    terms = (
        "logistic, pressure-limited, growth(x, rotating, drift(t), (jumps), (matrix), saturation, "
        "late narrow source, empty, Table, moving trap, Value, Flux, Robin, absorbing, periodic, "
        "elliptic attractant, parabolic nutrient, mobility of it, u + v, competition, "
        "electrolyte, shared pressure, cross-diffusion, kernels that, 3D, P4"
    )
    assert [term for term in terms.split(", ") if term not in text] == []
    assert any(case.options for case in cases)


def test_the_worst_species_or_field_sets_the_error(monkeypatch):
    case = draw(ELECTROLYTE_SEED)
    units, reference = case.setup.units, solve(case.problem, budget=1)
    monkeypatch.setattr(Case, "reference", lambda case: reference)
    p, n, phi = reference.values

    class Solution(dict):
        def field_at(self, name, points):
            return self[name] * units.field

    def species(values):
        return SimpleNamespace(density_at=lambda points: values * units.density)

    for of_n, of_phi in [(1.02, 1.05), (1.05, 1.02)]:
        solution = Solution(p=species(p), n=species(of_n * n), phi=of_phi * phi)
        assert case.error_of(solution) == pytest.approx(0.05)


def test_the_table_groups_the_kinds():
    results = [(draw(seed), Outcome(seed, Verdict.RIGHT)) for seed in (20_001, 10_001, EASY_SEED)]
    rows = [row.split(" | ")[0][2:] for row in report.verdict_table(results).splitlines()[2:]]
    assert rows[1:] == [
        "Driven 1D walls",
        "Driven, all",
        "Coupled 1D mixture",
        "Coupled, all",
        "All",
    ]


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


@pytest.mark.slow
def test_the_command_kills_a_slow_seed(capsys):
    assert main(["--seeds", str(EASY_SEED), "--time-limit", "0.001"]) == 0
    assert "| All | 1 | 0 | 0 | 0 | 1 | 0 | 0 | 0 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("seed", "accuracy"),
    [(5, None), (7, None), (14, 1e-3), pytest.param(41, None, marks=pytest.mark.slow), (9, 1e-2)],
)
def test_lagfem_gets_a_few_seeds_right(seed, accuracy):
    outcome = trial.run_trial(draw(seed), accuracy)
    assert outcome.verdict == Verdict.RIGHT
    assert accuracy is None or (outcome.meets(accuracy) and outcome.knows_its_error() is not False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [50211, 50319])
def test_a_wall_lets_the_right_amount_into_a_layer_that_is_about_one_cell_thin(seed):
    assert trial.run_trial(draw(seed), None).verdict == Verdict.RIGHT


@pytest.mark.slow
def test_newton_does_not_run_off_while_a_cut_held_mesh_settles():
    case = draw(1858)
    peaks = lf.solve(case.flow(), case.t_end).history["max_density"]
    assert peaks.max() < 1.5 * max(peaks[0], peaks[-1])


def test_an_elliptic_field_is_found_from_near_the_pole_of_its_uptake():
    case = draw(24518)
    with lf.Stepper(case.flow()) as stepper:
        assert stepper.step(case.t_end).history["c.min"][0] >= 0


def test_a_factorisation_that_ran_out_of_room_is_begun_anew():
    case = draw(20828)
    with lf.Stepper(case.flow()) as stepper:
        assert stepper.step(case.t_end).t > 0
