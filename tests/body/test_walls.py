import numpy as np
import pytest

from lagfem.body.walls import CurvedWall, find_patches


def loop(points):
    return np.stack([np.arange(len(points)), np.roll(np.arange(len(points)), -1)], axis=1)


def patches(points):
    return len(set(find_patches(points, loop(points), np.zeros(len(points)))))


def ellipse(angles):
    return np.stack([2 * np.cos(angles), np.sin(angles)], axis=1)


def test_a_sampled_curve_is_one_patch_and_a_polygon_has_one_for_each_side():
    corners = ellipse(np.linspace(0, 2 * np.pi, 40, endpoint=False))
    halved = np.stack([corners, (corners + np.roll(corners, -1, axis=0)) / 2], axis=1).reshape(
        -1, 2
    )
    assert patches(corners) == 1
    assert patches(halved) == 40
    assert patches(np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])) == 4


def test_a_curved_wall_follows_the_curve_and_has_an_exact_gradient():
    generator = np.random.default_rng(0)
    points = ellipse((np.arange(80) + generator.uniform(-0.3, 0.3, 80)) * np.pi / 40)
    wall, probes = CurvedWall(points, loop(points)), ellipse(generator.uniform(0, 7, 200))
    level, gradient = wall.level(probes)
    sagitta = 2 * (np.pi / 40) ** 2 / 8
    assert np.abs(level).max() < sagitta / 5
    step = np.array([3e-7, 4e-7])
    change = wall.level(probes + step)[0] - wall.level(probes - step)[0]
    assert change / 2 == pytest.approx(gradient @ step, abs=1e-14)
