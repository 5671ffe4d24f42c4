"""What every test needs, alone or under mpirun."""

import os

# These are read when the libraries load, so they come before the imports.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MKL_NUM_THREADS"] = "1"
os.environ.setdefault("UCX_TLS", "self,sm")

import sys
import time
from itertools import groupby

from mpi4py import MPI

import numpy as np
import pytest

# The guard's messages must not be matched with those of a test that is stuck in a collective.
_GUARD = MPI.COMM_WORLD.Dup()
_OUTCOMES = ["passed", "skipped", "failed"]
_PATIENCE = 15.0  # Seconds for which a rank that left a test early waits for the others.


@pytest.fixture
def shared_path(tmp_path_factory):
    """An empty temporary folder, the same on all ranks."""
    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("common") if comm.rank == 0 else None)


def pytest_collection_modifyitems(items):
    """Leave only the first and the last case of each test to the costly run on 3 ranks."""
    for _, cases in groupby(items, key=lambda item: item.nodeid.partition("[")[0]):
        for case in list(cases)[1:-1]:
            case.add_marker(pytest.mark.long)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    """End the whole job if the ranks part ways: they would wait for each other for ever."""
    report = yield
    if _GUARD.size > 1 and not _all_agree(report.outcome):
        if capture := item.config.pluginmanager.getplugin("capturemanager"):
            capture.suspend_global_capture()
        print(
            f"\n{item.nodeid} {report.outcome} on rank {_GUARD.rank}, but not on all ranks:\n"
            f"{report.longreprtext}",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(1)  # mpirun drops the output that it has not forwarded yet.
        MPI.COMM_WORLD.Abort(1)
    return report


def _all_agree(outcome):
    """Compare outcomes. Ranks that passed leave it to the others to report a difference."""
    mine = np.array([_OUTCOMES.index(outcome)])
    everyone = np.empty(_GUARD.size, dtype=mine.dtype)
    request = _GUARD.Iallgather(mine, everyone)
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if outcome != "passed" and time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    if (everyone == mine).all():
        return True
    if outcome == "passed":
        time.sleep(_PATIENCE)
    return False
