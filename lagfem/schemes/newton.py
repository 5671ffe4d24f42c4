"""Newton's method through SNES, kept where J > 0 and on the walls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lagfem.arrays import Floats
from lagfem.constraints import Constraints
from lagfem.errors import StepFailure
from lagfem.parallel import largest, min_of, sum_of, total
from lagfem.schemes.equations import Equations
from lagfem.schemes.petsc_system import PetscSystem
from lagfem.state import Linearisation, Step

_Reason = PETSc.SNES.ConvergedReason
# One iteration may shrink a cell to this share of its volume, and no further.
_LEAST_SHRINK = 0.1


@dataclass(frozen=True)
class Candidate:
    """The result of a step, not yet accepted."""

    x: Floats
    iterations: int
    linearisation: Linearisation | None


class Newton:
    """Solves the equations of one step after another on one mesh."""

    def __init__(self, equations: Equations, petsc_options: Mapping[str, Any]) -> None:
        self._equations, model = equations, equations.model
        self._layout, self._assembler = model.layout, model.assembler
        self._constraints = Constraints(model.material, model.assembler)
        self._system = system = PetscSystem(
            model.assembler,
            petsc_options,
            suits_cg=equations.symmetric and not equations.linear and not model.is_stiffly_graded,
            far_product=self._far_product if equations.far_product else None,
        )
        self.snes = snes = system.snes
        snes.setFunction(self._residual, system.residual)
        snes.setJacobian(self._jacobian, system.operator, system.matrix)
        try:
            system.configure()
        except Exception:
            system.destroy()
            raise
        snes.setLineSearchPreCheck(self._safeguard)
        self._own_test = not system.user_set & {"snes_rtol", "snes_atol", "snes_stol"}
        if self._own_test:
            snes.setConvergenceTest(self._converged)
        self._in_matrix: Linearisation | None = None

    def solve(
        self, step: Step, predictor: Floats, tolerance: float, reusable: Linearisation | None
    ) -> Candidate:
        """Solve until the error is below `tolerance` times the distance from the predictor.

        Raises:
            StepFailure: If that fails.
        """
        system = self._system
        self._tolerance = tolerance
        self._reuse = reusable is not None and self._is_close(reusable.step, step)
        if reusable is not None and self._reuse and reusable is not self._in_matrix:
            self._restore(reusable)
        self._equations.begin(step)
        self._x = self._start = self._admissible_start(step, predictor)
        self._failure: str | None = None
        self._norms: list[tuple[float, float]] = []
        self._damped = self._slow = self._fresh = False
        self._first_contraction = 0.0

        system.unknown.array[:] = self._x[: self._layout.owned].ravel()
        if "ksp_rtol" not in system.user_set:
            self.snes.getKSP().setTolerances(
                rtol=1e-12 if self._equations.linear else tolerance / 3
            )
        system.solve()
        if self._failure or self.snes.getConvergedReason() <= 0:
            raise StepFailure(self._failure or "Newton's method did not converge")
        iterations = self.snes.getIterationNumber()
        keep = self._first_contraction < (tolerance / 2 if self._jacobian_is_cheap else 0.05)
        return Candidate(self._x, iterations, self._in_matrix if keep else None)

    def close(self) -> None:
        """Release PETSc's objects. Collective."""
        self._system.destroy()

    @property
    def _jacobian_is_cheap(self) -> bool:
        """Whether a new Jacobian costs less than one more iteration."""
        return not self._system.direct or self._equations.far_product is not None

    def _is_close(self, old: Step, new: Step) -> bool:
        if self._equations.linear:
            return abs(new.dt / old.dt - 1) + abs(new.ratio - old.ratio) < 1e-12
        limit = self._tolerance / 2 if self._jacobian_is_cheap else 0.1
        return self._own_test and abs(new.rate / old.rate - 1) < limit

    def _restore(self, linearisation: Linearisation) -> None:
        self._equations.begin(linearisation.step)
        self._constraints.reduce(linearisation.x, self._equations.residual(linearisation.x))
        self._assemble(linearisation)

    def _admissible_start(self, step: Step, predictor: Floats) -> Floats:
        """Return the predictor, drawn back towards the last map if it crushes a cell."""
        for share in (1.0, 0.5, 0.2):
            x = predictor if share == 1 else step.last + share * (predictor - step.last)
            x = self._constraints.retract(x)
            if self._volume_change(step.last, x)[0] > 2 * _LEAST_SHRINK:
                return x
            self._tolerance = min(self._tolerance, 1e-3)
        return step.last

    def _volume_change(self, old: Floats, new: Floats) -> tuple[float, float]:
        """Return the least and the greatest ratio of J. The least is 0 if J is not positive."""
        layout = self._layout
        with np.errstate(invalid="ignore"):
            ratios = layout.det(new) / layout.det(old)
            least, greatest = ratios.min(initial=1), ratios.max(initial=1)
            if not least > 0 or (layout.degree > 1 and not (layout.least_det(new) > 0).all()):
                least, greatest = 0.0, np.inf
        least, greatest = largest(layout.comm, [-least, greatest])
        return -least, greatest

    def _residual(self, _: Any, unknown: Any, result: Any) -> None:
        layout, own = self._layout, unknown.array_r
        if self._system.user_set & {"snes_type", "snes_linesearch_type", "snes_linesearch_damping"}:
            self._follow(own)
        local = self._constraints.reduce(self._x, self._equations.residual(self._x))
        self._own_residual = layout.summed(local, ghosts=False)
        result.array[:] = self._own_residual.ravel()

    def _follow(self, own: Floats) -> None:
        """Take the iterate from SNES, because the user's line search has had the last word."""
        self._x = self._constraints.retract(self._layout.with_ghosts(own))
        valid = min_of(self._layout.comm, self._layout.least_det(self._x)) > 0
        self._failure = None if valid else "a cell inverted"

    def _jacobian(self, snes: Any, _: Any, operator: Any, matrix: Any) -> None:
        first = snes.getIterationNumber() == 0
        self._fresh = not self._reuse if first else self._slow or not self._own_test
        if self._fresh:
            self._assemble(Linearisation(self._equations.step, self._x))
        if operator.handle != matrix.handle:
            operator.assemble()

    def _assemble(self, linearisation: Linearisation) -> None:
        self._assembler.blocks[:] = 0
        self._equations.add_jacobian(linearisation.x)
        self._diagonal = self._constraints.reduce_matrix(linearisation.x)[:, None]
        self._system.load()
        self._in_matrix = linearisation

    def _far_product(self, own: Floats) -> Floats:
        assert self._equations.far_product is not None
        direction = self._constraints.project(self._layout.with_ghosts(own))
        product = self._constraints.project(self._equations.far_product(self._x, direction))
        return self._layout.summed(product, ghosts=False)

    def _safeguard(self, unknown: Any, update: Any) -> bool:
        """Turn the Newton update into one that descends and leaves every cell valid."""
        layout, old = self._layout, self._x
        slope = self._make_descent(update)
        direction = self._constraints.project(layout.with_ghosts(update.array_r))
        self._x = self._search(old, direction, slope) if self._failure is None else old
        move = (old - self._x)[: layout.owned]
        update.array[:] = unknown.array_r - self._x[: layout.owned].ravel()

        with np.errstate(all="ignore"):
            scaled = self._own_residual / self._diagonal
        self._sizes = [np.vdot(scaled, scaled), np.vdot(move, move)]
        return True

    def _make_descent(self, update: Any) -> float:
        """Shift the matrix until the update goes downhill, and return the slope along it."""
        system, ksp = self._system, self.snes.getKSP()
        self._damped, shift = False, 0.0
        while True:
            solved = ksp.getConvergedReason() > 0
            slope = system.residual.dot(update) if solved else np.nan
            if np.isfinite(slope) and (slope >= 0 or not self._equations.symmetric):
                return slope
            if not self._fresh:
                self._fresh = True
                self._assemble(Linearisation(self._equations.step, self._x))
            elif ksp.getConvergedReason() == -3 and system.fall_back_to_factorisation():
                pass
            elif shift < 10:
                increase, self._damped, self._in_matrix = max(9 * shift, 1e-5), True, None
                addend = system.residual.duplicate()
                addend.array[:] = increase * self._diagonal.repeat(self._layout.dim)
                system.matrix.setDiagonal(addend, PETSc.InsertMode.ADD_VALUES)
                addend.destroy()
                shift += increase
            else:
                self._failure = "the linear solver failed"
                return 0.0
            ksp.solve(system.residual, update)

    def _search(self, old: Floats, direction: Floats, slope: float) -> Floats:
        """Backtrack until no cell is crushed and, for a long move, the objective falls."""
        equations, length = self._equations, 1.0
        objective = None
        while length > 1e-4:
            x = self._constraints.retract(old - length * direction)
            least, greatest = self._volume_change(old, x)
            if equations.linear:
                self._failure = None if least > 0 else "a cell inverted"
                return x if least > 0 else old
            if least > _LEAST_SHRINK:
                short = least > 0.8 and greatest < 1.25
                if short or not equations.symmetric:
                    return x
                objective = self._objective(old) if objective is None else objective
                noise = 1e-13 * abs(objective)
                if self._objective(x) <= objective - 1e-4 * length * slope + noise:
                    return x
            length, self._damped = length / 2, True
        self._failure = "a cell inverted" if least <= _LEAST_SHRINK else "the line search failed"
        return old

    def _objective(self, x: Floats) -> float:
        return sum_of(self._layout.comm, self._equations.objective(x) or 0.0)

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when the contraction so far promises that little error is left."""
        if self._failure or not np.isfinite(norms[2]):
            return _Reason.DIVERGED_LINE_SEARCH
        if norms[2] == 0 or (iteration and self._equations.linear):
            return _Reason.CONVERGED_FNORM_ABS
        if not iteration:
            return _Reason.ITERATING
        own, step = self._x[: self._layout.owned], self._equations.step
        gap = own - self._start[: self._layout.owned]
        with np.errstate(all="ignore"):
            scaled = self._own_residual / self._diagonal
        squares = [*self._sizes, np.vdot(scaled, scaled), np.vdot(gap, gap), np.vdot(own, own)]
        before, move, after, gap, size = np.sqrt(total(self._layout.comm, squares))

        contraction = after / before if before > 0 else 0.0
        if iteration > 1 and not self._fresh:
            contraction = max(contraction, move / self._last_move if self._last_move else 0.0)
        elif self._in_matrix is not None:
            # Stiff modes fill the residual, and hide what another step size does to the rest.
            contraction = max(contraction, abs(step.rate / self._in_matrix.step.rate - 1))
        self._last_move = move
        round_off = move <= 1e-14 * size or (
            move <= 1e-10 * size and self._fresh and contraction > 0.5
        )
        if iteration == 1 and not round_off:
            self._first_contraction = contraction
        self._slow = self._damped or contraction > (0.03 if self._jacobian_is_cheap else 0.15)
        left = move * contraction / (1 - contraction) if contraction < 0.9 else 10 * move
        if (round_off and not self._damped) or (left <= self._tolerance * gap and not self._damped):
            return _Reason.CONVERGED_SNORM_RELATIVE
        if iteration >= snes.getTolerances()[3]:
            return _Reason.DIVERGED_MAX_IT
        return _Reason.ITERATING
