"""The three kinds of problem in their own units, and how one is put to lagfem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from benchmarks.gauntlet.problems.drawing import Units

type Formula = Callable[[Any], Any]


class At(NamedTuple):
    """What a rate of growth may use, as arrays or as lagfem's symbols."""

    total: Any
    nutrient: Any = None


@dataclass(frozen=True)
class Population:
    """One species of a `Drop`.

    Attributes:
        initial: Its density, as a function of the coordinate.
        turns_into: The rate at which it becomes each other species, by name.
    """

    initial: Formula
    mobility: float = 1.0
    growth: Callable[[At], Any] | None = None
    turns_into: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Drop:
    """Populations that vary along one coordinate, and descend an energy of their total ρ.

    The energy is ∫ (ρᵐ/(m − 1) + stiffness/2 |∇ρ|² + ρV + cohesion) + tension · |front|.

    Attributes:
        power: Volumes go with the coordinate to this power.
        edges: The lower end, the interfaces between populations, and the upper end. A lower end
            at 0 is a wall or the centre, and any other is free.
        m: None leaves out the first term.
        stiffness: If it is positive, ρ is a film's height and vanishes on the front. A film has
            one population, and no tension or nutrient.
        mobility: For a film, a function of ρ that multiplies its population's mobility.
        uptake: If it is positive, there is a nutrient with Δc = uptake · ρc, and c = 1 at the ends
            that are free.
        is_confined: Whether the upper end is a wall.
    """

    summary: str
    power: int
    edges: Sequence[float]
    populations: Mapping[str, Population]
    t_end: float
    m: float | None = None
    stiffness: float = 0.0
    cohesion: float = 0.0
    tension: float = 0.0
    potential: Formula | None = None
    mobility: Formula | None = None
    uptake: float = 0.0
    is_confined: bool = False

    @property
    def has_two_fronts(self) -> bool:
        return self.edges[0] != 0


@dataclass(frozen=True)
class Blob:
    """A plane drop of a liquid with the pressure ρᵐ − 1, which is nearly incompressible.

    Attributes:
        modes: By k, the coefficient a of the outline ζ + Σ a ζ^(k + 1), for |ζ| = 1.
        growth: The rate at which all of the liquid grows.
    """

    summary: str
    modes: Mapping[int, complex]
    tension: float
    t_end: float
    growth: float = 0.0
    m: float = 200.0

    @property
    def density(self) -> float:
        """That of the unit disk at rest."""
        return (1 + self.tension) ** (1 / self.m)

    def outline(self, angles: Any) -> Any:
        """Return the first outline as complex numbers."""
        circle = np.exp(1j * angles)
        return circle + sum(a * circle ** (k + 1) for k, a in self.modes.items())


@dataclass(frozen=True)
class Coating:
    """A film that covers its container: h_t = ∇·(h K(h) ∇(U′(h) + V − stiffness Δh)).

    Attributes:
        lengths: The container reaches from 0 to these.
        initial: h, at points with the shape (dim, n). The potential V takes the same.
        energy: U.
        power: Volumes go with the first coordinate to this power.
    """

    summary: str
    lengths: Sequence[float]
    initial: Formula
    mobility: Formula
    t_end: float
    stiffness: float = 1.0
    energy: Formula | None = None
    potential: Formula | None = None
    power: int = 0
    is_periodic: bool = False


type Problem = Drop | Blob | Coating


@dataclass(frozen=True)
class Setup:
    """How lagfem is given the problem.

    Attributes:
        shape: A "line", a "disk", or a "half disk" in the (r, z) plane, for what varies along one
            coordinate. Or else a "rectangle", a "blob", or a "half blob" on a wall.
        h: The size of cells, in the problem's own units.
        degree: None is lagfem's default.
        is_fitted: Whether the mesh has faces on the interfaces between populations.
    """

    shape: str
    h: float
    degree: int | None = None
    is_fitted: bool = True
    units: Units = field(default_factory=Units)
