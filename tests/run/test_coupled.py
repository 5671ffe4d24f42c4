"""Growth, fields and species in checkpoints, files and pictures, and with an accuracy."""

from mpi4py import MPI

import numpy as np
import pytest
from coupled_runs import fed_tumour, reactor
from invariants import assert_balance, l1_error
from small_runs import COMM, assert_same_files, frames_in, history_in, interrupted, summary_in

import lagfem as lf
from lagfem.base.parallel import on_root
from lagfem.results.plots import plot_folder

OPTIONS = {
    "output_times": 2,
    "steps": lf.ErrorControl(0.02),
    "breakpoints": [0.08],
    "progress": False,
}


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("flow", [fed_tumour, reactor])
def test_a_resumed_run_is_the_unbroken_one(flow, shared_path):
    whole = lf.solve(flow(), 0.1, out=shared_path / "whole", **OPTIONS)
    interrupted(flow(), 0.1, 5, out=shared_path / "broken", **OPTIONS)
    resumed = lf.resume(shared_path / "broken", progress=False)
    assert_same_files(shared_path / "broken", shared_path / "whole", 1e-9)
    assert_balance(resumed.history)
    assert 0.08 in resumed.history["t"]
    for name in whole.names:
        assert resumed.field_at(name, [[0.3, 0.2]]) == pytest.approx(
            whole.field_at(name, [[0.3, 0.2]])
        )
        stored = frames_in(shared_path / "broken")[-1].named[name]
        assert stored.max() == pytest.approx(
            whole.history[f"{name}.max" + "_density" * (name in "ab")][-1]
        )
    assert len(history_in(shared_path / "whole").dtype.names) == len(whole.history)
    assert summary_in(shared_path / "whole")["last"] == whole.history.last.columns()


@pytest.mark.parallel(quick=True)
@pytest.mark.skipif(COMM.size == 1, reason="It compares several ranks with one.")
@pytest.mark.parametrize("flow", [fed_tumour, reactor])
def test_any_number_of_ranks_gives_the_same(flow):
    options = {"steps": lf.FixedSteps(0.01), "remesh": False}
    alone, together = (lf.solve(flow(comm), 0.1, **options) for comm in (MPI.COMM_SELF, COMM))
    assert together.history.last.columns() == pytest.approx(
        alone.history.last.columns(), rel=1e-6, abs=1e-12
    )


@pytest.mark.slow
def test_pictures_of_each_unknown(tmp_path):
    recorder = lf.Recorder(1)
    solution = lf.solve(
        reactor(), 0.01, out=tmp_path, observers=[recorder], steps=lf.FixedSteps(0.01)
    )
    assert solution["b"].plot().png == solution.plot(view="b").png != solution.plot(view="a").png
    assert recorder.animate(tmp_path / "phi.gif", view="phi").stat().st_size > 5000
    written = {path.name for path in on_root(COMM, lambda: plot_folder(tmp_path, animation=False))}
    assert written >= {"unknown-a.png", "unknown-b.png", "unknown-phi.png"}
    with pytest.raises(lf.InputError, match="'a', 'b', 'phi'"):
        solution.plot(view="c")


@pytest.mark.parallel
def test_an_accuracy_holds_for_the_field_that_needs_the_finest_mesh():
    layer = lf.Field(capacity=0, reaction=lambda a, c: -400 * a * c, boundary={"left": lf.Value(1)})
    flow = lf.Mixture(
        lf.meshes.interval(0, 1, 4), {"a": lf.Species(1, lf.Entropy())}, fields={"c": layer}
    )
    solution = lf.solve(flow, 1.0, accuracy=1e-3, progress=False)
    error = l1_error(solution["c"], lambda x: np.exp(-20 * x[0]), np.linspace(0, 1, 4999)[:, None])
    assert error < 2e-3 and error / 3 < solution.error_estimate < 3 * error


@pytest.mark.slow
def test_an_accuracy_with_an_open_boundary_and_no_mass():
    walls = {"left": lf.Value(lambda t: t / 2), "right": lf.Sliding()}
    flow = lf.WassersteinFlow(lf.meshes.interval(0, 2, 3), 0, lf.PorousMedium(2), walls)
    solution = lf.solve(flow, 0.9, accuracy=2e-3, progress=False)
    assert (
        l1_error(solution, lambda x: (0.9 - x[0]).clip(0) / 2, np.linspace(0, 2, 4999)[:, None])
        < 4e-3
    )
