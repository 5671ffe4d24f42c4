"""The three patterns as lagfem flows."""

from typing import Any

import lagfem as lf
from benchmarks import patterns
from benchmarks.spectral.basis import Box


def spots_flow(degree: int, h: float) -> lf.Mixture:
    """Return the species "u" and "v"."""
    slow, fast = patterns.SPOTS_DIFFUSIVITIES
    u = lf.Species(patterns.spots_initial_u, lf.Entropy(slow), source=patterns.spots_reaction_u)
    v = lf.Species(patterns.spots_initial_v, lf.Entropy(fast), source=patterns.spots_reaction_v)
    return lf.Mixture(_mesh(patterns.UNIT_SQUARE, h), {"u": u, "v": v}, degree=degree)


def coarsening_flow(degree: int, h: float) -> lf.AllenCahnFlow:
    return lf.AllenCahnFlow(
        _mesh(patterns.UNIT_SQUARE, h),
        patterns.coarsening_initial,
        patterns.COARSENING_EPSILON,
        boundary=lf.Sliding(),
        degree=degree,
    )


def spinodal_flow(degree: int, h: float) -> "lf.CahnHilliardFlow":
    return lf.CahnHilliardFlow(
        _mesh(patterns.SPINODAL_SQUARE, h),
        patterns.spinodal_initial,
        patterns.SPINODAL_EPSILON,
        patterns.SPINODAL_MOBILITY,
        well=patterns.spinodal_well,
        degree=degree,
    )


def _mesh(square: Box, h: float) -> Any:
    return lf.meshes.rectangle((0, 0), square.lengths, h)
