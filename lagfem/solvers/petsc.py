"""The PETSc objects of one mesh: SNES, its matrices and its linear solver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.base.parallel import warn
from lagfem.fem.pins import BlockMatrix
from lagfem.schemes.system import System
from lagfem.solvers.options import PREFIX, Options

# By dimension, the unknowns up to which a factorisation is always cheapest, and beyond which it
# takes so much memory that it is only the last resort.
_ALWAYS_DIRECT = {1: np.inf, 2: 1_200, 3: 600}
_NEVER_DIRECT = {1: np.inf, 2: 400_000, 3: 40_000}
# The stiffness at which CG and a reused factorisation cost the same, for 10,000 unknowns.
_BREAK_EVEN = 150.0
# Beyond these counts, a shorter step is cheaper than going on.
_NEWTON_ITERATIONS, _LINEAR_ITERATIONS, _NONLOCAL_ITERATIONS = 30, 2000, 30
# By whether the matrix is symmetric. Not "pbjacobi", which keeps the first matrix's blocks.
_ITERATIVE = {
    True: {"ksp_type": "cg", "pc_type": "jacobi"},
    False: {"ksp_type": "bcgs", "pc_type": "jacobi"},
}
# On a held mesh, multigrid is cheaper than a factorisation from so many unknowns on.
_MULTIGRID_FROM = {1: np.inf, 2: 25_000, 3: 5_000}
_MULTIGRID = {"ksp_type": "bcgs", "pc_type": "gamg"}
# With several columns, each gets one cycle in turn.
_SPLIT = {"ksp_type": "gmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
_EACH_COLUMN = {"ksp_type": "preonly", "pc_type": "gamg"}
# If multigrid or a held mesh's far part needs more iterations than this, it has failed.
_HELD_ITERATIONS = 150


class PetscSolver:
    """Tuned defaults, which the user's options and PETSc's command line override.

    Attributes:
        user_set: The names of the options that the user gave.
    """

    def __init__(self, system: System, far_product: Callable[[Floats], Floats] | None) -> None:
        entries, layout = system.matrix, system.layout
        self._entries, self._symmetric = entries, system.symmetric
        self._suits_multigrid = system.suits_multigrid
        self._unknowns = layout.index_map.size_global * entries.width
        size = (layout.owned * entries.width, self._unknowns)
        self.matrix = PETSc.Mat().create(layout.comm)
        self.matrix.setSizes((size, size), entries.width)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*_coordinates(entries))
        self.unknown, self.residual = self.matrix.createVecs()
        self.operator = self.matrix
        if far_product is not None:
            shell = _WithFarPart(self.matrix, far_product)
            self.operator = PETSc.Mat().createPython((size, size), shell, layout.comm)
        self.snes = PETSc.SNES().create(layout.comm)
        self._solved = False
        self._read: set[str] = set()

    def configure(self, options: Options) -> None:
        """Apply the options. Call it once the callbacks are set."""
        self._options = options
        self.user_set = set(self._options)
        defaults: dict[str, Any] = {
            "snes_type": "newtonls",
            "snes_linesearch_type": "basic",
            "snes_max_it": _NEWTON_ITERATIONS,
            "snes_max_linear_solve_fail": 1000,
            "ksp_atol": 1e-300,
            "ksp_max_it": _LINEAR_ITERATIONS,
        }
        if "pc_type" not in self.user_set:
            defaults |= self._factorisation()
        elif self._options["pc_type"] in ("lu", "cholesky"):
            defaults |= {"ksp_type": "preonly", "pc_factor_zeropivot": 1e-300}
        if self.operator is not self.matrix:
            # A product costs a sum over all pairs, so the best preconditioner is the cheapest.
            defaults |= {"ksp_type": "gmres", "ksp_max_it": _NONLOCAL_ITERATIONS}
        if self._suits_multigrid and "pc_type" not in self.user_set:
            defaults |= {"ksp_max_it": _HELD_ITERATIONS}
        self._chooses = self.operator is self.matrix or self._suits_multigrid
        self._chooses &= not any(name.startswith(("pc_", "ksp_type")) for name in self.user_set)
        self._solver = self._factorisation()
        self._chosen = defaults | self._options
        self.snes.setOptionsPrefix(PREFIX)
        with self._options_in_force():
            self.snes.setFromOptions()

    def load(self, stiffness: float, units: Floats | float) -> None:
        """Copy the system's matrix, and choose how to solve with it.

        Args:
            stiffness: The matrix's diagonal over that of its mass term. The iterations of CG
                grow like its square root.
            units: What multiplies each column of a block.
        """
        layout, blocks = self._entries.layout, self._entries.blocks
        entries = (blocks * units if np.ndim(units) else blocks).reshape(-1)
        if layout.is_periodic:
            entries = np.append(entries, np.ones(len(layout.idle) * self._entries.width))
        self.matrix.setValuesCOO(entries)
        small = self._unknowns <= _ALWAYS_DIRECT[layout.dim] * layout.degree
        break_even = _BREAK_EVEN * (self._unknowns / 10_000) ** (layout.dim - 1.5)
        costly = stiffness > break_even and self._unknowns < _NEVER_DIRECT[layout.dim]
        is_hard = self.operator is not self.matrix or not (self._symmetric or self._suits_multigrid)
        is_large = self._suits_multigrid and self._unknowns >= _MULTIGRID_FROM[layout.dim]
        if is_large and stiffness > _BREAK_EVEN:
            self._switch(self._multigrid())
        elif (
            self._symmetric
            and self._unknowns >= _NEVER_DIRECT[layout.dim]
            and _BREAK_EVEN < stiffness < np.inf
        ):
            self._switch(_MULTIGRID | {"ksp_type": "cg"})
        elif small or costly or (is_hard and not is_large):
            self._switch(self._factorisation())
        else:
            self._switch(_ITERATIVE[self._symmetric])

    def add_to_diagonal(self, entries: Floats) -> None:
        """Shift the matrix."""
        addend = self.residual.duplicate()
        addend.array[:] = entries
        self.matrix.setDiagonal(addend, PETSc.InsertMode.ADD_VALUES)
        addend.destroy()

    def solve(self, linear_tolerance: float) -> None:
        """Run SNES on `unknown`."""
        if "ksp_rtol" not in self.user_set:
            self.snes.getKSP().setTolerances(rtol=linear_tolerance)
        if self._solved:
            self.snes.solve(None, self.unknown)
            return
        # Factorisations and nested preconditioners read their options when first used.
        with self._options_in_force():
            self.snes.solve(None, self.unknown)
        self._solved = self.snes.getIterationNumber() > 0
        if self._solved and (unread := sorted(self.user_set - self._read)):
            warn(self._entries.layout.comm, f"PETSc's solver did not use the options {unread}.")

    def fall_back_to_factorisation(self) -> bool:
        """Replace an iterative solver that has given up, and tell whether that was done."""
        reason = self.snes.getKSP().getConvergedReason()
        is_slow = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return (is_slow or not self._symmetric) and self._switch(self._factorisation())

    def destroy(self) -> None:
        """Release the objects, and with them their communicators. Collective."""
        for item in (self.snes, self.operator, self.matrix, self.unknown, self.residual):
            item.destroy()

    def _switch(self, solver: dict[str, Any]) -> bool:
        if not self._chooses or solver == self._solver:
            return False
        self._solver = solver
        if self.operator is not self.matrix:
            solver = solver | {"ksp_type": "gmres"}
        direct = solver["ksp_type"] == "preonly"
        self._chosen |= solver
        ksp = self.snes.getKSP()
        # Reading all the options again would add the user's monitors twice.
        ksp.setType(solver["ksp_type"])
        ksp.setNormType(PETSc.KSP.NormType.NONE if direct else PETSc.KSP.NormType.PRECONDITIONED)
        with self._options_in_force():
            ksp.getPC().setFromOptions()
            if solver["pc_type"] == "fieldsplit":
                # The solvers of the columns are made, and read their options, only now.
                ksp.setOperators(self.operator, self.matrix)
                ksp.setUp()
        return True

    def _multigrid(self) -> dict[str, Any]:
        if (width := self._entries.width) == 1:
            return _MULTIGRID
        each = {f"fieldsplit_{i}_{k}": v for i in range(width) for k, v in _EACH_COLUMN.items()}
        return _SPLIT | {"pc_fieldsplit_block_size": width} | each

    def _factorisation(self) -> dict[str, Any]:
        # Rows in a density's tail are tiny, but no less regular for it.
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
        layout = self._entries.layout
        if self._unknowns > 2 * _ALWAYS_DIRECT[layout.dim]:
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

    @contextmanager
    def _options_in_force(self) -> Iterator[None]:
        """Put the options into PETSc's database, where no other solver must find them later."""
        database = PETSc.Options()
        earlier = database.getAll()
        for name, value in self._chosen.items():
            database[PREFIX + name] = value
        try:
            yield
            self._read |= {name for name in self._options if database.used(PREFIX + name)}
        except PETSc.Error as error:
            if not self._options or error.__cause__ is not None:
                raise
            error.__traceback__ = None  # Its cycle would keep the mesh's communicators alive.
            raise InputError(
                f"PETSc cannot work with the options {self._options}: {error}"
            ) from None
        finally:
            for name in (PREFIX + name for name in self._chosen):
                if name in earlier:
                    database[name] = earlier[name] or None
                else:
                    del database[name]


class _WithFarPart:
    """The assembled matrix plus a part that is only ever applied."""

    def __init__(self, matrix: Any, far_product: Callable[[Floats], Floats]) -> None:
        self._matrix, self._far_product = matrix, far_product

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        self._matrix.mult(vector, product)
        product.array[:] += self._far_product(vector.array_r).ravel()


def _coordinates(entries: BlockMatrix) -> tuple[Ints, Ints]:
    """Return the row and the column, over all ranks, of each entry of the blocks."""
    width = entries.width
    first = (entries.layout.global_nodes * width).astype(PETSc.IntType)
    within = np.indices((width, width), dtype=PETSc.IntType).reshape(2, -1)
    rows, columns = (
        first[entries.rows, None] + within[0],
        first[entries.columns, None] + within[1],
    )
    if not entries.layout.is_periodic:
        return rows.ravel(), columns.ravel()
    # The equations of nodes that only repeat others are those of the identity.
    idle = (entries.layout.idle[:, None] * width + np.arange(width)).astype(PETSc.IntType)
    return np.append(rows, idle), np.append(columns, idle)
