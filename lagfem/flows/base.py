"""What every flow offers to schemes and to the loop."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.body.density import Density
from lagfem.fem.forms import Assembler


class Equation(ABC):
    """The equation of a flow, apart from any mesh."""

    @abstractmethod
    def on(self, body: Body, jit_options: Mapping[str, Any] | None) -> "Model":
        """Return the equation discretised on a body. Collective."""

    @abstractmethod
    def density(self, body: Body, x: Floats, recovered: bool) -> Density:
        """Return the density under a map. Collective."""

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""


class Flow:
    """An equation with its initial body. Solving a flow does not change it."""

    equation: Equation
    body: Body


class Model(ABC):
    """The energy of a flow as a function of the map.

    Methods are collective, but return this rank's share, so that the caller can add up
    several at once.

    Attributes:
        missing_friction: For each cell, how far it lacks the friction that would keep it regular.
    """

    missing_friction: Floats

    def __init__(self, body: Body, jit_options: Mapping[str, Any] | None) -> None:
        self.body, self.layout = body, body.layout
        self.assembler = Assembler(body.layout, jit_options)

    @abstractmethod
    def energy(self, x: Floats) -> float:
        """Return the energy."""

    @abstractmethod
    def gradient(self, x: Floats) -> Floats:
        """Return the gradient of the energy."""

    @abstractmethod
    def moments(self, x: Floats) -> tuple[float, float]:
        """Return the mass and the second moment."""

    @abstractmethod
    def peak(self, x: Floats) -> float:
        """Return the greatest density."""

    @abstractmethod
    def distance(self, x: Floats, other: Floats) -> float:
        """Return, for all ranks together, a relative measure of how far two maps differ."""

    def energy_scale(self, x: Floats) -> float:
        """Return, for all ranks together, the size of the terms that cancel in the energy."""
        return 0.0

    def refresh(self) -> bool:
        """Take up new values of the user's Constants, and tell whether there were any."""
        return False

    def lost_track(self, x: Floats, t: float) -> str | None:
        """Return why the method cannot follow the flow beyond this map, if so."""
        return None
