"""A mesh that stands for a body of revolution, whose radius is the first coordinate."""

import enum
import math
from functools import cache
from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.errors import InputError
from lagfem.fem.reference import barycentric, quadrature
from lagfem.meshes.simplices import signed_volumes

# This rule is exact for two hat functions times the square of the radius.
_RULE_DEGREE = 4


class Symmetry(enum.StrEnum):
    """What each point of the mesh stands for: a ring, or a shell."""

    CYLINDRICAL = "cylindrical"
    SPHERICAL = "spherical"

    @property
    def power(self) -> int:
        """The dimensions that the body has beyond its mesh."""
        return 1 if self is Symmetry.CYLINDRICAL else 2

    def weight(self, radius: Any) -> Any:
        """Return the length of a ring or the area of a shell, for arrays or UFL."""
        return 2 * math.pi * radius if self is Symmetry.CYLINDRICAL else 4 * math.pi * radius**2

    def mean_weight(self, centre: Any, variance: Any) -> Any:
        """Return its mean over radii that have some centre and variance."""
        spread = 0 if self is Symmetry.CYLINDRICAL else 4 * math.pi * variance
        return self.weight(centre) + spread

    def mean_over(self, corners: Floats) -> Floats:
        """Return that mean over straight simplices, given as (..., vertices, dim)."""
        radii = corners[..., 0]
        return self.mean_weight(radii.mean(axis=-1), radii.var(axis=-1) / (radii.shape[-1] + 1))

    def products(self, corners: Floats) -> Floats:
        """Return the weighted means of φᵢφⱼ over such simplices. Each one's add up to 1."""
        hats, weights = _rule(corners.shape[-2])
        weighted = self.weight(corners[..., 0] @ hats.T) * weights
        shares = weighted / (weighted.sum(axis=-1, keepdims=True) + TINY)
        return np.einsum("...q,qi,qj->...ij", shares, hats, hats)


def checked_symmetry(given: Any, dim: int) -> Symmetry | None:
    """Return the user's `symmetry` for a mesh of some dimension, or refuse it."""
    if given is None:
        return None
    if not isinstance(given, str) or given not in Symmetry:
        raise InputError(f'symmetry must be "cylindrical", "spherical" or None, not {given!r}.')
    symmetry = Symmetry(given)
    if dim + symmetry.power > 3:
        meshes = "a 1D mesh of the radius" + ", or a 2D one of (r, z)" * (symmetry.power == 1)
        raise InputError(f'symmetry="{symmetry}" needs {meshes}, but the mesh is {dim}D.')
    return symmetry


def weight_at(symmetry: Symmetry | None, positions: Floats) -> Floats | float:
    """Return the weight at positions of the shape (..., dim), which is 1 without a symmetry."""
    return symmetry.weight(positions[..., 0]) if symmetry else 1.0


def mean_weights(symmetry: Symmetry | None, corners: Floats) -> Floats | float:
    """Return the volumes that simplices stand for, over their own."""
    return symmetry.mean_over(corners) if symmetry else 1.0


def body_volumes(symmetry: Symmetry | None, corners: Floats) -> Floats:
    """Return the volumes that simplices of the mesh's own dimension stand for."""
    return np.abs(signed_volumes(corners)) * mean_weights(symmetry, corners)


def hat_shares(symmetry: Symmetry | None, corners: Floats) -> Floats:
    """Return the share of each simplex's volume that each of its vertices stands for."""
    if symmetry:
        return symmetry.products(corners).sum(axis=-1)
    return np.broadcast_to(1 / corners.shape[-2], corners.shape[:-1])


@cache
def _rule(vertices: int) -> tuple[Floats, Floats]:
    if vertices == 1:
        return np.ones((1, 1)), np.ones(1)
    points, weights = quadrature(vertices - 1, _RULE_DEGREE)
    return barycentric(points), weights
