"""Newton's method through SNES, with Jacobians reused while they serve."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import largest, total
from lagfem.schemes.equations import Equations
from lagfem.solvers import line_search
from lagfem.solvers.options import Options
from lagfem.solvers.petsc import PetscSolver
from lagfem.time.control import SAME_TIME
from lagfem.time.state import Linearisation
from lagfem.time.step import Step

_Reason = PETSc.SNES.ConvergedReason
# A Jacobian serves the next step too while an iteration multiplies the error by less than the
# first of these, and the next iteration while by less than the second.
_GOOD_CONTRACTION = 0.04
_FAIR_CONTRACTION = 0.15
# The same for a Jacobian that costs as much as dozens of iterations.
_GOOD_IF_DEAR = 0.2
_FAIR_IF_DEAR = 0.3
# A Jacobian keeps its units, and so serves until a column has grown or shrunk by this factor.
_LIKE_UNITS = 2.0
# From this contraction on, the geometric series no longer tells what error is left.
_NO_CONTRACTION = 0.9
# A move below this share of the solution is round-off. With an ill-conditioned Jacobian, so is
# one below the second share that fails to halve the residual.
_ROUND_OFF = 1e-14
_AMPLIFIED_ROUND_OFF = 1e-10
# A start that was drawn back is far from the root, so only this share of that may be left.
_TOLERANCE_FROM_AFAR = 1e-3
# The linear solver's tolerances for a linear scheme, and under PETSc's own stopping test.
_EXACT_SOLVE = 1e-12
_ACCURATE_SOLVE = 1e-5
# The diagonal of an indefinite Jacobian is raised tenfold at a time, between these shares.
_LEAST_SHIFT = 1e-5
_GREATEST_SHIFT = 1e3
# The nodes may miss their balance by this share of all that they store and release in a step.
_IMBALANCE = 1e-6
# A step that needs more iterations than this is far too long to be accurate.
_ITERATIONS_FOR_A_GUESS = 8
# Where a step can buckle, an iterate is lost after so many damped updates in a row.
_MOST_DAMPED = 3
# An iterate that has come close to a pole of a reaction only doubles its distance each time.
_PATIENT_ITERATIONS = 100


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
        most_iterations: When to give up.
        stale: Whether the next iteration needs a new Jacobian.
        fresh: Whether the Jacobian belongs to this iterate.
        damped: Whether the last update was shortened or shifted.
        damped_in_a_row: How many updates have been, up to the last.
        reusable: Whether the Jacobian may serve the next step.
        squares: This rank's share of the squared scaled residual before the last update, of
            the squared update, and of that before the bounds had cut it.
        move: The norm of the update before that.
        first_residual: The norm of the residual at `start`.
        failure: Why it has failed. An exception must not pass through SNES.
    """

    x: Floats
    start: Floats
    tolerance: float
    most_iterations: int
    stale: bool
    fresh: bool = False
    damped: bool = False
    damped_in_a_row: int = 0
    reusable: bool = True
    squares: tuple[float, float, float] = (0.0, 0.0, 0.0)
    move: float = 0.0
    first_residual: float = 0.0
    failure: str | None = None

    def error_left(self, move: float, contraction: float, residual: float) -> float:
        """Estimate the error after an update of the norm `move`, as a geometric series."""
        if self.move:
            # The residual of a steep pressure falls far faster than the error. At best, each
            # ratio of two moves is the square of the one before.
            contraction = max(contraction, (move / self.move) ** 2)
        # After an overshoot, the residual may fall fast and still be far from a root.
        is_astray = self.move and residual > self.tolerance * self.first_residual
        if contraction < _NO_CONTRACTION and not is_astray:
            return move * contraction / (1 - contraction)
        return move / (1 - _NO_CONTRACTION)


class Newton:
    """Solves the equations of one step after another on one mesh."""

    def __init__(self, system: Equations, options: Options) -> None:
        self._system = system
        self._layout = system.layout
        self._constraints = system.constraints
        self._width = system.matrix.width
        far_product = None if system.structure.local else self._far_product
        self._petsc = petsc = PetscSolver(system, far_product)
        self.snes = snes = petsc.snes
        snes.setFunction(self._residual, petsc.residual)
        snes.setJacobian(self._jacobian, petsc.operator, petsc.matrix)
        try:
            petsc.configure(options)
        except Exception:
            petsc.destroy()
            raise
        snes.setLineSearchPreCheck(self._safeguard)
        searches = {"snes_type", "snes_linesearch_type", "snes_linesearch_damping", "npc_snes_type"}
        self._own_search = not petsc.user_set & searches
        self._own_test = not petsc.user_set & {"snes_rtol", "snes_atol", "snes_stol", *searches}
        if self._own_test:
            snes.setConvergenceTest(self._converged)
        is_dear = system.structure.has_dear_jacobian
        self._good_contraction = _GOOD_IF_DEAR if is_dear else _GOOD_CONTRACTION
        self._fair_contraction = _FAIR_IF_DEAR if is_dear else _FAIR_CONTRACTION
        self._in_matrix: Linearisation | None = None
        self._diagonal: Floats
        self._units: Floats | float = 1.0

    def solve(
        self,
        step: Step,
        predictor: Floats,
        tolerance: float,
        reusable: Linearisation | None,
        *,
        is_guess: bool = False,
    ) -> Candidate:
        """Solve until the error is below `tolerance` times the distance from the predictor.

        If the step's size `is_guess`, it is given up early.

        Raises:
            StepFailure: If that fails.
        """
        petsc, system = self._petsc, self._system
        if reusable is not None and not self._serves(reusable, step):
            reusable = None
        if reusable is not None and reusable is not self._in_matrix:
            self._units = np.array(reusable.units) if reusable.units else 1.0
            system.begin(reusable.step)
            self._constraints.reduce(reusable.x, system.residual(reusable.x))
            self._assemble(reusable)
        system.begin(step)
        start, drawn_back = line_search.first_iterate(system, predictor)
        tolerance = min(tolerance, _TOLERANCE_FROM_AFAR) if drawn_back else tolerance
        most = _ITERATIONS_FOR_A_GUESS if is_guess else self.snes.getTolerances()[3]
        self._now = now = _Progress(start, start, tolerance, most, stale=reusable is None)

        if reusable is None:
            self._choose_units(start)
        petsc.unknown.array[:] = self._own(start).ravel()
        inexact = tolerance / 4 if self._own_test else _ACCURATE_SOLVE
        is_exact = system.structure.linear or system.structure.has_reservoirs
        petsc.solve(_EXACT_SOLVE if is_exact else inexact)
        if not self._own_search:
            self._follow(petsc.unknown)
        if now.failure or self.snes.getConvergedReason() <= 0:
            raise StepFailure(now.failure or "Newton's method did not converge")
        by_step_size = self.snes.getConvergedReason() == _Reason.CONVERGED_SNORM_RELATIVE
        if by_step_size and not self._own_test and self._has_only_stalled():
            raise StepFailure("Newton's method stalled")
        if not (self._own_test or self._is_balanced()):
            raise StepFailure("a field did not balance")
        if now.x is start and not self._constraints.admits(start):
            raise StepFailure("a cell inverted")
        is_kept = now.reusable and system.structure.keeps_jacobian
        linearisation = self._in_matrix if is_kept else None
        return Candidate(now.x, self.snes.getIterationNumber(), linearisation)

    def solve_patiently(self, step: Step, tolerance: float) -> Candidate:
        """Solve a problem that no shorter step would make easier."""
        most = self.snes.getTolerances()[3]
        if "snes_max_it" not in self._petsc.user_set:
            self.snes.setTolerances(max_it=_PATIENT_ITERATIONS)
        try:
            return self.solve(step, step.last, tolerance, None)
        finally:
            self.snes.setTolerances(max_it=most)

    def solve_linear(self, residual: Floats) -> Floats:
        """Return the last Jacobian's inverse times a residual, to about two digits. Collective."""
        petsc = self._petsc
        own = self._layout.summed(self._constraints.project(residual), ghosts=False)
        if self._in_matrix is None:
            self._assemble(Linearisation(self._system.step, self._now.x))
        return self._constraints.project(self._whole(petsc.solve_linear(own.ravel())))

    def close(self) -> None:
        """Release PETSc's objects. Collective."""
        self._petsc.destroy()

    def _has_only_stalled(self) -> bool:
        """Tell whether a whole update from the result is still long.

        PETSc's test takes any short update for convergence, even one that a search has cut to
        nothing.
        """
        petsc, now, ksp = self._petsc, self._now, self.snes.getKSP()
        self._residual(None, petsc.unknown, petsc.residual)
        self._assemble(Linearisation(self._system.step, now.x))
        update = petsc.residual.duplicate()
        ksp.solve(petsc.residual, update)
        length = update.norm() if ksp.getConvergedReason() > 0 else np.inf
        update.destroy()
        own = self._own(now.x)
        gap = own - self._own(now.start)
        size, distance = np.sqrt(total(self._layout.comm, [np.vdot(own, own), np.vdot(gap, gap)]))
        share = max(self.snes.getTolerances()[2], _AMPLIFIED_ROUND_OFF)
        return not length <= max(share * size, now.tolerance * distance)

    def _is_balanced(self) -> bool:
        """Tell whether each field has stored what it was given.

        Within a narrow peak of its capacity, a field that is all but right can be far from that.
        """
        own = self._own(self._now.x)
        for column, turnover in self._system.turnovers(self._now.x).items():
            missing = np.abs(self._own_residual[:, column]).sum()
            round_off = _ROUND_OFF * self._diagonal[:, column] @ np.abs(own[:, column])
            if not total(self._layout.comm, _IMBALANCE * turnover + round_off - missing) >= 0:
                return False
        return True

    def _choose_units(self, start: Floats) -> None:
        """SNES sees each column in its own unit, so that all count alike."""
        if (units := self._system.units(start)) is None:
            return
        if not units.all():
            # A column that is still zero will be about as large as its first update.
            self._units = 1.0
            residual = self._constraints.reduce(start, self._system.residual(start))
            self._assemble(Linearisation(self._system.step, start))
            with np.errstate(over="ignore"):
                updates = np.abs(self._layout.summed(residual, ghosts=False)) / self._diagonal
            first = largest(self._layout.comm, updates.max(axis=0, initial=0))
            units = np.where(units > 0, units, np.where(np.isfinite(first), first, 0))
        self._units = np.where(units > 0, units, units.max() or 1.0)

    def _own(self, x: Floats) -> Floats:
        return x[: self._layout.owned] / self._units

    def _whole(self, own: Floats) -> Floats:
        return self._layout.with_ghosts(own, self._width) * self._units

    def _serves(self, reusable: Linearisation, new: Step) -> bool:
        old = reusable.step
        if reusable.units and (units := self._system.units(new.last)) is not None:
            factors = (units / reusable.units)[units > 0]
            if (np.maximum(factors, 1 / factors) > _LIKE_UNITS).any():
                return False
        if self._system.structure.linear:
            return abs(new.dt / old.dt - 1) + abs(new.ratio - old.ratio) < SAME_TIME
        alike = abs(new.rate / old.rate - 1) < self._good_contraction
        return alike and self._own_test and self._system.structure.keeps_jacobian

    def _residual(self, _: Any, unknown: Any, result: Any) -> None:
        if not self._own_search:
            self._follow(unknown)
        local = self._constraints.reduce(self._now.x, self._system.residual(self._now.x))
        self._own_residual = self._layout.summed(local, ghosts=False)
        result.array[:] = self._own_residual.ravel()

    def _follow(self, unknown: Any) -> None:
        """Take the iterate from SNES, because the user's line search has had the last word."""
        self._now.x = self._constraints.retract(self._whole(unknown.array_r))
        if not self._constraints.admits(self._now.x):
            self._now.failure = "a cell inverted"

    def _jacobian(self, _snes: Any, _unknown: Any, operator: Any, matrix: Any) -> None:
        now = self._now
        now.fresh = now.stale or not self._own_test
        if now.fresh:
            self._assemble(Linearisation(self._system.step, now.x))
        if operator.handle != matrix.handle:
            operator.assemble()

    def _assemble(self, linearisation: Linearisation) -> None:
        """Give PETSc the Jacobian at a point, within the constraints."""
        matrix = self._system.matrix
        matrix.blocks[:] = 0
        self._system.add_jacobian(linearisation.x)
        if not np.isfinite(total(self._layout.comm, matrix.blocks.sum())):
            # A factorisation would raise an error from within SNES.
            self._now.failure = "the equations have no finite derivative"
            matrix.blocks[:] = 0
            matrix.blocks[matrix.diagonal] = np.eye(self._width)
        diagonal = self._constraints.reduce_matrix(linearisation.x)
        self._diagonal = np.maximum(diagonal * self._units, np.finfo(float).tiny)
        self._petsc.load(self._system.stiffness(float(diagonal.sum())), self._units)
        units = tuple(np.ravel(self._units).tolist()) if np.ndim(self._units) else ()
        is_same = units == linearisation.units
        self._in_matrix = linearisation if is_same else replace(linearisation, units=units)

    def _far_product(self, own: Floats) -> Floats:
        direction = self._constraints.project(self._whole(own))
        product = self._constraints.project(self._system.far_product(self._now.x, direction))
        return self._layout.summed(product, ghosts=False)

    def _safeguard(self, unknown: Any, update: Any) -> bool:
        """Turn the Newton update into one that descends and leaves every cell valid."""
        now = self._now
        old = self._now.x
        try:
            slope, shifted = self._make_descent(update)
            direction = self._constraints.project(self._whole(update.array_r))
            now.x, shortened = line_search.search(self._system, old, direction, slope)
            now.damped = shifted or shortened
        except StepFailure as failure:
            now.failure = str(failure)
        move = unknown.array_r - self._own(now.x).ravel()
        with np.errstate(over="ignore"):
            wanted = float(update.array_r @ update.array_r)
            now.squares = (self._scaled_square(), float(move @ move), wanted)
        update.array[:] = move
        return True

    def _make_descent(self, update: Any) -> tuple[float, bool]:
        """Shift the matrix until the update goes downhill. Return the slope, and if it was."""
        petsc = self._petsc
        ksp = self.snes.getKSP()
        now = self._now
        shift = 0.0
        while True:
            slope = petsc.residual.dot(update) if ksp.getConvergedReason() > 0 else np.nan
            if np.isfinite(slope) and (slope >= 0 or not self._system.structure.symmetric):
                return slope, shift > 0
            if not now.fresh:
                now.fresh = True
                self._assemble(Linearisation(self._system.step, now.x))
            elif petsc.fall_back():
                now.reusable = False
            elif shift < _GREATEST_SHIFT and (np.isfinite(slope) or self._system.structure.local):
                increase = max(9 * shift, _LEAST_SHIFT)
                petsc.add_to_diagonal((increase * self._diagonal * np.ones(self._width)).ravel())
                shift += increase
                self._in_matrix = None
            else:
                raise StepFailure("the linear solver failed")
            ksp.solve(petsc.residual, update)

    def _scaled_square(self) -> float:
        """Return the residual's square as a displacement, so that light nodes count too."""
        with np.errstate(over="ignore"):
            scaled = self._own_residual / self._diagonal
            return float(np.vdot(scaled, scaled))

    def _converged(self, _: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when the contraction so far promises that little error is left."""
        now = self._now
        if now.failure or not np.isfinite(norms[2]):
            return _Reason.DIVERGED_LINE_SEARCH
        if norms[2] == 0 or (iteration and self._system.structure.linear):
            return _Reason.CONVERGED_FNORM_ABS
        if not iteration:
            now.first_residual = norms[2]
            return _Reason.ITERATING
        own = self._own(now.x)
        gap = own - self._own(now.start)
        squares = np.array(
            [*now.squares, self._scaled_square(), np.vdot(gap, gap), np.vdot(own, own)]
        )
        lengths = np.sqrt(total(self._layout.comm, squares)).tolist()
        before, move, wanted, after, distance, size = lengths
        # An iterate that a bound holds back hardly moves, however far it is from a root.
        is_held_back = wanted > max(2 * move, _AMPLIFIED_ROUND_OFF * size)
        now.damped |= is_held_back and after > now.tolerance * distance

        contraction = after / before if before > 0 else 0.0
        if now.move and not now.fresh:
            contraction = max(contraction, move / now.move)
        if self._in_matrix is not None:
            # Stiff modes fill the residual, and hide what another step size does to the rest.
            mismatch = self._system.step.rate / self._in_matrix.step.rate - 1
            contraction = max(contraction, abs(mismatch))
        stagnant = now.fresh and contraction > 1 / 2 and move <= _AMPLIFIED_ROUND_OFF * size
        if not now.damped and (stagnant or move <= _ROUND_OFF * size) and self._is_balanced():
            return _Reason.CONVERGED_SNORM_RELATIVE

        now.stale = now.damped or contraction > self._fair_contraction
        if iteration == 1:
            now.reusable &= contraction < self._good_contraction
        left = now.error_left(move, contraction, norms[2])
        now.move = move
        if not now.damped and left <= now.tolerance * distance and self._is_balanced():
            return _Reason.CONVERGED_SNORM_RELATIVE
        now.damped_in_a_row = now.damped_in_a_row + 1 if now.damped else 0
        if self._system.structure.may_buckle and now.damped_in_a_row >= _MOST_DAMPED:
            return _Reason.DIVERGED_LINE_SEARCH
        return _Reason.ITERATING if iteration < now.most_iterations else _Reason.DIVERGED_MAX_IT
