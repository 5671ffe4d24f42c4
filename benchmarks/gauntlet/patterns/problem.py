"""A pattern in its own units, and how it is put to lagfem."""

from dataclasses import dataclass, field

from benchmarks.cases import Field
from benchmarks.gauntlet.problems.drawing import Units
from benchmarks.spectral.basis import Box
from benchmarks.spectral.equations import Equation


@dataclass(frozen=True)
class Problem:
    """One phase field, or the two unknowns u and v, of which u is never negative.

    Attributes:
        initial: A row for each unknown, at points with the shape (dim, n).
        wavelength: That of the fastest growing mode, or the like for a front.
        reaction_time: The time in which the pattern's fastest parts change.
        v_is_field: Whether v is given to lagfem as a `Field`, and not as a species.
    """

    summary: str
    box: Box
    equation: Equation
    initial: Field
    t_end: float
    wavelength: float
    reaction_time: float
    v_is_field: bool = False


@dataclass(frozen=True)
class Setup:
    """The cell size `h` is in the problem's own units. A `degree` of None is lagfem's default."""

    h: float
    degree: int | None = None
    is_structured: bool = False
    units: Units = field(default_factory=Units)
