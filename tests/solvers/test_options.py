"""Each PETSc option works, or is refused."""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from petsc4py import PETSc
from small_runs import cap, drop

import lagfem as lf

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


@pytest.fixture
def command_line():
    database = PETSc.Options()
    before = set(database.getAll())
    yield database
    for name in set(database.getAll()) - before:
        del database[name]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        *({"snes_type": kind} for kind in ("qn", "ngmres", "nrichardson", "ncg", "anderson")),
        *({name: None} for name in ("snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color")),
        {"-lagfem_snes_mf": True},
    ],
)
def test_solvers_that_cannot_work_are_refused(options):
    with pytest.raises(lf.InputError, match="cannot work with the PETSc option snes_"):
        lf.Stepper(drop(), petsc_options=options)


@pytest.mark.parametrize("kind", ["newtontr", "ksponly", "vinewtonrsls"])
def test_other_newton_solvers_take_the_same_steps(kind):
    flow = lf.WassersteinFlow(lf.meshes.disk(1, 0.2), cap, lf.PorousMedium(2))
    default, other = (lf.solve(flow, 0.1, petsc_options=o) for o in ({}, {"snes_type": kind}))
    assert len(other.history["t"]) == len(default.history["t"])
    assert other.history["energy"][-1] == pytest.approx(default.history["energy"][-1], rel=1e-4)


@pytest.mark.parametrize("shown", [True, False])
def test_truth_values_switch_a_monitor(shown, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lf.solve(drop(), 1e-3, petsc_options={"snes_monitor": shown, "snes_mf": False})
    assert ("SNES Function norm" in capfd.readouterr().out) == shown
    assert not list(tmp_path.iterdir())


def test_options_with_the_solvers_prefix_count_and_stay(command_line):
    command_line["pc_type"], command_line["lagfem_pc_type"] = "sor", "jacobi"
    with lf.Stepper(drop()) as stepper:
        stepper.step(0.01)
        assert stepper.snes.getKSP().getPC().getType() == "jacobi"
    with pytest.warns(lf.LagfemWarning, match="overrides -lagfem_pc_type"):
        stepper = lf.Stepper(drop(), petsc_options={"pc_type": "lu"})
    with stepper:
        assert stepper.snes.getKSP().getPC().getType() == "lu"
    assert command_line.getString("lagfem_pc_type") == "jacobi"


@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "bt"},
        {"snes_type": "newtontrdc"},
        {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True},
    ],
)
@pytest.mark.parallel
def test_a_step_that_the_users_solver_fails_at_is_taken_again(options):
    """The step is far too long, and all the mass falls into the wells within it."""
    energy = lf.Entropy(0.05) + lf.Potential(lambda x: 5 * np.cos(4 * x[0]))
    mesh = lf.meshes.interval(-3, 3, 60)
    flow = lf.WassersteinFlow(mesh, lambda x: np.exp(-(x[0] ** 2)) + 0.01, energy, lf.Sliding())
    steps = lf.PrescribedSteps([1e-4, 1e-4, 0.9998])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lf.LagfemWarning)
        energies = lf.solve(flow, 1, steps=steps, petsc_options=options).history["energy"]
        wanted = lf.solve(flow, 1, steps=steps).history["energy"][-1]
    assert energies[-1] == pytest.approx(wanted, rel=0.03)


def test_a_search_that_never_moves_is_not_taken_for_convergence():
    options = {"snes_linesearch_damping": 1e-12}
    with lf.Stepper(drop(), steps=lf.FixedSteps(0.01), petsc_options=options) as stepper:
        assert stepper.step().history["dt"][-1] < 1e-6
