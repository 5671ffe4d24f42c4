"""A flow's equation on one mesh, as a time integrator sees it."""

from abc import abstractmethod
from typing import NamedTuple

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.schemes.energy_law import EnergyLaw
from lagfem.schemes.equations import Equations
from lagfem.schemes.measures import Measures
from lagfem.time.sizes import Sizes
from lagfem.time.state import State, Unknowns
from lagfem.time.step import Step


class Miss(NamedTuple):
    """How far a step's result is from what was foretold.

    Attributes:
        distance: The relative distance that counts as an error in time.
        is_jerky: Whether the mesh makes the solution speed up and slow down by turns.
    """

    distance: float
    is_jerky: bool = False


class System(Equations):
    """The equations of a step, and the way between their unknown x and a state's. Collective.

    Attributes:
        law: What is known of the energy after the step last begun.
        advice: What to tell a user whose fixed steps fail, if they are the likely cause.
    """

    body: Body
    measures: Measures
    law: EnergyLaw
    advice: str | None = None

    def completed(self, state: State) -> State:
        """Return a state with all the unknowns that this system keeps."""
        return state

    def start_from(self, state: State, *, resting: bool = False) -> None:
        """Say where the next steps begin. If `resting`, they only solve for elliptic fields."""
        self.state = state

    @abstractmethod
    def packed(self, unknowns: Unknowns) -> Floats:
        """Return x."""

    @abstractmethod
    def finished(self, x: Floats) -> Unknowns:
        """Return all unknowns, given the root of the residual.

        Raises:
            StepFailure: If that root is no solution.
        """

    @abstractmethod
    def refresh(self) -> None:
        """Take up new values of the user's Constants."""

    def can_extrapolate(self, step: Step) -> bool:
        """Tell whether BDF2 has a solution. If not, the step is one of backward Euler."""
        return True

    def extrapolated(self, found: Unknowns, foretold: Unknowns, share: float) -> Unknowns:
        """Return a result moved towards its predictor, if no guarantee is lost by that.

        The right share takes off the leading error of BDF2.
        """
        return found

    def miss(self, found: Unknowns, foretold: Unknowns, sizes: Sizes) -> Miss:
        """Compare the result of the step last begun with an extrapolation."""
        return Miss(self.measures.distance(found, foretold, sizes))

    def dissipation(self, x: Floats) -> float:
        """Return this rank's share of the term that the energy law weights."""
        return 0.0

    def last_dissipation(self, x: Floats) -> float:
        """Return that of the step before as this step's friction weighs it, if that may differ."""
        return 0.0

    def instability(self, state: State, x: Floats) -> str | None:
        """Return a message if the scheme has gone unstable on the way from a state to `x`."""
        return None
