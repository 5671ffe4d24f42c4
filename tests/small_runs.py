"""Tiny flows, and ways to read what their runs leave behind."""

import json
import warnings

from mpi4py import MPI

import numpy as np

import lagfem as lf
from lagfem.base.parallel import on_root
from lagfem.results.series import read_series

COMM = MPI.COMM_WORLD


def cap(x):
    return np.maximum(1 - x[0] ** 2 - x[1] ** 2 - x[2] ** 2, 0)


def drop(comm=COMM):
    """A Barenblatt solution in 2D."""
    return lf.WassersteinFlow(lf.meshes.disk(1, 0.4, comm=comm), cap, lf.PorousMedium(2))


def line(comm=COMM, cells=16):
    """A Barenblatt solution in 1D."""
    return lf.WassersteinFlow(lf.meshes.interval(-1, 1, cells, comm=comm), cap, lf.PorousMedium(2))


def interrupted(flow, t_end, after, observers=(), **arguments):
    """Solve, but press Ctrl-C on the last rank after so many steps."""

    def press(solution):
        comm = solution.mesh.comm
        if len(solution.history["t"]) > after and comm.rank == comm.size - 1:
            raise KeyboardInterrupt

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run was interrupted")
        solution = lf.solve(flow, t_end, observers=[*observers, press], **arguments)
    assert solution.status == "interrupted"
    assert len(solution.history["t"]) == after + 1
    return solution


def history_in(folder, comm=COMM):
    return on_root(comm, lambda: np.genfromtxt(folder / "history.csv", delimiter=",", names=True))


def summary_in(folder, comm=COMM):
    return on_root(comm, lambda: json.loads((folder / "summary.json").read_text()))


def frames_in(folder, comm=COMM):
    return on_root(comm, lambda: list(read_series(folder)))


def contents(folder):
    def read():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    return on_root(COMM, read)


def assert_same_files(folder, expected, tolerance, comm=COMM):
    """Compare the histories row by row, and the time series frame by frame."""
    found, wanted = history_in(folder, comm), history_in(expected, comm)
    assert len(found) == len(wanted)
    for name in wanted.dtype.names:
        # A difference of energies is known only as well as the energies are.
        scale = np.abs(wanted["energy" if name == "remesh_energy_change" else name]).max()
        assert np.abs(found[name] - wanted[name]).max() <= tolerance * scale, name
    for one, other in zip(frames_in(folder, comm), frames_in(expected, comm), strict=True):
        assert one.t == other.t
        np.testing.assert_allclose(_cells(one), _cells(other), rtol=0, atol=tolerance)
    assert summary_in(folder, comm)["status"] == summary_in(expected, comm)["status"]


def _cells(frame):
    """Return the centre and the density of each cell, in an order free of the partition."""
    centres = frame.points[frame.cells].mean(axis=1)
    order = np.argsort(centres @ np.array([1, np.e, np.pi])[: frame.dim])
    return np.column_stack([centres, frame.density])[order]
