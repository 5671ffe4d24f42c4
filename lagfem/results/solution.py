"""A flow at one time."""

import enum
import zlib
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from lagfem.base.arrays import Floats
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.base.names import meant
from lagfem.base.parallel import on_root, together, total
from lagfem.body.density import Density, at_nodes, nodal_at
from lagfem.body.profile import flattened
from lagfem.fem.reference import VARIANT
from lagfem.flows.flow import Flow
from lagfem.geometry.locate import locate
from lagfem.geometry.quality import cell_quality
from lagfem.meshes.simplices import CELL_NAMES, signed_volumes
from lagfem.results import plots
from lagfem.results.frame import Frame
from lagfem.results.vtk import write_frame
from lagfem.time.history import History


class Status(enum.StrEnum):
    """Why a run ended."""

    FINISHED = "finished"
    STEADY = "steady"
    BLOW_UP = "blow-up"
    INTERRUPTED = "interrupted"
    RUNNING = "running"
    """It has not: what observers and users of a `Stepper` see."""
    FAILED = "failed"
    """The last good solution, in a `SolverError`."""


RESULTS = (Status.FINISHED, Status.STEADY, Status.BLOW_UP)
"""The ways to end at which a run has done what was asked."""


class Solution:
    """A result that later steps do not change. All is collective, and equal on all ranks.

    Where a method takes `recovered`, False chooses the raw ρ₀/J of a moving mesh of degree 1.
    The default is the recovered density, which is continuous and more accurate.

    Attributes:
        t: The time.
        status: Why the run ended.
        history: Arrays by name, with a row for t = 0 and one for each accepted step.
        events: Each change of the mesh so far, with its time `t`, its `action` and its `reason`.
        mesh: The reference mesh, which remeshing replaces.
        error_estimate: The relative L¹ error that a run with `accuracy` reached, or None.
        flow: The flow at this time, from which a `Stepper` can go on.
    """

    def __init__(self, flow: Flow, status: Status, error_estimate: float | None = None) -> None:
        # Earlier levels of the unknowns would only take up memory in a Recorder.
        self._equation = flow.equation
        self._state = flow.state.restarted()
        self._body = flow.body
        self._x = flow.state.x
        self._layout = flow.body.layout
        self.t = flow.state.t
        self.status = status
        self.history = History(flow.rows)
        self.mesh = self._layout.mesh
        self.error_estimate = error_estimate
        self.events = flow.state.events
        self._name: str | None = None
        self.flow = Flow(flow.equation, self._state, flow.rows, warnings=flow.warnings)

    def __repr__(self) -> str:
        steps = len(self.history.rows()) - 1
        return f"Solution({self.status} at t = {self.t:.6g}, after {steps} steps)"

    @cached_property
    def flow_map(self) -> Any:
        """The position x(X) of each point of `mesh`, as a `fem.Function`."""
        function = fem.Function(self._layout.space, name="flow_map")
        function.x.array[:] = self._x.ravel()
        return function

    @cached_property
    def density(self) -> Any:
        """ρ(x(X)) as a discontinuous `fem.Function` on `mesh`, with each cell's exact mass."""
        field = self._field(False)
        layout = self._layout
        element = basix.ufl.element("DG", CELL_NAMES[layout.dim], field.degree, VARIANT)
        function = fem.Function(fem.functionspace(self.mesh, element), name="density")
        if layout.cells:
            function.x.array[function.function_space.dofmap.list[: layout.cells]] = field.nodal
        function.x.scatter_forward()
        return function

    def density_at(self, points: ArrayLike, *, recovered: bool | None = None) -> Floats:
        """Return the density at points of shape (n, dim), which all ranks must pass alike.

        Outside the mesh it is 0, or NaN for a phase field. Where cells meet it is their mean.
        """
        return self._at(self._field(recovered), points)

    def field_at(self, name: str, points: ArrayLike) -> Floats:
        """Return a field or a species at such points. Outside the mesh, a field is NaN."""
        return self._at(self._equation.parts(self._state, True)[self._checked(name)], points)

    @property
    def names(self) -> list[str]:
        """The names of the species and then of the fields."""
        return [*self._equation.species_names, *self._equation.field_names]

    def __getitem__(self, name: str) -> "Solution":
        """Return the solution with one species or field in the place of the density."""
        part = Solution(self.flow, self.status, self.error_estimate)
        part._name = name = self._checked(name)
        if name in self._equation.species_names:
            part.history = History([row.of(name) for row in self.history.rows()])
        return part

    def _checked(self, name: str) -> str:
        name = meant(name, self.names)
        if name not in self.names:
            known = ", ".join(self.names) or "none"
            raise InputError(f"There is no species or field {name!r}. This flow has {known}.")
        return name

    def _at(self, field: Density, points: ArrayLike) -> Floats:
        """Evaluate at the user's points, which may lie beyond periodic sides. Collective."""
        layout = self._layout
        comm = self._layout.comm
        with together(comm):
            points = _checked_points(points, layout.dim)
        if len(set(comm.allgather(zlib.crc32(points.data) if points.size else 0))) > 1:
            raise InputError("density_at and field_at need the same points on every rank.")
        if tags := self._equation.periodic:
            walls = self._body.walls
            lower = walls.points.min(axis=0)
            sides = np.ptp(walls.points, axis=0)
            is_beyond = walls.axes_of(tags) & ((points < lower) | (points > lower + sides))
            points = np.where(is_beyond, lower + (points - lower) % sides, points)
        point, cell, local = locate(layout, self._x, points)
        values = field.in_cells(cell, local) if len(cell) else np.zeros(0)
        sums, hits = total(comm, [np.bincount(point, w, len(points)) for w in (values, None)])
        return np.where(hits > 0, sums / np.maximum(hits, 1), field.outside)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        view: str = "density",
        edges: bool | None = None,
        log: bool = False,
        recovered: bool | None = None,
    ) -> plots.Picture:
        """Draw "density", "mesh", "quality", a species or a field. It shows in a notebook."""
        comm = self._layout.comm
        view = meant(view, self.names)
        whole: Any = plots.gather(comm, self.frame(recovered))
        return on_root(comm, lambda: plots.draw(whole, path, view=view, edges=edges, log=log))

    def plot_history(self, path: PathLike | None = None) -> plots.Picture:
        """Draw the energy, the step sizes and their ratios, and the peak density."""
        return on_root(self._layout.comm, lambda: plots.draw_history(self.history, path))

    def save(self, path: PathLike, *, recovered: bool | None = None) -> None:
        """Write the deformed mesh with its density as a .vtu file."""
        write_frame(self._layout.comm, self.frame(recovered), path)

    def _field(self, recovered: bool | None) -> Density:
        if self._name:
            return self._equation.parts(self._state, True)[self._name]
        return self._equation.density(self._state, recovered is None or bool(recovered))

    def frame(self, recovered: bool | None = None) -> Frame:
        """Return this rank's share of the deformed mesh, as files and pictures hold it."""
        field = self._field(recovered)
        layout = self._layout
        x = self._x
        basis = layout.basis
        pieces = layout.pieces()
        volumes = np.abs(signed_volumes(x[pieces]))
        values = _means_of_pieces(field, volumes)

        parts = self._equation.parts(self._state, True) if self.names else {}
        used, cells = np.unique(pieces, return_inverse=True)
        parent = np.arange(layout.cells) + (layout.comm.exscan(layout.cells) or 0)
        return Frame(
            self.t,
            x[used],
            cells.reshape(-1, layout.dim + 1),
            values.ravel(),
            at_nodes(field)[used],
            cell_quality(layout, x).repeat(len(basis.pieces)),
            parent.repeat(len(basis.pieces)),
            {name: at_nodes(parts[name])[used] for name in self.names},
            self._name or "density",
            self._body.generation,
        )


def _means_of_pieces(field: Density, volumes: Floats) -> Floats:
    """Return a value for each straight piece of each cell, such that the cell keeps its mass."""
    basis = field.layout.basis
    if basis.degree == 1:
        return field.masses[:, None] / volumes
    centres = nodal_at(field, basis.nodes[basis.pieces].mean(axis=1))
    if field.outside == 0:
        values = np.maximum(centres, 1e-9 * field.nodal.max(axis=1, keepdims=True) + 1e-200)
        return values * (field.masses / (values * volumes).sum(axis=1))[:, None]
    means = field.masses / volumes.sum(axis=1)
    values = centres + (means - np.average(centres, axis=1, weights=volumes))[:, None]
    low, high = (np.full(len(means), bound) for bound in field.bounds)
    return np.clip(flattened(values, means, low, high, values), *field.bounds)


def _checked_points(points: ArrayLike, dim: int) -> Floats:
    """Return the user's points with one row each, and as many columns as the mesh has axes."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be numbers of shape (n, {dim}): {error}") from error
    if array.ndim == 1 and (dim == 1 or not array.size):
        array = array.reshape(-1, dim)
    if array.ndim == 2 and array.shape[1] == 3 and not array[:, dim:].any():
        array = array[:, :dim]
    if array.ndim != 2 or array.shape[1] != dim:
        raise InputError(f"points must have the shape (n, {dim}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError("points must be finite.")
    return np.ascontiguousarray(array)
