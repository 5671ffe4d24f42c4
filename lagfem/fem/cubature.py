"""Adaptive cubature on simplices, for a user's function with narrow peaks or sharp jumps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.parallel import Comm, sum_of, total
from lagfem.fem.reference import barycentric, subdivision

_JUST_INSIDE = 1e-7


def just_inside(points: Floats) -> Floats:
    """Move barycentric points off the faces, so that a jump along a face is not seen."""
    return points * (1 - points.shape[-1] * _JUST_INSIDE) + _JUST_INSIDE


@dataclass(frozen=True)
class Pieces:
    """Simplices into which some cells or facets are cut.

    Attributes:
        parents: The cell or facet that holds each piece.
        corners: The barycentric coordinates of its corners there.
        shares: Its share of that parent's volume.
    """

    parents: Ints
    corners: Floats
    shares: Floats

    @classmethod
    def uniform(cls, count: int, corners: Floats) -> "Pieces":
        """Cut each of `count` parents into the same equal pieces."""
        parents = np.arange(count).repeat(len(corners))
        shares = np.full(len(parents), 1 / len(corners))
        return cls(parents, np.tile(corners, (count, 1, 1)), shares)

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        """Return the pieces of all the parts."""
        return cls(
            np.concatenate([part.parents for part in parts]),
            np.concatenate([part.corners for part in parts]),
            np.concatenate([part.shares for part in parts]),
        )

    @property
    def dim(self) -> int:
        """The dimension of a piece."""
        return self.corners.shape[1] - 1

    def __getitem__(self, chosen: Mask) -> "Pieces":
        return Pieces(self.parents[chosen], self.corners[chosen], self.shares[chosen])

    def halved(self) -> "Pieces":
        """Return the pieces that come of halving every edge."""
        halves = equal_pieces(self.dim, 2)
        corners = (halves @ self.corners[:, None]).reshape(-1, *self.corners.shape[1:])
        shares = self.shares.repeat(len(halves)) / len(halves)
        return Pieces(self.parents.repeat(len(halves)), corners, shares)


@cache
def equal_pieces(dim: int, parts: int) -> Floats:
    """Return the barycentric corners of the pieces of a simplex whose edges are cut into parts."""
    return barycentric(subdivision(dim, parts)) if dim else np.ones((1, 1, 1))


def first_pieces(comm: Comm, dim: int, count: int, wanted: float) -> Floats:
    """Return a cut that makes up to `wanted` pieces of all ranks' `count` parents. Collective."""
    for_each = wanted / max(sum_of(comm, count), 1)
    return equal_pieces(dim, max(int(for_each ** (1 / max(dim, 1))), 1))


class PieceIntegrals(NamedTuple):
    """The integral of |f| over each of some pieces, and its likely error."""

    integrals: Floats
    errors: Floats


class Partition(NamedTuple):
    """The pieces at which a cubature has ended.

    Attributes:
        pieces: All of them.
        integrals: The integral of |f| over each.
        is_rough: Whether it would have been halved next.
    """

    pieces: Pieces
    integrals: Floats
    is_rough: Mask


class Cubature(ABC):
    """Halves pieces until their errors, taken as independent, are small beside the integral.

    A subclass gives the integrand and the rule on one piece. All methods are collective.

    Attributes:
        tolerance: The error that is allowed, as a share of the integral of |f|.
        most_pieces: The most pieces that one round of halving may make.
        most_halvings: The most rounds.
    """

    tolerance: ClassVar[float]
    most_pieces: ClassVar[int]
    most_halvings: ClassVar[int]

    def __init__(self, comm: Comm) -> None:
        self._comm = comm

    @abstractmethod
    def estimate(self, pieces: Pieces) -> PieceIntegrals:
        """Apply the rule to each piece."""

    @abstractmethod
    def worth_halving(self, errors: Floats, allowed: float) -> tuple[Mask, int]:
        """Choose pieces by the error allowed in all, and count the rough ones of all ranks."""

    def widened(self, pieces: Pieces, chosen: Mask, rough_count: int) -> Mask:
        """Return the pieces to halve, which may include more than the chosen ones."""
        return chosen

    def partition(self, pieces: Pieces, estimate: PieceIntegrals) -> Partition:
        """Refine some first pieces, of which the estimate is given."""
        finished: list[Pieces] = []
        integrals: list[Floats] = []
        finished_integral = 0.0
        for halvings in range(self.most_halvings + 1):
            errors = estimate.errors
            own_integral = finished_integral + estimate.integrals.sum()
            integral, variance = total(self._comm, [own_integral, errors @ errors])
            allowed = self.tolerance * integral
            is_rough, rough_count = self.worth_halving(errors, allowed)

            # An integral that is not finite ends the search too.
            is_accurate = not variance > allowed**2
            is_too_costly = rough_count * 2**pieces.dim > self.most_pieces
            if is_accurate or is_too_costly or halvings == self.most_halvings:
                break

            is_rough = self.widened(pieces, is_rough, rough_count)
            finished.append(pieces[~is_rough])
            integrals.append(estimate.integrals[~is_rough])
            finished_integral += integrals[-1].sum()
            pieces = pieces[is_rough].halved()
            estimate = self.estimate(pieces)

        is_finished = np.zeros(sum(map(len, integrals)), dtype=bool)
        return Partition(
            Pieces.joined([*finished, pieces]),
            np.concatenate([*integrals, estimate.integrals]),
            np.concatenate([is_finished, is_rough]),
        )
