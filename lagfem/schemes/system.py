"""The equations of one step on one mesh, as Newton's method and the stepper see them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import largest, total
from lagfem.body.body import Body
from lagfem.fem.pins import BlockMatrix
from lagfem.time.control import SAME_STEP
from lagfem.time.history import Row
from lagfem.time.state import VALUES, State, Unknowns
from lagfem.time.step import Step


@dataclass(frozen=True)
class EnergyLaw:
    """E + weight · dissipation does not rise while step ratios stay within a bound.

    Attributes:
        proven: Whether a theorem says so. If not, the bound only guides the step control.
    """

    ratio_bound: float
    weight: float
    proven: bool = True

    def covers(self, ratio: float) -> bool:
        """Tell whether the theorem applies to a step of this ratio."""
        return self.proven and ratio <= self.ratio_bound * (1 + 10 * SAME_STEP)


ZERO_STABLE = EnergyLaw(2.0, 0.0, proven=False)
"""Where no theorem bounds the ratio: the bound for zero-stability, less a margin."""


class Admissible(Protocol):
    """The set in which the unknown must stay. `Constraints` says what each method does."""

    def project(self, vectors: Floats) -> Floats: ...
    def reduce(self, x: Floats, residual: Floats) -> Floats: ...
    def reduce_matrix(self, x: Floats) -> Floats: ...
    def retract(self, x: Floats) -> Floats: ...
    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats: ...
    def admits(self, x: Floats) -> bool: ...


class System(ABC):
    """One step's equations for the unknown x, and the measures of its result.

    Methods are collective. Unless they say otherwise, they give this rank's share.

    Attributes:
        unknown: The name in the state of x, or of its first columns if it also has the fields.
        matrix: Where `add_jacobian` writes.
        constraints: Where x must stay.
        linear: Whether one linear solve is exact.
        symmetric: Whether the Jacobian is. The residual is then the gradient of `objective`.
        local: Whether all of the Jacobian is assembled. If not, `far_product` has the rest.
        keeps_jacobian: Whether the last step's Jacobian is still right for the slow modes.
        euler_descends: For a gradient flow on a held mesh, whether a short backward Euler step
            surely lowers the energy. Otherwise None, and `law` rules instead.
        splits: The groups of the columns of x for which multigrid works, if it does.
        advice: What to tell a user whose fixed steps fail, if they are the likely cause.
    """

    unknown: str
    matrix: BlockMatrix
    constraints: Admissible
    law: EnergyLaw
    step: Step
    linear = False
    symmetric = True
    local = True
    keeps_jacobian = True
    euler_descends: bool | None = None
    splits: tuple[tuple[int, ...], ...] = ()
    advice: str | None = None

    def __init__(self, body: Body) -> None:
        self.body, self.layout = body, body.layout

    def completed(self, state: State) -> State:
        """Return a state with all the unknowns that this system keeps."""
        return state

    def start_from(self, state: State, *, resting: bool = False) -> None:
        """Say where the next steps begin. If `resting`, they only solve for elliptic fields."""
        self.state = state

    def packed(self, unknowns: Unknowns) -> Floats:
        """Return x."""
        return unknowns[self.unknown]

    def finished(self, x: Floats) -> Unknowns:
        """Return all unknowns, given the root of the residual.

        Raises:
            StepFailure: If that root is no solution.
        """
        return {self.unknown: x}

    def can_extrapolate(self, step: Step) -> bool:
        """Tell whether BDF2 has a solution. If not, the step is one of backward Euler."""
        return True

    def units(self, x: Floats) -> Floats | None:
        """Return, for all ranks, the size of each column of x, unless all have the same unit."""
        return None

    def gap(self, new: Unknowns, old: Unknowns) -> float:
        """Return, for all ranks, a relative measure of how far two sets of unknowns differ."""
        return self.distance(self.packed(new), self.packed(old))

    def row(self, t: float, unknowns: Unknowns, dt: float) -> Row:
        """Return, for all ranks, the history's row after a step by `dt`, which may be 0."""
        layout, x = self.layout, self.packed(unknowns)
        dissipation = self.dissipation(x) if dt else 0.0
        sums = total(layout.comm, [self.energy(x), dissipation, *self.moments(x), layout.cells])
        energy, dissipation, mass, second_moment, cells = sums.tolist()
        shrink, peak = largest(layout.comm, [-self.least_growth(x), self.peak(x)]).tolist()
        return Row(
            t=t,
            dt=dt,
            energy=energy,
            modified_energy=energy + self.law.weight * dissipation,
            mass=mass,
            min_det=-shrink,
            max_density=peak,
            second_moment=second_moment,
            newton_iterations=0,
            rejections=0,
            cells=int(cells),
            remeshings=self.body.generation,
            remesh_energy_change=0.0,
            held=int(self.unknown == VALUES),
        )

    def begin(self, step: Step) -> None:
        """Set up a step."""
        self.step = step

    @abstractmethod
    def refresh(self) -> None:
        """Take up new values of the user's Constants."""

    @abstractmethod
    def residual(self, x: Floats) -> Floats:
        """Return what the step makes zero."""

    @abstractmethod
    def add_jacobian(self, x: Floats) -> None:
        """Add the derivative of the residual to `matrix`."""

    def overshoots(self, old: Floats, new: Floats) -> bool:
        """Tell, for all ranks, whether Newton's method would be slow to come back from `new`."""
        return False

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        """Return the part of the Jacobian that is not assembled, times `direction`."""
        raise NotImplementedError

    def objective(self, x: Floats) -> float:
        """Return the functional that the step minimises."""
        raise NotImplementedError

    def stiffness(self, trace: float) -> float:
        """Return, for all ranks, the Jacobian's trace over that of its mass term.

        It is infinite if a simple iterative solver would not do.
        """
        return np.inf

    @abstractmethod
    def energy(self, x: Floats) -> float:
        """Return the energy."""

    @abstractmethod
    def energy_scale(self, x: Floats) -> float:
        """Return, for all ranks, the size of the numbers whose round-off is in the energy."""

    def dissipation(self, x: Floats) -> float:
        """Return the term that the energy law weights."""
        return 0.0

    @abstractmethod
    def moments(self, x: Floats) -> tuple[float, float]:
        """Return the mass and the second moment."""

    @abstractmethod
    def peak(self, x: Floats) -> float:
        """Return the greatest density."""

    @abstractmethod
    def least_growth(self, x: Floats) -> float:
        """Return the least ratio of present to initial volume."""

    @abstractmethod
    def distance(self, x: Floats, other: Floats) -> float:
        """Return, for all ranks, a relative measure of how far two solutions differ."""

    @abstractmethod
    def norm(self, change: Floats) -> float:
        """Return, for all ranks, the L² norm of a change of x on the reference mesh."""

    def instability(self, state: State, x: Floats) -> str | None:
        """Return a message if the scheme has gone unstable on the way from a state to `x`."""
        return None
