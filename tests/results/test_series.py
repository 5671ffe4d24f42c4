"""Frames and series, read back by lagfem, meshio and PyVista."""

from dataclasses import replace

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
from synthetic_frames import box, part, share

from lagfem.base.errors import InputError, LagfemWarning
from lagfem.base.parallel import on_root
from lagfem.results import series as series_module
from lagfem.results.frame import gather, join
from lagfem.results.series import TimeSeries, read_series
from lagfem.results.vtk import read_frame, write_frame

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
TIMES = (0.0, 0.1 + 0.2, 1 / 3)


def assert_same(found, expected):
    assert found.t == expected.t
    assert found.points.shape == expected.points.shape
    a, b = np.argsort(found.parent), np.argsort(expected.parent)
    for name in ("density", "quality", "parent"):
        np.testing.assert_array_equal(getattr(found, name)[a], getattr(expected, name)[b])
    for name in ("points", "nodal_density"):
        np.testing.assert_allclose(
            getattr(found, name)[found.cells[a]],
            getattr(expected, name)[expected.cells[b]],
            rtol=1e-15,
        )


def write(comm, folder, dim=2):
    series = TimeSeries(comm, folder)
    for t in TIMES:
        series.append(share(comm, box(dim, t=t)))
    return series


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(("dim", "scale"), [(1, 1e6), (2, 1e-6), (3, 1.0)])
def test_one_file_holds_the_whole_frame(shared_path, dim, scale):
    frame, path = box(dim, t=1 / 3, scale=scale), shared_path / "new" / "final.vtu"
    write_frame(COMM, share(COMM, frame), path)
    assert_same(read_frame(path), frame)
    assert set(meshio.read(path).cell_data) == {"density", "quality", "cell"}
    grid = pyvista.read(path)
    assert grid.field_data["TimeValue"][0] == frame.t
    assert grid.points.dtype == grid["density"].dtype == grid["nodal_density"].dtype == np.float64
    assert (gather(COMM, share(COMM, frame)) is None) == (COMM.rank != 0)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pyvista_finds_the_mesh_moved_and_the_mass_unchanged(shared_path, dim):
    assert write(COMM, shared_path, dim).times == TIMES
    reader = pyvista.PVDReader(shared_path / "series.pvd")
    assert tuple(reader.time_values) == TIMES
    mass = box(dim).density @ box(dim).volumes
    for t, frame in zip(TIMES, read_series(shared_path), strict=True):
        reader.set_active_time_value(t)
        grid = reader.read()[0].compute_cell_sizes()
        sizes = np.abs(grid[("Length", "Area", "Volume")[dim - 1]])
        assert grid.bounds[1] == 1 + t
        assert grid["density"] @ sizes == pytest.approx(mass, rel=1e-13)
        assert_same(frame, box(dim, t=t))


def test_joining_merges_rounded_copies_but_not_close_neighbours():
    frame = box(1)
    frame = replace(frame, points=1 + np.array([[-1], [-2e-14], [0], [2e-14], [1]]))
    left, right = part(frame, frame.parent < 1), part(frame, frame.parent >= 1)
    assert len(join([left, right]).points) == 5
    frame = box(2)
    left, right = part(frame, frame.parent < 9), part(frame, frame.parent >= 9)
    assert len(join([left, replace(right, points=np.nextafter(right.points, 9))]).points) == 25


@pytest.mark.parametrize("alone_first", [True, False])
def test_reopening_on_other_ranks_drops_later_frames_and_strays(shared_path, alone_first):
    def first(comm):
        write(comm, shared_path)
        if comm.rank == 0:
            for name in ("000001_7.vtu", "000009.pvtu", ".000003_5.partial.vtu", "notes.txt"):
                (shared_path / "frames" / name).touch()

    def second(comm):
        series = TimeSeries(comm, shared_path, np.array(TIMES[:2]))
        assert len(read_series(shared_path)) == 2
        series.append(share(comm, box(2, n=6, t=0.32)))

    for stage, alone in ((first, alone_first), (second, not alone_first)):
        if alone:
            on_root(COMM, lambda stage=stage: stage(MPI.COMM_SELF))
        else:
            stage(COMM)
        COMM.Barrier()
    expected = [box(2, t=TIMES[0]), box(2, t=TIMES[1]), box(2, n=6, t=0.32)]
    for found, frame in zip(read_series(shared_path), expected, strict=True):
        assert_same(found, frame)
    folder = shared_path / "frames"
    assert sum(len(meshio.read(piece).cells[0]) for piece in folder.glob("*.vtu")) == 32 + 32 + 72
    assert len(list(folder.glob("*.pvtu"))) == 3
    assert not list(folder.glob(".*"))
    assert (folder / "notes.txt").exists()


def test_wrong_times_are_refused_and_nothing_is_removed(shared_path):
    series = write(COMM, shared_path)
    with pytest.raises(InputError, match="not later"):
        series.append(share(COMM, box(2, t=TIMES[-1])))
    with pytest.raises(InputError, match="another run"):
        TimeSeries(COMM, shared_path, [0.0, 0.5])
    assert tuple(frame.t for frame in read_series(shared_path)) == TIMES


def test_deleted_frames_are_reported_and_left_out(shared_path, recwarn):
    write(COMM, shared_path)
    on_root(COMM, (shared_path / "frames" / "000001.pvtu").unlink)
    frames = read_series(shared_path)
    assert frames[-1].t == TIMES[2]  # Reading is lazy, so the gap does not matter yet.
    with pytest.raises(InputError, match="000001"):
        frames[1]
    COMM.Barrier()
    TimeSeries(COMM, shared_path, TIMES).append(share(COMM, box(2, t=1.0)))
    assert sum(w.category is LagfemWarning for w in recwarn) == (COMM.rank == 0)
    assert [frame.t for frame in read_series(shared_path)] == [0.0, TIMES[2], 1.0]


def test_a_failure_on_one_rank_is_raised_on_all_and_can_be_retried(shared_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    series, frame = write(COMM, shared_path), share(COMM, box(2, t=1.0))
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(series_module, "write_vtu", full)
    with pytest.raises(OSError, match="No space"):
        series.append(frame)
    assert series.times == tuple(frame.t for frame in read_series(shared_path)) == TIMES
    monkeypatch.undo()
    series.append(frame)
    assert_same(read_series(shared_path)[3], box(2, t=1.0))
    with pytest.raises(OSError):
        write_frame(COMM, frame, shared_path / "series.pvd" / "final.vtu")


def test_a_truncated_file_is_refused_by_name(tmp_path):
    path = tmp_path / "final.vtu"
    write_frame(MPI.COMM_SELF, box(2), path)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(InputError, match=r"final\.vtu is damaged"):
        read_frame(path)
