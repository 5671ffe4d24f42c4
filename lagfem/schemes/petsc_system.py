"""The PETSc objects of one mesh: SNES, its matrices and its linear solver."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lagfem.arrays import Floats, Ints
from lagfem.errors import InputError
from lagfem.fem.forms import Assembler
from lagfem.parallel import warn

# Up to these numbers of unknowns, by dimension, a reused factorisation beats CG.
_DIRECT_UP_TO = {1: np.inf, 2: 12_000, 3: 3_000}
_PREFIX = "lagfem_"


class PetscSystem:
    """Tuned defaults, which the user's options and PETSc's command line override.

    Attributes:
        direct: Whether the matrix is factorised.
        user_set: The names of the options that the user gave.
    """

    def __init__(
        self,
        assembler: Assembler,
        options: Mapping[str, Any],
        *,
        suits_cg: bool,
        far_product: Callable[[Floats], Floats] | None,
    ) -> None:
        self._assembler, layout = assembler, assembler.layout
        size = (layout.owned * layout.dim, layout.index_map.size_global * layout.dim)
        self.matrix = PETSc.Mat().create(layout.comm)
        self.matrix.setSizes((size, size), layout.dim)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*_coordinates(assembler))
        self.unknown, self.residual = self.matrix.createVecs()
        self.operator = self.matrix
        if far_product is not None:
            shell = _WithFarPart(self.matrix, far_product)
            self.operator = PETSc.Mat().createPython((size, size), shell, layout.comm)
        self.snes = PETSc.SNES().create(layout.comm)

        limit = _DIRECT_UP_TO[layout.dim] * layout.degree**2
        self.direct = far_product is not None or not suits_cg or size[1] <= limit
        given = {name.lstrip("-"): value for name, value in options.items()}
        self._options = _from_command_line() | given
        self.user_set = set(self._options)
        self._solved = False
        self._read: set[str] = set()

    def configure(self) -> None:
        """Apply the options. Call it once the callbacks are set."""
        defaults: dict[str, Any] = {
            "snes_type": "newtonls",
            "snes_linesearch_type": "basic",
            "snes_max_it": 30,
            "snes_max_linear_solve_fail": 1000,
            "ksp_atol": 1e-300,
            "ksp_max_it": 1000,
        }
        if self.operator is not self.matrix:
            defaults |= {"ksp_type": "gmres", "ksp_max_it": 60}
        elif "pc_type" not in self.user_set:
            defaults |= {"ksp_type": "preonly" if self.direct else "cg"}
        if "pc_type" not in self.user_set:
            defaults |= self._factorisation() if self.direct else {"pc_type": "pbjacobi"}
        self._chosen = defaults | self._options
        self.snes.setOptionsPrefix(_PREFIX)
        with self._options_in_force():
            self.snes.setFromOptions()

    def solve(self) -> None:
        """Run SNES on `unknown`."""
        if self._solved:
            self.snes.solve(None, self.unknown)
            return
        # Factorisations and nested preconditioners read their options when first used.
        with self._options_in_force():
            self.snes.solve(None, self.unknown)
        self._solved = self.snes.getIterationNumber() > 0
        if self._solved and (unread := sorted(self.user_set - self._read)):
            warn(self._assembler.layout.comm, f"PETSc's solver did not use the options {unread}.")

    def fall_back_to_factorisation(self) -> bool:
        """Replace the default iterative solver, and tell whether that was possible."""
        if self.direct or self.user_set & {"ksp_type", "pc_type"}:
            return False
        self.direct = True
        self._chosen |= {"ksp_type": "preonly", **self._factorisation()}
        with self._options_in_force():
            self.snes.getKSP().setFromOptions()
        return True

    def load(self) -> None:
        """Copy the assembler's matrix."""
        self.matrix.setValuesCOO(self._assembler.blocks.reshape(-1))

    def destroy(self) -> None:
        """Release the objects, and with them their communicators. Collective."""
        for item in (self.snes, self.operator, self.matrix, self.unknown, self.residual):
            item.destroy()

    def _factorisation(self) -> dict[str, Any]:
        # Rows in a density's tail are tiny, but no less regular for it.
        options = {"pc_type": "lu", "pc_factor_zeropivot": 1e-300}
        layout = self._assembler.layout
        large = layout.dim > 1 and self.matrix.getSize()[0] > 20_000 / layout.dim**2
        if layout.comm.size == 1 and not large:
            return options | {"pc_factor_mat_solver_type": "petsc"}
        for package in ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                return options | {"pc_factor_mat_solver_type": package}
        return {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 1e-300}

    @contextmanager
    def _options_in_force(self) -> Iterator[None]:
        """Put the options into PETSc's database, where no other solver must find them later."""
        database = PETSc.Options(_PREFIX)
        for name, value in self._chosen.items():
            database[name] = value
        try:
            yield
            self._read |= {name for name in self._options if database.used(name)}
        except PETSc.Error as error:
            if not self._options or error.__cause__ is not None:
                raise
            raise InputError(
                f"PETSc cannot work with the options {self._options}: {error}"
            ) from None
        finally:
            for name in self._chosen:
                del database[name]


class _WithFarPart:
    """The assembled matrix plus a part that is only ever applied."""

    def __init__(self, matrix: Any, far_product: Callable[[Floats], Floats]) -> None:
        self._matrix, self._far_product = matrix, far_product

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        self._matrix.mult(vector, product)
        product.array[:] += self._far_product(vector.array_r).ravel()


def _coordinates(assembler: Assembler) -> tuple[Ints, Ints]:
    """Return the row and the column, over all ranks, of each entry of the assembler's blocks."""
    dim = assembler.layout.dim
    first = (assembler.layout.global_nodes * dim).astype(PETSc.IntType)
    within = np.indices((dim, dim), dtype=PETSc.IntType).reshape(2, -1)
    rows, columns = (
        first[assembler.rows, None] + within[0],
        first[assembler.columns, None] + within[1],
    )
    return rows.ravel(), columns.ravel()


def _from_command_line() -> dict[str, Any]:
    """Return the solver options from PETSC_OPTIONS or from `petsc4py.init`."""
    solvers = ("snes_", "ksp_", "pc_", "sub_", "mg_", "mat_mumps_")
    return {n: value for n, value in PETSc.Options().getAll().items() if n.startswith(solvers)}
