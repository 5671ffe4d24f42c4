"""ρ_t = ∇·(K (∇P + ρ∇V)) − ∇·(ρb) + ρg + s on 0 < r < 1, and perhaps a field and a reservoir."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from benchmarks.gauntlet.problems.drawing import Units


class At(NamedTuple):
    """What a coefficient may use, as arrays or as lagfem's symbols. Slopes are by r."""

    r: Any
    rho: Any = None
    rho_slope: Any = None
    c: Any = None
    c_slope: Any = None
    a: Any = None


@dataclass(frozen=True)
class Coefficient:
    """A formula, times a number for each layer.

    Attributes:
        needs: The attributes of `At` that the formula uses, beside r.
    """

    formula: Callable[[At], Any] | None = None
    needs: tuple[str, ...] = ()
    by_layer: Sequence[float] = (1.0,)


@dataclass(frozen=True)
class Signal:
    """c_t + b c_r = ∇·(D∇c) + reaction, with closed walls."""

    initial: Callable[[Any], Any]
    diffusion: Coefficient
    reaction: Coefficient
    drift: Coefficient | None = None


@dataclass(frozen=True)
class Problem:
    """P = ρᵐ. The wall at r = 1 is closed, or passes `exchange` · (a − ρ) from the reservoir a.

    Attributes:
        power: Volumes go with r to this power.
        faces: The radii at which one layer ends and the next begins.
        support: The radius of a drop that has a free boundary, or None.
        bath: The reservoir's first value, and its capacity over the volume of the body.
    """

    summary: str
    power: int
    m: float
    initial: Callable[[Any], Any]
    t_end: float
    faces: Sequence[float] = ()
    support: float | None = None
    mobility: Coefficient | None = None
    potential: Callable[[Any], Any] | None = None
    drift: Coefficient | None = None
    growth: Coefficient | None = None
    source: Coefficient | None = None
    signal: Signal | None = None
    exchange: float = 0.0
    bath: tuple[float, float] = (0.0, 1.0)


@dataclass(frozen=True)
class Setup:
    """How lagfem is given the problem.

    Attributes:
        shape: "line", a "strip" across which nothing varies, or a "half disk" in the (r, z) plane.
        cells: About so many cells lie along the radius.
        has_functions: Whether layers are given as `fem.Function`s, and not as dicts by cell tag.
    """

    shape: str
    cells: int
    degree: int
    has_functions: bool
    units: Units
