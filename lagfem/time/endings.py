"""Reading from the history that a run has blown up or got stuck."""

import math
from collections.abc import Sequence

from lagfem.time.history import Row

# A density that has not grown this much is not said to blow up.
_BLOW_UP_GROWTH = 1e3
# A peak blows up if it has grown e-fold within this share of the time; if the steps have
# collapsed as well, within the second.
_NO_TIME = 1e-6
_SHORT_TIME = 0.1
# No model means a mass that has grown by this factor.
_UNBOUNDED = 1e50
# A collapse within fewer steps than this is a failure to start.
_FEWEST_STEPS = 6
# The steps over which progress is judged, and how often.
_WINDOW = 300
_EVERY = 20
# A run is stuck if the window adds less than the first share to its time, or less than the
# second share of what remains while it struggles.
_STANDSTILL = 1e-8
_CRAWL = 1e-3
# A crawl is not in vain if the energy falls by this share, as it does while a film ruptures.
_HEADWAY = 0.01
# It struggles with more rejections, or more remeshings, than this for each step.
_MANY_REJECTIONS = 0.1
_MANY_REMESHINGS = 0.2


def is_blowing_up(rows: Sequence[Row], *, stuck: bool = False) -> bool:
    """Tell whether the peak is huge and grows e-fold in no time, or until the run got stuck."""
    if len(rows) < _FEWEST_STEPS or rows[-1].max_density < _BLOW_UP_GROWTH * rows[0].max_density:
        return False
    now = rows[-1]
    then = _e_fold_before(rows, now)
    if then is None or now.t - then.t >= (_SHORT_TIME if stuck else _NO_TIME) * now.t:
        return False
    if not (now.mass_from_sources or now.mass_from_boundary):
        return True
    # A supply that has just been switched on also multiplies the peak in no time, but ever slower.
    first = _e_fold_before(rows, then)
    return first is not None and first.max_density > 0 and then.t - first.t > now.t - then.t


def has_no_bound(rows: Sequence[Row]) -> bool:
    """Tell whether growth has made the mass so large that the next numbers would overflow."""
    last = rows[-1]
    given = rows[0].mass + abs(last.mass_from_sources) + abs(last.mass_from_boundary)
    return last.mass_from_growth > _UNBOUNDED * given > 0


def runaway(rows: Sequence[Row]) -> str | None:
    """Say which unknown has been growing ever faster, if one has."""
    first, before, last = (rows[max(i, 0)].columns() for i in (0, len(rows) - 2, len(rows) - 1))
    peaks = [name for name in last if name.endswith(("max_density", ".max", ".min"))]
    for name in reversed(peaks):
        rise = abs(last[name]) - abs(before[name])
        size = abs(last[name])
        if size > 2 * abs(first[name]) and rise * last["t"] * _NO_TIME > size * last["dt"]:
            what = name.partition(".")[0].replace("max_density", "The density")
            return f"{what} grows without bound, and has reached {last[name]:.3g}"
    return None


def _e_fold_before(rows: Sequence[Row], row: Row) -> Row | None:
    earlier = (each for each in reversed(rows) if each.t < row.t)
    return next((each for each in earlier if each.max_density < row.max_density / math.e), None)


def is_stuck(rows: Sequence[Row], until: float) -> bool:
    """Tell whether steps have stayed so short that the run would never end."""
    if len(rows) <= _WINDOW or len(rows) % _EVERY:
        return False
    t = rows[-1].t
    recent = rows[-_WINDOW:]
    # The steps shrink with what is left, until a sink has taken the last of it.
    if 0 <= recent[-1].mass < recent[0].mass / 2:
        return False
    advance = t - recent[0].t
    remaining = until - t if math.isfinite(until) else t
    struggling = sum(row.rejections for row in recent) > _MANY_REJECTIONS * _WINDOW
    struggling |= recent[-1].remeshings - recent[0].remeshings > _MANY_REMESHINGS * _WINDOW
    crawls = struggling and advance < _CRAWL * min(remaining, 10 * t)
    return advance < _STANDSTILL * t or (crawls and not _makes_headway(rows))


def _makes_headway(rows: Sequence[Row]) -> bool:
    """Tell whether the window has brought the energy well below all that it was before."""
    before, now = (min(row.energy for row in part) for part in (rows[:-_WINDOW], rows[-_WINDOW:]))
    return before - now > _HEADWAY * abs(now)
