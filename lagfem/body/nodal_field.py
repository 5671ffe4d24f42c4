"""A continuous field with a value at each node of a mesh of any degree, moving or held."""

from functools import cached_property

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body
from lagfem.body.density import Density
from lagfem.body.profile import flattened
from lagfem.fem.determinant import lower_bounds
from lagfem.fem.modes import Modes


class NodalField(Density):
    """It has no value outside the mesh."""

    outside = np.nan

    def __init__(self, body: Body, x: Floats, values: Floats) -> None:
        super().__init__(body, x)
        self._values = values

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        return (self.nodal[cells] * self.layout.basis.values(points)).sum(axis=1)

    @cached_property
    def nodal(self) -> Floats:
        return self._values[self.layout.cell_nodes]

    @property
    def masses(self) -> Floats:
        return self._integrals(self._at_points)

    @property
    def size(self) -> float:
        return sum_of(self.layout.comm, self._integrals(np.abs(self._at_points))) + TINY

    def errors(self) -> Floats:
        if self.layout.degree == 1:
            return self._patches.bends(self._values) * self._volumes
        return Modes(self.layout, self._values).missing() * self._volumes

    def rate_errors(self, change: Floats) -> Floats:
        if self.layout.degree == 1:
            difference = NodalField(self.body, self.x, change[:, 0])
            return difference.errors() / difference.size
        amplitudes = np.sqrt(sum(Modes(self.layout, each).amplitudes ** 2 for each in change.T))
        sizes = np.linalg.norm(amplitudes, axis=1)
        # The highest degree's share of the square is the error of the rate of diffusion.
        errors = amplitudes[:, -1] ** 2 / (sizes + TINY) * self._volumes
        return errors / (sum_of(self.layout.comm, sizes @ self._volumes) + TINY)

    @cached_property
    def _at_points(self) -> Floats:
        layout = self.layout
        return self._values[layout.cell_nodes] @ layout.basis.values(layout.points).T

    def _integrals(self, values: Floats) -> Floats:
        return np.einsum("cp,cp->c", values, self.layout.point_volumes(self.x))


class BoundedField(NodalField):
    """A polynomial on a held mesh, shown within the bounds that the true solution keeps.

    It may pass them by its error, so cutting it off there only brings it nearer to the truth.
    """

    def __init__(
        self, body: Body, values: Floats, bounds: tuple[float, float], *, keeps_mass: bool
    ) -> None:
        super().__init__(body, body.origin, values)
        self.bounds = bounds
        self._keeps_mass = keeps_mass

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        polynomials = self._values[self.layout.cell_nodes[cells]]
        return np.clip((polynomials * self.layout.basis.values(points)).sum(axis=1), *self.bounds)

    @cached_property
    def nodal(self) -> Floats:
        """Each cell's polynomial is drawn towards its mean until all of it is within the bounds."""
        layout = self.layout
        nodal = self._values[layout.cell_nodes]
        if not self._keeps_mass:
            return np.clip(nodal, *self.bounds)
        volumes = self._volumes
        means = self.masses / volumes
        nodal += (means - self._integrals(self._at_points) / volumes)[:, None]
        extremes = [nodal]
        for sign, bound in zip((1, -1), self.bounds, strict=True):
            if np.isfinite(bound):
                room = lower_bounds(layout.dim, layout.degree, sign * (nodal - bound))
                extremes.append(bound + sign * room[:, None])
        low, high = (np.full(layout.cells, bound) for bound in self.bounds)
        return np.clip(flattened(nodal, means, low, high, np.hstack(extremes)), *self.bounds)

    @property
    def masses(self) -> Floats:
        """What a cell has beyond a bound is made up by the others, in proportion to their room."""
        masses = self._integrals(self._at_points)
        kept = np.clip(masses, *(bound * self._volumes for bound in self.bounds))
        excess = sum_of(self.layout.comm, kept - masses)
        if not (self._keeps_mass and excess):
            return kept
        rooms = np.abs(kept - self.bounds[excess < 0] * self._volumes)
        return kept - excess * rooms / (sum_of(self.layout.comm, rooms) + TINY)


class SmoothDensity(BoundedField):
    """A density above degree 1 on a held mesh."""

    outside = 0.0

    def __init__(self, body: Body, values: Floats) -> None:
        super().__init__(body, values, (0.0, np.inf), keeps_mass=True)


class Height(SmoothDensity):
    """That of a film on a moving mesh."""

    def __init__(self, body: Body, x: Floats, values: Floats) -> None:
        super().__init__(body, values)
        self.x = x
