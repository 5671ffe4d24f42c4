"""Newton's method through SNES, with Jacobians reused while they serve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import min_of, total
from lagfem.body.constraints import Constraints
from lagfem.schemes.system import Equations
from lagfem.solvers.line_search import LineSearch
from lagfem.solvers.petsc_system import PetscSystem
from lagfem.time.state import Linearisation, Step

_Reason = PETSc.SNES.ConvergedReason
# A Jacobian serves the next step too while an iteration shrinks the error this much.
_GOOD_CONTRACTION = 0.04


@dataclass(frozen=True)
class Candidate:
    """The result of a step, not yet accepted."""

    x: Floats
    iterations: int
    linearisation: Linearisation | None


@dataclass
class _Progress:
    """How one solve stands.

    Attributes:
        x: The iterate. SNES holds a copy without ghosts.
        start: The first iterate.
        tolerance: The error that may be left, as a share of the distance from `start`.
        stale: Whether the next iteration needs a new Jacobian.
        fresh: Whether the Jacobian belongs to this iterate.
        damped: Whether the last update was shortened or shifted.
        reusable: Whether the Jacobian may serve the next step.
        squares: This rank's share of the squared scaled residual before the last update, and
            of the squared update.
        move: The norm of the update before that.
        failure: Why it has failed. An exception must not pass through SNES.
    """

    x: Floats
    start: Floats
    tolerance: float
    stale: bool
    fresh: bool = False
    damped: bool = False
    reusable: bool = True
    squares: tuple[float, float] = (0.0, 0.0)
    move: float = 0.0
    failure: str | None = None


class Newton:
    """Solves the equations of one step after another on one mesh."""

    def __init__(self, equations: Equations, petsc_options: Mapping[str, Any]) -> None:
        self._equations, model = equations, equations.model
        self._layout, self._assembler = model.layout, model.assembler
        self._constraints = Constraints(model.body, model.assembler)
        self._line_search = LineSearch(equations, self._constraints)
        far_product = self._far_product if equations.far_product else None
        self._system = system = PetscSystem(model.assembler, equations.symmetric, far_product)
        self.snes = snes = system.snes
        snes.setFunction(self._residual, system.residual)
        snes.setJacobian(self._jacobian, system.operator, system.matrix)
        try:
            system.configure(petsc_options)
        except Exception:
            system.destroy()
            raise
        snes.setLineSearchPreCheck(self._safeguard)
        searches = {"snes_type", "snes_linesearch_type", "snes_linesearch_damping"}
        self._own_search = not system.user_set & searches
        self._own_test = not system.user_set & {"snes_rtol", "snes_atol", "snes_stol", *searches}
        if self._own_test:
            snes.setConvergenceTest(self._converged)
        self._in_matrix: Linearisation | None = None
        self._diagonal: Floats

    def solve(
        self, step: Step, predictor: Floats, tolerance: float, reusable: Linearisation | None
    ) -> Candidate:
        """Solve until the error is below `tolerance` times the distance from the predictor.

        Raises:
            StepFailure: If that fails.
        """
        system, equations = self._system, self._equations
        if reusable is not None and not self._serves(reusable.step, step):
            reusable = None
        if reusable is not None and reusable is not self._in_matrix:
            equations.begin(reusable.step)
            self._constraints.reduce(reusable.x, equations.residual(reusable.x))
            self._assemble(reusable)
        equations.begin(step)
        start, drawn_back = self._line_search.start(step.last, predictor)
        tolerance = min(tolerance, 1e-3) if drawn_back else tolerance
        self._now = now = _Progress(start, start, tolerance, stale=reusable is None)

        system.unknown.array[:] = start[: self._layout.owned].ravel()
        system.solve(1e-12 if equations.linear else tolerance / 4 if self._own_test else 1e-5)
        if not self._own_search:
            self._follow(system.unknown)
        if now.failure or self.snes.getConvergedReason() <= 0:
            raise StepFailure(now.failure or "Newton's method did not converge")
        if now.x is start and min_of(self._layout.comm, self._layout.least_det(start)) <= 0:
            raise StepFailure("a cell inverted")
        linearisation = self._in_matrix if now.reusable else None
        return Candidate(now.x, self.snes.getIterationNumber(), linearisation)

    def close(self) -> None:
        """Release PETSc's objects. Collective."""
        self._system.destroy()

    def _serves(self, old: Step, new: Step) -> bool:
        if self._equations.linear:
            return abs(new.dt / old.dt - 1) + abs(new.ratio - old.ratio) < 1e-12
        alike = abs(new.rate / old.rate - 1) < _GOOD_CONTRACTION
        return alike and self._own_test and self._equations.constant_friction

    def _residual(self, _: Any, unknown: Any, result: Any) -> None:
        if not self._own_search:
            self._follow(unknown)
        local = self._constraints.reduce(self._now.x, self._equations.residual(self._now.x))
        self._own_residual = self._layout.summed(local, ghosts=False)
        result.array[:] = self._own_residual.ravel()

    def _follow(self, unknown: Any) -> None:
        """Take the iterate from SNES, because the user's line search has had the last word."""
        layout = self._layout
        self._now.x = self._constraints.retract(layout.with_ghosts(unknown.array_r))
        if not min_of(layout.comm, layout.least_det(self._now.x)) > 0:
            self._now.failure = "a cell inverted"

    def _jacobian(self, _snes: Any, _unknown: Any, operator: Any, matrix: Any) -> None:
        now = self._now
        now.fresh = now.stale or not self._own_test
        if now.fresh:
            self._assemble(Linearisation(self._equations.step, now.x))
        if operator.handle != matrix.handle:
            operator.assemble()

    def _assemble(self, linearisation: Linearisation) -> None:
        self._assembler.blocks[:] = 0
        self._equations.add_jacobian(linearisation.x)
        diagonal = self._constraints.reduce_matrix(linearisation.x)[:, None]
        self._diagonal = np.maximum(diagonal, np.finfo(float).tiny)
        self._system.load(self._equations.stiffness(float(diagonal.sum())))
        self._in_matrix = linearisation

    def _far_product(self, own: Floats) -> Floats:
        assert self._equations.far_product is not None
        direction = self._constraints.project(self._layout.with_ghosts(own))
        product = self._constraints.project(self._equations.far_product(self._now.x, direction))
        return self._layout.summed(product, ghosts=False)

    def _safeguard(self, unknown: Any, update: Any) -> bool:
        """Turn the Newton update into one that descends and leaves every cell valid."""
        layout, now, old = self._layout, self._now, self._now.x
        try:
            slope, shifted = self._make_descent(update)
            direction = self._constraints.project(layout.with_ghosts(update.array_r))
            now.x, shortened = self._line_search.search(old, direction, slope)
            now.damped = shifted or shortened
        except StepFailure as failure:
            now.failure = str(failure)
        move = unknown.array_r - now.x[: layout.owned].ravel()
        update.array[:] = move
        now.squares = (self._scaled_square(), float(move @ move))
        return True

    def _make_descent(self, update: Any) -> tuple[float, bool]:
        """Shift the matrix until the update goes downhill. Return the slope, and if it was."""
        system, ksp, now, shift = self._system, self.snes.getKSP(), self._now, 0.0
        while True:
            slope = system.residual.dot(update) if ksp.getConvergedReason() > 0 else np.nan
            if np.isfinite(slope) and (slope >= 0 or not self._equations.symmetric):
                return slope, shift > 0
            if not now.fresh:
                now.fresh = True
                self._assemble(Linearisation(self._equations.step, now.x))
            elif system.fall_back_to_factorisation():
                now.reusable = False
            elif shift < 1e3 and (np.isfinite(slope) or self._equations.far_product is None):
                increase = max(9 * shift, 1e-5)
                system.add_to_diagonal(increase * self._diagonal.repeat(self._layout.dim))
                shift, self._in_matrix = shift + increase, None
            else:
                raise StepFailure("the linear solver failed")
            ksp.solve(system.residual, update)

    def _scaled_square(self) -> float:
        """Return the residual's square as a displacement, so that light nodes count too."""
        with np.errstate(over="ignore"):
            scaled = self._own_residual / self._diagonal
            return float(np.vdot(scaled, scaled))

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when the contraction so far promises that little error is left."""
        now = self._now
        if now.failure or not np.isfinite(norms[2]):
            return _Reason.DIVERGED_LINE_SEARCH
        if norms[2] == 0 or (iteration and self._equations.linear):
            return _Reason.CONVERGED_FNORM_ABS
        if not iteration:
            return _Reason.ITERATING
        own = now.x[: self._layout.owned]
        gap = own - now.start[: self._layout.owned]
        squares = np.array(
            [*now.squares, self._scaled_square(), np.vdot(gap, gap), np.vdot(own, own)]
        )
        before, move, after, distance, size = np.sqrt(total(self._layout.comm, squares)).tolist()

        contraction = after / before if before > 0 else 0.0
        if now.move and not now.fresh:
            contraction = max(contraction, move / now.move)
        if self._in_matrix is not None:
            # Stiff modes fill the residual, and hide what another step size does to the rest.
            mismatch = self._equations.step.rate / self._in_matrix.step.rate - 1
            contraction = max(contraction, abs(mismatch))
        stagnant = now.fresh and contraction > 0.5 and move <= 1e-10 * size
        if not now.damped and (stagnant or move <= 1e-14 * size):
            return _Reason.CONVERGED_SNORM_RELATIVE

        now.move, now.stale = move, now.damped or contraction > 0.15
        if iteration == 1:
            now.reusable &= contraction < _GOOD_CONTRACTION
        left = move * contraction / (1 - contraction) if contraction < 0.9 else 10 * move
        if not now.damped and left <= now.tolerance * distance:
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.ITERATING if iteration < snes.getTolerances()[3] else _Reason.DIVERGED_MAX_IT
