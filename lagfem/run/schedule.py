"""The times that a run must hit, and who wants each."""

import bisect
from collections.abc import Iterable

from lagfem.base.errors import InputError
from lagfem.run.observers import Observer
from lagfem.run.settings import Settings, checked_times
from lagfem.time.control import SAME_TIME


class Schedule:
    """The output times and the observers' times, merged."""

    def __init__(self, settings: Settings, observers: Iterable[Observer]) -> None:
        listed = list(observers) if isinstance(observers, Iterable) else None
        if listed is None or not all(map(callable, listed)):
            raise InputError(f"observers must be a list of functions, not {observers!r}.")
        self._frames = [0.0, *settings.frame_times]
        self._observers: list[tuple[Observer, list[float] | None]] = []
        self._stops = list(self._frames)
        for observer in listed:
            times = getattr(observer, "times", None)
            if times is not None:
                times = checked_times("the observer's times", times, settings.t_end)
                self._stops = sorted(self._stops + [t for t in times if not _holds(self._stops, t)])
            self._observers.append((observer, times))

    def next_stop(self, t: float) -> float:
        """Return the first time after `t` that must be hit."""
        index = bisect.bisect_right(self._stops, t * (1 + SAME_TIME))
        return self._stops[min(index, len(self._stops) - 1)]

    @property
    def stops(self) -> list[float]:
        """All times after 0 that must be hit."""
        return self._stops[1:]

    @property
    def has_observers(self) -> bool:
        """Whether anyone watches."""
        return bool(self._observers)

    def has_frame(self, t: float) -> bool:
        """Tell whether the mesh is written at `t`."""
        return _holds(self._frames, t)

    def observers_at(self, t: float) -> list[Observer]:
        """Return those to call at `t`."""
        return [
            observer for observer, times in self._observers if times is None or _holds(times, t)
        ]


def _holds(times: list[float], t: float) -> bool:
    index = bisect.bisect_left(times, t * (1 - SAME_TIME))
    return index < len(times) and times[index] <= t * (1 + SAME_TIME)
