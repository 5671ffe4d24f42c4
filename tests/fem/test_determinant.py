import numpy as np
import pytest

from lagfem.fem.determinant import lower_bounds
from lagfem.fem.reference import simplex, subdivision
from lagfem.meshes.simplices import signed_volumes


@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 2), (2, 6), (3, 3), (3, 9)])
def test_the_bound_is_below_the_polynomial_everywhere(dim, degree):
    basis, generator = simplex(dim, degree), np.random.default_rng(degree)
    values = generator.normal(2, 1, (50, len(basis.nodes)))
    points = generator.dirichlet(np.ones(dim + 1), 2000)[:, 1:]
    assert (
        lower_bounds(dim, degree, values) <= (values @ basis.values(points).T).min(axis=1)
    ).all()


def test_a_dip_between_the_nodes_is_found_and_a_shallow_one_is_cleared():
    nodes = simplex(1, 2).nodes[:, 0]
    dips = (nodes - 0.25) ** 2 + np.array([[-0.01], [0.01]])
    assert dips.min() > 0
    assert np.sign(lower_bounds(1, 2, dips)).tolist() == [-1, 1]


@pytest.mark.parametrize(("dim", "volume"), [(1, 1), (2, 1 / 2), (3, 1 / 6)])
def test_pieces_fill_the_cell(dim, volume):
    assert signed_volumes(subdivision(dim, 3)) == pytest.approx([volume / 3**dim] * 3**dim)
