from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from invariants import checked_solve, distance, scattered

import lagfem as lf
from benchmarks import cases
from lagfem.base.errors import StepFailure
from lagfem.results.comparison import relative_distance
from lagfem.schemes.moving.implicit import ImplicitSystem
from lagfem.solvers import choice, newton, petsc
from lagfem.solvers.petsc import PetscSolver
from lagfem.stepping.attempt import Attempts
from lagfem.time.control import Past


def bump(h=0.25, comm=MPI.COMM_WORLD, degree=1):
    return lf.WassersteinFlow(
        lf.meshes.disk(1, h, comm=comm), cases.bump(), lf.PorousMedium(2), degree=degree
    )


def ratios(solution):
    steps = solution.history["dt"][1:]
    return steps[1:] / steps[:-1]


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
def test_error_is_proportional_to_rtol(dim):
    mesh = lf.meshes.interval(-1, 1, 40) if dim == 1 else lf.meshes.disk(1, 0.25)
    flow = lf.WassersteinFlow(mesh, cases.bump(), lf.PorousMedium(2))
    tolerances = np.array([1e-2, 1e-3, 1e-4, 1e-5])
    fine, *runs = (
        checked_solve(flow, 0.5, steps=lf.ErrorControl(rtol)) for rtol in (5e-7, *tolerances)
    )
    shares = np.array([distance(run, fine) for run in runs]) / tolerances
    assert shares.max() < min(1, 3 * shares.min())
    assert max(ratios(run).max() for run in runs) <= (1.25 if dim == 2 else 3.5616) + 1e-9


def test_error_control_does_not_step_over_an_instability():
    # The drop starts 1e-5 from the top of a hill, and rolls off as exp(t).
    hill = lf.Potential(lambda x: -((x[0] + 1e-5) ** 2) / 2)
    energy = hill + lf.Interaction(lf.kernels.PowerLaw(2, 0.5))
    solution = lf.solve(lf.WassersteinFlow(lf.meshes.interval(-1, 1, 40), 1.0, energy), 9)
    assert solution.flow_map.x.array.mean() == pytest.approx(1e-5 * np.exp(9), rel=0.15)


def test_paper_controls_follow_their_formulas():
    seen = lf.Recorder()
    flow = lf.WassersteinFlow(lf.meshes.interval(-1, 1, 40), cases.bump(), lf.PorousMedium(2))
    history = checked_solve(flow, 1, steps=lf.EnergyControl(1e3, 1e-3, 0.02, 1.4)).history
    dt, rate = history["dt"][1:], np.diff(history["energy"]) / history["dt"][1:]
    wanted = np.minimum(np.maximum(1e-3, 0.02 / np.sqrt(1 + 1e3 * rate**2)), 1.4 * dt)
    assert dt[0] == 1e-3
    assert dt[1:-5] == pytest.approx(wanted[:-6])

    checked_solve(flow, 0.2, steps=lf.TrajectoryControl(10, 1e-3, 0.02, 3), observers=[seen])
    before, last, following = seen.solutions[9:12]
    v = (np.sort(last.flow_map.x.array) - np.sort(before.flow_map.x.array)) / (last.t - before.t)
    square = 0.05 / 3 * (v[1:] ** 2 + v[1:] * v[:-1] + v[:-1] ** 2).sum()
    assert following.t - last.t == pytest.approx(0.02 / np.sqrt(1 + 10 * square))


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(1e-3, 1), st.floats(1e-2, 10))
def test_fixed_steps_land_without_a_sliver(dt, end):
    control, t, steps = lf.FixedSteps(dt), 0.0, [0.0]
    while end - t > 1e-9 * end:
        steps.append(control.propose(t, Past(dt=steps[-1]), end - t, 1.25))
        t += steps[-1]
    assert t == pytest.approx(end, rel=1e-9)
    assert max(steps) <= dt * (1 + 1e-8)
    assert min(steps[1:]) >= min(dt / 2, end) * (1 - 1e-8)


def test_prescribed_steps_are_taken_and_a_high_ratio_is_reported_once():
    steps = [0.001, 0.01, 0.002, 0.02, 0.017]
    with pytest.warns(lf.LagfemWarning, match="ratio exceeds 1.25") as caught:
        solution = checked_solve(bump(), 0.05, law=False, steps=lf.PrescribedSteps(steps))
    assert len(caught) == 1
    assert solution.history["dt"][1:] == pytest.approx(steps)
    assert solution.t == 0.05


@pytest.mark.parallel
def test_a_failed_step_is_halved():
    solution = checked_solve(bump(), 1, steps=lf.FixedSteps(0.5), petsc_options={"snes_max_it": 2})
    history = solution.history
    assert history["rejections"][1] > 0
    assert history["dt"][1] == 0.5 / 2 ** history["rejections"][1]
    assert ratios(solution).max() <= 1.25 + 1e-9


def test_a_step_that_breaks_the_energy_law_is_halved(monkeypatch):
    dissipation = ImplicitSystem.dissipation

    def spoiled(self, x):
        return 100.0 if self.step.dt > 0.006 else dissipation(self, x)

    monkeypatch.setattr(ImplicitSystem, "dissipation", spoiled)
    history = lf.solve(bump(), 0.02, steps=lf.FixedSteps(0.01)).history
    assert history["dt"].max() <= 0.006
    assert history["rejections"][1] == 1


@pytest.mark.parallel
def test_collapsing_steps_end_with_the_reason():
    # The drop is drawn to x = 2, beyond which the potential is not defined.
    energy = lf.Potential(lambda x: -x[0] + 1e-30 * np.sqrt(2 - x[0]))
    with pytest.raises(lf.SolverError, match=r"collapsed|stuck") as caught:
        lf.solve(lf.WassersteinFlow(lf.meshes.interval(0, 1, 10), 1.0, energy), 5)
    assert caught.value.solution.t == pytest.approx(1, abs=0.05)
    assert caught.value.solution.status == "failed"


def test_steps_that_stay_tiny_end_the_run(monkeypatch):
    attempt = Attempts.attempt

    def grudging(self, state, last, control, dt, *rest):
        if state.t > 0.01 and dt > 1e-9:
            raise StepFailure("no")
        return attempt(self, state, last, control, dt, *rest)

    monkeypatch.setattr(Attempts, "attempt", grudging)
    with pytest.raises(lf.SolverError, match="stuck"):
        lf.solve(bump(0.5), 1)


def test_a_first_step_that_is_far_too_long_is_given_up_early(monkeypatch):
    counts, solve = [], PetscSolver.solve

    def counting(self, tolerance):
        solve(self, tolerance)
        counts.append(self.snes.getIterationNumber())

    monkeypatch.setattr(PetscSolver, "solve", counting)
    energy = lf.Entropy() + lf.PorousMedium(8)
    mesh = lf.meshes.interval(-1, 1, 100)
    flow = lf.WassersteinFlow(mesh, lambda x: 0.1 + 3 * (x[0] > 0), energy, lf.Sliding())
    with lf.Stepper(flow) as stepper:
        assert stepper.step(1.0).t > 0
    assert max(counts[:2]) == newton._ITERATIONS_FOR_A_GUESS


@pytest.mark.parallel
@pytest.mark.parametrize("motion", ["moving", "held"])
def test_an_iteration_preconditions_a_kernel_as_well_as_a_factorisation(monkeypatch, motion):
    energy = lf.PorousMedium(2) + lf.Interaction(lf.kernels.Gaussian(-2, 0.5))
    flow = lf.WassersteinFlow(lf.meshes.disk(1, 0.2), lambda x: 1 + x[0] / 2, energy, lf.Sliding())
    direct = linear_solves(flow, motion=motion)[0]
    fine = lf.solve(flow, direct.t, steps=lf.FixedSteps(0.004), remesh=False, motion=motion)
    monkeypatch.setitem(choice._ALWAYS_DIRECT, 2, 0)
    monkeypatch.setattr(choice, "_BREAK_EVEN", np.inf)
    solution, solvers = linear_solves(flow, motion=motion)
    assert {kind for kind, _ in solvers} == {"ksp"}
    assert relative_distance(solution, direct) < relative_distance(direct, fine) / 10


def test_an_indefinite_hessian_is_shifted(monkeypatch):
    shifts, add = [], PetscSolver.add_to_diagonal
    monkeypatch.setattr(PetscSolver, "add_to_diagonal", lambda *a: shifts.append(add(*a)))
    # With this step, the hill between the wells outweighs the mass term.
    energy = lf.PorousMedium(2) + lf.Potential(lambda x: 5 * (x[0] ** 2 - 1) ** 2 + x[1] ** 2)
    mesh = lf.meshes.disk(0.01, 0.004, center=(0.3, 0))
    solution = checked_solve(lf.WassersteinFlow(mesh, 1e-6, energy), 2, steps=lf.FixedSteps(0.2))
    assert shifts
    assert solution.flow_map.x.array[::2].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "jacobi"},
        {"pc_type": "gamg"},
        {"snes_rtol": 1e-12},
        {"snes_linesearch_type": "bt"},
    ],
)
@pytest.mark.filterwarnings("error:(?!The mesh is too coarse):lagfem.LagfemWarning")
def test_petsc_options_change_the_solver_and_not_the_answer(options):
    flow, steps = bump(), lf.FixedSteps(0.005)
    with lf.Stepper(flow, steps=steps, petsc_options=options, remesh=False) as stepper:
        while stepper.t < 0.1:
            solution = stepper.step(until=0.1)
        assert stepper.snes.getKSP().getPC().getType() == options.get("pc_type", "lu")
    default, fine = (
        lf.solve(flow, 0.1, steps=lf.FixedSteps(dt), remesh=False) for dt in (0.005, 0.0005)
    )
    assert distance(solution, default) < distance(default, fine) / 5


@pytest.mark.parametrize("regulariser", ["viscosity", "log_det"])
def test_regularisers_perturb_by_the_square_of_the_step(regulariser):
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, 0.3), lambda x: 2 + x[0], lf.Entropy(), lf.Sliding()
    )
    gaps = []
    for steps in (lf.FixedSteps(0.01), lf.FixedSteps(0.005)):
        schemes = (lf.ImplicitBDF2(), lf.ImplicitBDF2(**{regulariser: 10.0}))
        gaps.append(
            distance(
                *(checked_solve(flow, 0.2, scheme=s, steps=steps, remesh=False) for s in schemes)
            )
        )
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.1)


def mixed(comm, h, degree):
    energy = (
        lf.Entropy()
        + lf.Potential(lambda x: x[0] * x[1])
        + lf.Interaction(lf.kernels.Logarithmic(0.1))
    )
    return lf.WassersteinFlow(
        lf.meshes.disk(1, h, comm=comm), lambda x: 2 + x[0], energy, lf.Sliding(), degree
    )


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(
    "make",
    [
        lambda comm: bump(0.25, comm),
        lambda comm: bump(0.04, comm),
        lambda comm: bump(0.4, comm, degree=3),
        lambda comm: mixed(comm, 0.3, 1),
        lambda comm: mixed(comm, 0.4, 2),
        lambda comm: lf.WassersteinFlow(
            lf.meshes.disk(2, 0.3, comm=comm), cases.bump(), lf.PorousMedium(2), lf.Sliding()
        ),
        lambda comm: lf.WassersteinFlow(
            lf.meshes.interval(-1, 1, 1, comm=comm), cases.bump(), lf.PorousMedium(2)
        ),
        lambda comm: lf.WassersteinFlow(
            lf.meshes.rectangle([0, 0], [1, 1], 1, structured=True, comm=comm),
            lambda x: 1 + x[0],
            lf.Entropy(),
            lf.Sliding(),
            2,
        ),
        lambda comm: lf.AllenCahnFlow(
            lf.meshes.interval(-1, 1, 2, comm=comm), lambda x: 1 - (x[0] + 1) ** 2 / 2, 0.1
        ),
    ],
)
def test_any_number_of_ranks_agrees_with_one(make):
    shared, alone = (
        lf.solve(make(comm), 0.05, steps=lf.FixedSteps(0.005))
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    dim = alone.mesh.topology.dim
    points = np.vstack([scattered([-1] * dim, [1] * dim, 300), np.zeros(dim)])
    for recovered in (False, True):
        wanted = alone.density_at(points, recovered=recovered)
        assert shared.density_at(points, recovered=recovered) == pytest.approx(wanted, abs=1e-8)
    for name, column in alone.history.items():
        assert shared.history[name] == pytest.approx(column, rel=1e-8), name


@pytest.mark.slow
@settings(derandomize=True, max_examples=12, deadline=None)
@given(
    st.floats(1.2, 6),
    st.floats(-2, 2),
    st.floats(0, 0.95),
    st.floats(-3, 1),
    st.sampled_from([lf.Free(), lf.Pinned(), lf.Sliding()]),
)
def test_invariants_hold_for_any_parameters(m, tilt, ripple, decades, boundary):
    energy = lf.PorousMedium(m) + lf.Potential(lambda x: tilt * x[0] + 1.5 * x[1] ** 2)
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, 0.3), lambda x: 1 + ripple * np.sin(3 * x[0]), energy, boundary
    )
    assert checked_solve(flow, 0.2 * 10**decades).status == "finished"


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", [lf.ImplicitBDF2(), lf.LinearBDF2()])
@pytest.mark.parametrize("dim", [1, 2])
def test_ghost_cells_change_nothing(dim, scheme, shared_path):
    def run(comm, **files):
        make = dolfinx.mesh.create_unit_interval if dim == 1 else dolfinx.mesh.create_unit_square
        mesh = make(comm, *[12] * dim, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
        flow = lf.WassersteinFlow(mesh, lambda x: 1 + x[0] ** 2, lf.PorousMedium(2), lf.Sliding())
        return lf.solve(flow, 2e-3, scheme=scheme, steps=lf.FixedSteps(2e-4), **files)

    points = scattered([0] * dim, [1] * dim, 100)
    wanted = run(MPI.COMM_SELF).density_at(points, recovered=True)
    for solution in (run(MPI.COMM_WORLD, out=shared_path), lf.resume(shared_path)):
        assert solution.density_at(points, recovered=True) == pytest.approx(wanted, abs=1e-8)


def linear_solves(flow, **arguments):
    """Return the solution after some long steps, and the solver's type and limit after each."""
    solvers = []
    with lf.Stepper(flow, steps=lf.FixedSteps(0.02), remesh=False, **arguments) as stepper:
        for _ in range(4):
            solution, ksp = stepper.step(), stepper.snes.getKSP()
            solvers.append((ksp.getPC().getType(), ksp.max_it))
    return solution, solvers


@pytest.mark.parallel
@pytest.mark.parametrize("motion", ["moving", "held"])
def test_multigrid_keeps_its_coarse_levels_and_the_answer(monkeypatch, motion):
    mesh = lf.meshes.disk(1, 0.1)
    flow = lf.WassersteinFlow(mesh, lambda x: 1 + x[0] / 2, lf.PorousMedium(2), lf.Sliding())
    direct = linear_solves(flow, motion=motion, petsc_options={"pc_type": "redundant"})[0]
    monkeypatch.setitem(choice._MULTIGRID_FROM, 2, 0)
    monkeypatch.setitem(choice._NEVER_DIRECT, 2, 0)
    monkeypatch.setattr(choice, "_BREAK_EVEN", 0)
    solution, solvers = linear_solves(flow, motion=motion)
    assert {kind for kind, _ in solvers} == {"gamg"}
    assert min(limit for _, limit in solvers) == 2 * petsc._COARSE_LEVELS_COST["gamg"]
    fine = lf.solve(flow, solution.t, steps=lf.FixedSteps(0.002), remesh=False, motion=motion)
    assert relative_distance(solution, direct) < relative_distance(direct, fine) / 10


@pytest.mark.filterwarnings("error:PETSc:lagfem.LagfemWarning")
def test_options_reach_an_iterative_solver_that_lagfem_chose(monkeypatch):
    monkeypatch.setitem(choice._ALWAYS_DIRECT, 2, 0)
    monkeypatch.setattr(choice, "_BREAK_EVEN", np.inf)
    assert linear_solves(bump())[1][-1] == ("jacobi", petsc._LINEAR_ITERATIONS)
    assert linear_solves(bump(), petsc_options={"ksp_max_it": 777})[1][-1] == ("jacobi", 777)


def test_options_outrank_those_of_a_solver_that_lagfem_chose(monkeypatch, capfd):
    monkeypatch.setitem(choice._MULTIGRID_FROM, 2, 0)
    monkeypatch.setattr(choice, "_BREAK_EVEN", 0)
    flow = lf.WassersteinFlow(lf.meshes.disk(1, 0.1), cases.bump(), lf.Entropy(), lf.Sliding())
    options = {"mg_levels_ksp_max_it": 4, "ksp_gmres_restart": 77, "ksp_monitor": True}
    with lf.Stepper(flow, motion="held", petsc_options=options | {"ksp_view": True}) as stepper:
        stepper.step(1e-3)
    shown = capfd.readouterr().out
    assert "restart=77" in shown
    assert "maximum iterations=4," in shown
    assert shown.count(" 0 KSP Residual norm") == shown.count("restart=77")


@pytest.mark.parallel
def test_an_indefinite_hessian_does_not_disable_the_preconditioner_of_a_kernel():
    wells = lf.Potential(lambda x: (x[0] ** 2 - 0.3) ** 2)
    energy = lf.PorousMedium(2) + lf.Interaction(lf.kernels.Gaussian(-2, 0.5)) + wells
    mesh = lf.meshes.disk(1, 0.06)
    flow = lf.WassersteinFlow(mesh, lambda x: 0.01 + x[0] / 200, energy, lf.Sliding())
    with lf.Stepper(flow) as stepper:
        assert stepper.step(20.0).t > 1e-4


@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
def test_a_linear_scheme_takes_its_steps_on_a_fine_mesh():
    mesh = lf.meshes.disk(1, 0.04)
    flow = lf.WassersteinFlow(mesh, lambda x: 1 + x[0] / 2, lf.PorousMedium(2), lf.Sliding())
    solution = lf.solve(flow, 2.4e-3, scheme=lf.LinearBDF2(), steps=lf.FixedSteps(6e-4))
    assert not solution.history["rejections"].any()
