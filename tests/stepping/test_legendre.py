"""Explicit stabilised steps of the edge scheme."""

from dataclasses import replace

import numpy as np
import pytest
from hard_cases import grid
from invariants import balanced_solve, checked_solve, l1_error, rates
from small_runs import assert_same_files, interrupted

import lagfem as lf
from lagfem.schemes.held.densities import HeldDensities
from lagfem.stepping.legendre import Legendre

HELD = {"motion": "held", "remesh": False}
POINTS = grid([-1, -1], [1, 1], 60)
pytestmark = pytest.mark.filterwarnings("ignore:.*estimated error")


def barenblatt(x, t):
    s = (1 + 16 * t) ** 0.5
    return np.maximum(0.2 - (x[0] ** 2 + x[1] ** 2) / s, 0) / s


def drop(h=0.06, **terms):
    mesh = lf.meshes.rectangle((-1, -1), (1, 1), h)
    return lf.WassersteinFlow(
        mesh, lambda x: barenblatt(x, 0), lf.PorousMedium(2), lf.Sliding(), **terms
    )


def explicit_share(solution):
    return np.mean(solution.history["newton_iterations"][1:] == 0)


@pytest.mark.parallel(quick=True)
def test_they_keep_the_mass_the_sign_and_the_energy_law():
    solution = checked_solve(drop(), 0.3, **HELD)
    assert explicit_share(solution) > 0.7
    assert l1_error(solution, lambda x: barenblatt(x, 0.3), POINTS) < 0.012


@pytest.mark.parametrize(
    "choice", [{"scheme": lf.ImplicitBDF2()}, {"steps": lf.FixedSteps(0.002)}], ids=str
)
def test_a_named_scheme_or_control_keeps_bdf2(choice):
    implicit = lf.solve(drop(), 0.1, **choice, **HELD)
    assert explicit_share(implicit) == 0
    explicit = lf.solve(drop(), 0.1, **HELD)
    assert l1_error(explicit, lambda x: implicit.density_at(x.T), POINTS) < 2e-3


def test_a_stiff_stretch_is_implicit():
    mesh = lf.meshes.rectangle((-1, -1), (1, 1), 0.06)
    flow = lf.WassersteinFlow(mesh, lambda x: 2 + x[0], lf.Entropy(), lf.Sliding())
    iterations = lf.solve(flow, 100, **HELD).history["newton_iterations"]
    assert (iterations[2:] == 0).any()
    assert iterations[-1] > 0


@pytest.mark.parallel
def test_they_keep_the_balance_of_an_open_flow():
    walls = {"left": lf.Value(1), "right": lf.Flux(lambda rho: -rho), "default": lf.Sliding()}
    flow = lf.WassersteinFlow(
        lf.meshes.rectangle((-1, -1), (1, 1), 0.07),
        lambda x: np.exp(-1 - x[0]),
        lf.Entropy(0.02),
        walls,
        growth=lambda rho: 1 - rho,
        source=lambda t: np.sin(5 * t) ** 2,
    )
    solution = balanced_solve(flow, 1, **HELD)
    assert explicit_share(solution) > 0.5
    implicit = lf.solve(flow, 1, scheme=lf.ImplicitBDF2(), steps=lf.ErrorControl(1e-4), **HELD)
    assert l1_error(solution, lambda x: implicit.density_at(x.T), POINTS) < 2e-3


def test_they_are_of_second_order_in_time():
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 1, 600),
        lambda x: 2 + np.cos(2 * np.pi * x[0]),
        lf.PorousMedium(2),
        lf.Sliding(),
        mobility=1e-4,
        growth=lambda t, rho: 3 * np.cos(4 * t) - rho,
    )
    with lf.Stepper(flow, steps=lf.FixedSteps(1e-3), **HELD) as stepper:
        stepper.step()
        first = stepper.flow.state
    # So each step finds the fastest rate anew.
    first = replace(first, past=replace(first.past, age_of_rate=100))
    legendre = Legendre(HeldDensities(flow.equation, first.body))

    def after(count, dt):
        state = first
        for _ in range(count):
            proposal = legendre.propose(state, dt, state.t + dt, is_retry=False)
            state = state.advanced(proposal.step, proposal.unknowns)
        return state.values

    *runs, fine = (after(count, 0.4 / count) for count in (8, 16, 32, 512))
    assert rates([np.abs(run - fine).max() for run in runs]).min() > 1.85


@pytest.mark.parallel
def test_a_resumed_run_takes_the_same_steps(shared_path):
    options = {"output_times": 2, "progress": False, **HELD}
    lf.solve(drop(), 0.1, out=shared_path / "whole", **options)
    interrupted(drop(), 0.1, 8, out=shared_path / "parts", **options)
    lf.resume(shared_path / "parts", progress=False)
    assert_same_files(shared_path / "parts", shared_path / "whole", 1e-8)


@pytest.mark.filterwarnings("error")
def test_they_carry_the_error_of_a_flow_with_a_given_value_as_bdf2_does():
    flow = lf.WassersteinFlow(
        lf.meshes.rectangle((0, 0), (1, 0.2), 0.02),
        lambda x: np.exp(-10 * x[0]),
        lf.Entropy(0.01),
        {"left": lf.Value(1), "default": lf.Sliding()},
        source=lambda rho: -rho / (0.1 + rho),
    )
    explicit, implicit = (lf.solve(flow, 2, scheme=s, **HELD) for s in (None, lf.ImplicitBDF2()))
    assert explicit_share(explicit) > 0.5
    errors = [each.flow.state.resolution.carried for each in (explicit, implicit)]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)
