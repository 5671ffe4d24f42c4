"""What every flow is: an equation, and the state from which it goes on."""

from abc import ABC, abstractmethod
from typing import Any

from lagfem.body.body import Body
from lagfem.body.density import Density
from lagfem.time.history import Row
from lagfem.time.state import State


class Equation(ABC):
    """The partial differential equation of a flow, apart from any mesh."""

    @abstractmethod
    def density(self, state: State, recovered: bool) -> Density:
        """Return the density in a state. Collective."""

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint. It follows the user's Constants."""

    def check_storable(self) -> None:
        """Refuse an equation that a checkpoint could not hold."""
        return None


class Flow:
    """An equation at one time. Solving a flow does not change it.

    Attributes:
        equation: What is solved.
        state: Where it starts, or has got to.
        rows: The history so far. It is empty before the first run.
    """

    def __init__(self, equation: Equation, state: State, rows: list[Row] | None = None) -> None:
        self.equation, self.state, self.rows = equation, state, rows or []

    @property
    def body(self) -> Body:
        """The mesh and what it carries."""
        return self.state.body
