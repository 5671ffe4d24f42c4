"""Meshes of simple shapes."""

import math

import numpy as np
import pytest
import shapely

from lagfem.base.errors import InputError
from lagfem.meshes import ball, disk, interval, polygon, rectangle, simplices, support

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@pytest.mark.parallel
def test_interval(whole):
    mesh = interval(-1, 2, 2)
    result = whole(mesh)
    assert result.cells.ravel().tolist() == [-1, 0.5, 0.5, 2]
    assert (result.side(1).item(), result.side(2).item()) == (-1, 2)
    assert (mesh.facet_names, mesh.snap, mesh.fields) == ({"left": 1, "right": 2}, None, {})


@pytest.mark.parallel
@pytest.mark.parametrize("structured", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_rectangle(dim, structured, whole):
    lower, upper = np.array([0.1, -0.3, 0.7])[:dim], np.array([1.3, 0.6, 1.4])[:dim]
    result = whole(rectangle(lower, upper, 0.25, structured=structured))
    assert result.volume == pytest.approx(np.prod(upper - lower), rel=1e-13)
    assert set(result.tags) == set(range(1, 2 * dim + 1))
    for axis in range(dim):
        assert (result.side(2 * axis + 1)[..., axis] == lower[axis]).all()
        assert (result.side(2 * axis + 2)[..., axis] == upper[axis]).all()
    assert result.quality > 0.25


@pytest.mark.parallel
@pytest.mark.parametrize(("shape", "center"), [(disk, (1, 2)), (ball, (1, 2, 3))])
def test_round_shapes(shape, center, whole):
    mesh = shape(2.0, 100.0, center=center)
    result = whole(mesh)
    assert len(result.facets) >= 16 and (result.tags == 1).all()
    for points in (result.facets[:, 0], mesh.snap(result.facets.mean(axis=1))):
        assert np.allclose(np.linalg.norm(points - center, axis=1), 2, rtol=1e-13, atol=0)


@pytest.mark.parametrize("seed", range(8))
def test_random_polygons(seed, whole):
    rng = np.random.default_rng(seed)
    n, scale = rng.integers(5, 12), 10 ** rng.uniform(-6, 6)
    angles = (np.arange(n) + rng.uniform(0, 0.5, n)) * 2 * np.pi / n * rng.choice([-1, 1])
    outer = rng.uniform(0.6, 1, (n, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    rings = [scale * (ring + 100 * seed) for ring in (outer, 0.15 * np.array(SQUARE))]
    result = whole(polygon(rings[0], 0.15 * scale, holes=rings[1:]))
    assert result.volume == pytest.approx(shapely.Polygon(rings[0], rings[1:]).area, rel=1e-9)
    sides = [pair for ring in rings for pair in zip(ring, np.roll(ring, -1, axis=0), strict=True)]
    for tag, side in enumerate(map(shapely.LineString, sides), start=1):
        assert side.distance(shapely.points(result.side(tag))).max() < 1e-11 * scale
        assert simplices.edge_lengths(result.side(tag)).sum() == pytest.approx(side.length, 1e-9)
    assert result.quality > 0.4


def _bitten(s, c):
    def initial(x):
        u, v = (x[0] - c) / s, (x[1] - c) / s
        return np.minimum(1 - np.hypot(u, v), np.hypot(u - 1, v) - 0.5)

    return support(initial, (c - 2 * s,) * 2, (c + 2 * s,) * 2, 0.2 * s)


@pytest.mark.parametrize(
    "make",
    [
        lambda s, c: disk(s, 0.1 * s, center=(c, c)),
        lambda s, c: disk(s, lambda x: 0.2 * s + 0.1 * (x[0] - c), center=(c, c)),
        lambda s, c: ball(s, 0.35 * s, center=(c, c, c)),
        lambda s, c: rectangle((c, c), (c + 2 * s, c + s), 0.125 * s),
        lambda s, c: rectangle((c, c, c), (c + 2 * s, c + s, c + s), 0.5 * s),
        _bitten,
    ],
)
def test_rescaled_input_gives_the_rescaled_mesh(make, whole):
    unit = whole(make(1.0, 0.0)).cells
    for scale, shift in [(1e-6, 0.0), (1e6, 0.0), (0.3, 1e5)]:
        cells = (whole(make(scale, shift)).cells - shift) / scale
        assert cells.shape == unit.shape and np.allclose(cells, unit, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "h",
    [
        lambda x: 0.04 + 0.2 * np.hypot(x[0], x[1]),
        lambda x: min(1, 0.04 + 0.2 * math.hypot(x[0], x[1])),
        lambda x: 0.04 + 0.2 * np.linalg.norm(x),
    ],
)
def test_size_function(h, whole):
    cells = whole(rectangle((-1, -1), (1, 1), h)).cells
    wanted = 0.04 + 0.2 * np.linalg.norm(cells.mean(axis=1), axis=1)
    ratio = simplices.edge_lengths(cells).mean(axis=1) / wanted
    assert ratio.min() > 0.6 and ratio.max() < 1.3


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: interval(1, 0, 4), "less than b"),
        (lambda: interval(0, 1, 10**9), "cells must"),
        (lambda: interval(1e15, 1e15 + 1, 100), "round-off"),
        (lambda: rectangle((0, 0), (1, 1, 1), 0.1), "components"),
        (lambda: rectangle((0, 0), (1, 0), 0.1), "below upper"),
        (lambda: rectangle((0, "a"), (1, 1), 0.1), "finite numbers"),
        (lambda: rectangle((0, 0), (1, 1), 1e-9), "limit is"),
        (lambda: rectangle((0, 0), (1, 1), 1e-300), "limit is"),
        (lambda: rectangle((0, 0), (1, 1), 1e-9, structured=True), "limit is"),
        (lambda: rectangle((0, 0), (1, 1), lambda x: 0.1, structured=True), "needs a number"),
        (lambda: disk(-1, 0.1), "radius"),
        (lambda: disk(1, np.nan), "h must"),
        (lambda: disk(1, 0.1, center=(0, 0, 0)), "center"),
        (lambda: disk(1, lambda x: 1e-9), "limit is"),
        (lambda: disk(1, lambda x: 1e-9 + (x[0] - 0.3) ** 2 + (x[1] - 0.1) ** 2), "limit is"),
        (lambda: disk(1, lambda x: x[0]), "h must be positive"),
        (lambda: disk(1, lambda x: x[5]), "IndexError"),
        (lambda: ball(1, 1e-3), "limit is"),
        (lambda: polygon(SQUARE[:2], 0.1), "three corners"),
        (lambda: polygon([(0, 0), (1, 1), (1, 0), (0, 1)], 0.1), "Self-intersection"),
        (lambda: polygon([(0, 0), (0, 0), (1, 0), (0, 1)], 0.1), "repeated"),
        (lambda: polygon(SQUARE, 0.1, holes=[np.add(SQUARE, 2)]), "outside"),
    ],
)
def test_bad_arguments(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
