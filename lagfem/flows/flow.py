"""What every flow is: an equation, and the state from which it goes on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.body.density import Density
from lagfem.body.initial import Formula, Start
from lagfem.time.history import Row
from lagfem.time.state import State


class Equation(ABC):
    """The partial differential equation of a flow, apart from any mesh.

    Attributes:
        has_mass: Whether a change of the mesh must keep the integral of the density.
    """

    has_mass = True

    @property
    def acts_on_itself(self) -> bool:
        """Whether a small disturbance can feed on itself."""
        return True

    @property
    def collapses(self) -> bool:
        """Whether mass may gather in a point."""
        return False

    @abstractmethod
    def density(self, state: State, recovered: bool) -> Density:
        """Return the density in a state. Collective."""

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint. It follows the user's Constants."""

    @abstractmethod
    def fitted(self, body: Body, formula: Formula) -> tuple[Body, Floats]:
        """Return a body that carries the initial data, and each cell's L¹ misfit. Collective."""

    def check_storable(self) -> None:
        """Refuse an equation that a checkpoint could not hold."""
        return None


@dataclass(eq=False, repr=False)
class Flow:
    """An equation at one time. Solving a flow does not change it.

    Attributes:
        equation: What is solved.
        state: Where it starts, or has got to.
        rows: The history so far. It is empty before the first run.
        start: Before the first run, what is needed to make the flow again on a finer mesh.
        warnings: By topic, what the user has been warned of so far.
    """

    equation: Equation
    state: State
    rows: Sequence[Row] = field(default_factory=list)
    start: Start | None = None
    warnings: dict[str, str] = field(default_factory=dict)

    @property
    def body(self) -> Body:
        """The mesh and what it carries."""
        return self.state.body
