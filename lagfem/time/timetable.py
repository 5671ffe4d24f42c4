"""When the user's functions switch, and how long a step may be without missing what they do."""

import bisect
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import scipy

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.function import Function
from lagfem.time.control import SAME_TIME

# The functions are looked at for so many times, at so many places.
_TIMES = 4097
_PLACES = 64
# Within a step, a function may leave the line between its ends by this share of its range.
_GREATEST_DETOUR = 0.1
# A function that varies by less than this share of its size is constant.
_ROUND_OFF = 1e-9
# A function that stays the same for this many times the time so far does so for ever.
_FOR_EVER = 1e12
# These many halvings find the time of a switch to round-off.
_BISECTIONS = 64
# The unknowns are taken to be this share of their typical size, at which no formula vanishes.
_ARBITRARY = 0.3719


def checked_breakpoints(times: Iterable[float] | None) -> list[float]:
    """Return the user's breakpoints in order."""
    if isinstance(times, str) or not isinstance(times, Iterable | None):
        raise InputError(f"breakpoints must be a list of times, not {times!r}.")
    return sorted(
        {checks.non_negative("Each of breakpoints", t) for t in (() if times is None else times)}
    )


class Timetable:
    """What the functions of the time do up to a horizon. It is the same on all ranks.

    Args:
        forcings: The functions.
        named: The times at which the user says that they switch.
        horizon: The last time of interest.
        box: The lower and the upper corner of the region of interest.
        typical: A typical value of the unknowns.
    """

    def __init__(
        self,
        forcings: Sequence[Function],
        named: Sequence[float],
        horizon: float,
        box: Floats,
        typical: float,
    ) -> None:
        self._forcings = forcings
        self._box = box
        self._typical = typical
        self.horizon = horizon
        knots = (axis for function in forcings for axis in function.knots("t"))
        times = np.unique(np.concatenate([np.linspace(0, horizon, _TIMES), *knots]))
        self._times = times[(times >= 0) & (times <= horizon)]
        switches = (each for function in forcings for each in function.switches(kinks=True))
        found = (t for each in switches if each.needs == {"t"} for t in self._roots(each))
        self._breakpoints = sorted({*named, *found})

    def next_stop(self, t: float, until: float) -> float:
        """Return the time after `t` beyond which a step must not go."""
        index = bisect.bisect_right(self._breakpoints, t * (1 + SAME_TIME))
        return next(
            (b for b in self._breakpoints[index : index + 1] if b < until * (1 - SAME_TIME)), until
        )

    def is_breakpoint(self, t: float) -> bool:
        """Tell whether a function switches at `t`."""
        index = bisect.bisect_left(self._breakpoints, t * (1 - SAME_TIME))
        return any(b <= t * (1 + SAME_TIME) for b in self._breakpoints[index : index + 1])

    def longest(self, t: float, dt: float) -> float:
        """Halve a step until no function does more within it than its ends show."""
        while self._forcings:
            inside = slice(*np.searchsorted(self._times, [t * (1 + 1e-9), (t + dt) * (1 - 1e-9)]))
            times, samples = self._times[inside], self._samples[inside]
            if len(samples) < 3:
                break
            line = samples[0] + np.outer(
                (times - times[0]) / np.ptp(times), samples[-1] - samples[0]
            )
            if np.abs(samples - line).max(initial=0) <= _GREATEST_DETOUR:
                break
            dt /= 2
        return dt

    def is_constant_after(self, t: float) -> bool:
        """Tell whether no breakpoint is to come, and all functions keep their values for good."""
        later = t * np.geomspace(1, _FOR_EVER, _TIMES)
        for function in self._forcings:
            past, future = (self._table(function, times) for times in (self._times, later))
            if np.ptp(future, axis=0).max() > _ROUND_OFF * np.abs(past).max():
                return False
        return self.next_stop(t, math.inf) == math.inf

    def peaks(self, t: float) -> list[float]:
        """Return the times after `t` at which each function is greatest, and the horizon."""
        later = self._times > t
        sizes = (np.abs(table[later]).max(axis=1) for table in self._tables if later.any())
        return sorted({self.horizon, *(float(self._times[later][each.argmax()]) for each in sizes)})

    @cached_property
    def _tables(self) -> list[Floats]:
        """Each function by time and place."""
        return [self._table(function, self._times) for function in self._forcings]

    def _table(self, function: Function, times: Floats) -> Floats:
        lower, upper = self._box
        unit_cube = scipy.stats.qmc.Halton(len(lower), scramble=False).random(_PLACES)
        places = lower + (upper - lower) * unit_cube
        values = dict.fromkeys(function.needs, _ARBITRARY * self._typical)
        found = function({**values, "x": list(places.T), "t": times[:, None]})
        return np.nan_to_num(found, posinf=0, neginf=0)

    @cached_property
    def _samples(self) -> Floats:
        """All of them side by side, each over its range."""
        ranges = (np.ptp(t, axis=0).max() + _ROUND_OFF * np.abs(t).max() for t in self._tables)
        return np.hstack(
            [t / (size or math.inf) for t, size in zip(self._tables, ranges, strict=True)]
        )

    def _roots(self, switch: Function) -> list[float]:
        def is_above(times: Floats) -> Floats:
            return switch({"t": times}) > 0

        signs = is_above(self._times)
        changes = np.flatnonzero(signs[1:] != signs[:-1])
        early = self._times[changes]
        late = self._times[changes + 1]
        for _ in range(_BISECTIONS):
            middle = (early + late) / 2
            is_early = is_above(middle) == signs[changes]
            early, late = np.where(is_early, middle, early), np.where(is_early, late, middle)
        return early[early > SAME_TIME * self.horizon].tolist()
