"""The initial value ρ₀, stored cell by cell so that it outlives the user's function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints, Mask
from lagfem.base.parallel import min_of, total
from lagfem.fem.layout import Layout
from lagfem.fem.reference import least_squares, quadrature, simplex

# Another power must fit better by this share of the mass, which is more than round-off.
_ROUND_OFF = 1e-12
# A polynomial that misses the data by this share of its range in the cell has met a jump or a kink.
ROUGH = 0.02
# A cell's mass is corrected if it is off by the first share of its own plus a mean cell's. If it
# is off by the factor, the fit's shape means nothing either.
_MASS_ERROR = 2e-5
_FAR_OFF = 2.0


@dataclass(frozen=True)
class Profile:
    """A polynomial p in each cell, with ρ₀^power = p, or ln ρ₀ = p for the power 0.

    The power lets p be the pressure at a porous medium front, where ρ₀ itself has an
    infinite slope, and the logarithm in a Gaussian tail.

    Attributes:
        dim: The dimension of the cells.
        degree: The degree of p.
        coefficients: The values of p at the nodes of each cell.
        power: See above.
        bounds: The range to which ρ₀ is clipped.
    """

    dim: int
    degree: int
    coefficients: Floats
    power: float = 1.0
    bounds: Sequence[float] = (0.0, np.finfo(float).max)

    def at(self, points: Floats) -> Floats:
        """Return ρ₀ at the same reference points in every cell."""
        return self._from_polynomial(self.coefficients @ self._table(points).T)

    def in_cells(self, cells: Ints, points: Floats) -> Floats:
        """Return ρ₀ at one reference point in each of `cells`."""
        return self._from_polynomial((self.coefficients[cells] * self._table(points)).sum(axis=1))

    def scaled(self, factors: Floats) -> "Profile":
        """Return the profile with ρ₀ multiplied by a factor in each cell, or at its nodes."""
        p = self.coefficients
        factors = factors[:, None] if factors.ndim == 1 else factors
        return replace(
            self, coefficients=p * factors**self.power if self.power else p + np.log(factors)
        )

    def with_constants(self, cells: Mask, values: Floats) -> "Profile":
        """Return the profile with ρ₀ constant in some cells. There is a value for every cell."""
        coefficients = self.coefficients.copy()
        values = values[cells, None]
        coefficients[cells] = values**self.power if self.power else np.log(values + TINY)
        return replace(self, coefficients=coefficients)

    def _table(self, points: Floats) -> Floats:
        return simplex(self.dim, self.degree).values(points)

    def _from_polynomial(self, p: Floats) -> Floats:
        if self.power == 0:
            return np.exp(p)
        low, high = self.bounds
        return np.clip(p if self.power == 1 else np.maximum(p, 0) ** (1 / self.power), low, high)


def sample_rule(layout: Layout) -> tuple[Floats, Floats]:
    """Return the quadrature at whose points `fit_density` wants the density."""
    return quadrature(layout.dim, 2 * layout.degree + 4)


def fit_density(layout: Layout, samples: Floats, powers: Sequence[float]) -> Profile:
    """Fit a density with whichever power suits it best. Collective."""
    rule = sample_rule(layout)
    if min_of(layout.comm, samples) > 0:
        powers = [*powers, 0.0]
    best = None
    least = np.inf
    slack = _ROUND_OFF * total(layout.comm, layout.cell_means(samples, rule) @ layout.volumes)
    for power in dict.fromkeys(powers):
        profile = _fit(layout, samples, power)
        misfit = layout.cell_means(np.abs(profile.at(rule[0]) - samples), rule) @ layout.volumes
        error = total(layout.comm, misfit)
        if best is None or error < least - slack:
            best = profile
            least = float(error)
    assert best is not None
    return best


def with_means(layout: Layout, profile: Profile, means: Floats) -> Profile:
    """Give each cell its true mean, where the fit or the layout's rule misses that. Collective."""
    found = layout.cell_means(profile.at(layout.points))
    share = total(layout.comm, means @ layout.volumes) / total(layout.comm, layout.cells)
    is_off = np.abs(found - means) > _MASS_ERROR * (means + share / layout.volumes)
    is_lost = is_off & ((found < means / _FAR_OFF) | (found > means * _FAR_OFF))
    factors = np.divide(means, found, out=np.ones(len(means)), where=is_off & ~is_lost)
    scaled = profile.scaled(factors)
    # At a jump, the missing mass belongs on the low side, and must not make a new peak.
    p = scaled.coefficients
    rough = factors > 1 + ROUGH
    middle = p[rough] @ simplex(layout.dim, profile.degree).values(layout.points).T @ layout.weights
    highest = np.maximum(profile.coefficients[rough].max(axis=1), middle)
    p[rough] = flattened(p[rough], middle, middle - np.inf, highest, p[rough])
    found = layout.cell_means(scaled.at(layout.points))
    factors = np.divide(means, found, out=np.ones(len(means)), where=rough)
    return scaled.scaled(factors).with_constants(is_lost, means)


def _fit(layout: Layout, samples: Floats, power: float) -> Profile:
    """Fit a polynomial in each cell to a power of the samples, or for 0 to their logarithm."""
    points, weights = sample_rule(layout)
    degree = layout.degree + 1
    basis = simplex(layout.dim, degree)
    table = basis.values(points)
    data = np.log(samples) if power == 0 else samples**power
    p = data @ least_squares(table, weights).T

    # Across a jump or a kink the polynomial overshoots, so flatten it into the data's range.
    low = data.min(axis=1)
    high = data.max(axis=1)
    fitted = p @ table.T
    rough = np.abs(fitted - data).max(axis=1) > ROUGH * (high - low) + _ROUND_OFF * np.abs(high)
    checked = np.hstack([p, p @ basis.values(layout.points).T])
    if power != 0:
        rough |= checked[:, p.shape[1] :].min(axis=1) < 0
        # A root of round-off is no longer small, so where ρ₀ touches 0, p must be just below.
        low = np.where(low > 0, low, -_ROUND_OFF / 10 * high)
    p[rough] = flattened(p[rough], data[rough] @ weights, low[rough], high[rough], checked[rough])

    # Flattening keeps the mean of p, which is the mean of ρ₀ only for the power 1.
    flat = Profile(layout.dim, degree, p[rough], power).at(layout.points) @ layout.weights
    lost = np.divide(samples[rough] @ weights, flat, out=np.ones(len(flat)), where=flat > 0)
    p[rough] = Profile(layout.dim, degree, p[rough], power).scaled(lost).coefficients
    return Profile(layout.dim, degree, p, power)


def flattened(p: Floats, mean: Floats, low: Floats, high: Floats, checked: Floats) -> Floats:
    """Shrink each cell's polynomial towards its mean until the `checked` values lie in range."""
    with np.errstate(divide="ignore", invalid="ignore"):
        below = np.where(checked.min(axis=1) < low, (mean - low) / (mean - checked.min(axis=1)), 1)
        over = np.where(checked.max(axis=1) > high, (high - mean) / (checked.max(axis=1) - mean), 1)
    factor = np.clip(np.nan_to_num(np.minimum(below, over)), 0, 1)
    return mean[:, None] + factor[:, None] * (p - mean[:, None])
