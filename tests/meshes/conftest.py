"""What the tests of meshes share."""

from dataclasses import dataclass

import dolfinx
import numpy as np
import pytest

from lagfem.base.parallel import all_rows
from lagfem.meshes import simplices
from lagfem.meshes.mesh import exterior_facets


@dataclass
class Whole:
    """A mesh on every rank: its cells' corners in input order, and its boundary with its tags."""

    cells: np.ndarray
    facets: np.ndarray
    tags: np.ndarray

    @property
    def volume(self):
        return simplices.signed_volumes(self.cells).sum()

    @property
    def quality(self):
        return simplices.quality(self.cells).min()

    def side(self, tag):
        return self.facets[self.tags == tag]


def _gather(mesh):
    comm, dim = mesh.comm, mesh.topology.dim
    x = mesh.geometry.x[:, :dim]
    order = np.argsort(all_rows(comm, np.asarray(mesh.topology.original_cell_index)))
    outer = exterior_facets(mesh)
    facets = x[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, outer)].reshape(-1, dim, dim)
    tags = dict(zip(mesh.facet_tags.indices, mesh.facet_tags.values, strict=True))
    return Whole(
        all_rows(comm, x[mesh.geometry.dofmaps[0]])[order],
        all_rows(comm, facets),
        all_rows(comm, np.array([tags.get(facet, 0) for facet in outer], dtype=int)),
    )


@pytest.fixture
def whole():
    """A function that gathers a mesh. Boundary facets without a tag get 0."""
    return _gather
