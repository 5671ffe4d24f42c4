"""The user's initial data, kept so that it can be asked again on a finer mesh."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.parallel import Comm, largest, together
from lagfem.base.table import Table
from lagfem.fem.layout import Layout
from lagfem.meshes.mesh import Snap

type Initial = Callable[[Floats], Any] | Any

# So many of the first samples are kept, to tell whether the function still gives them.
_WITNESSES = 200


def evaluate(initial: Initial, positions: Floats) -> Floats:
    """Return a NumPy function or a number at positions of any shape (..., dim)."""
    x = np.zeros((3, positions[..., 0].size))
    x[: positions.shape[-1]] = positions.reshape(-1, positions.shape[-1]).T
    if not x.size:
        return np.zeros(positions.shape[:-1])
    if isinstance(initial, Table):
        return initial(*np.moveaxis(positions, -1, 0))
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(initial(x) if callable(initial) else initial)
        values = np.broadcast_to(values, (1, x.shape[1])).astype(float, casting="same_kind")
    except Exception as error:
        raise InputError(
            f"The initial data failed ({type(error).__name__}: {error}). It must take x of shape "
            "(3, n) and return n real values, or be a UFL expression or a fem.Function."
        ) from error
    return values.reshape(positions.shape[:-1])


class Formula:
    """Initial data that is a function of position alone, and so belongs to no mesh."""

    def __init__(self, function: Initial, comm: Comm, positions: Floats, values: Floats) -> None:
        self._function = function
        self._comm = comm
        some = slice(None, None, values.size // _WITNESSES + 1)
        self._positions = positions.reshape(-1, positions.shape[-1])[some].copy()
        self._values = values.ravel()[some].copy()

    @classmethod
    def of(
        cls, initial: Initial, layout: Layout, positions: Floats, values: Floats
    ) -> "Formula | None":
        """Return the formula of data that had `values` at `positions`, if it has one."""
        if (initial := as_function(initial, layout)) is None:
            return None
        formula = cls(initial, layout.comm, positions, values)
        return formula if formula.is_unchanged() else None

    def __call__(self, positions: Floats) -> Floats:
        """Return the values, with 0 for any that is not finite. Collective."""
        with together(self._comm):
            values = evaluate(self._function, positions)
        return np.where(np.isfinite(values), values, 0.0)

    @staticmethod
    def sum_of(formulas: Sequence["Formula | None"]) -> "Formula | None":
        """Return the sum of some formulas on one mesh, if none of them is missing."""
        parts = [each for each in formulas if each]
        if len(parts) < len(formulas):
            return None
        summed = copy.copy(parts[0])
        summed._function = partial(_summed, [each._function for each in parts])
        summed._values = np.sum([each._values for each in parts], axis=0)
        summed._comm = parts[0]._comm
        return summed

    def on_one_rank(self) -> "Formula":
        """Return a copy whose methods are not collective."""
        return copy.copy(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_comm": MPI.COMM_SELF}

    def is_unchanged(self) -> bool:
        """Tell whether it gives what it first gave. Collective.

        It does not if it draws random numbers, or uses a variable that has since been changed.
        """
        try:
            again = self(self._positions)
        except InputError:
            return False
        return not largest(self._comm, not np.allclose(again, self._values, rtol=1e-9, atol=0))


@dataclass(frozen=True)
class InitialData:
    """What a flow at t = 0 needs in order to be made again on a finer mesh.

    Attributes:
        formula: The data. Without it, finer cells take over what the coarser ones hold.
        misfits: For each cell, the L¹ distance of what it holds from the data.
        snap: Moves points from the straight boundary of the user's mesh to the true one.
        unsnapped: Where each node would be if no cell of that mesh had been bent.
        named: The data of each field and species.
        named_misfits: For each cell, its greatest share of the relative misfit of any of those.
    """

    formula: Formula | None
    misfits: Floats
    snap: Snap | None
    unsnapped: Floats
    named: Mapping[str, Formula | None] = field(default_factory=dict)
    named_misfits: Floats | float = 0.0


def _summed(functions: Sequence[Initial], x: Floats) -> Floats:
    return np.sum([evaluate(each, x.T) for each in functions], axis=0)


def as_function(expression: Initial, layout: Layout) -> Initial | None:
    """Return data as NumPy can evaluate it, if it depends on the position alone."""
    if not isinstance(expression, ufl.core.expr.Expr):
        return expression
    coordinate = ufl.SpatialCoordinate(layout.mesh)
    try:
        recorded = Expression.record(
            "initial",
            lambda x: ufl.replace(expand_derivatives(expression), {coordinate: x}),
            layout.dim,
        )
    except InputError:
        return None
    frozen = replace(recorded, numbers=[float(number) for number in recorded.numbers])
    dim = layout.dim
    return lambda x: frozen(*x[:dim])
