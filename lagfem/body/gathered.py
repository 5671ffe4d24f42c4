"""A material and its maps in arrays on rank 0, free of any partition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.messages import broadcast, gather, scatter
from lagfem.base.parallel import Comm, largest, on_root, root_rows
from lagfem.body.body import Body
from lagfem.body.boundaries import BoundaryFacets
from lagfem.body.profile import Profile
from lagfem.body.walls import Walls
from lagfem.fem.layout import Layout
from lagfem.fem.symmetry import Symmetry
from lagfem.meshes.mesh import MeshData, cell_numbers, distribute

type BodyAndArrays = tuple[Body, list[Floats]]
"""A body, and some arrays on its nodes."""


@dataclass(frozen=True)
class GatheredBody:
    """The fields of `Body`, with rows for all cells and nodes on rank 0 and none elsewhere.

    Attributes:
        cell_nodes: The nodes of each cell. The vertices have the lowest numbers.
        origin: The positions of the nodes at the start.
        carried: Other arrays on the nodes, such as maps, each of shape (nodes, width).
    """

    degree: int
    quadrature_degree: int
    cell_nodes: Ints
    origin: Floats
    carried: tuple[Floats, ...]
    profile: Profile
    boundary: BoundaryFacets
    walls: Walls
    cell_budget: int
    generation: int
    symmetry: Symmetry | None = None
    shares: Floats | None = None

    @classmethod
    def of(cls, body: Body, carried: Sequence[Floats] = ()) -> "GatheredBody":
        """Gather a body, in the order in which its mesh was first given. Collective."""
        layout = body.layout
        boundary = body.boundary
        comm = layout.comm
        mesh = layout.mesh
        vertices = layout.dim + 1
        order = np.argsort(root_rows(comm, cell_numbers(mesh)), kind="stable")
        cell_nodes = root_rows(comm, layout.global_nodes[layout.cell_nodes])[order]
        corners = mesh.geometry.dofmaps[0][: layout.cells, :vertices]
        inputs = root_rows(comm, np.asarray(mesh.geometry.input_global_indices)[corners])[order]

        origin, *carried = (root_rows(comm, a[: layout.owned]) for a in (body.origin, *carried))
        rank = np.full(len(origin), np.iinfo(np.int64).max)
        rank[cell_nodes[:, :vertices]] = inputs
        node_order = np.argsort(rank, kind="stable")

        first_cell = comm.exscan(layout.cells) or 0
        boundary = BoundaryFacets(
            *root_rows(comm, replace(boundary, cell=boundary.cell + first_cell).table()).T
        )
        coefficients = root_rows(comm, body.profile.coefficients)[order]
        return cls(
            layout.degree,
            layout.quadrature_degree,
            np.argsort(node_order)[cell_nodes],
            origin[node_order],
            tuple(array[node_order] for array in carried),
            replace(body.profile, coefficients=coefficients),
            replace(boundary, cell=np.argsort(order)[boundary.cell]),
            body.walls,
            body.cell_budget,
            body.generation,
            layout.symmetry,
            None if body.shares is None else root_rows(comm, body.shares)[order],
        )

    def restore(self, comm: Comm) -> BodyAndArrays:
        """Share out the material and the carried arrays. Collective."""
        data = on_root(comm, self._mesh_data, share=False)
        layout = Layout(distribute(comm, data), self.degree, self.quadrature_degree, self.symmetry)
        cells = cell_numbers(layout.mesh)

        nodes = np.zeros(layout.nodes, dtype=np.int64)
        nodes[layout.cell_nodes] = _take(comm, self.cell_nodes, cells)
        origin, *carried = (_take(comm, array, nodes) for array in (self.origin, *self.carried))
        profile = replace(self.profile, coefficients=_take(comm, self.profile.coefficients, cells))

        boundary = BoundaryFacets(*broadcast(comm, self.boundary.table()).T)
        boundary = boundary.where(np.isin(boundary.cell, cells))
        order = np.argsort(cells)
        boundary = replace(
            boundary, cell=order[np.searchsorted(cells, boundary.cell, sorter=order)]
        )
        boundary = boundary.where(np.lexsort([boundary.side, boundary.cell]))
        budget = self.cell_budget
        generation = self.generation
        shares = None if self.shares is None else _take(comm, self.shares, cells)
        return Body(
            layout, origin, profile, boundary, self.walls, budget, generation, shares
        ), carried

    @staticmethod
    def remade(
        body: Body,
        carried: Sequence[Floats],
        make: Callable[[Body, list[Floats]], BodyAndArrays | None],
    ) -> BodyAndArrays | None:
        """Let rank 0 make a new body and its nodal arrays from the whole of an old one.

        If `make` returns None, so do all ranks, and no mesh is shared out. Collective.
        """
        comm = body.layout.comm
        if comm.size == 1:
            return make(body, list(carried))
        whole = GatheredBody.of(body, carried)

        def gathered() -> Any:
            made = make(*whole.restore(MPI.COMM_SELF))
            return None if made is None else GatheredBody.of(*made)

        new = on_root(comm, gathered, share=False)
        if broadcast(comm, new is None):
            return None
        return GatheredBody.from_root(comm, lambda: new).restore(comm)

    @staticmethod
    def from_root(comm: Comm, make: Callable[[], "GatheredBody"]) -> "GatheredBody":
        """Make a snapshot on rank 0, and give the other ranks all of it but the rows."""
        whole = on_root(comm, make, share=False)

        def without_rows() -> GatheredBody:
            profile = replace(whole.profile, coefficients=whole.profile.coefficients[:0])
            return replace(
                whole,
                profile=profile,
                cell_nodes=whole.cell_nodes[:0],
                origin=whole.origin[:0],
                shares=None if whole.shares is None else whole.shares[:0],
                carried=tuple(array[:0] for array in whole.carried),
            )

        outline = on_root(comm, without_rows)
        return whole or outline

    def shared(self, comm: Comm) -> "GatheredBody":
        """Return the body with its whole boundary on every rank. Collective."""
        return GatheredBody.from_root(comm, lambda: self)

    def _mesh_data(self) -> MeshData:
        cells = self.cell_nodes[:, : self.profile.dim + 1]
        return MeshData(np.ascontiguousarray(self.origin[: cells.max() + 1]), np.array(cells))


def straightened(body: Body, carried: list[Floats]) -> BodyAndArrays:
    """Return the body with the vertices of its straight cells where its origin has them."""
    layout = body.layout
    corners = body.origin[layout.cell_nodes[:, : layout.dim + 1]]
    if largest(layout.comm, not np.array_equal(corners, layout.corners())):
        return GatheredBody.of(body, carried).restore(layout.comm)
    return body, carried


def cell_values(body: Body, values: Floats) -> Floats:
    """Gather a value for each cell on rank 0, in the order of the mesh's original cells."""
    layout = body.layout
    originals = cell_numbers(layout.mesh)
    return root_rows(layout.comm, values)[np.argsort(root_rows(layout.comm, originals))]


def own_cell_values(body: Body, gathered: Floats | None) -> Floats:
    """Share out the result of `cell_values` on a body that has been restored."""
    layout = body.layout
    return _take(layout.comm, gathered, cell_numbers(layout.mesh))


def _take(comm: Comm, rows: Any, wanted: Ints) -> Any:
    """Return the wanted rows of an array that rank 0 holds."""
    return scatter(comm, [rows[request] for request in gather(comm, wanted)])
