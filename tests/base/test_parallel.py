"""The collective helpers."""

from mpi4py import MPI

import numpy as np
import pytest

from lagfem.base import parallel


class SmallMessages(MPI.Intracomm):
    """A communicator that refuses a large gather, as Open MPI does."""

    def gather(self, rows):
        assert self.allreduce(rows.nbytes) <= 1000
        return super().gather(rows)


@pytest.mark.parallel
@pytest.mark.parametrize("counts", [(301, 200, 7), (0, 500, 0), (0, 0, 0), (500, 1, 0)])
def test_rows_are_gathered_in_pieces_and_in_order(monkeypatch, counts):
    monkeypatch.setattr(parallel, "_PIECE_BYTES", 500)
    comm = SmallMessages(MPI.COMM_WORLD)
    counts = np.resize(counts, comm.size)
    whole = np.arange(3 * counts.sum(), dtype=np.int32).reshape(-1, 3)
    found = parallel.root_rows(comm, np.split(whole, np.cumsum(counts))[comm.rank])
    np.testing.assert_array_equal(found, whole if comm.rank == 0 else whole[:0], strict=True)
