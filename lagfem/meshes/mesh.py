"""A DOLFINx mesh with its tags, and how it is built from arrays on rank 0."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401  (loaded before DOLFINx)

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.base.messages import gather, scatter
from lagfem.base.parallel import Comm, on_root
from lagfem.meshes import simplices

type Snap = Callable[[Floats], Floats]


class Mesh(dolfinx.mesh.Mesh):
    """A mesh of affine simplices that fill their space, with no ghost cells.

    Attributes:
        facet_tags: The numbers on tagged facets. There may be none.
        facet_names: The tag that each name stands for.
        cell_tags: The numbers on tagged cells. There may be none.
        cell_names: The tag that each of their names stands for.
        snap: Moves points of shape (n, dim) from the straight boundary facets onto the curved
            boundary. It is the same on every rank and not collective. None if all is straight.
        fields: Scalar fields from a file: P1 if given on points, DG0 if given on cells.
    """

    facet_tags: dolfinx.mesh.MeshTags
    facet_names: dict[str, int]
    cell_tags: dolfinx.mesh.MeshTags
    cell_names: dict[str, int]
    snap: Snap | None
    fields: dict[str, fem.Function]


@dataclass
class MeshData:
    """A whole mesh in plain arrays.

    Attributes:
        points: Positions, of shape (points, dim).
        cells: The vertices of each cell, of shape (cells, dim + 1).
        facets: The vertices of each tagged facet, of shape (facets, dim).
        facet_tags: A number for each of these facets.
        names: The facet tag that each name stands for.
        point_fields: Arrays with a value for each point.
        cell_fields: Arrays with a value for each cell.
        cell_tags: A number for each cell, or −1 for none.
        cell_names: The cell tag that each name stands for.
    """

    points: Floats
    cells: Ints
    facets: Ints | None = None
    facet_tags: Ints | None = None
    names: dict[str, int] = field(default_factory=dict)
    point_fields: dict[str, Floats] = field(default_factory=dict)
    cell_fields: dict[str, Floats] = field(default_factory=dict)
    cell_tags: Ints | None = None
    cell_names: dict[str, int] = field(default_factory=dict)


def distribute(comm: Comm, data: MeshData | None, snap: Snap | None = None) -> Mesh:
    """Share out a mesh that rank 0 holds. Collective.

    The rows of `data.cells` and `data.points` become `topology.original_cell_index` and
    `geometry.input_global_indices`. Each cell keeps the order of its vertices.

    Args:
        comm: The ranks that get the mesh. Some may get no cells.
        data: The mesh on rank 0. It is ignored on the other ranks.
        snap: The mesh's `snap`, given on every rank.
    """
    outline = on_root(comm, lambda: _outline(data))
    whole = data if comm.rank == 0 and data is not None else outline
    dim = outline.points.shape[1]
    owners = on_root(comm, lambda: _owners(whole, comm.size), share=False)

    def partitioner(*_: Any) -> Any:
        ranks = owners if comm.rank == 0 else np.zeros(0, dtype=np.int32)
        offsets = np.arange(len(ranks) + 1, dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks, offsets)._cpp_object

    domain = ufl.Mesh(basix.ufl.element("Lagrange", simplices.CELL_NAMES[dim], 1, shape=(dim,)))
    plain = dolfinx.mesh.create_mesh(
        comm, whole.cells, domain, whole.points, partitioner if comm.size > 1 else None
    )
    mesh = Mesh(plain._cpp_object, domain)
    mesh.facet_tags = _facet_tags(mesh, outline)
    mesh.facet_names = outline.names
    mesh.cell_tags = _cell_tags(mesh, whole)
    mesh.cell_names = outline.cell_names
    mesh.snap = snap
    mesh.fields = _fields(mesh, whole)
    return mesh


def cell_numbers(mesh: dolfinx.mesh.Mesh) -> Ints:
    """Return numbers that put the cells of all ranks in order, one for each of this rank's own.

    They are the rows of the input, which do not depend on the partition, if the mesh has any.
    """
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        return np.asarray(mesh.topology.original_cell_index[: cells.size_local])
    except RuntimeError:
        # A mesh from `create_submesh` had no input.
        return np.arange(*cells.local_range)


def exterior_facets(mesh: dolfinx.mesh.Mesh) -> Ints:
    """Return the boundary facets that this rank owns, for any mesh. Collective.

    In 1D without ghost cells, DOLFINx also counts the points where two ranks meet, both in
    `exterior_facet_indices` and in `ds` integrals.
    """
    topology = mesh.topology
    dim = mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    if dim > 1:
        return dolfinx.mesh.exterior_facet_indices(topology)
    ends = topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local]
    cells = dolfinx.la.vector(topology.index_map(0))
    np.add.at(cells.array, ends, 1)
    cells.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.flatnonzero(cells.array[: topology.index_map(0).size_local] == 1).astype(np.int32)


def _outline(data: MeshData | None) -> MeshData:
    """Check what would crash DOLFINx, and return the parts that every rank needs."""
    if data is None or len(data.cells) == 0:
        raise InputError("The mesh has no cells.")
    points = data.points
    cells = data.cells
    dim = points.shape[-1]
    if points.ndim != 2 or dim not in simplices.CELL_NAMES or cells.shape[1:] != (dim + 1,):
        raise InputError(
            f"Points of shape {points.shape} and cells of shape {cells.shape} "
            "are not a mesh of intervals, triangles or tetrahedra."
        )
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError("A cell refers to a point that the mesh does not have.")
    facets = np.asarray([] if data.facets is None else data.facets, dtype=np.int64).reshape(-1, dim)
    tags = np.asarray([] if data.facet_tags is None else data.facet_tags, dtype=np.int32)
    if tags.shape != (len(facets),):
        raise InputError(f"The mesh has {len(facets)} tagged facets but {tags.size} tags.")
    for fields, rows in ((data.point_fields, len(points)), (data.cell_fields, len(cells))):
        for name, values in fields.items():
            if np.shape(values) != (rows,):
                raise InputError(f"The field {name!r} has shape {np.shape(values)}, not ({rows},).")
    return MeshData(
        points[:0].copy(),
        cells[:0].copy(),
        facets,
        tags,
        dict(data.names),
        {name: np.zeros(0) for name in data.point_fields},
        {name: np.zeros(0) for name in data.cell_fields},
        None if data.cell_tags is None else np.zeros(0, dtype=int),
        dict(data.cell_names),
    )


def _owners(data: MeshData, ranks: int) -> Ints:
    """Give each cell a rank, by cutting across the longest side again and again.

    Unlike a graph partitioner, this is repeatable and copes with fewer cells than ranks.
    """
    owners = np.zeros(len(data.cells), dtype=np.int32)
    if ranks == 1:
        return owners
    centres = np.sum([data.points[vertex] for vertex in data.cells.T], axis=0)
    groups = [(np.arange(len(owners)), 0, ranks)]
    while groups:
        cells, first, count = groups.pop()
        if count == 1 or len(cells) <= 1:
            owners[cells] = first
            continue
        axis = np.ptp(centres[cells], axis=0).argmax()
        cells = cells[np.argsort(centres[cells, axis], kind="stable")]
        half = count // 2
        cut = len(cells) * half // count
        groups += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return owners


def _facet_tags(mesh: Mesh, outline: MeshData) -> dolfinx.mesh.MeshTags:
    """Find the tagged facets among this rank's, ghosts included."""
    assert outline.facets is not None and outline.facet_tags is not None
    topology = mesh.topology
    dim = mesh.topology.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim - 1, 0)
    original = np.zeros(topology.index_map(0).size_local + topology.index_map(0).num_ghosts, int)
    original[topology.connectivity(dim, 0).array] = _input_vertices(mesh).ravel()
    facets = topology.connectivity(dim - 1, 0).array.reshape(-1, dim)
    candidates = np.flatnonzero(np.isin(original, outline.facets)[facets].all(axis=1))
    rows = simplices.find(original[facets[candidates]], outline.facets)
    found = rows >= 0
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, candidates[found], outline.facet_tags[rows[found]])
    tags.name = "facet_tags"
    return tags


def _cell_tags(mesh: Mesh, data: MeshData) -> dolfinx.mesh.MeshTags:
    """Send each rank the tags of its cells."""
    own = np.zeros(0, dtype=np.int32)
    if data.cell_tags is not None:
        requests = gather(mesh.comm, np.asarray(mesh.topology.original_cell_index))
        own = scatter(mesh.comm, [data.cell_tags[request] for request in requests])
    cells = np.flatnonzero(own >= 0).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim, cells, own[cells].astype(np.int32))
    tags.name = "cell_tags"
    return tags


def _fields(mesh: Mesh, data: MeshData) -> dict[str, fem.Function]:
    """Send each rank its share of the fields. A point field hides a cell field of its name."""
    comm = mesh.comm
    functions = {}
    for fields, element in ((data.cell_fields, ("DG", 0)), (data.point_fields, ("Lagrange", 1))):
        if not fields:
            continue
        space = fem.functionspace(mesh, element)
        rows = _input_vertices(mesh) if element[1] else mesh.topology.original_cell_index
        dofs = space.dofmap.index_map
        wanted = np.zeros(dofs.size_local + dofs.num_ghosts, dtype=np.int64)
        wanted[space.dofmap.list.ravel()] = np.ravel(rows)
        requests = gather(comm, wanted)
        for name, values in fields.items():
            functions[name] = fem.Function(space, name=name)
            shares = [np.asarray(values)[request] for request in requests]
            functions[name].x.array[:] = scatter(comm, shares)
    return functions


def _input_vertices(mesh: Mesh) -> Ints:
    return np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
