"""Small runs of the demos, by finite volumes that share no code with lagfem.

`python -m tests.demo_grids [NAME ...]` prints the figures that `test_demos.py` holds them to, on
three grids each. That takes some minutes.
"""

import sys

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.signal import fftconvolve

from benchmarks import patterns


class Grid:
    """Square cells of side h in a box. No mass crosses its sides, or leaves the open cells."""

    def __init__(self, lower, upper, h, is_open=lambda x: np.full(x[0].shape, True)):
        self.h = h
        self.axes = [np.arange(a + h / 2, b, h) for a, b in zip(lower, upper, strict=True)]
        self.x = np.array(np.meshgrid(*self.axes, indexing="ij"))
        self.is_open = is_open(self.x)
        self.open_faces = [low & high for low, high in self.sides(self.is_open)]

    @staticmethod
    def sides(u):
        """The values on both sides of the inner faces, for each axis."""
        return (u[:-1], u[1:]), (u[:, :-1], u[:, 1:])

    def averages(self, function):
        offsets = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8 - 0.5
        total = sum(function(self.x + self.h * offset[:, None, None]) for offset in offsets)
        return total / len(offsets) * self.is_open

    def on_faces(self, u):
        return [(low + high) / 2 for low, high in self.sides(u)]

    def upwind(self, u, potential):
        """The values on the faces, from limited slopes in the cells of higher potential."""
        values = []
        for axis, (low, high) in enumerate(self.sides(potential)):
            jumps = np.diff(u, axis=axis) * self.open_faces[axis]
            behind, ahead = self.sides(np.pad(jumps, [(1 - axis,) * 2, (axis,) * 2]))[axis]
            # Van Leer's limiter.
            half = np.maximum(behind * ahead, 0) / np.where(behind * ahead > 0, behind + ahead, 1)
            from_low, from_high = self.sides(u + half)[axis][0], self.sides(u - half)[axis][1]
            values.append(np.where(low > high, from_low, from_high))
        return values

    def spread(self, u, factors=(1, 1)):
        """∇·(factor ∇u), for factors on the faces."""
        rate = np.zeros_like(u)
        for axis, (low, high) in enumerate(self.sides(u)):
            flux = factors[axis] * (high - low) * self.open_faces[axis] / self.h**2
            gains, loses = self.sides(rate)[axis]
            gains += flux
            loses -= flux
        return rate

    def evolve(self, u, rate, diffusivity, t_end):
        """Take Euler steps that are stable for the greatest diffusivity."""
        t = 0.0
        while t < t_end:
            dt = min(0.2 * self.h**2 / diffusivity(u), t_end - t)
            u, t = u + dt * rate(u, t), t + dt
        return u

    def at(self, u, points):
        return RegularGridInterpolator(self.axes, u)(points)

    def integral(self, u):
        return u.sum() * self.h**2


def dish(h):
    return Grid((-1, -1), (1, 1), h, lambda x: np.hypot(*x) < 1)


def quickstart(h):
    grid = Grid((-1.8, -1.4), (1.8, 1.6), h)
    valley = (grid.x[1] - grid.x[0] ** 2 / 2) ** 2

    def rate(rho, _):
        return grid.spread(rho**2) + grid.spread(valley, grid.upwind(rho, valley))

    start = grid.averages(lambda x: np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0))
    end = grid.evolve(start, rate, lambda rho: 2 * rho.max(), 0.5)
    return grid.at(end, [(0, 0), (1, 0.5)])


def corridor(h):
    grid = Grid((-1.5, -0.5), (1.5, 0.5), h, lambda x: (abs(x[0]) > 0.5) | (abs(x[1]) < 0.1))
    start = grid.averages(lambda x: 2 * np.maximum(1 - ((x[0] + 1) ** 2 + x[1] ** 2) / 0.09, 0))
    end = grid.evolve(start, lambda rho, _: grid.spread(rho**2), lambda rho: 2 * rho.max(), 4)
    return grid.at(end, [(-1, 0), (1, 0)])


def merging_drops(h):
    centres = [(0.9, 0), (0.3, 0.85), (-0.7, 0.55), (-0.7, -0.5), (0.25, -0.85)]
    radii = [0.4, 0.35, 0.42, 0.33, 0.38]

    def drops(x):
        squares = [(x[0] - a) ** 2 + (x[1] - b) ** 2 for a, b in centres]
        return sum(np.maximum(r**2 - square, 0) for r, square in zip(radii, squares, strict=True))

    grid = Grid((-2.2, -2.2), (2.2, 2.2), h)
    start = grid.averages(drops)
    end = grid.evolve(start, lambda rho, _: grid.spread(rho**2), lambda rho: 2 * rho.max(), 2.5)
    return grid.at(end, [(0, 0)])


def tumour(h):
    def seeds(x):
        squares = np.minimum((x[0] + 0.6) ** 2 + x[1] ** 2, (x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2)
        return (0.2 * (1 - squares / 0.45**2).clip(0)) ** (1 / 39)

    def rate(rho, _):
        # The floor keeps slow denormal numbers away.
        power = np.maximum(rho, 1e-3) ** 40
        return grid.spread(power) + rho - 40 / 39 * power

    grid = Grid((-1.3, -0.7), (1.2, 1.1), h)
    start = grid.averages(seeds)
    end = grid.evolve(start, rate, lambda rho: 40 * rho.max() ** 39, 0.3)
    return grid.integral(end - start)


def groundwater(h):
    grid = Grid((0, 0), (2, 1), h)
    # The conductivity of a face is the harmonic mean along the line between the two centres.
    conductivities = []
    for low, high in grid.sides(np.moveaxis(grid.x, 0, -1)):
        line = low + (high - low) * (np.arange(16)[:, None, None, None] + 0.5) / 16
        is_clay = np.hypot(line[..., 0] - 0.6, line[..., 1] - 0.4) < 0.2
        conductivities.append(1 / np.where(is_clay, 100, 1).mean(axis=0))

    def rate(rho, t):
        change = grid.spread(rho**2, conductivities)
        change[0] += 2 * (min(4 * t, 1) ** 2 - rho[0] ** 2) / h**2
        return change

    return grid.integral(grid.evolve(0 * grid.x[0], rate, lambda _: 2, 0.5))


def bacteria(h):
    def lawn(x):
        return 0.3 + 0.02 * np.sin(5 * x[0] + 3 * x[1] ** 2) * np.cos(7 * x[1] - 2 * x[0] ** 2)

    def rate(both, _):
        rho, c = both
        potential = 0.02 * (np.log(rho + ~grid.is_open) + 2 * rho + 4 * rho**3) - 0.35 * c
        change = grid.spread(potential, grid.on_faces(rho * (1 - rho)))
        return np.array([change, 0.01 * grid.spread(c) + rho - c])

    grid = dish(h)
    start = np.array([grid.averages(lawn), 0.3 * grid.is_open])
    return grid.evolve(start, rate, lambda _: 0.1, 1)[0].max()


def cell_sorting(h):
    grid = dish(h)
    offsets = h * np.arange(1 - len(grid.axes[0]), len(grid.axes[0]))
    kernel = np.exp(-(offsets[:, None] ** 2 + offsets**2) / (2 * 0.3**2)) * h**2

    def rate(both, _):
        near = [fftconvolve(rho, kernel, "same") for rho in both]
        potentials = 0.5 * both.sum(axis=0) - np.tensordot([[1.8, 1.4], [1.4, 1.1]], near, 1)
        return np.array(
            [
                0.01 * grid.spread(rho) + grid.spread(potential, grid.upwind(rho, potential))
                for rho, potential in zip(both, potentials, strict=True)
            ]
        )

    def cells(side):
        return grid.averages(lambda x: (np.hypot(*x) ** 2 < 0.5) * (0.5 + side * 0.3 * x[0]))

    start = np.array([cells(1), cells(-1)])
    end = grid.evolve(start, rate, lambda both: 0.01 + 0.5 * both.sum(axis=0).max(), 0.1)
    return [grid.at(rho, (0, 0)) for rho in end]


def phase_separation(h):
    """The energy at t = 20. The domain is large, so the cells are 40 times h."""
    h *= 40
    grid = Grid((-40, 0), (60, 120), h, lambda x: (x[1] > 100) | (abs(x[0] - 10) < 10))
    rho = grid.averages(patterns.spinodal_initial)
    steps = int(20 * 40 / h**2 * (16 / h**2 + 2) / 1.9)
    for _ in range(steps):
        potential = patterns.spinodal_well_slope(rho) - 2 * grid.spread(rho)
        rho = rho + 20 / steps * 5 * grid.spread(potential)
    return h**2 * (grid.is_open * (patterns.spinodal_well(rho) - rho * grid.spread(rho))).sum()


if __name__ == "__main__":
    demos = quickstart, corridor, merging_drops, tumour, groundwater, bacteria, cell_sorting
    for demo in (*demos, phase_separation):
        if demo.__name__ in sys.argv[1:] or not sys.argv[1:]:
            for h in (0.05, 0.025, 0.0125):
                print(f"{demo.__name__:<14} h = {h:<7}", np.round(demo(h), 5), flush=True)
