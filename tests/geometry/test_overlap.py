import re

import numpy as np
import pytest
import shapely

import lagfem as lf
from benchmarks import cases
from lagfem.geometry.overlap import OverlapTest


def ring(radius, start=0):
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    edges = np.stack([np.arange(12), np.roll(np.arange(12), -1)], axis=1)
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1), edges + start


def test_a_part_that_has_jumped_inside_another_is_found():
    (large, outer), (small, inner) = ring(1), ring(0.1, 12)
    test = OverlapTest(np.vstack([large, small + 3]), np.vstack([outer, inner]), np.ones(24, bool))
    assert len(test.contacts(np.vstack([large, small + 1.5]))) == 0
    assert np.abs(test.contacts(np.vstack([large, small]))).max() < 0.11


@pytest.mark.parametrize("seed", range(5))
def test_crossings_are_found_however_slowly_they_come(seed):
    generator, (points, edges) = np.random.default_rng(seed), ring(1)
    test, seen = OverlapTest(points, edges, np.ones(12, bool)), set()
    for _ in range(300):
        points = points + generator.normal(0, 0.04, points.shape)
        seen.add(crosses := not shapely.LinearRing(points).is_simple)
        assert (len(test.contacts(points)) > 0) == crosses
    assert seen == {False, True}


def test_an_island_in_a_hole_is_no_overlap():
    (a, outer), (b, hole), (c, island) = ring(3), ring(2, 12), ring(1, 24)
    points = np.vstack([a, b, c])
    test = OverlapTest(points, np.vstack([outer, hole[:, ::-1], island]), np.ones(36, bool))
    assert len(test.contacts(1.1 * points)) == 0


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "degree", "h"), [(1, 1, 0.05), (2, 1, 0.1), (2, 3, 0.25), (3, 1, 0.2)]
)
def test_meeting_drops_stop_a_run_without_remeshing(dim, degree, h):
    def initial(x):
        return np.maximum(0.25 - (abs(x[0]) - 0.6) ** 2 - x[1] ** 2 - x[2] ** 2, 0)

    mesh = lf.meshes.support(initial, [-1.5] * dim, [1.5] * dim, h)
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2), degree=degree)
    with pytest.raises(lf.SolverError, match="runs into itself") as caught:
        lf.solve(flow, 1, remesh=dim == 3)
    # Each drop is a Barenblatt solution until its radius is 0.6.
    touching = (1.2 ** (dim + 2) - 1) / (4 * (dim + 2))
    place, time = re.search(r"near \((.*)\) by t = ([\d.]+\d)", str(caught.value)).groups()
    assert abs(float(place.split(",")[0])) < 0.02
    assert caught.value.solution.t < 1.2 * touching
    assert float(time) > 0.98 * touching


@pytest.mark.parallel
def test_the_horseshoe_cannot_pass_through_itself():
    mesh = lf.meshes.support(cases.horseshoe, [-1.5, -1.5], [1.5, 1.5], 0.1)
    with pytest.raises(lf.SolverError, match="runs into itself"):
        lf.solve(lf.WassersteinFlow(mesh, cases.horseshoe, lf.PorousMedium(3)), 10, remesh=False)
