"""Populations that share the mass of one moving body.

Their amounts are polynomials of one degree less than the map, of shape (cells, nodes, populations).
The mass of a population is the body's times its amount.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.base.parallel import total
from lagfem.body.body import Body, gain_table
from lagfem.body.profile import Profile, sample_rule
from lagfem.fem.layout import Layout
from lagfem.fem.reference import least_squares

# A population is absent where it has less than this share of the density.
_ABSENT = 1e-12
# One with less than this share of all the mass is a trace, which a new mesh need not follow.
_TRACE = 0.02


@dataclass(frozen=True, kw_only=True)
class _SharedProfile(Profile):
    """A profile times a polynomial share."""

    layout: Layout
    share: Floats

    def at(self, points: Floats) -> Floats:
        return super().at(points) * np.maximum(self.share @ gain_table(self.layout, points).T, 0)

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        shares = (self.share[cells] * gain_table(self.layout, points)).sum(axis=1)
        return super().in_cells(cells, points) * np.maximum(shares, 0)


def population(body: Body, index: int) -> Body:
    """Return the body with only one of its populations, to be looked at and not moved."""
    assert body.shares is not None
    whole = {each.name: getattr(body.profile, each.name) for each in fields(Profile)}
    profile = _SharedProfile(**whole, layout=body.layout, share=body.shares[:, :, index])
    return replace(body, profile=profile, shares=None)


def population_masses(body: Body, amounts: Floats | None = None) -> Floats:
    """Return the mass of each population in each cell, for some amounts or the body's shares."""
    amounts = body.shares if amounts is None else amounts
    assert amounts is not None
    return np.einsum("ck,ckn->cn", _moments(body), amounts)


def supports(body: Body, x: Floats) -> Floats:
    """Return the volume of the cells that each population is in, with the nodes at x."""
    return body.layout.deformed_volumes(x) @ (population_masses(body) > 0)


def is_trace(masses: Floats) -> Mask:
    """Mark the populations that have next to none of all these masses."""
    return masses < _TRACE * masses.sum()


def populated(body: Body, amounts: Floats) -> Body:
    """Return the body that has the sum of some amounts as its mass, and shares of that."""
    totals = np.maximum(amounts.sum(axis=2), TINY)
    grown = body.scaled(lambda points: totals @ gain_table(body.layout, points).T)
    shares = without_dips(grown, amounts / totals[:, :, None])
    wanted, found = population_masses(body, amounts), population_masses(grown, shares)
    factors = np.divide(wanted, found, out=np.ones(found.shape), where=found > 0)
    return replace(grown, shares=shares * np.maximum(factors, 0)[:, None])


def with_masses(body: Body, masses: Floats) -> Body:
    """Return the body with these masses of its populations over all ranks. Collective."""
    assert body.shares is not None
    found = total(body.layout.comm, population_masses(body).sum(axis=0))
    return populated(body, body.shares * (masses / (found + TINY)))


def without_dips(body: Body, amounts: Floats) -> Floats:
    """Mix the populations of each cell until none is negative anywhere.

    Their masses stay, and so does their sum, which a stiff pressure would feel.
    """
    cell_masses = _moments(body).sum(axis=1, keepdims=True)
    means = np.maximum(population_masses(body, amounts) / (cell_masses + TINY), 0)[:, None]
    amounts = amounts * (means > 0)
    whole = means.sum(axis=2, keepdims=True)
    totals = _drawn_towards(body.layout, amounts.sum(axis=2, keepdims=True), whole)
    return _drawn_towards(body.layout, amounts, totals * (means / (whole + TINY)))


def _drawn_towards(layout: Layout, amounts: Floats, goal: Floats) -> Floats:
    """Move all amounts of a cell by one share of their way to a goal, until none is negative."""
    table = np.vstack([np.eye(amounts.shape[1]), gain_table(layout, layout.points)])
    values, wanted = table @ amounts, table @ np.broadcast_to(goal, amounts.shape)
    ways = np.maximum(wanted, 0) - values
    shares = np.divide(-values, ways, out=np.zeros(values.shape), where=values < 0)
    share = shares.max(axis=(1, 2), keepdims=True, initial=0)
    return np.maximum(amounts + share * (goal - amounts), 0)


def labels_of(densities: Floats, is_marked: Mask) -> Ints:
    """Number the sets of marked populations that are present at each point. A vacuum has 0."""
    sums = densities.sum(axis=-1, keepdims=True)
    is_present = (densities > _ABSENT * sums) & is_marked
    return np.where(sums[..., 0] > 0, 1 + is_present @ 2 ** np.arange(len(is_marked)), 0)


def fitted_shares(layout: Layout, densities: Floats, is_marked: Mask) -> Floats:
    """Return the shares for densities at the points of `sample_rule`, by cell and population.

    The marked ones end at faces. So each cell has the set of them that most of its points have.
    """
    points, weights = rule = sample_rule(layout)
    labels = labels_of(densities, is_marked)
    votes = (labels[:, :, None] == labels[:, None]) @ weights * (labels > 0)
    label = np.take_along_axis(labels, votes.argmax(axis=1, keepdims=True), axis=1)
    is_member = ((label - 1) >> np.arange(len(is_marked))) % 2 == 1
    counts = (labels == label)[:, :, None] * (is_member | ~is_marked)[:, None]
    densities = densities * counts
    sums = densities.sum(axis=2, keepdims=True)
    masses = np.stack([layout.cell_means(each, rule) for each in densities.transpose(2, 0, 1)], 1)
    means = masses / (masses.sum(axis=1, keepdims=True) + TINY)
    # An empty cell has no mass to share out, but needs a friction.
    means[~masses.any(axis=1), 0] = 1
    if layout.degree == 1:
        return means[:, None]
    fractions = np.where(sums > 0, densities / (sums + TINY), means[:, None])
    fit = least_squares(gain_table(layout, points), weights)
    return means[:, None] + fit @ (fractions - means[:, None])


def _moments(body: Body) -> Floats:
    """Return the integral of the body's mass times each basis function of an amount."""
    layout = body.layout
    masses = body.weight * layout.point_shares * layout.volumes[:, None]
    return masses @ gain_table(layout, layout.points)
