import numpy as np
import pytest
from hard_cases import closed

import lagfem as lf
from lagfem.body.refinement import Edges, refined_body, uniform_refinement
from lagfem.meshes import simplices
from lagfem.meshes.mesh import exterior_facets


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 3), (3, 1), (3, 2)])
def test_cuts_conform_keep_all_that_is_carried_and_stay_shapely(dim, degree):
    mesh = (
        lf.meshes.interval(0, 1, 5) if dim == 1 else lf.meshes.rectangle([0] * dim, [1] * dim, 0.5)
    )
    body = closed(mesh, lambda x: 1 + x[0] * x[dim - 1], lf.Entropy(), degree).body
    mass, quality = body.masses.sum(), simplices.quality(body.layout.corners()).min()
    x = body.origin + 0.1 * body.origin**degree
    for level in range(6):
        edges = Edges(body.layout, body.origin)
        marked = np.zeros(len(edges.lengths), dtype=bool)
        marked[edges.of_cells[np.argsort(body.layout.corners().sum(axis=(1, 2)))[:3]]] = True
        cut = edges.halved(edges.closed(marked)) if level else uniform_refinement(body.layout, 3)
        cells = body.layout.cells
        body, (x,), _ = refined_body(body, cut, [x])
        assert body.layout.cells > cells
    # A hanging node would show as boundary inside the mesh.
    assert len(exterior_facets(body.layout.mesh)) == len(body.boundary.cell)
    assert body.masses.sum() == pytest.approx(mass, rel=1e-12)
    assert x == pytest.approx(body.origin + 0.1 * body.origin**degree, abs=1e-12)
    assert simplices.quality(body.layout.corners()).min() > quality / 6
