"""Sharing out a mesh."""

from mpi4py import MPI

import numpy as np
import pytest

from lagfem.base.errors import InputError
from lagfem.meshes import simplices
from lagfem.meshes.mesh import MeshData, distribute

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("counts", [(1,), (7,), (1, 1), (5, 4), (2, 2, 3)])
def test_numbering_tags_and_fields_survive(counts, whole):
    rng, dim = np.random.default_rng(1), len(counts)
    lattice, cells = simplices.grid(np.array(counts))
    # The first point is unused.
    points, cells = np.vstack([np.full(dim, 99.0), lattice]), rng.permutation(cells) + 1
    facets = simplices.boundary_facets(cells)
    tags = 1 + points[facets].sum(axis=(1, 2)).astype(int)
    on_points, on_cells = {"x": points[:, 0]}, {"k": np.arange(len(cells))}
    data = MeshData(points, cells, facets, tags, {"one": 1}, on_points, on_cells)
    mesh = distribute(COMM, data if COMM.rank == 0 else None)

    result = whole(mesh)
    assert np.array_equal(result.cells, points[cells])
    assert np.array_equal(result.tags, 1 + result.facets.sum(axis=(1, 2)))
    assert np.array_equal(mesh.geometry.x[:, :dim], points[mesh.geometry.input_global_indices])
    assert mesh.topology.index_map(dim).num_ghosts == 0
    assert mesh.topology.index_map(dim).size_local <= -(-len(cells) // COMM.size)
    assert mesh.facet_names == {"one": 1}
    x, k = mesh.fields["x"], mesh.fields["k"]
    assert np.allclose(x.x.array, x.function_space.tabulate_dof_coordinates()[:, 0])
    dofs = k.function_space.dofmap.list.ravel()
    assert np.array_equal(k.x.array[dofs], mesh.topology.original_cell_index)


@pytest.mark.parametrize(
    ("cells", "cause"), [([[0, 5]], "refers to"), ([[0, 1, 1]], "shape"), ([], "no cells")]
)
def test_bad_arrays_raise_on_all_ranks(cells, cause):
    data = MeshData(np.array([[0.0], [1.0]]), np.array(cells))
    with pytest.raises(InputError, match=cause):
        distribute(COMM, data if COMM.rank == 0 else None)
