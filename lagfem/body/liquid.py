"""The density of a liquid, which is a body with a pressure and a tension on its front.

A stiff pressure prescribes J wherever it acts, and J has more coefficients than the map that makes
it. So at all points of the usual rule it would lock the cells, and wrinkle the front. It acts at
as few as will do, and the density is the polynomial of one degree less that fits them.
"""

from functools import cached_property

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.body.body import gain_table
from lagfem.body.density import PopulationDensity, nodal_at
from lagfem.fem.layout import Layout, Rule
from lagfem.fem.reference import least_squares, quadrature


def pressure_degree(layout: Layout) -> int:
    """Return the degree of the rule at whose points the pressure of a liquid acts.

    It gives each cell its exact volume, or the tension would shrink the front for nothing.
    """
    of_the_volume = layout.body_dim * layout.degree - layout.dim
    return max(2 * layout.degree - 2, of_the_volume)


def pressure_rule(layout: Layout) -> Rule:
    """Return that rule."""
    return quadrature(layout.dim, pressure_degree(layout))


class LiquidDensity(PopulationDensity):
    """In each cell, the polynomial through the densities that the pressure sees."""

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        return np.maximum((self.nodal[cells] * self.layout.basis.values(points)).sum(axis=1), 0)

    def at(self, points: Floats) -> Floats:
        return np.maximum(nodal_at(self, points), 0)

    @cached_property
    def nodal(self) -> Floats:
        return self._with_the_masses(self.pressed)

    @cached_property
    def pressed(self) -> Floats:
        """The polynomials before they are given the exact masses, which a stiff pressure feels."""
        layout = self.layout
        points, weights = pressure_rule(layout)
        fit = least_squares(gain_table(layout, points), weights)
        return super().at(points) @ (gain_table(layout, layout.basis.nodes) @ fit).T

    def errors(self) -> Floats:
        return self._jumps_of(self.nodal)
