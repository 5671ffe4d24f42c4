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
from lagfem.schemes.equations import Equations
from lagfem.solvers.choice import Choice
from lagfem.solvers.options import PREFIX, Options

# Beyond these counts, a shorter step is cheaper than going on.
_NEWTON_ITERATIONS = 30
_LINEAR_ITERATIONS = 2000
_NONLOCAL_ITERATIONS = 30
# If a system that suits multigrid needs more iterations than this, it has failed.
_MULTIGRID_ITERATIONS = 150
# New coarse levels cost about so many iterations, so the old ones stay while a solve takes fewer.
_COARSE_LEVELS_COST = {"gamg": 8, "python": 16}
_MULTIGRIDS = ("gamg", "fieldsplit", "python")
_FACTORISATIONS = ("lu", "cholesky")
_PRECONDITIONER_FAILED = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
_EXHAUSTED = (PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT, _PRECONDITIONER_FAILED)


class PetscSolver:
    """Tuned defaults, which the user's options and PETSc's command line override.

    Attributes:
        user_set: The names of the options that the user gave.
    """

    def __init__(self, system: Equations, far_product: Callable[[Floats], Floats] | None) -> None:
        entries, layout = system.matrix, system.layout
        self._entries = entries
        self._symmetric = system.structure.symmetric
        self._suits_multigrid = bool(system.structure.splits) or system.structure.is_fourth_order
        self._choice = Choice(system)
        self._is_linear = system.structure.linear
        unknowns = layout.index_map.size_global * entries.width
        size = (layout.owned * entries.width, unknowns)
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
        self._solved = self._has_old_levels = False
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
        }
        if "pc_type" not in self.user_set:
            defaults |= self._choice.factorisation()
        elif self._options["pc_type"] in _FACTORISATIONS:
            defaults |= {"ksp_type": "preonly", "pc_factor_zeropivot": 1e-300}
        if self.operator is not self.matrix:
            # A product costs a sum over all pairs, so the best preconditioner is the cheapest.
            defaults["ksp_type"] = "gmres"
        self._chooses = not any(name.startswith(("pc_", "ksp_type")) for name in self.user_set)
        self._solver = self._choice.factorisation()
        self._chosen = defaults | self._options
        self.snes.setOptionsPrefix(PREFIX)
        with self._options_in_force():
            self.snes.setFromOptions()
        self._limit_iterations()

    def load(self, stiffness: float, units: Floats | float) -> None:
        """Copy the system's matrix, and choose how to solve with it.

        Args:
            stiffness: The matrix's diagonal over that of its mass term.
            units: What multiplies each column of a block.
        """
        layout, blocks = self._entries.layout, self._entries.blocks
        entries = (blocks * units if np.ndim(units) else blocks).reshape(-1)
        if layout.is_periodic:
            entries = np.append(entries, np.ones(len(layout.idle) * self._entries.width))
        self.matrix.setValuesCOO(entries)
        self._forget_failure()
        is_same = not self._switch(self._choice.best(stiffness))
        cost = _COARSE_LEVELS_COST.get(self._solver["pc_type"], -1)
        self._keep_levels(is_same and self.snes.getKSP().getIterationNumber() <= cost)

    def add_to_diagonal(self, entries: Floats) -> None:
        """Shift the matrix."""
        addend = self.residual.duplicate()
        addend.array[:] = entries
        self.matrix.setDiagonal(addend, PETSc.InsertMode.ADD_VALUES)
        addend.destroy()
        self._forget_failure()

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

    def solve_linear(self, right_side: Floats) -> Floats:
        """Return the solution for a right side, with the present matrix and preconditioner."""
        ksp = self.snes.getKSP()
        self.residual.array[:] = right_side
        if self._solved:
            ksp.solve(self.residual, self.unknown)
        else:
            with self._options_in_force():
                ksp.setOperators(self.operator, self.matrix)
                ksp.solve(self.residual, self.unknown)
        return np.array(self.unknown.array_r)

    def fall_back(self) -> bool:
        """Renew or replace an iterative solver that has given up. Tell whether that was done."""
        if self._has_old_levels:
            self._keep_levels(False)
            return True
        reason = self.snes.getKSP().getConvergedReason()
        # CG also stops at an indefinite matrix, for which a shift is the cure.
        may_shift = self._symmetric and self.operator is self.matrix and reason not in _EXHAUSTED
        if self._solver["pc_type"] in _MULTIGRIDS:
            self._choice.give_up_multigrid()
        return not may_shift and self._switch(self._choice.factorisation())

    def destroy(self) -> None:
        """Release the objects, and with them their communicators. Collective."""
        for item in (self.snes, self.operator, self.matrix, self.unknown, self.residual):
            item.destroy()

    def _forget_failure(self) -> None:
        """PETSc would hold a preconditioner's failure against every later matrix."""
        ksp = self.snes.getKSP()
        if ksp.getConvergedReason() != _PRECONDITIONER_FAILED:
            return
        ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        if ksp.getPC().getType() in _FACTORISATIONS:
            # MUMPS runs out of the room that it set aside for the pivots of its first matrix.
            ksp.getPC().reset()
            ksp.setOperators(self.operator, self.matrix)
            with self._options_in_force():
                ksp.setUp()

    def _keep_levels(self, keeps: bool) -> None:
        ksp = self.snes.getKSP()
        # SNES asks for a new preconditioner after each Jacobian. Only this hook, which older
        # versions of petsc4py lack, comes late enough to overrule it.
        if keeps != self._has_old_levels and hasattr(ksp, "setPreSolve"):
            self._has_old_levels = keeps
            ksp.setPreSolve(lambda ksp, *_: ksp.getPC().setReusePreconditioner(keeps))
            self._limit_iterations()

    def _limit_iterations(self) -> None:
        if "ksp_max_it" in self.user_set:
            return
        if self._has_old_levels:
            limit = 2 * _COARSE_LEVELS_COST[self._solver["pc_type"]]
        elif self._suits_multigrid and self._solver["pc_type"] in _MULTIGRIDS:
            limit = _MULTIGRID_ITERATIONS
        elif self.operator is self.matrix or self._is_linear:
            limit = _LINEAR_ITERATIONS
        else:
            limit = _MULTIGRID_ITERATIONS if self._suits_multigrid else _NONLOCAL_ITERATIONS
        self.snes.getKSP().setTolerances(max_it=limit)

    def _switch(self, solver: dict[str, Any]) -> bool:
        """Change to another linear solver, unless the user has chosen. Tell whether it did."""
        if not self._chooses or solver == self._solver:
            return False
        self._solver = solver
        if self.operator is not self.matrix:
            solver = solver | {"ksp_type": "gmres"}
        self._chosen |= solver | self._options
        ksp = self.snes.getKSP()
        norms = PETSc.KSP.NormType
        ksp.setNormType(norms.NONE if solver["ksp_type"] == "preonly" else norms.PRECONDITIONED)
        if any(name.startswith("ksp_monitor") for name in self.user_set):
            ksp.monitorCancel()  # The options are about to add them again.
        self._keep_levels(False)
        self._forget_failure()
        with self._options_in_force():
            ksp.getPC().setReusePreconditioner(False)
            # Each type reads only its own options, and a direct solver reads hardly any.
            ksp.setFromOptions()
            self._limit_iterations()
            if solver["pc_type"] in _MULTIGRIDS:
                # The solvers within are made, and read their options, only now.
                ksp.setOperators(self.operator, self.matrix)
                ksp.setUp()
        return True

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
        self._matrix = matrix
        self._far_product = far_product

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        self._matrix.mult(vector, product)
        product.array[:] += self._far_product(vector.array_r).ravel()


def _coordinates(entries: BlockMatrix) -> tuple[Ints, Ints]:
    """Return the row and the column, over all ranks, of each entry of the blocks."""
    width = entries.width
    first = (entries.layout.global_nodes * width).astype(PETSc.IntType)
    within = np.indices((width, width), dtype=PETSc.IntType).reshape(2, -1)
    rows = first[entries.rows, None] + within[0]
    columns = first[entries.columns, None] + within[1]
    if not entries.layout.is_periodic:
        return rows.ravel(), columns.ravel()
    # The equations of nodes that only repeat others are those of the identity.
    idle = (entries.layout.idle[:, None] * width + np.arange(width)).astype(PETSc.IntType)
    return np.append(rows, idle), np.append(columns, idle)
