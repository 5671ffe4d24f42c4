"""A state and its initial data as bytes, free of any mesh of DOLFINx or any communicator."""

import pickle
import time
from dataclasses import fields, replace
from itertools import chain, islice
from typing import Any

from mpi4py import MPI

import numpy as np

from lagfem.base.errors import InputError
from lagfem.base.messages import broadcast
from lagfem.base.parallel import Comm, together
from lagfem.body.gathered import GatheredBody, cell_values, own_cell_values
from lagfem.body.initial import InitialData
from lagfem.time.state import ENTERED, ON_CELLS, State

# A rank waits so many seconds for the others to pickle too.
_PATIENCE = 60.0
_MEETING_TAG = 7215


def packed(state: State, start: InitialData | None, others: Any) -> bytes:
    """Return the same bytes on every rank. Collective."""
    # Unlike pickle, it can store the user's lambdas.
    import cloudpickle

    body = state.body
    comm = body.layout.comm
    _meet(comm)
    nodal = {
        name: each for name, each in state.unknowns.items() if name not in (*ON_CELLS, ENTERED)
    }
    inner = {name: each for name, each in state.unknowns.items() if name in ON_CELLS}
    on_nodes = [*chain(*nodal.values())]
    on_cells = [*chain(*inner.values())]
    if start:
        on_nodes.append(start.unsnapped)
        on_cells += [start.misfits, start.named_misfits + 0 * start.misfits]
        start = replace(start, misfits=np.zeros(0), unsnapped=np.zeros(0), named_misfits=0.0)
    attributes = {each.name: getattr(state, each.name) for each in fields(state)}
    attributes |= {
        "body": GatheredBody.of(body, on_nodes),
        "unknowns": {name: each for name, each in state.unknowns.items() if name == ENTERED},
        "linearisation": None,
        "labels": replace(state.labels, data=None),
    }
    contents = (
        attributes,
        list(nodal),
        list(inner),
        [cell_values(body, each) for each in on_cells],
        start,
        others,
    )
    with together(comm):
        try:
            data = cloudpickle.dumps(contents) if comm.rank == 0 else b""
        except Exception as error:
            raise InputError(
                f"The flow cannot be pickled, because one of its functions cannot ({error}). Let "
                "the function for the initial data refer only to numbers and arrays."
            ) from error
    return broadcast(comm, data)


def unpacked(data: bytes) -> tuple[State, InitialData | None, Any]:
    """Return the arguments of `packed`, on this process alone."""
    attributes, names, inner, gathered, start, others = pickle.loads(data)
    body, on_nodes = attributes["body"].restore(MPI.COMM_SELF)
    on_cells = [own_cell_values(body, each) for each in gathered]
    if start:
        *on_cells, misfits, named_misfits = on_cells
        unsnapped = on_nodes.pop()
        start = replace(start, misfits=misfits, unsnapped=unsnapped, named_misfits=named_misfits)
    levels = iter(on_nodes)
    unknowns = {name: tuple(islice(levels, len(attributes["steps"]) + 1)) for name in names}
    unknowns |= attributes["unknowns"] | dict.fromkeys(inner, tuple(on_cells))
    return State(**attributes | {"body": body, "unknowns": unknowns}), start, others


def _meet(comm: Comm) -> None:
    """Raise where a collective call would wait for ever, because not all ranks are pickling."""
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    requests = [comm.Isend(b"", rank, _MEETING_TAG) for rank in others]
    requests += [comm.Irecv(bytearray(), rank, _MEETING_TAG) for rank in others]
    deadline = time.monotonic() + _PATIENCE
    while not MPI.Request.Testall(requests):
        time.sleep(0.001)
        if time.monotonic() > deadline:
            raise InputError(
                "The mesh is shared by several ranks, so all of them must pickle it together. For "
                "a flow of one rank's own, make its mesh with comm=MPI.COMM_SELF."
            )
