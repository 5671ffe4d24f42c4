"""Reading from the history that a run has blown up or got stuck."""

import math
from collections.abc import Sequence

from lagfem.time.history import Row

# A density that has not grown this much is not said to blow up.
_BLOW_UP_GROWTH = 1e3
_WINDOW = 300


def is_blowing_up(rows: Sequence[Row], *, stuck: bool = False) -> bool:
    """Tell whether the peak is huge and grows e-fold in no time, or until the run got stuck."""
    if len(rows) < 6 or rows[-1].max_density < _BLOW_UP_GROWTH * rows[0].max_density:
        return False
    now = rows[-1]
    then = next(row for row in reversed(rows) if row.max_density < now.max_density / math.e)
    return now.t - then.t < (0.1 if stuck else 1e-6) * now.t


def is_stuck(rows: Sequence[Row], until: float) -> bool:
    """Tell whether steps have stayed so short that the run would never end."""
    if len(rows) <= _WINDOW or len(rows) % 20:
        return False
    t, recent = rows[-1].t, rows[-_WINDOW:]
    advance = t - recent[0].t
    remaining = until - t if math.isfinite(until) else t
    struggling = sum(row.rejections for row in recent) > _WINDOW / 10
    struggling |= recent[-1].remeshings - recent[0].remeshings > _WINDOW / 5
    return advance < 1e-8 * t or (struggling and advance < 1e-3 * min(remaining, 10 * t))
