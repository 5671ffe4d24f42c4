"""Keeping each mass equal to what it was, plus what has entered. All is collective."""

from collections.abc import Callable

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import total
from lagfem.fem.graph import Parts
from lagfem.time.sizes import Sizes

# Masses that differ by less than this share are equal but for round-off.
_ROUND_OFF = 1e-15
# A mass counts as none below this share of the greatest that its species has had.
_NO_MASS = 1e-13
# The supplies are differentiated over this share of the density.
_NUDGE = 1e-4
# Newton's method has failed if it has left a mass off by more than this share.
_GREATEST_CORRECTION = 0.02

# The density at which a species jams is found to so many binary digits of a step's change.
_HALVINGS = 12
# A node may lose up to this many times what a neighbour cannot, since it may be the smaller.
_NEIGHBOURS_SHARE = 4.0


def non_negative_target(parts: Parts, last: Floats, target: Floats, *, is_closed: bool) -> Floats:
    """Extrapolate the last change, as far as the nodes that lost mass have any left.

    Where a tail drains fast, ρ̂ would be negative, and so would the result. What cannot be lost
    again is not gained again either, so that each part has the mass of ρ̂.
    """
    change = target - last
    losses = np.clip(-change, 0, last)
    gains = np.maximum(change, 0)
    net = 0.0 if is_closed else parts.integrals(change)
    share = np.maximum(parts.integrals(losses) + net, 0) / (parts.integrals(gains) + TINY)
    result = last - losses + gains * np.minimum(share, 2)[parts.labels]
    if is_closed:
        return result
    # Without gains to cut, the neighbours of an empty node lose in its place, and else all nodes.
    masses = np.maximum(parts.integrals(target), 0)
    excess = parts.integrals(result) - masses
    if (excess > _ROUND_OFF * masses).any():
        spare = np.minimum(
            result, _NEIGHBOURS_SHARE * parts.graph.greatest_around(-change - losses)
        )
        spare = np.maximum(spare, 0)
        result -= spare * np.clip(excess / (parts.integrals(spare) + TINY), 0, 1)[parts.labels]
    factors = masses / (parts.integrals(result) + TINY)
    return result * np.minimum(factors, 2)[parts.labels]


def short_of_full(
    parts: Parts, last: Floats, target: Floats, is_full: Callable[[Floats], Mask]
) -> Floats:
    """Keep the extrapolation of closed species from passing the density at which they jam.

    The arrays have a column for each species. Each keeps its mass. Collective.
    """
    rise = target - last
    jams = is_full(target) & (rise.sum(axis=1) > 0)
    shares = np.where(jams, 0.0, 1.0)[:, None]
    for halving in range(1, _HALVINGS if jams.any() else 0):
        further = shares + 0.5**halving
        shares = np.where((jams & ~is_full(last + further * rise))[:, None], further, shares)
    for column in (rise := shares * rise).T:
        gain, loss = (parts.integrals(np.maximum(sign * column, 0)) for sign in (1, -1))
        kept = np.minimum(gain, loss) / (np.array([gain, loss]) + TINY)
        column *= np.where(column > 0, *kept[:, parts.labels])
    return last + rise


def no_mass(sizes: Sizes, count: int) -> Floats:
    """Return for each of so many species the mass that counts as none."""
    return _NO_MASS * np.resize(sizes.greatest, count)


def nudged_slopes(
    entering: Callable[[Floats], Floats], x: Floats, free: Mask, amounts: Floats, chosen: Ints
) -> Floats:
    """Return the `slopes` for `balanced` by differences, given what enters for any unknown."""
    nudges = _NUDGE * np.eye(free.shape[1])[chosen]
    return np.array([entering(_scaled(x, free, each)) - amounts for each in nudges]) / _NUDGE


def _scaled(x: Floats, free: Mask, shares: Floats) -> Floats:
    result = x.copy()
    result[:, : len(shares)] *= 1 + shares * free
    return result


def balanced(
    parts: Parts,
    x: Floats,
    free: Mask,
    target: Floats,
    amounts: Floats,
    slopes_for: Callable[[Ints], Floats],
    sizes: Sizes,
) -> tuple[Floats, Floats]:
    """Scale each density so that it has the mass of its target plus what enters.

    Newton's method leaves that true only to its tolerance. What enters is taken to be linear in
    the factors, so the result is exact, and a reaction keeps its proportions.

    Args:
        parts: The nodes and their weights.
        x: The unknown, whose first columns are the densities.
        free: The entries of those columns that may be scaled.
        target: The step's û.
        amounts: The mass that enters each species by each way.
        slopes_for: For some species, the derivative of those amounts by each one's factor.
        sizes: How large the species have been.

    Returns:
        The new x, and what enters.
    """
    count = len(amounts)
    densities = x[:, :count]
    integrands = (densities, densities * free, target[:, :count])
    comm = parts.graph.layout.comm
    masses, movable, targets = total(comm, [parts.shares @ each for each in integrands])
    excess = masses - targets - amounts.sum(axis=1)
    chosen = np.flatnonzero(movable > TINY)
    if (np.abs(excess) <= _ROUND_OFF * masses)[chosen].all():
        return x, amounts
    slopes = slopes_for(chosen)
    matrix = np.diag(movable[chosen]) - slopes.sum(axis=2).T[chosen]
    scales = np.abs(matrix).max(axis=1)
    shares = np.zeros(count)
    try:
        shares[chosen] = np.linalg.solve(matrix / scales[:, None], -excess[chosen] / scales)
    except np.linalg.LinAlgError:
        shares[:] = np.nan
    # A species that has all but died out may be off by more.
    is_faint = masses < np.maximum(no_mass(sizes, count), _ROUND_OFF * masses.max())
    if not ((np.abs(shares) < _GREATEST_CORRECTION) | (is_faint & np.isfinite(shares))).all():
        raise StepFailure("the mass did not balance")
    shares = np.maximum(shares, -1)
    return _scaled(x, free, shares), amounts + np.tensordot(shares[chosen], slopes, 1)
