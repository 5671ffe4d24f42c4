"""Solving for the gain θ cell by cell, so that Newton's method sees only the nodes."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.fem.assembly import Residual
from lagfem.fem.cell_matrix import CellMatrix
from lagfem.terms.material import Material

# A stiff pressure makes Newton's method creep down from above, by one part in m at a time.
_MOST_ITERATIONS = 200
_LONGEST_UPDATE = 0.25
_CONVERGED = 1e-8


def solved_gain(s: Material, form: Residual, guess: Floats, *, is_linear: bool) -> Floats:
    """Return θ for the map and the fields that `s` has. It is NaN if the step is too long."""
    gain = guess.copy()
    cells = np.arange(len(gain), dtype=np.int32)
    for _ in range(_MOST_ITERATIONS):
        s.set(gain=gain)
        residuals, matrices = form.inner_system(cells)
        update = (_inverse(matrices) @ residuals[:, :, None])[:, :, 0]
        if is_linear:
            return gain - update
        lengths = np.abs(update).max(axis=1, keepdims=True)
        gain[cells] -= update * (_LONGEST_UPDATE / np.maximum(lengths, _LONGEST_UPDATE))
        cells = cells[lengths[:, 0] > _CONVERGED]
        if not len(cells):
            return gain
    return gain * np.nan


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
