"""A preconditioner for the Cahn–Hilliard equation, whose cost grows like the mesh.

Scaled so that its two stiffness blocks are alike, the Jacobian is [[M, K₁], [−K₂, M]]. With
K₁ + K₂ added to its last block, that factors into M + K₂ and M + K₁, which multigrid inverts. With
a convex well the eigenvalues then lie between ½ and 1, whatever the mesh and the step (Axelsson,
Boyanova, Kronbichler, Neytcheva and Wu).
"""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc


class FourthOrderPreconditioner:
    """The context of a Python `PC`, for unknowns that alternate between ρ and μ."""

    def __init__(self) -> None:
        self._owned: list[Any] = []

    def setUp(self, pc: Any) -> None:
        self.destroy(pc)
        matrix = pc.getOperators()[1]
        first, end = matrix.getOwnershipRange()
        halves = [
            PETSc.IS().createStride((end - first) // 2, first + each, 2, matrix.comm)
            for each in (0, 1)
        ]
        storage, mobility, tension, mass = (
            matrix.createSubMatrix(rows, columns) for rows in halves for columns in halves
        )
        of_mobility, of_tension = (
            each.norm(PETSc.NormType.INFINITY) for each in (mobility, tension)
        )
        # The idle nodes of periodic sides have a 1 on the diagonal of both, and must not count.
        of_storage, of_mass = (_off_diagonal(each) for each in (storage, mass))
        self._rate = of_storage / of_mass
        self._scale = np.sqrt(self._rate * of_tension / of_mobility) if of_mobility else 1.0
        mobility.scale(self._scale / self._rate)
        tension.scale(-1 / self._scale)
        for stiffness in (mobility, tension):
            stiffness.axpy(1.0, mass)
        self._mass = mass
        self._of_mobility, self._of_tension = _multigrid(mobility), _multigrid(tension)
        self._vectors = [mass.createVecRight() for _ in range(3)]
        solvers = [self._of_mobility, self._of_tension]
        self._owned = [*solvers, *self._vectors, storage, mobility, tension, mass, *halves]

    def apply(self, _: Any, residual: Any, update: Any) -> None:
        right, difference, potential = self._vectors
        of_rho = residual.array_r[0::2] / self._rate
        right.array[:] = of_rho - residual.array_r[1::2] / self._scale
        self._of_tension.apply(right, difference)
        self._mass.mult(difference, right)
        right.array[:] = of_rho - right.array
        self._of_mobility.apply(right, potential)
        update.array[0::2] = difference.array_r + potential.array_r
        update.array[1::2] = self._scale * potential.array_r

    def destroy(self, _: Any) -> None:
        for each in self._owned:
            each.destroy()
        self._owned = []


def _off_diagonal(matrix: Any) -> float:
    """Return the sum of a matrix's entries beside the diagonal. Collective."""
    sums, diagonal = matrix.getRowSum(), matrix.getDiagonal()
    sums.axpy(-1.0, diagonal)
    found = sums.sum()
    for each in (sums, diagonal):
        each.destroy()
    return float(found)


def _multigrid(matrix: Any) -> Any:
    """Return one cycle of algebraic multigrid, with one symmetric sweep before and after."""
    cycle = PETSc.PC().create(matrix.comm)
    cycle.setType("gamg")
    cycle.setOperators(matrix)
    cycle.setUp()
    for level in range(1, cycle.getMGLevels()):
        smoother = cycle.getMGSmoother(level)
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1)
        smoother.getPC().setType("sor")
    return cycle
