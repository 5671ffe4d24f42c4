"""Cahn–Hilliard flows, against linear theory, exact profiles and a spectral solver."""

from mpi4py import MPI

import numpy as np
import pytest
from hard_cases import grid
from hypothesis import given, settings
from hypothesis import strategies as st
from invariants import volume_and_mass
from scipy.optimize import brentq
from small_runs import assert_same_files, interrupted

import lagfem as lf
from benchmarks import patterns
from benchmarks.hard.pattern_flows import spinodal_flow
from lagfem.solvers import choice

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def solve(flow, t_end, **options):
    """Solve, and assert that the mass stays and that the energy falls."""
    solution = lf.solve(flow, t_end, progress=False, **options)
    history = solution.history
    volume, mass = volume_and_mass(solution)
    assert np.abs(history["mass"] - mass).max() < 1e-11 * volume
    rises = np.diff(history["energy"]) - history["remesh_energy_change"][:-1]
    assert rises.max() <= 1e-12 * np.abs(history["energy"]).max()
    return solution


def cube(dim, cells, comm=MPI.COMM_WORLD):
    if dim == 1:
        return lf.meshes.interval(0, 1, cells, comm=comm)
    return lf.meshes.rectangle([0] * dim, [1] * dim, 1 / cells, structured=True, comm=comm)


def logarithmic(rho):
    return 0.3 * ((1 + rho) * np.log(1 + rho) + (1 - rho) * np.log(1 - rho)) - rho**2 / 2


@pytest.mark.parametrize(
    ("dim", "cells", "degree", "boundary"),
    [
        pytest.param(1, 16, 2, lf.Sliding(), marks=pytest.mark.parallel(quick=True)),
        (1, 200, 1, lf.Periodic()),
        pytest.param(2, 8, 3, lf.Periodic(), marks=pytest.mark.parallel),
        pytest.param(3, 9, 2, lf.Sliding(), marks=pytest.mark.slow),
    ],
)
def test_a_ripple_grows_at_its_linear_rate(dim, cells, degree, boundary):
    wave = 2 * np.pi

    def ripple(x):
        return 1e-3 * np.cos(wave * x[0])

    rate = 2 * wave**2 * (1 - 3 * 0.2**2 - (0.1 * wave) ** 2)
    flow = lf.CahnHilliardFlow(
        cube(dim, cells), lambda x: ripple(x) - 0.2, 0.1, 2, boundary=boundary, degree=degree
    )
    points = grid([0] * dim, [1] * dim, 12)
    found = solve(flow, 1 / rate, steps=lf.FixedSteps(0.02 / rate)).density_at(points) + 0.2
    assert found @ ripple(points.T) / (ripple(points.T) ** 2).sum() == pytest.approx(np.e, rel=5e-3)


@pytest.mark.slow
def test_an_interface_settles_into_its_exact_profile_with_the_accuracy_asked_for():
    flow = lf.CahnHilliardFlow(cube(1, 12), lambda x: -0.8 * np.cos(np.pi * x[0]), 0.04)
    solution = solve(flow, 5, accuracy=1e-4)
    x = np.linspace(0, 1, 401)
    exact = np.tanh((x - 0.5) / (0.04 * 2**0.5))
    assert solution.error_estimate < 1e-4
    assert np.abs(solution.density_at(x) - exact).mean() < 1e-4
    assert solution.history["energy"][-1] == pytest.approx(2 * 2**0.5 / 3 * 0.04, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("mobility", [None, lambda rho: 1 - rho**2], ids=["constant", "degenerate"])
def test_a_logarithmic_well_gives_its_two_phases(mobility):
    flow = lf.CahnHilliardFlow(
        cube(1, 40), lambda x: -0.5 * np.cos(np.pi * x[0]), 0.04, mobility, well=logarithmic
    )
    phase = brentq(lambda rho: 0.6 * np.arctanh(rho) - rho, 0.1, 0.999)
    assert solve(flow, 20).density_at([0, 1]) == pytest.approx([-phase, phase], abs=1e-3)


def test_data_that_touches_the_ends_of_a_logarithmic_well_runs():
    flow = lf.CahnHilliardFlow(
        cube(1, 50), lambda x: np.where(x[0] < 0.41, -0.999, 0.999), 0.04, well=logarithmic
    )
    solution = solve(flow, 1)
    assert solution.history["mass"][-1] == pytest.approx(0.999 * 0.18, rel=1e-3)
    assert np.abs(solution.density_at(np.linspace(0, 1, 999))).max() < 1


def test_a_mobility_that_vanishes_at_the_wells_keeps_the_field_between_them():
    def two_drops(x):
        return 0.95 * np.cos(3 * np.pi * x[0] ** 1.3)

    flow = lf.CahnHilliardFlow(cube(1, 60), two_drops, 0.03, lambda rho: 1 - rho**2, degree=3)
    assert np.abs(solve(flow, 0.2).density_at(np.linspace(0, 1, 999))).max() <= 1


def test_a_pattern_that_grows_from_round_off_is_warned_of():
    with pytest.warns(lf.LagfemWarning, match="estimated error"):
        lf.solve(lf.CahnHilliardFlow(cube(1, 20), 0.2, 0.05), 1)


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.floats(-0.5, 0.5), st.floats(0.03, 0.08), st.integers(0, 1000))
def test_any_start_keeps_its_mass_and_loses_energy(mean, epsilon, seed):
    sizes = np.random.default_rng(seed).normal(0, 0.1, 6)

    def noise(x):
        return mean + sizes @ np.cos(np.pi * np.outer(np.arange(1, 7), x[0]))

    solution = solve(lf.CahnHilliardFlow(cube(1, 48), noise, epsilon), 0.1)
    assert solution.history["mass"][0] == pytest.approx(mean, abs=1e-8)


@pytest.mark.slow
def test_spinodal_decomposition_has_the_energies_of_a_spectral_solver():
    times = [20, 50, 100, 200]
    history = solve(spinodal_flow(2, 4), 200, output_times=times).history
    energies = np.interp(times, history["t"], history["energy"])
    assert energies == pytest.approx([patterns.SPINODAL_ENERGIES[t] for t in times], rel=5e-3)


def blobs(cells, comm=MPI.COMM_WORLD, **options):
    def initial(x):
        return 0.1 + 0.4 * np.cos(2 * np.pi * x[0]) * np.cos(2 * np.pi * x[1])

    return lf.CahnHilliardFlow(cube(2, cells, comm), initial, 0.07, **options)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("boundary", [lf.Sliding(), lf.Periodic()], ids=str)
def test_the_block_preconditioner_needs_no_more_iterations_on_a_finer_mesh(monkeypatch, boundary):
    options = {"steps": lf.FixedSteps(2e-3), "remesh": False}
    factorised = lf.solve(blobs(32, boundary=boundary), 4e-3, **options)
    monkeypatch.setitem(choice._BLOCKS_FROM, 2, 0)
    iterations = []
    for cells in (64, 32):
        with lf.Stepper(blobs(cells, boundary=boundary), **options) as stepper:
            solution = [stepper.step() for _ in range(2)][-1]
            assert stepper.snes.getKSP().getPC().getType() == "python"
            iterations.append(stepper.snes.getKSP().getIterationNumber())
    assert iterations[0] <= iterations[1] + 3 < 35
    points = grid([0, 0], [1, 1], 20)
    assert solution.density_at(points) == pytest.approx(factorised.density_at(points), abs=1e-5)


@pytest.mark.parallel(quick=True)
def test_a_resumed_run_equals_one_that_never_stopped(shared_path):
    options = {"output_times": 2, "progress": False}
    lf.solve(blobs(12), 0.02, out=shared_path / "whole", **options)
    interrupted(blobs(12), 0.02, 8, out=shared_path / "parts", **options)
    lf.resume(shared_path / "parts", progress=False)
    assert_same_files(shared_path / "parts", shared_path / "whole", 1e-6)


@pytest.mark.parallel
def test_all_ranks_together_get_what_one_gets():
    points = grid([0, 0], [1, 1], 9)
    together, alone = (
        solve(blobs(12, comm), 0.02).density_at(points) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert together == pytest.approx(alone, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"epsilon": 0}, "epsilon"),
        ({"mobility": -1}, "mobility"),
        ({"mobility": lambda rho: rho}, "mobility is"),
        ({"well": lambda rho: np.log(rho)}, "well is not finite"),
        ({"boundary": lf.Pinned()}, "Sliding"),
        ({"boundary": {"left": lf.Value(1)}}, "Sliding"),
        ({"boundary": {"left": lf.Periodic()}}, "Periodic|opposite"),
        ({"degree": 5}, "degree"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(lf.InputError, match=words):
        lf.CahnHilliardFlow(cube(1, 8), lambda x: x[0] - 0.5, **{"epsilon": 0.1, **arguments})


@pytest.mark.parametrize("options", [{"motion": "moving"}, {"scheme": lf.ModifiedBDF2()}], ids=str)
def test_a_moving_mesh_is_refused(options):
    with pytest.raises(lf.InputError, match=r"Cahn|Allen"):
        lf.solve(lf.CahnHilliardFlow(cube(1, 8), lambda x: x[0] - 0.5, 0.1), 1, **options)
