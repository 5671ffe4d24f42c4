"""Terms as a user would write them, each equal to one of the library's."""

import numpy as np
import ufl

from lagfem.fem.forms import Forms
from lagfem.terms.energy import LocalTerm, Term
from lagfem.terms.summand import Integral, Summand


class Spring(LocalTerm):
    """Potential(3x²), written with the step's own mass."""

    def functional(self, s, det):
        return s.mass * 3 * s.x[0] ** 2 * s.dx


class Crowding(LocalTerm):
    """PorousMedium(2), written with data that is not linear in the mass."""

    has_pressure = True

    def functional(self, s, det):
        return s.per_point("square") / det * s.dx

    def material_data(self, layout, q):
        return {"square": q**2}

    def diffusivity(self, density):
        return 2 * density


class Tether(Term):
    """½ ∫ |x − X|² dX, as a UFL form that assembles itself."""

    def on_moving_mesh(self, assembler, body, *, diffusive):
        def write(s):
            move = s.x - s.map("origin")
            return ufl.dot(move, move) / 2 * s.dx

        integral = Integral(Forms(assembler, "tether", write))
        integral.set(origin=body.origin)
        return integral


class Weight(Term):
    """Potential(2x), as a functional that is written with NumPy."""

    def on_moving_mesh(self, assembler, body, *, diffusive):
        return _Weight(assembler.weighted_matrix(body.weight).sum(axis=1))


class _Weight(Summand):
    def __init__(self, masses):
        self._forces = 2 * np.asarray(masses)

    def value(self, x):
        return float(self._forces @ x[:, 0])

    def add_gradient(self, x, vector):
        vector[:, 0] += self._forces
