"""Tensions, films and populations in checkpoints, on several ranks and with an accuracy."""

import pickle

from mpi4py import MPI

import numpy as np
import pytest
from drops import cap, core_and_rim, fingers, modes, necrotic, ripple, wobble
from invariants import l1_error, scattered
from small_runs import COMM, assert_same_files, interrupted

import lagfem as lf

FLOWS = {
    "liquid": lambda comm=COMM: fingers(0.6, 0.1, 2, 0.05, 0.5, comm=comm),
    "drop": lambda comm=COMM: cap(1, 0.1, lambda rho: rho, comm=comm),
    "held film": lambda comm=COMM: ripple(lf.meshes.interval(0, 1, 20, comm=comm), amplitude=0.2),
    "conversion": lambda comm=COMM: necrotic(lf.meshes.interval(-1, 1, 80, comm=comm)),
    "interface": lambda comm=COMM: core_and_rim(lf.meshes.disk(2, 0.4, comm=comm), degree=2),
}

pytestmark = [pytest.mark.slow, pytest.mark.parallel]


@pytest.mark.parametrize("name", FLOWS)
def test_a_resumed_run_is_the_unbroken_one(name, shared_path):
    options = {"output_times": 2, "steps": lf.ErrorControl(0.01), "progress": False}
    whole = lf.solve(FLOWS[name](), 0.2, out=shared_path / "whole", **options)
    interrupted(FLOWS[name](), 0.2, 4, out=shared_path / "broken", **options)
    lf.resume(shared_path / "broken", progress=False)
    assert_same_files(shared_path / "broken", shared_path / "whole", 1e-8)
    copy = pickle.loads(pickle.dumps(whole))
    points = scattered(*np.outer([0, 1], np.ones(whole.mesh.topology.dim)), 20)
    assert copy.density_at(points) == pytest.approx(whole.density_at(points))


@pytest.mark.skipif(COMM.size == 1, reason="It compares several ranks with one.")
@pytest.mark.parametrize("name", FLOWS)
def test_any_number_of_ranks_gives_the_same(name):
    options = {"steps": lf.FixedSteps(0.002), "remesh": False}
    alone, together = (lf.solve(FLOWS[name](c), 0.02, **options) for c in (MPI.COMM_SELF, COMM))
    assert together.history.last.columns() == pytest.approx(
        alone.history.last.columns(), rel=1e-6, abs=1e-10
    )


def test_an_accuracy_holds_for_a_film():
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-1, 1, 4), lambda x: (1 - x[0] ** 2) ** 2, lf.GradientEnergy()
    )
    solution = lf.solve(flow, 0.2, accuracy=1e-4)

    def exact(x):
        return (1 - x[0] ** 2 / 25**0.4).clip(0) ** 2 / 25**0.2

    assert l1_error(solution, exact, scattered([-2], [2])) < 1e-4


def test_an_accuracy_holds_for_a_liquid():
    solution = lf.solve(wobble(0.02, h=0.4), 0.5, accuracy=1e-4)
    assert solution.error_estimate <= 1e-4
    # The L¹ error is 4/π times that of the amplitude.
    assert modes(solution, 3)[1] == pytest.approx(0.02 * np.exp(-0.5 * 1.1997), abs=0.8e-4)


def test_an_accuracy_holds_for_each_population():
    flow = core_and_rim(lf.meshes.interval(0, 2, 9), symmetry="cylindrical")
    solution = lf.solve(flow, 3, accuracy=2e-3)
    assert solution.error_estimate <= 2e-3
    assert solution["core"].history["mass"][-1] == pytest.approx(16.678, rel=2e-3)
    assert solution.front()[0, 0] == pytest.approx(3.200, rel=1e-3)
