"""From the user's mesh, boundary and initial data to the parts of a `Body`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx import mesh as dolfinx_mesh
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError, format_point
from lagfem.base.parallel import all_rows, max_of, sum_of, together, warn
from lagfem.base.scope import Scope
from lagfem.base.spline import interpolant_of
from lagfem.body.axis import check_radii, on_the_axis, with_the_centre, without_conditions
from lagfem.body.body import Body, BoundaryMesh
from lagfem.body.boundaries import (
    FREE,
    SLIDING,
    Boundaries,
    Boundary,
    BoundaryFacets,
    by_tag,
    find_boundary,
    with_kinds,
)
from lagfem.body.curving import curved
from lagfem.body.gathered import GatheredBody
from lagfem.body.initial import Formula, Initial, InitialData, as_function, evaluate
from lagfem.body.mesh_data import GivenOnMesh, Labels, geometry_at
from lagfem.body.profile import Profile, sample_rule
from lagfem.body.walls import Walls, find_patches
from lagfem.fem.jit import compile_expression
from lagfem.fem.layout import Layout, quadrature_degree
from lagfem.fem.reference import barycentric
from lagfem.fem.symmetry import checked_symmetry
from lagfem.geometry.quality import squared_edges
from lagfem.meshes import memory
from lagfem.meshes.mesh import Snap
from lagfem.meshes.simplices import CELL_NAMES

# A cell with less than this share of the volume that its edges allow is flat but for round-off.
_FLAT = 1e-12
# Initial data may be negative by this share of its peak, which is round-off.
_ROUND_OFF = 1e-12
# A vertex that is this share of a cell from the boundary that its mesh was made for has been moved.
_OFF_THE_BOUNDARY = 1e-4


class Domain:
    """A checked mesh with its boundary conditions, waiting for what it is to carry."""

    def __init__(
        self,
        mesh: Any,
        boundary: Boundaries,
        facet_tags: Any,
        degree: int,
        *,
        rule: int | None = None,
        cell_tags: Any = None,
        symmetry: str | None = None,
    ) -> None:
        check_mesh(mesh)
        dim = mesh.topology.dim
        memory.check_running(mesh.comm, mesh.topology.index_map(dim).size_local, dim)
        if revolution := checked_symmetry(symmetry, dim):
            check_radii(mesh)
        self.layout = layout = Layout(mesh, degree, rule or quadrature_degree(degree), revolution)
        self._check_cells()
        self.data = GivenOnMesh(mesh, cell_tags)
        self._tagged = find_boundary(mesh, facet_tags)
        self._facets = on_the_axis(layout, self._tagged)
        self.conditions = self.by_tag(boundary)
        self.boundary = with_kinds(layout.comm, self._facets, self.conditions)
        self._own_geometry = mesh.geometry.cmaps[0].degree > 1
        self.origin = layout.from_cells(geometry_at(mesh, layout.basis.nodes))
        self._snap = snap = _snap_of(layout, self.boundary)
        if degree > 1 and layout.dim > 1 and snap is not None:
            self.origin = curved(layout, self.origin, self.boundary, snap)
        self._curved = degree > 1 and (self._own_geometry or snap is not None)

    def by_tag(self, boundary: Boundaries) -> dict[int, Boundary | None]:
        """Return the condition for each tag of the boundary, or None where it has none."""
        mesh = self.layout.mesh
        conditions = by_tag(mesh, boundary, self._tagged.tag)
        return without_conditions(mesh, conditions, boundary, self._facets)

    def scope(self, unknowns: Collection[str], *, is_mixture: bool = False) -> Scope:
        """Return what the functions of a flow with these species and fields may ask for."""
        layout = self.layout
        tell = partial(warn, layout.comm)
        return Scope(layout.dim, unknowns, True, is_mixture, tell, self.data, layout.body_dim)

    @property
    def has_free_boundary(self) -> bool:
        """Whether some of the boundary moves with the material. Collective."""
        return sum_of(self.layout.comm, self.boundary.kind == FREE) > 0

    @property
    def labels(self) -> Labels:
        """What the parts of the mesh are called."""
        return Labels(dict(getattr(self.layout.mesh, "facet_names", {})), self.data)

    def sample(self, initial: Initial, points: Floats) -> Floats:
        """Return the initial data at the same reference points in every cell."""
        layout = self.layout
        if isinstance(initial, Mapping):
            numbers, choices, _ = self.data.choices("the initial data", initial)
            sampled = [self._sampled(each, points) for each in choices]
            values = np.array(sampled)[numbers, np.arange(layout.cells)]
        else:
            values = self._sampled(initial, points)
        self.refuse(~np.isfinite(values), points, "is not finite", "Give a number everywhere.")
        return values

    def refuse(self, bad: Floats, points: Floats, fault: str, remedy: str) -> None:
        """Raise on all ranks if the initial data is bad at any of the sampled points."""
        with together(self.layout.comm):
            if bad.any():
                place = self.layout.positions(self.origin, points)[bad][0]
                raise InputError(f"The initial data {fault} at {format_point(place)}. {remedy}")

    def density_samples(self, initial: Initial) -> Floats:
        """Return a density at the points of `sample_rule`, and refuse a negative one."""
        points = sample_rule(self.layout)[0]
        samples = self.sample(initial, points)
        least = -_ROUND_OFF * max(max_of(self.layout.comm, samples), 0)
        remedy = "A density cannot be; clip it, as with np.maximum(value, 0)."
        self.refuse(samples < least, points, "is negative", remedy)
        return samples

    def carrying(
        self, profile: Profile, *nodal: Floats, shares: Floats | None = None
    ) -> tuple[Body, list[Floats]]:
        """Return the finished body, and some arrays on the nodes in its order."""
        layout = self.layout
        boundary, walls = find_walls(layout, self.origin, self.boundary, is_curved=self._curved)
        cells = int(sum_of(layout.comm, layout.cells))
        body = Body(layout, self.origin, profile, boundary, walls, cells, shares=shares)
        if self._own_geometry:
            # The forms take the mesh's cells to be straight, and the map to hold the curves.
            return GatheredBody.of(body, nodal).restore(layout.comm)
        return body, list(nodal)

    def formula(self, initial: Initial, points: Floats, samples: Floats) -> Formula | None:
        """Return the formula of data that `sample` was given, if it has one."""
        if isinstance(initial, Mapping):
            text, choices = self.data.by_tag("the initial data", initial)
            functions = [as_function(each, self.layout) for each in choices]
            if any(each is None for each in functions):
                return None
            initial = partial(_by_number, text, functions)
        return Formula.of(initial, self.layout, self.layout.positions(self.origin, points), samples)

    def start(self, body: Body, formula: Formula | None, misfits: Floats) -> InitialData:
        """Return what is needed to make the finished body again on a finer mesh."""
        layout = body.layout
        unsnapped = body.origin
        if layout.degree > 1:
            unsnapped = layout.from_cells(barycentric(layout.basis.nodes) @ layout.corners())
        return InitialData(formula, misfits, self._snap, unsnapped)

    def _sampled(self, initial: Initial, points: Floats) -> Floats:
        if isinstance(initial, ufl.core.expr.Expr):
            return self._evaluate(initial, points)
        with together(self.layout.comm):
            return evaluate(initial, self.layout.positions(self.origin, points))

    def _evaluate(self, initial: Any, points: Floats) -> Floats:
        """Return a UFL expression at the same reference points in every cell."""
        layout = self.layout
        if initial.ufl_shape != ():
            raise InputError(
                f"The initial data must be a scalar, not of shape {initial.ufl_shape}."
            )
        domains = ufl.domain.extract_domains(initial)
        if not domains:
            return np.full((layout.cells, len(points)), float(initial))
        if any(domain.ufl_cargo() is not layout.mesh._cpp_object for domain in domains):
            raise InputError("The initial data lives on another mesh. Interpolate it first.")
        coordinate = ufl.SpatialCoordinate(layout.mesh)
        if self._curved:
            origin = fem.Function(layout.space)
            origin.x.array[:] = self.origin.ravel()
            initial = ufl.replace(expand_derivatives(initial), {coordinate: origin})
        expression = compile_expression(layout.comm, initial, points)
        values = expression.eval(layout.mesh, np.arange(layout.cells, dtype=np.int32))
        return values.reshape(layout.cells, len(points))

    def _check_cells(self) -> None:
        """Refuse a mesh with a cell of no volume. Collective."""
        layout = self.layout
        corners = layout.corners()
        numbers = np.arange(corners.size // layout.dim, dtype=np.int32).reshape(-1, layout.dim + 1)
        sizes = squared_edges(corners.reshape(-1, layout.dim), numbers) ** (layout.dim / 2)
        with together(layout.comm):
            if (flat := ~(layout.flat.volumes > _FLAT * sizes)).any():
                raise InputError(
                    f"The mesh has a degenerate cell, of no volume, at "
                    f"{format_point(corners[flat][0].mean(axis=0))}. Remove it or mesh again."
                )


def find_walls(
    layout: Layout, origin: Floats, boundary: BoundaryFacets, *, is_curved: bool
) -> tuple[BoundaryFacets, Walls]:
    """Return the boundary with its patches, and the walls that it makes. Collective."""
    fixed = boundary.kind != FREE
    boundary_mesh = BoundaryMesh(layout, boundary.where(fixed), subdivided=is_curved)
    points = boundary_mesh.points(origin)
    labels = boundary_mesh.labels
    patches = find_patches(points, boundary_mesh.facets, labels.kind)
    owner = all_rows(layout.comm, np.full(fixed.sum(), layout.comm.rank))
    pieces = max(len(patches) // max(len(owner), 1), 1)
    patch = boundary.patch.copy()
    patch[fixed] = patches[::pieces][owner == layout.comm.rank]
    boundary = replace(boundary, patch=np.where(boundary.kind == SLIDING, patch, -1))
    walls = Walls(points, boundary_mesh.facets, labels.kind, labels.tag, patches)
    return boundary, with_the_centre(layout, walls)


def _snap_of(layout: Layout, boundary: BoundaryFacets) -> Snap | None:
    """Return the mesh's way to its true boundary, unless its points have been moved off that."""
    snap: Snap | None = getattr(layout.mesh, "snap", None)
    if snap is None:
        return None
    sides = layout.basis.facet_nodes[boundary.side, : layout.dim]
    vertices = layout.corners()[boundary.cell[:, None], sides].reshape(-1, layout.dim)
    with together(layout.comm):
        moves = snap(vertices) - vertices if len(vertices) else vertices
    shares = np.abs(moves).max(axis=1) / layout.mean_edges[boundary.cell].repeat(layout.dim)
    return None if max_of(layout.comm, shares) > _OFF_THE_BOUNDARY else snap


def _by_number(text: str, functions: list[Initial], x: Floats) -> Floats:
    """Evaluate at each point the function whose number some data has there."""
    data = interpolant_of(text)
    dim = len(data.axes)
    numbers = np.rint(data([0] * dim, *x[:dim])).astype(int)
    values = np.array([evaluate(each, x[:dim].T) for each in functions])
    return values[numbers, np.arange(len(numbers))]


def check_mesh(mesh: Any) -> None:
    """Refuse a mesh, or a build of PETSc, that lagfem cannot work with."""
    if np.dtype(PETSc.ScalarType) != np.float64 or np.dtype(default_scalar_type) != np.float64:
        raise InputError(
            f"lagfem needs PETSc with real double precision, not {np.dtype(PETSc.ScalarType)}. "
            "Use a real build; in the DOLFINx image, run `source dolfinx-real-mode`."
        )
    if not isinstance(mesh, dolfinx_mesh.Mesh):
        raise InputError(f"mesh must be a DOLFINx Mesh, not {mesh!r}. See lagfem.meshes.")
    if mesh.topology.cell_name() not in CELL_NAMES.values():
        raise InputError(
            f"The mesh has {mesh.topology.cell_name()} cells. Use intervals, triangles or "
            "tetrahedra; lagfem.meshes.read splits quadrilaterals."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            f"The mesh has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space. "
            f"Build it with gdim={mesh.topology.dim}, or load it with lagfem.meshes.read."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh has single precision coordinates. Build it with float64.")
