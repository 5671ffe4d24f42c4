"""Meshes of the region where a density is positive."""

import math

import numpy as np
import pytest

from lagfem.base.errors import InputError, LagfemWarning
from lagfem.meshes import simplices, support

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
BOX = (-2, -2), (2, 2)


def r(x, a=0.0, b=0.0):
    return np.sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2 + x[2] ** 2)


def at(function, points):
    return function(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T)


@pytest.mark.parallel
def test_line(whole):
    mesh = support(lambda x: np.cos(x[0]), 0, 10, 0.3)
    result = whole(mesh)
    assert np.allclose(np.sort(result.side(7).ravel()), np.pi * np.array([0.5, 1.5, 2.5]), 1e-14, 0)
    assert result.side(1).item() == 0 and result.volume == pytest.approx(1.5 * np.pi)
    assert mesh.facet_names == {"left": 1, "front": 7}


@pytest.mark.parametrize(
    "initial",
    [
        lambda x: np.maximum(1 - r(x), 0) ** 3,
        lambda x: np.sqrt(1 - r(x)),
        lambda x: r(x) < 1,
        lambda x: max(1 - math.hypot(x[0], x[1]), 0),
    ],
)
def test_disk_in_a_box_that_just_fits(initial, whole):
    mesh = support(initial, (-1, -1), (1, 1), 0.1)
    result = whole(mesh)
    lengths = simplices.edge_lengths(result.facets)
    assert len(lengths) == 63 and np.ptp(lengths) < 1e-4 and (result.tags == 7).all()
    for points in (result.facets[:, 0], mesh.snap(result.facets.mean(axis=1))):
        assert np.abs(at(r, points) - 1).max() < 1e-14
    assert result.quality > 0.7


@pytest.mark.parallel
def test_hole_island_and_wall(whole):
    def initial(x):
        return np.maximum(0.25 - np.abs(r(x) - 1), 0.4 - r(x, 0, 0.2))

    mesh = support(initial, (-2, -2), (1.1, 2), 0.08)
    result = whole(mesh)
    cut_off = 1.25**2 * np.arccos(1.1 / 1.25) - 1.1 * np.sqrt(1.25**2 - 1.1**2)
    assert result.volume == pytest.approx(1.16 * np.pi - cut_off, rel=3e-3)
    assert mesh.facet_names == {"right": 2, "front": 7}
    wall = result.side(2).mean(axis=1)
    assert (wall[:, 0] == 1.1).all() and np.array_equal(mesh.snap(wall), wall)
    assert np.abs(at(initial, mesh.snap(result.side(7).mean(axis=1)))).max() < 1e-14


@pytest.mark.parametrize("seed", range(6))
def test_corners_of_random_shapes_are_kept(seed, whole):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 8)
    angles = (np.arange(n) + rng.uniform(0, 0.3, n)) * 2 * np.pi / n
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    sides = np.roll(corners, -1, axis=0) - corners
    sign = rng.choice([-1, 1])

    def initial(x):
        u, v = x[0] - corners[:, :1], x[1] - corners[:, 1:]
        return sign * (sides[:, :1] * v - sides[:, 1:] * u).min(axis=0)

    result = whole(support(initial, *BOX, 0.2))
    area = np.sum(corners[:, 0] * sides[:, 1] - corners[:, 1] * sides[:, 0]) / 2
    assert result.volume == pytest.approx(area if sign > 0 else 16 - area, rel=1e-10)
    assert result.quality > 0.5


def test_density_that_vanishes_on_the_box(whole):
    mesh = support(lambda x: x[0] * x[1] * (1 - x[0] - x[1]), (0, 0), (1, 1), 0.2)
    assert whole(mesh).volume == pytest.approx(0.5, rel=1e-12)
    assert mesh.facet_names == {"left": 1, "bottom": 3, "front": 7}


def test_thin_ring_with_large_h(whole):
    result = whole(support(lambda x: 0.01 - np.abs(r(x) - 1), *BOX, 0.5))
    assert result.volume == pytest.approx(0.04 * np.pi, rel=0.03)


def two_balls(x):
    return np.maximum(0.5 - r(x, 0.55), 0.5 - r(x, -0.55))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "lower", "volume"),
    [
        (lambda x: 1 - r(x), -1.2, 4 / 3 * np.pi),
        (two_balls, -1.2, np.pi / 3),
        (lambda x: np.minimum(1 - r(x), r(x) - 0.4), -1.2, 4 / 3 * np.pi * (1 - 0.4**3)),
        (lambda x: 1 - r(x), 0.0, np.pi / 6),
    ],
)
def test_solids(initial, lower, volume, whole):
    mesh = support(initial, (lower,) * 3, (1.2,) * 3, 0.2)
    result = whole(mesh)
    assert result.volume == pytest.approx(volume, rel=0.06)
    assert result.quality > 0.15
    front = result.side(7)
    middles = front[:, :2].mean(axis=1)
    for points in (front.reshape(-1, 3), mesh.snap(front.mean(axis=1)), mesh.snap(middles)):
        assert np.abs(at(initial, points)).max() < 1e-14
    assert np.array_equal(mesh.snap(middles) == lower, middles == lower)
    assert set(result.tags) == ({1, 3, 5, 7} if lower == 0 else {7})


def test_a_speck_is_not_dropped_silently():
    with pytest.warns(LagfemWarning, match="too thin"):
        support(lambda x: np.maximum(1 - r(x), 0.006 - r(x, 1.5, 1.5)), *BOX, 0.3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("initial", "h", "cause"),
    [
        (lambda x: -r(x), 0.1, "not positive"),
        (1.0, 0.1, "NumPy function"),
        (lambda x: None, 0.1, "real number"),
        (lambda x: 1 - r(x), 1e-9, "limit is"),
        (lambda x: 1 - r(x), lambda x: 1e-9, "limit is"),
        (lambda x: x[0] * x[1], 0.2, "touches itself"),
    ],
)
def test_bad_arguments(initial, h, cause):
    with pytest.raises(InputError, match=cause):
        support(initial, *BOX, h)
