"""What lies ahead of a stepper: breakpoints, pulses, and species that have yet to appear."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfem.base.parallel import bounding_box
from lagfem.flows.flow import Equation
from lagfem.stepping.attempt import Attempts
from lagfem.time.state import State
from lagfem.time.timetable import Timetable


class Outlook:
    """Keeps the timetable up to date. All is collective.

    Attributes:
        end: The time at which the run will end, if that is known.
    """

    def __init__(self, equation: Equation, breakpoints: Sequence[float]) -> None:
        self._equation, self._breakpoints = equation, breakpoints
        self.end: float | None = None
        self.forget()

    def forget(self) -> None:
        """Look again next time, because the mesh or the user's Constants have changed."""
        self._timetable: Timetable | None = None

    def timetable(self, state: State, until: float) -> Timetable:
        """Return the timetable for a step that ends at `until` at the latest."""
        wanted = until if math.isfinite(until) else 4 * (state.t + state.past.dt) or 1.0
        # A loop that asks for a little more each time should not need a new table each time.
        horizon = self.end or 2.0 ** math.ceil(math.log2(wanted))
        if self._timetable is None or self._timetable.horizon != horizon:
            body = state.body
            box = np.array(bounding_box(body.layout.comm, body.origin))
            forcings, typical = self._equation.forcings, body.typical_density
            self._timetable = Timetable(forcings, self._breakpoints, horizon, box, typical)
        return self._timetable

    def foreseen(self, state: State, attempts: Attempts, timetable: Timetable) -> State:
        """Return the state with a rough size for each species or field that is still nothing."""
        sizes = state.sizes
        if state.steps or not len(sizes.greatest) or sizes.least(len(sizes.greatest)).all():
            return state
        futures = (
            attempts.roughly(state, t - state.t, t) for t in timetable.peaks(state.t) if t > state.t
        )
        found = np.max(
            [sizes.foreseen, *(self._equation.sizes(f).greatest for f in futures)], axis=0
        )
        foreseen = np.where(np.array(sizes.greatest) > 0, sizes.foreseen, found)
        return replace(state, sizes=replace(sizes, foreseen=foreseen.tolist()))
