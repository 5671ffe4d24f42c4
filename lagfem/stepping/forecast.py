"""What lies ahead of a stepper: breakpoints, pulses, and species that have yet to appear."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfem.base.parallel import bounding_box
from lagfem.flows.flow import Equation
from lagfem.stepping.attempt import Attempts
from lagfem.time.sizes import Sizes
from lagfem.time.state import State
from lagfem.time.timetable import Timetable

# The first mesh is made fit for so many switches of the forcing.
_MOST_PULSES = 2


class Forecast:
    """Keeps the timetable up to date, as far as `t_end` if that is known. All is collective."""

    def __init__(
        self, equation: Equation, breakpoints: Sequence[float], t_end: float | None
    ) -> None:
        self._equation = equation
        self._breakpoints = breakpoints
        self._t_end = t_end
        self._timetable: Timetable | None = None

    def forget(self) -> None:
        """Look again next time, because the mesh or the user's Constants have changed."""
        self._timetable = None

    def timetable(self, state: State, until: float) -> Timetable:
        """Return the timetable for a step that ends at `until` at the latest."""
        wanted = until if math.isfinite(until) else 4 * (state.t + state.past.dt) or 1.0
        # A loop that asks for a little more each time should not need a new table each time.
        horizon = self._t_end or 2.0 ** math.ceil(math.log2(wanted))
        if self._timetable is None or self._timetable.horizon != horizon:
            body = state.body
            box = np.array(bounding_box(body.layout.comm, body.origin))
            self._timetable = Timetable(
                self._equation.forcings, self._breakpoints, horizon, box, body.typical_density
            )
        return self._timetable

    def is_over(self, state: State) -> bool:
        """Tell whether the user's functions have made their last change."""
        return self.timetable(state, math.inf).is_constant_after(state.t)

    def times_to_foresee(self, state: State, until: float) -> list[float]:
        """Return when the user first looks, if that is known, and when the first pulses end."""
        if math.isinf(until):
            return []
        timetable = self.timetable(state, until)
        stops = [state.t]
        for _ in range(_MOST_PULSES):
            stops.append(timetable.next_stop(stops[-1], timetable.horizon))
        return sorted({until, *(t for t in stops[1:] if t < timetable.horizon)})

    def with_future_scales(self, state: State, attempts: Attempts, timetable: Timetable) -> State:
        """Return the state with a rough size for each species or field that is still nothing."""
        sizes = state.sizes
        if state.steps or not len(sizes.greatest) or sizes.least(len(sizes.greatest)).all():
            return state
        times = [t for t in timetable.peaks(state.t) if t > state.t]
        roughly = attempts.integrator.roughly
        futures = [roughly(state, t - state.t, t, is_hasty=True)[0] for t in times]
        future_sizes = [self._equation.sizes(future).greatest for future in futures]
        found = np.max([sizes.foreseen, *future_sizes], axis=0)
        foreseen = np.where(np.array(sizes.greatest) > 0, sizes.foreseen, found)
        guesses = foreseen.tolist()
        return replace(state, sizes=replace(sizes, foreseen=guesses, expected=guesses))

    def judging_sizes(self, start: State, end: State, *, until: float) -> Sizes:
        """Return what the errors of a step count against, if the user next looks `until`."""
        assert self._timetable is not None
        horizon = self._timetable.horizon
        to_look, to_end = (max(t - end.t, 0) / end.steps[0] for t in (min(until, horizon), horizon))
        sizes = start.sizes
        if sizes.is_guessed:
            sizes = sizes.borne_out(self._equation.sizes(end), to_look, to_end)
        if (fed := self._equation.fed(start, end)) is not None:
            sizes = replace(sizes, due=(to_look * fed).tolist())
        return sizes
