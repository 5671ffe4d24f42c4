"""Initial data and known answers that benchmarks and tests share. They use NumPy alone."""

from collections.abc import Callable

import numpy as np

from benchmarks.radial import Array, bump_initial_density

type Field = Callable[[Array], Array]

# Points and densities from fine fixed-grid runs.
HORSESHOE: dict[float, tuple[list[list[float]], list[float]]] = {
    0.6: ([[-0.75, 0], [0, 0.75], [-1, 0]], [0.1650, 0.1394, 0.1288]),
    10: ([[-0.75, 0], [0, 0.75], [0, 0], [0.4, 0.4]], [0.0852, 0.0712, 0.0881, 0.0675]),
}
TWO_DROPS = ([[0, 0], [0.6, 0], [0, 0.4], [1.1, 0]], [0.0628, 0.0631, 0.0506, 0.0461])


def squared_radius(x: Array) -> Array:
    """Return |x|² for points in columns."""
    return (x**2).sum(axis=0)


def bump(m: float = 2) -> Field:
    """Return the bump, or for m = 5 the steep bump, on the unit disk."""
    return lambda x: bump_initial_density(np.sqrt(squared_radius(x)), m)


def gaussian(amplitude: float) -> Field:
    """Return the initial data of the 2D Keller–Segel runs."""
    return lambda x: amplitude * np.exp(-squared_radius(x))


def horseshoe(x: Array) -> Array:
    """Return the density round three quarters of a circle, for m = 3."""
    to_ends = np.minimum(np.hypot(x[0] - 0.75, x[1]), np.hypot(x[0], x[1] - 0.75))
    distance = np.where((x[0] > 0) & (x[1] > 0), to_ends, np.hypot(x[0], x[1]) - 0.75)
    return 25 * np.maximum(0.0625 - distance**2, 0) ** 1.5


def drops(centres: Array, radii: Array) -> Field:
    """Return a sum of paraboloids."""
    return lambda x: np.sum(
        [
            np.maximum(radius**2 - (x[0] - a) ** 2 - (x[1] - b) ** 2, 0)
            for (a, b), radius in zip(centres, radii, strict=True)
        ],
        axis=0,
    )


two_drops = drops(np.array([[-0.6, 0], [0.6, 0]]), np.array([0.5, 0.5]))
three_drops = drops(np.array([[-0.5, -0.3], [0.55, -0.25], [0, 0.6]]), np.array([0.45, 0.5, 0.4]))


def random_drops(seed: int) -> Field:
    """Return two to six drops in [−1.5, 1.5]², which may overlap or nearly touch."""
    generator = np.random.default_rng(seed)
    count = generator.integers(2, 7)
    return drops(generator.uniform(-1, 1, (count, 2)), generator.uniform(0.2, 0.5, count))


def noise(x: Array) -> Array:
    """Return 1 plus smooth noise of a few per cent, on [−2, 2]²."""
    waves, sizes = np.pi / 4 * np.arange(1, 9), np.random.default_rng(0).normal(0, 0.006, (8, 8))
    across, along = (np.cos(np.outer(waves, x[i] + 2)) for i in (0, 1))
    return 1 + ((sizes.T @ across) * along).sum(axis=0)
