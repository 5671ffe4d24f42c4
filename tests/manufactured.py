"""A flow on the unit cube that has every term, with sources that make a known formula solve it."""

import math

import numpy as np

import lagfem as lf

WAVE = 2 * np.pi
MASS = 1.5
DIFFUSION = 0.3
ATTRACTION = 0.4
SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]


class Manufactured:
    """ρ = 3/2 + a(t) Π cos 2πxᵢ and c = 1 + a(t) sin Σxᵢ."""

    def __init__(self, dim, amplitude=lambda t: 0.3 + t, pace=lambda t: 1):
        self.dim, self.amplitude, self.pace = dim, amplitude, pace
        self.axes = range(dim)

    def density(self, x, t):
        return MASS + self.amplitude(t) * self._waves(x)

    def field(self, x, t):
        return 1 + self.amplitude(t) * np.sin(self._sum(x))

    def flow(self, cells, degree, *, kernel=True):
        dim = self.dim
        self._pull = MASS if kernel else 0
        if dim == 1:
            mesh = lf.meshes.interval(0, 1, cells)
        else:
            mesh = lf.meshes.rectangle([0] * dim, [1] * dim, 1 / cells, structured=True)
        energy = lf.Entropy(DIFFUSION) + lf.PorousMedium(2)
        energy += lf.Potential(lambda x, c: x[0] ** 2 / 2 - ATTRACTION * c)
        if kernel:
            energy += lf.Interaction(lf.kernels.PowerLaw(2))
        walls = {
            name: self._inflow(axis, sign)
            for axis in self.axes
            for name, sign in zip(SIDES[axis], (-1, 1), strict=True)
        }
        walls["left"] = lf.Value(lambda x, t: self.density(x, t))
        field = lf.Field(
            initial=lambda x: self.field(x, 0),
            diffusion=0.5,
            reaction=lambda x, t, rho, c: rho - c**2 + self._field_source(x, t),
            boundary=lf.Value(lambda x, t: self.field(x, t)),
        )
        return lf.WassersteinFlow(
            mesh,
            lambda x: self.density(x, 0),
            energy,
            walls,
            degree,
            mobility=lambda x: 1 + x[0] / 2,
            drift=lambda x: [x[i] - 0.2 for i in self.axes],
            growth=lambda rho: 1 - rho,
            source=lambda x, t: self._source(x, t),
            fields={"c": field},
        )

    def errors(self, solution, points):
        """Return the mean errors of the density and of the field."""
        found = solution.density_at(points), solution.field_at("c", points)
        exact = (each(points.T, solution.t) for each in (self.density, self.field))
        return np.abs(np.subtract(found, list(exact))).mean(axis=1)

    def _sum(self, x):
        return sum(x[i] for i in self.axes)

    def _waves(self, x, without=None):
        return math.prod(np.cos(WAVE * x[i]) for i in self.axes if i != without)

    def _slope(self, x, t, i):
        return -self.amplitude(t) * WAVE * np.sin(WAVE * x[i]) * self._waves(x, without=i)

    def _potential_slope(self, x, t, i):
        of_field = -ATTRACTION * self.amplitude(t) * np.cos(self._sum(x))
        return (i == 0) * x[0] + of_field + self._pull * (x[i] - 0.5)

    def _force(self, x, t, i):
        """Return a component of ρ∇δE/δρ."""
        rho = self.density(x, t)
        return (DIFFUSION + 2 * rho) * self._slope(x, t, i) + rho * self._potential_slope(x, t, i)

    def _inflow(self, i, sign):
        def inflow(x, t):
            carried = self.density(x, t) * (x[i] - 0.2)
            return sign * ((1 + x[0] / 2) * self._force(x, t, i) - carried)

        return lf.Flux(inflow)

    def _source(self, x, t):
        rho, dim = self.density(x, t), self.dim
        slopes = [self._slope(x, t, i) for i in self.axes]
        of_potential = 1 + ATTRACTION * dim * (self.field(x, t) - 1) + dim * self._pull
        of_force = -(DIFFUSION + 2 * rho) * dim * WAVE**2 * (rho - MASS) + rho * of_potential
        of_force += sum(s * (2 * s + self._potential_slope(x, t, i)) for i, s in enumerate(slopes))
        spreading = (1 + x[0] / 2) * of_force + self._force(x, t, 0) / 2
        carrying = dim * rho + sum(s * (x[i] - 0.2) for i, s in enumerate(slopes))
        return self.pace(t) * self._waves(x) - spreading + carrying - rho * (1 - rho)

    def _field_source(self, x, t):
        c = self.field(x, t)
        stored = self.pace(t) * np.sin(self._sum(x))
        return stored + 0.5 * self.dim * (c - 1) - self.density(x, t) + c**2
