"""One attempt at one step on one mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import largest, sum_of, total
from lagfem.body.body import Body
from lagfem.flows.base import Equation
from lagfem.schemes.choices import Scheme
from lagfem.solvers.newton import Candidate, Newton
from lagfem.time.control import Past, StepControl
from lagfem.time.history import Row
from lagfem.time.state import State, Step


class TooInaccurate(StepFailure):
    """The local error is above the tolerance.

    Attributes:
        factor: What the step should be multiplied by.
    """

    def __init__(self, factor: float) -> None:
        super().__init__("the error stayed above the tolerance")
        self.factor = factor


@dataclass(frozen=True)
class Options:
    """The user's options for PETSc and for the form compiler."""

    petsc: Mapping[str, Any]
    jit: Mapping[str, Any]


class Integrator:
    """A scheme at work on one body. All methods are collective."""

    def __init__(self, equation: Equation, body: Body, scheme: Scheme, options: Options) -> None:
        self.model = equation.on(body, options.jit)
        self.equations = scheme.equations(self.model)
        self.newton = Newton(self.equations, options.petsc)
        self._layout = body.layout

    def measure(self, t: float, x: Floats, dt: float = 0.0) -> Row:
        """Return the row for a map. `dt` is the step that has just led to it, if any."""
        model, layout = self.model, self._layout
        dissipation = self.equations.dissipation(x) if dt else 0.0
        sums = total(layout.comm, [model.energy(x), dissipation, *model.moments(x), layout.cells])
        energy, dissipation, mass, moment, cells = sums.tolist()
        least = (layout.det(x) / model.body.origin_det).min(initial=np.inf)
        shrink, peak = largest(layout.comm, [-least, model.peak(x)]).tolist()
        modified = energy + self.equations.law.weight * dissipation
        generation = model.body.generation
        return Row(
            t, dt, energy, modified, mass, -shrink, peak, moment, 0, 0, int(cells), generation, 0.0
        )

    def attempt(
        self, state: State, last: Row, control: StepControl, dt: float, t: float
    ) -> tuple[State, Row]:
        """Step by `dt` to the time `t`, from a state whose row is `last`.

        Raises:
            StepFailure: If the result is not to be accepted.
        """
        step = state.step(dt)
        predictor = state.predict(step)
        tolerance = _newton_tolerance(control, (dt, *state.steps))
        result = self.newton.solve(step, predictor, tolerance, state.linearisation)
        x = result.x
        row = self.measure(t, x, dt)._replace(newton_iterations=result.iterations)
        if not np.isfinite(row.modified_energy):
            raise StepFailure("the energy is not finite")
        self._check_law(step, x, last, row)

        error = 0.0
        if control.tolerance is not None:
            error = self._local_error(state, step, predictor, result, control.tolerance)
            if not error <= control.tolerance:
                order = 3 if len(state.maps) == 3 else 2
                factor = 0.8 * (control.tolerance / error) ** (1 / order)
                raise TooInaccurate(max(factor, 0.2 if state.steps else 1e-3))

        moved = self.model.distance(x, state.x)
        change = moved / dt if moved > 1e-11 else 0.0
        comparable = change and state.past.change and state.steps
        past = Past(
            dt,
            error,
            self._norm(x - state.x) / dt if control.needs_velocity else 0.0,
            (row.energy - last.energy) / dt,
            change,
            2 * float(np.log(change / state.past.change)) / (dt + state.past.dt)
            if comparable
            else 0.0,
        )
        maps, steps = (x, *state.maps[:2]), (dt, *state.steps[:1])
        return replace(
            state, t=t, maps=maps, steps=steps, past=past, linearisation=result.linearisation
        ), row

    def _check_law(self, step: Step, x: Floats, last: Row, row: Row) -> None:
        law, rise = self.equations.law, row.modified_energy - last.modified_energy
        if rise <= 0 or not law.covers(step):
            return
        # At rest the energy changes by round-off, in the sum and in the positions.
        sensitivity = sum_of(self._layout.comm, np.abs(self.model.gradient(x) * x))
        if rise > 2e-14 * (abs(row.energy) + sensitivity + self.model.energy_scale(x)):
            raise StepFailure("the energy law failed")

    def _local_error(
        self, state: State, step: Step, predictor: Floats, result: Candidate, tolerance: float
    ) -> float:
        if state.steps:
            share = 1 / (step.rate * (step.dt + sum(state.steps)))
            return share * self.model.distance(result.x, predictor)
        # Without a history, compare with a step of half the size.
        half = self.newton.solve(state.step(step.dt / 2), (state.x + result.x) / 2, 1e-2, None)
        error = self.model.distance(result.x, 2 * half.x - state.x)
        whole, first_half = (self.model.distance(y, state.x) for y in (result.x, half.x))
        if whole > 2.1 * first_half > 1e-10 and error < tolerance:
            # An instability is under way, however small it is as yet.
            raise TooInaccurate(0.3)
        return error

    def _norm(self, vectors: Floats) -> float:
        """Return the L² norm on the reference mesh."""
        layout = self._layout
        squares = (layout.positions(vectors, layout.points) ** 2).sum(axis=2)
        weighted = layout.cell_means(squares * self.model.body.origin_det) * layout.volumes
        return float(np.sqrt(sum_of(layout.comm, weighted)))


def _newton_tolerance(control: StepControl, steps: tuple[float, ...]) -> float:
    """Return the share of the predictor's error that Newton's method may leave.

    After like steps, that error is a few times the step's own. Otherwise it is far larger.
    """
    if len(steps) == 3 and max(steps) < 4.5 * min(steps):
        return 0.05
    return 1e-5 if control.tolerance is None else 1e-3
