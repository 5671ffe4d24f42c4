"""What the scheme on a held mesh guarantees."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from hard_cases import barrier, blob, closed, corridor, grid, spread_blob
from hypothesis import given, settings
from hypothesis import strategies as st
from invariants import checked_solve, l1_error, rates, scattered
from small_runs import assert_same_files, interrupted

import lagfem as lf
from lagfem.base.parallel import all_rows

HELD = {"motion": "held", "remesh": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*estimated error")


def box(dim, h, comm=MPI.COMM_WORLD):
    if dim == 1:
        return lf.meshes.interval(0, 1, round(1 / h), comm=comm)
    return lf.meshes.rectangle([0] * dim, [1] * dim, h, comm=comm)


def wave(x):
    return 1 + np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]) / 2


def gap(first, second, dim):
    points = grid([0] * dim, [1] * dim, 997 if dim == 1 else 61)
    return l1_error(
        first, lambda _: second.density_at(points, recovered=True), points, recovered=True
    )


ENERGIES = {
    "heat": lf.Entropy(),
    "porous": lf.PorousMedium(3) + lf.Potential(lambda x: 2 * np.cos(np.pi * x[0])),
    "kernel": lf.Entropy(0.5)
    + lf.InternalEnergy(lambda u: u**2 / 4)
    + lf.Interaction(lf.kernels.Gaussian(-2, 0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENERGIES)
@pytest.mark.parametrize("dim", [1, 2])
def test_held_and_moving_runs_converge_to_each_other(dim, name):
    gaps = []
    options = {"steps": lf.FixedSteps(1e-3 if dim == 2 else 2e-4), "remesh": False}
    moving = lf.solve(
        closed(box(dim, 0.2 if dim == 2 else 0.02), wave, ENERGIES[name], 3), 0.02, **options
    )
    for h in (0.1, 0.05) if dim == 2 else (0.04, 0.02, 0.01):
        held = checked_solve(
            closed(box(dim, h), wave, ENERGIES[name]), 0.02, motion="held", **options
        )
        assert held.history["held"].all()
        assert not moving.history["held"].any()
        gaps.append(gap(held, moving, dim))
    assert rates(gaps).min() > 1.75
    assert gaps[-1] < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ENERGIES)
def test_second_order_in_time_with_uneven_steps(name):
    flow, pattern = closed(box(1, 0.05), wave, ENERGIES[name]), np.array([2, 3, 2, 1.5, 1.5]) / 200
    *runs, fine = (
        lf.solve(flow, 0.05, steps=lf.PrescribedSteps(np.tile(pattern, n) / n), **HELD)
        for n in (4, 8, 16, 128)
    )
    assert rates([gap(run, fine, 1) for run in runs]).min() > 1.85


@pytest.mark.parametrize(
    "energy", [lf.Entropy(), lf.PorousMedium(2) + lf.Potential(lambda x: 20 * x[2])]
)
def test_a_top_hat_on_tetrahedra_keeps_its_sign_unaided(energy):
    flow = closed(box(3, 0.2), lambda x: 1.0 * (abs(x - 0.5).max(axis=0) < 0.25), energy)
    with lf.Stepper(flow, steps=lf.FixedSteps(1e-4), **HELD) as stepper:
        for _ in range(4):
            stepper.step()
        system, found = stepper._attempts.system, stepper.flow.state.values
        assert system.graph.has_backward_edges
        # A value that only a bound held up would leave a residual there.
        drift = system.residual(found)[:, 0] / (system.step.rate * system.graph.volumes)
    assert found.min() >= 0
    assert drift[found[:, 0] == 0].max(initial=0) < 1e-9


@pytest.mark.parametrize(
    "arguments",
    [
        *({"energy": energy} for energy in ENERGIES.values()),
        {"energy": lf.Entropy(), "mobility": lambda x, rho: rho + x[0], "drift": lambda x: x},
        {"energy": lf.PorousMedium(2), "growth": 3.0, "source": 2.0},
    ],
)
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parallel
def test_the_residual_itself_keeps_the_mass(dim, arguments):
    """Each iterate is scaled to the right mass, which would hide a leak in the equations."""
    flow = lf.WassersteinFlow(box(dim, 0.3), wave, boundary=lf.Sliding(), **arguments)
    with lf.Stepper(flow, steps=lf.FixedSteps(1e-3), **HELD) as stepper:
        stepper.step()
        stepper.step()
        system = stepper._attempts.system
        graph, step, nodes = system.graph, system.step, system.body.origin
        # Any density will do, so take a rough one that is no root.
        x = step.last * (1 + np.sin(40 * nodes.sum(axis=1, keepdims=True)) / 2)
        found = graph.layout.comm.allreduce(system.residual(x).sum())
    change = step.rate * graph.integral((x - step.target)[:, 0])
    supplies = arguments.get("growth", 0) * graph.integral(x[:, 0]) + arguments.get("source", 0)
    assert found == pytest.approx(change - supplies, abs=1e-13 * step.rate)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("m", [1, 2])
def test_gibbs_states_are_exact_at_the_nodes(dim, m):
    def potential(x):
        return 2 * np.sin(3 * x[0]) + x[dim - 1] ** 2

    energy = (lf.Entropy(0.3) if m == 1 else lf.PorousMedium(2)) + lf.Potential(potential)
    solution = checked_solve(closed(box(dim, 0.25), 1.0, energy), 1e6, **HELD)
    nodes = all_rows(solution.mesh.comm, solution.flow_map.x.array.reshape(-1, dim))
    density = solution.density_at(nodes)
    chemical = (0.3 * np.log(density) if m == 1 else 2 * density) + potential(nodes.T)
    assert np.ptp(chemical[density > 1e-9]) < 1e-7


@pytest.mark.slow
@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.integers(1, 3), st.floats(1, 5), st.floats(-30, 30), st.floats(-2, 2), st.integers(0, 99))
def test_mass_sign_and_energy_for_any_parameters(dim, m, tilt, decades, seed):
    centre = np.random.default_rng(seed).uniform(0.2, 0.8, (dim, 1))
    energy = (lf.PorousMedium(m) if m > 1.1 else lf.Entropy()) + lf.Potential(lambda x: tilt * x[0])
    flow = closed(box(dim, 0.2), lambda x: 1.0 * (((x[:dim] - centre) ** 2).sum(0) < 0.1), energy)
    assert checked_solve(flow, 0.1 * 10**decades, **HELD).status == "finished"


@pytest.mark.parametrize(("dim", "m"), [(1, 2), (1, 3), (2, 1.5), (2, 2)])
def test_newton_stays_quick_as_a_barrier_runs_dry(dim, m):
    wells = lf.Potential(lambda x: 6 * (1 - 4 * x[0] ** 2) ** 2 * (np.abs(x[0]) < 0.5) + x[0] / 3)
    mesh = lf.meshes.interval(-1, 1, 60) if dim == 1 else lf.meshes.disk(1, 0.12)
    flow = lf.WassersteinFlow(mesh, 1, lf.PorousMedium(m) + wells, lf.Sliding())
    history = lf.solve(flow, 100, motion="held", remesh=False).history
    assert history["newton_iterations"].mean() < 2
    assert history["rejections"].sum() < 15


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(
    ("m", "dt", "h"),
    [(10, 0.2, 0.1), (14, 0.1, 0.1), (14, 0.5, 0.1), (20, 0.1, 0.1), (60, 0.5, 0.15),
     (200, 5, 0.2), (20, 0.5, 0.15), (20, 0.5, 0.1)],
)  # fmt: skip
@pytest.mark.parallel(quick=True)
def test_newton_does_not_stop_while_a_steep_pressure_overshoots(m, dt, h):
    def drop(x):
        return np.maximum(1 - 4 * ((x[0] - 0.3) ** 2 + x[1] ** 2), 0) ** (1 / (m - 1))

    energy = lf.PorousMedium(m) + lf.Potential(lambda x: x[0] ** 2 + x[1] ** 2)
    flow = lf.WassersteinFlow(lf.meshes.disk(1, h), drop, energy, lf.Sliding())
    peaks = lf.solve(flow, 12 * dt, steps=lf.FixedSteps(dt), **HELD).history["max_density"]
    # The drop spreads, and its pressure at rest is a quarter of the first.
    assert (peaks[1:].max() / peaks[0]) ** (m - 1) < 0.5


def test_a_higher_degree_is_more_accurate_on_a_held_mesh():
    errors, points = [], grid([0, 0], [1, 1], 50)
    for degree in (1, 3):
        mesh = box(2, 0.15)
        flow = closed(
            mesh, lambda x: np.exp(-((x[:2] - 0.5) ** 2).sum(0) / 0.15**2), lf.Entropy(), degree
        )
        solution = checked_solve(flow, 0.02, steps=lf.ErrorControl(1e-4), **HELD)
        assert solution.history["held"].all()
        errors.append(l1_error(solution, spread_blob(0.02), points))
    assert errors[1] < errors[0] / 6


def ghosted(comm):
    mesh = dolfinx.mesh.create_unit_square(
        comm, 7, 7, ghost_mode=dolfinx.mesh.GhostMode.shared_facet
    )
    return closed(mesh, wave, ENERGIES["porous"])


def phases(dim, h, comm, boundary):
    return lf.AllenCahnFlow(
        box(dim, h, comm), lambda x: np.sin(7 * x[0] + 3 * x[1]) / 2, 0.2, boundary=boundary
    )


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(
    ("make", "motion"),
    [
        (lambda comm: closed(box(1, 0.5, comm), wave, lf.Entropy()), "held"),
        (lambda comm: closed(box(2, 0.2, comm), wave, ENERGIES["kernel"], 2), "held"),
        (lambda comm: closed(box(3, 0.25, comm), wave, ENERGIES["porous"]), "held"),
        (ghosted, "held"),
        (lambda comm: corridor(1, 0.15, comm), "auto"),
        (lambda comm: blob(2, 0.1, comm), "auto"),
        (lambda comm: phases(2, 0.15, comm, lf.Pinned()), "auto"),
        (lambda comm: phases(3, 0.3, comm, lf.Sliding()), "auto"),
    ],
)
def test_any_number_of_ranks_agrees_with_one(make, motion):
    shared, alone = (
        lf.solve(make(comm), 0.05, motion=motion, steps=lf.FixedSteps(0.002))
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    dim = alone.mesh.topology.dim
    points = scattered([0] * dim, [1] * dim, 300)
    assert alone.history["held"][-1]
    assert shared.density_at(points) == pytest.approx(alone.density_at(points), abs=1e-7)
    for name in ("t", "energy", "mass", "cells", "held"):
        assert shared.history[name] == pytest.approx(alone.history[name], rel=1e-7), name


@pytest.mark.parallel
@pytest.mark.parametrize("offset", [-2, pytest.param(0, marks=pytest.mark.parallel), 3])
def test_a_run_resumes_across_a_switch(offset, shared_path):
    whole = lf.solve(barrier(0.1), 4, out=shared_path / "whole", output_times=2)
    switch = int(whole.history["held"].argmax())
    assert switch > 2
    interrupted(barrier(0.1), 4, switch + offset, out=shared_path / "parts", output_times=2)
    lf.resume(shared_path / "parts")
    assert_same_files(shared_path / "parts", shared_path / "whole", 1e-7)
