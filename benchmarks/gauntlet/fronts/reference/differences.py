"""A coating on a fixed grid of finite volumes, which may be radial or periodic."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import integrate, ndimage, sparse

from benchmarks.gauntlet.fronts.problem import Coating
from benchmarks.gauntlet.fronts.reference.complex_step import derivative
from benchmarks.radial import Array

_RELATIVE_STEP = 1e-5


def heights_at(coating: Coating, counts: Sequence[int], points: Array) -> Array:
    """Solve with so many cells along each axis. The points have the shape (n, dim)."""
    grid = _Grid(coating, counts)
    start = coating.initial(grid.centres)
    with np.errstate(all="ignore"):
        result = integrate.solve_ivp(
            grid.rates, (0, coating.t_end), start, "BDF", jac=grid.jacobian, rtol=1e-5, atol=1e-7
        )
    if not result.success:
        raise RuntimeError(result.message)
    indices = points * counts / np.array(coating.lengths) - 0.5
    mode = "grid-wrap" if coating.is_periodic else "reflect"
    return ndimage.map_coordinates(result.y[:, -1].reshape(counts), indices.T, mode=mode)


class _Grid:
    """Walls have no faces, so that neither the film nor its slope passes them."""

    def __init__(self, coating: Coating, counts: Sequence[int]) -> None:
        self._coating = coating
        widths = np.divide(coating.lengths, counts)
        self.centres = (np.indices(counts).reshape(len(counts), -1) + 0.5) * widths[:, None]
        steps = [self._steps_along(axis, counts) for axis in range(len(counts))]
        self._mean = abs(sparse.vstack(steps, "csr")) / 2
        self._gradient = sparse.vstack([s / w for s, w in zip(steps, widths, strict=True)], "csr")
        radii = self.centres[0]
        areas = sparse.diags_array((self._mean @ radii) ** coating.power)
        self._divergence = -sparse.diags_array(radii**-coating.power) @ self._gradient.T @ areas
        self._laplacian = self._divergence @ self._gradient
        self._potential = coating.potential(self.centres) if coating.potential else 0.0

    def rates(self, _: float, h: Array) -> Array:
        conductances = self._conductance(self._mean @ h)
        return self._divergence @ (conductances * (self._gradient @ self._pressures(h)))

    def jacobian(self, _: float, h: Array) -> Any:
        on_faces = self._mean @ h
        pressures_by_h = -self._coating.stiffness * self._laplacian
        if energy := self._coating.energy:
            step = _RELATIVE_STEP * h
            convexity = (derivative(energy, h + step) - derivative(energy, h - step)) / (2 * step)
            pressures_by_h = pressures_by_h + sparse.diags_array(convexity)
        pushed = sparse.diags_array(self._conductance(on_faces)) @ self._gradient @ pressures_by_h
        speeds = derivative(self._conductance, on_faces) * (self._gradient @ self._pressures(h))
        return (self._divergence @ (pushed + sparse.diags_array(speeds) @ self._mean)).tocsc()

    def _conductance(self, h: Array) -> Array:
        return h * self._coating.mobility(h)

    def _pressures(self, h: Array) -> Array:
        coating = self._coating
        pressures = self._potential - coating.stiffness * (self._laplacian @ h)
        return pressures + derivative(coating.energy, h) if coating.energy else pressures

    def _steps_along(self, axis: int, counts: Sequence[int]) -> Any:
        """Return the matrix of differences across the faces that are normal to an axis."""
        cells = counts[axis]
        faces = cells if self._coating.is_periodic else cells - 1
        steps = sparse.eye_array(faces, cells, k=1) - sparse.eye_array(faces, cells)
        if self._coating.is_periodic:
            steps = steps + sparse.eye_array(cells, k=1 - cells)
        before = sparse.eye_array(math.prod(counts[:axis]))
        after = sparse.eye_array(math.prod(counts[axis + 1 :]))
        return reduce(lambda a, b: sparse.kron(a, b, "csr"), [before, steps, after])
