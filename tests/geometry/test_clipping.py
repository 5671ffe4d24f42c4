import numpy as np
import pytest
import shapely

from lagfem.fem.reference import subdivision
from lagfem.geometry.clipping import overlaps
from lagfem.meshes.simplices import signed_volumes


def test_overlaps_agree_with_geos():
    old, new = np.random.default_rng(1).normal(size=(2, 30, 3, 2))
    pieces = shapely.intersection(shapely.polygons(old)[:, None], shapely.polygons(new))
    areas = shapely.area(pieces)
    centres = np.zeros(areas.shape)
    centres[areas > 0] = shapely.get_x(shapely.centroid(pieces[areas > 0]))
    masses = areas * (10 + centres)
    found = overlaps(old, 10 + old[:, :, 0], new)
    assert found.moments.sum(axis=1) == pytest.approx(masses.sum(axis=0), abs=1e-10)
    assert found.covered == pytest.approx(masses.sum(axis=1), abs=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_two_tilings_of_one_simplex_give_the_exact_moments_of_a_linear_function(dim):
    old, new = subdivision(dim, 3), subdivision(dim, 4)
    slope = np.random.default_rng(dim).normal(size=dim)
    found, values = overlaps(old, 5 + old @ slope, new), 5 + new @ slope
    scale = np.abs(signed_volumes(new))[:, None] / ((dim + 1) * (dim + 2))
    assert found.moments == pytest.approx(scale * (values + values.sum(axis=1, keepdims=True)))
    assert found.ranges == pytest.approx(np.sort(values, axis=1)[:, [0, -1]])
