"""Which linear solver suits a system."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lagfem.schemes.equations import Equations

type Solver = dict[str, Any]
"""The PETSc options that make one."""

# By dimension, the unknowns up to which a factorisation is always cheapest, and beyond which it
# takes so much memory that it is only the last resort.
_ALWAYS_DIRECT = {1: np.inf, 2: 1_200, 3: 600}
_NEVER_DIRECT = {1: np.inf, 2: 400_000, 3: 40_000}
# Up to so many unknowns, PETSc's own factors make up for their cost by their quicker solves.
_OWN_LU = {1: np.inf, 2: 30_000, 3: 2_500}
# That also takes a matrix with no more than so many entries.
_OWN_LU_ENTRIES = 400_000
# The stiffness at which CG and a reused factorisation cost the same, for 10,000 unknowns.
_BREAK_EVEN = 150.0
# The same if a factorisation may serve for many steps.
_BREAK_EVEN_IF_KEPT = 25.0
# By whether the matrix is symmetric. Not "pbjacobi", which keeps the first matrix's blocks.
_ITERATIVE = {
    True: {"ksp_type": "cg", "pc_type": "jacobi"},
    False: {"ksp_type": "bcgs", "pc_type": "jacobi"},
}
# A product with a kernel is dear, so such a solver only serves to precondition. Flexible GMRES
# would measure the plain residual, in which light nodes do not count.
_NESTED = {"ksp_type": "gmres", "pc_type": "ksp", "ksp_ksp_rtol": 1e-3, "ksp_ksp_max_it": 200}
# On a held mesh, multigrid is cheaper than a factorisation from so many unknowns on.
_MULTIGRID_FROM = {1: np.inf, 2: 25_000, 3: 5_000}
# On a moving mesh, that takes so many times more.
_IF_MOVING = 4
# A step needs only two digits, for which one sweep on each level is cheapest.
_MULTIGRID = {"ksp_type": "gmres", "pc_type": "gamg", "mg_levels_ksp_max_it": 1}
# The diagonal of a held mesh's matrix dominates, so its sweeps need no estimate of the spectrum.
_DAMPED_JACOBI = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_richardson_scale": 0.75}
# With several groups of columns, each gets one cycle in turn.
_SPLIT = {"ksp_type": "gmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
_EACH_COLUMN = {"ksp_type": "preonly", "pc_type": "gamg"}
# From so many unknowns on, a fourth-order system is solved by its blocks.
_BLOCKS_FROM = {1: np.inf, 2: 200_000, 3: 10_000}
_FOURTH_ORDER = {
    "ksp_type": "gmres",
    "pc_type": "python",
    "pc_python_type": "lagfem.solvers.fourth_order.FourthOrderPreconditioner",
}


class Choice:
    """Chooses by the size of a system and by how stiff its step is."""

    def __init__(self, system: Equations) -> None:
        self._layout = system.layout
        self._width = system.matrix.width
        self._entries = system.matrix.blocks.size
        self._symmetric = system.structure.symmetric
        self._is_local = system.structure.local
        self._splits = system.structure.splits
        self._is_moving = system.structure.moves_the_mesh
        self._has_dear_jacobian = system.structure.has_dear_jacobian
        self._is_fourth_order = system.structure.is_fourth_order
        self._needs_pivoting = system.structure.needs_pivoting
        self._unknowns = self._layout.index_map.size_global * self._width

    def best(self, stiffness: float) -> Solver:
        """Return the solver for a matrix whose diagonal is `stiffness` times its mass term's."""
        dim = self._layout.dim
        unknowns = self._unknowns
        if self._needs_pivoting:
            return self.factorisation()
        if self._is_fourth_order:
            return _FOURTH_ORDER if unknowns >= _BLOCKS_FROM[dim] else self.factorisation()
        is_reused = self._is_moving or self._has_dear_jacobian
        is_large = self._splits and unknowns >= _MULTIGRID_FROM[dim] * _IF_MOVING**is_reused
        if is_large:
            return self._multigrid() if stiffness > _BREAK_EVEN else self._iterative(False)
        if self._symmetric and unknowns >= _NEVER_DIRECT[dim]:
            is_stiff = _BREAK_EVEN < stiffness < np.inf
            return _MULTIGRID | {"ksp_type": "cg"} if is_stiff else _ITERATIVE[True]
        is_small = unknowns <= _ALWAYS_DIRECT[dim] * self._layout.degree
        if self._has_dear_jacobian and unknowns <= _OWN_LU[dim]:
            is_small |= stiffness > _BREAK_EVEN_IF_KEPT
        # The iterations of CG grow like the root of the stiffness.
        is_stiff = stiffness > _BREAK_EVEN * (unknowns / 10_000) ** (dim - 1.5)
        return self.factorisation() if is_small or is_stiff else self._iterative(self._symmetric)

    def give_up_multigrid(self) -> None:
        """Never choose it again, because it has failed."""
        self._splits = ()
        self._is_fourth_order = False

    def factorisation(self) -> Solver:
        """Return the best direct solver."""
        # Rows in a density's tail are tiny, but no less regular for it.
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
        layout = self._layout
        is_reused = self._has_dear_jacobian and layout.comm.size == 1
        is_reused &= layout.dim == 1 or self._entries <= _OWN_LU_ENTRIES
        most_for_own = _OWN_LU[layout.dim] if is_reused else 2 * _ALWAYS_DIRECT[layout.dim]
        if self._needs_pivoting or self._unknowns > most_for_own:
            if PETSc.Sys.hasExternalPackage("mumps"):
                kind = "cholesky" if self._symmetric else "lu"
                return options | {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
            if PETSc.Sys.hasExternalPackage("superlu_dist"):
                return options | {"pc_factor_mat_solver_type": "superlu_dist"}
        if layout.comm.size == 1:
            return options | {"pc_factor_mat_solver_type": "petsc"}
        # A parallel factorisation of a small matrix spends its time on messages.
        return {
            "ksp_type": "preonly",
            "pc_type": "redundant",
            "redundant_pc_factor_zeropivot": 1e-300,
        }

    def _iterative(self, is_symmetric: bool) -> Solver:
        if self._is_local:
            return _ITERATIVE[is_symmetric]
        return _NESTED | {f"ksp_{name}": value for name, value in _ITERATIVE[is_symmetric].items()}

    def _multigrid(self) -> Solver:
        if len(self._splits) == 1:
            return _MULTIGRID if self._is_moving else _MULTIGRID | _DAMPED_JACOBI
        solver: Solver = _SPLIT | {"pc_fieldsplit_block_size": self._width}
        for i, columns in enumerate(self._splits):
            solver[f"pc_fieldsplit_{i}_fields"] = ",".join(map(str, columns))
            solver |= {f"fieldsplit_{i}_{name}": value for name, value in _EACH_COLUMN.items()}
        return solver
