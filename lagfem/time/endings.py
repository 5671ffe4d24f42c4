"""Reading from the history that a run has blown up or got stuck."""

import math
from collections.abc import Sequence

from lagfem.time.history import Row

# A density that has not grown this much is not said to blow up.
_BLOW_UP_GROWTH = 1e3
# A peak blows up if it has grown e-fold within this share of the time; if the steps have
# collapsed as well, within the second.
_NO_TIME, _SHORT_TIME = 1e-6, 0.1
# A collapse within fewer steps than this is a failure to start.
_FEWEST_STEPS = 6
# The steps over which progress is judged, and how often.
_WINDOW, _EVERY = 300, 20
# A run is stuck if the window adds less than the first share to its time, or less than the
# second share of what remains while it struggles.
_STANDSTILL, _CRAWL = 1e-8, 1e-3
# It struggles with more rejections, or more remeshings, than this for each step.
_MANY_REJECTIONS, _MANY_REMESHINGS = 0.1, 0.2


def is_blowing_up(rows: Sequence[Row], *, stuck: bool = False) -> bool:
    """Tell whether the peak is huge and grows e-fold in no time, or until the run got stuck."""
    if len(rows) < _FEWEST_STEPS or rows[-1].max_density < _BLOW_UP_GROWTH * rows[0].max_density:
        return False
    now = rows[-1]
    then = next(row for row in reversed(rows) if row.max_density < now.max_density / math.e)
    return now.t - then.t < (_SHORT_TIME if stuck else _NO_TIME) * now.t


def is_stuck(rows: Sequence[Row], until: float) -> bool:
    """Tell whether steps have stayed so short that the run would never end."""
    if len(rows) <= _WINDOW or len(rows) % _EVERY:
        return False
    t, recent = rows[-1].t, rows[-_WINDOW:]
    advance = t - recent[0].t
    remaining = until - t if math.isfinite(until) else t
    struggling = sum(row.rejections for row in recent) > _MANY_REJECTIONS * _WINDOW
    struggling |= recent[-1].remeshings - recent[0].remeshings > _MANY_REMESHINGS * _WINDOW
    return advance < _STANDSTILL * t or (struggling and advance < _CRAWL * min(remaining, 10 * t))
