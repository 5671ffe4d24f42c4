"""Densities that are driven from outside, or coupled to each other and to fields."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from benchmarks.gauntlet.problems.data import Data
from benchmarks.gauntlet.problems.formulas import Formula
from benchmarks.gauntlet.problems.kernels import Kernel

SOLE_DENSITY = "rho"


@dataclass(frozen=True)
class Wall:
    """A given value, or a given inward flux.

    Attributes:
        side: Of a box: twice the axis, and 1 more at its upper end. None means every wall.
    """

    kind: Literal["Value", "Flux"]
    given: Formula
    side: int | None = None


@dataclass(frozen=True)
class Mobility:
    """The product of its parts, which are kept apart because a grid must average each its own way.

    Attributes:
        factor: A smooth function of anything.
        materials: A function of x, which may jump.
        matrix: It is constant and symmetric.
        limit: The density at which the part 1 − ρ/limit vanishes.
    """

    factor: Formula | None = None
    materials: Formula | None = None
    matrix: list[list[float]] | None = None
    limit: float = math.inf


@dataclass(frozen=True)
class Species:
    """ρ_t = ∇·(K(∇(entropy ρ + ρᵐ) + ρ∇(V + ΣW∗ρ_of))) − ∇·(ρ drift) + ρ growth + source.

    Attributes:
        is_tabulated: The potential is given to lagfem as a table.
        kernels: By the name of the species that exerts each.
        walls: Nothing passes the others, unless they are periodic.
    """

    data: Data
    entropy: float = 0.0
    m: float | None = None
    potential: Formula | None = None
    is_tabulated: bool = False
    kernels: Mapping[str, Kernel] = field(default_factory=dict)
    mobility: Mobility = field(default_factory=Mobility)
    drift: Formula | None = None
    growth: Formula | None = None
    source: Formula | None = None
    walls: tuple[Wall, ...] = ()


@dataclass(frozen=True)
class CoupledField:
    """capacity c_t = ∇·(diffusion ∇c) + reaction, where the diffusion depends on x at most."""

    data: Data
    diffusion: Formula
    reaction: Formula
    capacity: float = 1.0
    walls: tuple[Wall, ...] = ()


@dataclass(frozen=True)
class System:
    """One species named `SOLE_DENSITY` or a mixture, and fields.

    Attributes:
        switches: The times at which a forcing jumps.
    """

    species: Mapping[str, Species]
    fields: Mapping[str, CoupledField] = field(default_factory=dict)
    switches: tuple[float, ...] = ()

    @property
    def is_mixture(self) -> bool:
        return SOLE_DENSITY not in self.species

    @property
    def m(self) -> float | None:
        """The species share their exponent, or no units could suit them all."""
        return next((each.m for each in self.species.values() if each.m), None)

    @property
    def has_kernel(self) -> bool:
        return any(each.kernels for each in self.species.values())
