"""What every flow is: an equation, and the state from which it goes on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lagfem.base.arrays import Floats
from lagfem.base.function import Function
from lagfem.body.body import Body
from lagfem.body.density import Density
from lagfem.body.initial import Formula, InitialData
from lagfem.flows.pickles import packed, unpacked
from lagfem.time.history import Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import State


class Equation(ABC):
    """The partial differential equation of a flow, apart from any mesh.

    Attributes:
        has_mass: Whether a change of the mesh must keep the integral of the density.
        is_signed: Whether that may be negative.
    """

    has_mass = True
    is_signed = False

    @property
    def may_magnify(self) -> bool:
        """Whether a small change of the solution may grow, as in an instability."""
        return False

    @property
    def collapses(self) -> bool:
        """Whether mass may gather in a point."""
        return False

    @property
    def gathers(self) -> bool:
        """Whether a density can draw itself together."""
        return False

    @property
    def periodic(self) -> tuple[int, ...]:
        """The tags of the periodic sides."""
        return ()

    @property
    def species_names(self) -> Sequence[str]:
        """The names of the species of a mixture."""
        return ()

    @property
    def is_mixture(self) -> bool:
        """Whether it has any number of named species, in the place of one density."""
        return False

    @property
    def field_names(self) -> Sequence[str]:
        """The names of the user's fields, reservoirs among them."""
        return ()

    @property
    def reservoir_names(self) -> Sequence[str]:
        """The names of the reservoirs."""
        return ()

    @property
    def has_elliptic_fields(self) -> bool:
        """Whether some field follows at once from the other unknowns."""
        return False

    @property
    def is_fed(self) -> bool:
        """Whether walls or sources can make a layer of which the initial data shows nothing."""
        return False

    @property
    def forcings(self) -> Sequence[Function]:
        """The user's functions that depend on the time."""
        return ()

    @property
    def label(self) -> str:
        """What a picture calls the `density`."""
        return "phase field"

    def has_fronts(self, typical: float, name: str | None = None) -> bool:
        """Tell whether a species, or else the whole density, may end at a sharp front."""
        return False

    def parts(self, state: State, recovered: bool) -> Mapping[str, Density]:
        """Return the density, or that of each species, and then each field. Collective."""
        return {"rho": self.density(state, recovered)}

    def sizes(self, state: State) -> Sizes:
        """Return a state's record of sizes, brought up to date. Collective."""
        return state.sizes

    def fed(self, start: State, end: State) -> Floats | None:
        """Return what a step has turned into each unknown, if that may have begun in one cell."""
        return None

    def fault(self, state: State, *, thorough: bool = False) -> str | None:
        """Say why the equation makes no sense in a state, if it does not. Collective.

        A `thorough` look also finds what does no harm unless a step has failed.
        """
        return None

    def refitted(self, state: State, start: InitialData) -> tuple[State, InitialData]:
        """Give the species and fields of an initial state their data anew. Collective."""
        return state, start

    def on_a_new_mesh(self, state: State) -> State:
        """Return a state whose mesh has just been made or cut, fit for a first step. Collective."""
        return state

    def bounds_on(self, body: Body) -> tuple[float, float]:
        """Return two values that the true solution on a body never passes. Collective."""
        return 0.0, math.inf

    def with_new_numbers(self, state: State) -> State:
        """Return a state that is fit for new values of the user's Constants. Collective."""
        return state

    @abstractmethod
    def density(self, state: State, recovered: bool) -> Density:
        """Return the density in a state. Collective."""

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint. It follows the user's Constants."""

    def fitted(self, body: Body, formula: Formula) -> tuple[Body, Floats]:
        """Return a body that carries a formula, and each cell's L¹ misfit. Collective."""
        raise NotImplementedError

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
    start: InitialData | None = None
    warnings: dict[str, str] = field(default_factory=dict)

    @property
    def body(self) -> Body:
        """The mesh and what it carries."""
        return self.state.body

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the whole flow, so all ranks make it together. Each loads it alone."""
        others = self.equation, list(self.rows), self.warnings
        return _unpickled, (type(self), packed(self.state, self.start, others))

    def __copy__(self) -> "Flow":
        return _of_kind(type(self), self.equation, self.state, self.rows, self.start, self.warnings)


def _unpickled(kind: type[Flow], data: bytes) -> Flow:
    state, start, (equation, rows, warnings) = unpacked(data)
    return _of_kind(kind, equation, state, rows, start, warnings)


def _of_kind(kind: type[Flow], *attributes: Any) -> Flow:
    flow = object.__new__(kind)
    Flow.__init__(flow, *attributes)
    return flow
