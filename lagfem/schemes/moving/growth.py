"""Solving for the gain θ cell by cell, so that Newton's method sees only the nodes."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import sum_of
from lagfem.body.body import gain_table
from lagfem.fem.assembly import Residual
from lagfem.fem.cell_matrix import CellMatrix
from lagfem.fem.layout import Layout
from lagfem.flows.densities import DensityEquation
from lagfem.terms.material import Material
from lagfem.time.state import AMOUNTS, ENTERED, GAIN, State, Unknowns
from lagfem.time.step import Step

# A stiff pressure makes Newton's method creep down from above, by one part in m at a time.
_MOST_ITERATIONS = 200
_LONGEST_UPDATE = 0.25
_CONVERGED = 1e-8


class Gain:
    """The unknown within the cells by which a density grows. Methods are collective.

    Attributes:
        name: Its name among a state's unknowns.
    """

    name = GAIN

    def __init__(self, s: Material, equation: DensityEquation) -> None:
        self._s = s
        growth = equation.rho.transport.growth
        self._feels_density = growth is not None and "rho" in growth.needs

    def first(self) -> Floats:
        """Return it for a mesh that has just been made."""
        return np.zeros(self._s.data.array(self._s.inner).shape)

    def target(self, step: Step) -> Floats:
        """Return its û, given a step of it alone."""
        return step.target

    def solved(self, form: Residual, last: Floats, swelling: Floats) -> Floats:
        """Return it for the nodes' unknowns that are placed, at which the cells have so swollen."""
        # A stiff pressure keeps the density as it was, and any other g hardly cares.
        guess = last + np.log(swelling)[:, None] if self._feels_density else last
        sizes = np.ones((len(last), 1))
        return solved_in_cells(self._s, form, guess, sizes, is_linear=not self._feels_density)

    def entered(self, state: State, step: Step, found: Unknowns) -> Floats:
        """Return the mass that has come by each way, after the step to the unknowns placed."""
        body, layout = self._s.body, self._s.layout
        new, old = (growth_factors(layout, each, layout.points) for each in (found, state.now))
        gained = layout.cell_means(body.weight * (new - old)) * layout.volumes
        return state.now[ENTERED] + [sum_of(layout.comm, gained), 0, 0]


def growth_factors(layout: Layout, unknowns: Unknowns, points: Floats) -> Floats:
    """Return e^θ at reference points. At degree 1, where it is constant, it has one column."""
    table = gain_table(layout, points[: 1 if layout.degree == 1 else None])
    if AMOUNTS in unknowns:
        return unknowns[AMOUNTS].sum(axis=2) @ table.T
    with np.errstate(over="ignore"):
        return np.exp(unknowns[GAIN] @ table.T)


def solved_in_cells(
    s: Material, form: Residual, guess: Floats, sizes: Floats, *, is_linear: bool
) -> Floats:
    """Return the root for the map and the fields that `s` has. It is NaN if the step is too long.

    Updates are measured against each cell's size.
    """
    inner = guess.reshape(s.data.array(s.inner).shape).copy()
    cells = np.arange(len(inner), dtype=np.int32)
    for _ in range(_MOST_ITERATIONS):
        s.set(inner=inner)
        residuals, matrices = form.inner_system(cells)
        update = (_inverse(matrices) @ residuals[:, :, None])[:, :, 0]
        if is_linear:
            return (inner - update).reshape(guess.shape)
        lengths = np.abs(update).max(axis=1, keepdims=True) / sizes[cells]
        inner[cells] -= update * (_LONGEST_UPDATE / np.maximum(lengths, _LONGEST_UPDATE))
        cells = cells[lengths[:, 0] > _CONVERGED]
        if not len(cells):
            return inner.reshape(guess.shape)
    return guess * np.nan


def eliminate_gain(form: Residual, matrix: CellMatrix) -> None:
    """Add to the Jacobian what comes of θ's response to the unknowns at the nodes.

    How that response changes a sum over pairs is left out, since each product would need a second
    such sum. Newton's method then converges only linearly, to the same root.
    """
    if couplings := form.couplings():
        by_gain, of_gain = couplings
        _, matrices = form.inner_system(np.arange(len(by_gain), dtype=np.int32))
        matrix.subtract_products(by_gain, _inverse(matrices) @ of_gain)


def _inverse(matrices: Floats) -> Floats:
    """Invert each matrix. One whose determinant is not positive gives NaN."""
    if matrices.shape[1] == 1:
        return 1 / np.where(matrices > 0, matrices, np.nan)
    with np.errstate(invalid="ignore"):
        is_regular = (np.linalg.slogdet(matrices).sign > 0)[:, None, None]
    inverses = np.linalg.inv(np.where(is_regular, matrices, np.eye(matrices.shape[1])))
    return np.where(is_regular, inverses, np.nan)
