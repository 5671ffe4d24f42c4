"""Finding the corners of a region's contour in the plane."""

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.meshes.supports.region import Region

# A contour that turns by less than this at a point counts as smooth there.
_LEAST_TURN = np.radians(8.5)
# A bend whose sides do not meet is a cusp if it turns by more than this. Less may be noise.
_CUSP_TURN = np.radians(50)
# In sample spacings: a turn is measured beyond the tip that sampling cuts off, and the secants
# on its sides start there.
_TURN_REACH = 3
_SECANT_LENGTH = 2
# Turns are weighted by up to this fraction along the path: more than round-off, less than matters.
_TIE_SLOPE = 1e-3
# Corners closer than this, in sample spacings, are one corner found twice.
_SAME_CORNER = 1e-4
# A bend that lasts this many halvings is a corner. So is one resolved to these units of round-off.
_HALVINGS = 24
_RESOLVED_ULPS = 1e3
# The search for one side of a corner stops short of half-way to the other side.
_SEARCH_FRACTION = 0.45


def with_corners(region: Region, path: Floats, spacing: float) -> tuple[Floats, Mask]:
    """Put back the corners that sampling has cut off a contour.

    Args:
        region: The region that the contour bounds.
        path: Points on the contour. A closed one ends with its first point.
        spacing: The distance between the samples that gave the points.

    Returns:
        The new path, and which of its points are corners. If closed, it starts at a corner if
        it has one.
    """
    closed = (path[0] == path[-1]).all()
    s = arclength(path)
    count = len(path) - 1
    own = np.arange(1, count)
    if closed:
        path = np.concatenate([path[:-1], path[:-1], path])
        s = arclength(path)
        own = np.arange(count, 2 * count)
    reach = _TURN_REACH * spacing
    secant = _SECANT_LENGTH * spacing
    before = _steps(s, own, -reach)
    after = _steps(s, own, reach)
    turns = np.zeros(len(path))
    turns[own] = turn(path[own] - path[before], path[after] - path[own])
    if closed:
        turns[:-1] = np.tile(turns[own], 3)
    # The slope settles ties, as on a circle, in a way that round-off cannot change.
    score = turns * (1 + _TIE_SLOPE * (np.arange(len(path)) % max(count, 1)) / max(count, 1))
    peaks = [
        k
        for k in np.flatnonzero(turns[own] > _LEAST_TURN)
        if score[own[k]] >= score[before[k] : after[k] + 1].max()
    ]
    at = own[peaks]
    before = before[peaks]
    after = after[peaks]
    near = path[np.stack([before, after])]
    far = path[np.stack([_steps(s, before, -secant), _steps(s, after, secant)])]
    tips, sharp, smooth = _zoom_in(region, near, far)

    path = path.copy()
    keep = np.ones(len(path), bool)
    corner = np.zeros(len(path), bool)
    for start, stop in zip(before[sharp], after[sharp], strict=True):
        keep[start + 1 : stop] = False
    path[at[sharp]] = tips[sharp]
    # A cusp has no two lines to intersect, so the last sample on it stands in.
    corner[at[sharp | (~smooth & (turns[at] > _CUSP_TURN))]] = True
    if not closed:
        return path[keep | corner], corner[keep | corner]
    kept = own[keep[:-1].reshape(3, -1).all(axis=0) | corner[own]]
    kept = np.roll(kept, -corner[kept].argmax())
    # Both ends of a blunt tip may have led to the same corner.
    gaps = np.linalg.norm(path[kept] - path[np.roll(kept, -1)], axis=1)
    kept = kept[gaps > _SAME_CORNER * spacing]
    kept = np.roll(kept, -corner[kept].argmax())
    kept = np.append(kept, kept[0])
    return path[kept], corner[kept]


def arclength(path: Floats) -> Floats:
    """Return the distance along a polyline to each of its points."""
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])


def turn(first: Floats, second: Floats) -> Floats:
    """Return the angles between vectors, from 0 to π."""
    return np.abs(np.arctan2(_cross(first, second), np.sum(first * second, axis=-1)))


def across(vectors: Floats) -> Floats:
    """Turn vectors by a right angle."""
    return vectors[..., ::-1] * [-1, 1]


def _cross(first: Floats, second: Floats) -> Floats:
    return np.sum(across(first) * second, axis=-1)


def _steps(s: Floats, start: Ints, distance: float) -> Ints:
    """Return the first points at least this far along the path, or its ends."""
    return (np.searchsorted(s, s[start] + distance) - (distance < 0)).clip(0, len(s) - 1)


def _zoom_in(region: Region, near: Floats, far: Floats) -> tuple[Floats, Mask, Mask]:
    """Intersect the secants on both sides of each bend, ever closer to it.

    At a corner the angle between them lasts. On a smooth bend it halves each time.

    Args:
        region: The region that the contour bounds.
        near: A point on the contour on either side of each bend, of shape (2, bends, 2).
        far: Points a little further away.

    Returns:
        The intersections, which bends are corners, and which are smooth. Some may be neither.
    """
    tips = near.mean(axis=0)
    sharp = np.zeros(len(tips), bool)
    smooth = np.zeros(len(tips), bool)
    active = np.arange(len(tips))
    for step in range(_HALVINGS):
        if len(active) == 0:
            break
        a, b = near - far
        smooth[active] = turn(a, -b) < _LEAST_TURN
        with np.errstate(all="ignore"):
            tip = near[0] + a * (_cross(near[1] - near[0], b) / _cross(a, b))[:, None]
            good = ~smooth[active] & (np.sum((tip - near) * (near - far), axis=2) > 0).all(axis=0)
        good &= np.isfinite(tip).all(axis=1)
        active = active[good]
        near = near[:, good]
        tip = tip[good]
        tips[active] = tip
        arms = (tip - near) / 2
        lengths = np.linalg.norm(arms, axis=2)
        gap = np.linalg.norm(arms[0] - arms[1], axis=1)
        resolved = lengths.min(axis=0) < _RESOLVED_ULPS * np.spacing(np.abs(tip).max(axis=1))
        done = resolved | (step == _HALVINGS - 1)
        sharp[active[done]] = True
        tips[active[done]] = _just_inside(region, tip[done], near[:, done].mean(axis=0))
        reach = across(arms) * (_SEARCH_FRACTION * np.minimum(gap / lengths, 1))[..., None]
        closer, found = region.project((near + arms).reshape(-1, 2), reach.reshape(-1, 2))
        good = found.reshape(2, -1).all(axis=0) & ~done
        active = active[good]
        far = near[:, good]
        near = closer.reshape(2, -1, 2)[:, good]
    return tips, sharp, smooth


def _just_inside(region: Region, tips: Floats, between: Floats) -> Floats:
    """Move corners by round-off into the region, because the function may be NaN outside."""
    inner = np.where(region.contains(between)[:, None], between, 2 * tips - between)
    return region.bisect(inner, tips)
