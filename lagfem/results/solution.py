"""A flow at one time."""

import enum
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from lagfem.base.arrays import Floats
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.base.messages import broadcast
from lagfem.base.names import meant
from lagfem.base.parallel import largest, on_root, together, total
from lagfem.body.density import Density, nodal_at
from lagfem.body.profile import flattened
from lagfem.fem.symmetry import body_volumes
from lagfem.flows.flow import Flow
from lagfem.geometry.locate import locate
from lagfem.geometry.quality import cell_quality
from lagfem.results import plots
from lagfem.results.corners import Corners
from lagfem.results.export import as_function, as_grid, deformed_mesh
from lagfem.results.frame import Frame, Notes
from lagfem.results.front import front_of
from lagfem.results.integrals import Integrals, integrand
from lagfem.results.points import same_points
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
        return as_function(self._field(False), self.mesh, "density", is_continuous=False)

    @cached_property
    def tracers(self) -> Floats:
        """Where the `tracers` of `solve` are, of shape (n, dim). One that has left is NaN."""
        found = self._state.positions_of(self._state.tracers)
        if found is None:
            raise InputError("This run has no tracers. Pass them to solve, as tracers=points.")
        return found.copy()

    def integral(self, f: Any, *, on: int | str | None = None) -> float:
        """Return the integral of a function over the deformed mesh, or the boundary with a tag.

        It is given as a source is, and may ask for `x`, `t`, `rho`, species and fields.
        """
        label = "The function to integrate"
        function = integrand(label, f, self._equation, self._state)
        if self._name and "rho" in function.needs:
            raise InputError(f"Ask the whole solution for the integral, and name {self._name}.")
        integrals = Integrals(self._equation, self._state)
        if on is None:
            return integrals.over_the_cells(label, function)
        return integrals.over_a_boundary(label, function, on)

    def front(self) -> Floats:
        """Return points on the free boundary, of shape (n, dim). Without one there are none."""
        has_fronts = self._equation.has_fronts(self._body.typical_density, self._name)
        return front_of(self._field(None), self._state, has_fronts=has_fronts)

    def function(self, name: str = "rho") -> Any:
        """Return the density, a species or a field as a `fem.Function` on the deformed mesh.

        A field is continuous. A density has a polynomial of its own in each cell, and its mass.
        """
        name = (self._name or name) if name == "rho" else self._checked(name)
        part = self._field(None) if name == "rho" else self._equation.parts(self._state, True)[name]
        is_field = name in self._equation.field_names
        return as_function(part, self._deformed_mesh, name, is_continuous=is_field)

    def to_pyvista(self) -> Any:
        """Return the whole deformed mesh with all its fields, as a PyVista grid on every rank."""
        return as_grid(self._whole_frame(None))

    @cached_property
    def _deformed_mesh(self) -> Any:
        return deformed_mesh(self._layout, self._x)

    def _whole_frame(self, recovered: bool | None) -> Frame:
        comm = self._layout.comm
        whole: Any = plots.gather(comm, self.frame(recovered))
        return broadcast(comm, whole)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.flow, self.status, self.error_estimate, self._name)

    def __copy__(self) -> "Solution":
        return _unpickled(self.flow, self.status, self.error_estimate, self._name)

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
        points = same_points(comm, points, layout.dim, "density_at and field_at need")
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
        ax: Any = None,
        cmap: Any = None,
        clim: tuple[float, float] | None = None,
        title: str | None = None,
    ) -> Any:
        """Draw the solution, and return a picture that shows in a notebook, or else `ax`.

        Args:
            path: Where to save it, as .png, .jpg, .pdf or .svg.
            view: "density", "mesh", "quality", or the name of a species or a field.
            edges: Whether to outline the cells. By default, if there are few enough to see.
            log: Whether the scale is logarithmic.
            recovered: See `Solution`.
            ax: Matplotlib axes to draw into, in 1D and 2D.
            cmap: A Matplotlib colour map, or its name. In 1D, it colours the curves.
            clim: The least and the greatest value of the scale.
            title: What to write above it, in the place of the time.
        """
        comm = self._layout.comm
        view = meant(view, self.names)
        look = plots.Look(edges, log, cmap, clim, title)
        if not largest(comm, ax is not None):
            whole: Any = plots.gather(comm, self.frame(recovered))
            return on_root(comm, lambda: plots.draw_with(whole, path, view, look))
        whole = self._whole_frame(recovered)
        with together(comm):
            if ax is not None:
                plots.draw_into(ax, whole, path if comm.rank == 0 else None, view, look)
        return ax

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
        volumes = body_volumes(layout.symmetry, x[pieces])
        values = _means_of_pieces(field, volumes)

        parts = self._equation.parts(self._state, True) if self.names else {}
        shown = [name for name in self.names if name not in self._equation.reservoir_names]
        carried = () if self._state.is_held else self._equation.species_names
        corners = Corners(layout, {name: parts[name] for name in carried})
        parent = np.arange(layout.cells) + (layout.comm.exscan(layout.cells) or 0)
        return Frame(
            self.t,
            x[corners.nodes],
            corners.pieces,
            values.ravel(),
            corners.values(self._name, field),
            cell_quality(layout, x).repeat(len(basis.pieces)),
            parent.repeat(len(basis.pieces)),
            {name: corners.values(name, parts[name]) for name in shown},
            self._name or self._equation.label,
            self._body.generation,
            Notes(
                layout.symmetry,
                () if self._name else tuple(self._equation.species_names),
                self._jumps_to_zero(field),
                _listed(self._state.positions_of(self._state.markers)),
            ),
        )

    def _jumps_to_zero(self, field: Density) -> tuple[float, ...]:
        """Return the free ends of a moving line that carries a density."""
        if self._layout.dim > 1 or self._state.is_held or field.outside != 0:
            return ()
        return tuple(front_of(field, self._state, has_fronts=False)[:, 0].tolist())


def _listed(points: Floats | None) -> list[list[float]]:
    return [] if points is None else points.tolist()


def _unpickled(flow: Flow, status: Status, estimate: float | None, name: str | None) -> Solution:
    solution = Solution(flow, status, estimate)
    return solution[name] if name else solution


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
