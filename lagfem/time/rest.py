"""Reading from the history that a flow will never come to rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagfem.time.history import Row

# A flow still changes if it would do so by this share in as long a time again.
_STILL_CHANGING = 1e-3
# It never stops if it has gone on so while the time has grown by this factor.
_FOR_EVER = 1e15
# An oscillation has not died out if it keeps this share of its pace over so many doublings of the
# time, the last of which took so many steps.
_UNDAMPED = 0.8
_DOUBLINGS = 3
_MANY_STEPS = 600
# A column of the history is getting somewhere if its net change is this share of all its changes.
_PROGRESS = 0.3
_MOST_STEPS = 500_000
_COUNTERS = ("t", "dt", "newton_iterations", "rejections", "cells", "remeshings", "held")


@dataclass
class _Doubling:
    """The steps in which the time doubled: the first one's row and time, and the fastest change."""

    row: int
    t: float
    change: float = 0.0


class Restlessness:
    """Watches a run that is to end in a steady state."""

    def __init__(self) -> None:
        self._changing_since: float | None = None
        self._doublings: list[_Doubling] = []

    def reason(self, rows: Sequence[Row], change: float) -> str | None:
        """Say why there is none, if that shows, given the last step's relative change per time."""
        t = rows[-1].t
        if change * t < _STILL_CHANGING:
            self._changing_since = None
        elif t > _FOR_EVER * (since := self._changing_since or t):
            return f"it has changed at every scale of time from t = {since:.3g} to {t:.3g}"
        else:
            self._changing_since = since
        if len(rows) > _MOST_STEPS:
            return f"it still changes after {_MOST_STEPS:,} steps"
        doublings = self._doublings
        if not doublings or t > 2 * doublings[-1].t:
            if self._oscillates(rows):
                return f"it has oscillated since t = {doublings[-_DOUBLINGS].t:.3g}, undamped"
            doublings.append(_Doubling(len(rows), t))
        doublings[-1].change = max(doublings[-1].change, change)
        return None

    def _oscillates(self, rows: Sequence[Row]) -> bool:
        if len(self._doublings) < _DOUBLINGS:
            return False
        first, last = self._doublings[-_DOUBLINGS], self._doublings[-1]
        if len(rows) - last.row < _MANY_STEPS or last.change < _UNDAMPED * first.change:
            return False
        # What has entered keeps on growing in any flow that passes through.
        names = [n for n in rows[-1].columns() if n not in _COUNTERS and "mass_from" not in n]
        table = np.array([[each[n] for n in names] for each in map(Row.columns, rows[last.row :])])
        net = np.abs(table[-1] - table[0])
        is_large = net > _STILL_CHANGING * np.abs(table).max(axis=0)
        return not (is_large & (net > _PROGRESS * np.abs(np.diff(table, axis=0)).sum(axis=0))).any()
