"""The equations of one implicit step, as Newton's method sees them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.fem.layout import Layout
from lagfem.fem.pins import BlockMatrix
from lagfem.time.step import Step


@dataclass(frozen=True)
class Structure:
    """What a solver may assume of the equations.

    Attributes:
        moves_the_mesh: Whether the first columns of the unknown are the flow map.
        symmetric: Whether the Jacobian is. The residual is then the gradient of `objective`.
        local: Whether all of the Jacobian is assembled. If not, `far_product` has the rest.
        keeps_jacobian: Whether the last step's Jacobian is still right for the slow modes.
        has_dear_jacobian: Whether a new one costs as much as dozens of iterations with an old one.
        is_fourth_order: Whether the two columns of x are a phase field and its chemical potential.
        may_buckle: Whether a step that is too long has no root nearby, so that damping is in vain.
        needs_pivoting: Whether a factorisation may meet a zero on the diagonal.
        linear: Whether one linear solve is exact.
        has_reservoirs: Whether only an exact linear solve keeps what those exchange in balance.
        splits: The groups of the columns of x for which multigrid works, if it does.
    """

    moves_the_mesh: bool
    symmetric: bool = False
    local: bool = True
    keeps_jacobian: bool = False
    has_dear_jacobian: bool = False
    is_fourth_order: bool = False
    needs_pivoting: bool = False
    may_buckle: bool = False
    linear: bool = False
    has_reservoirs: bool = False
    splits: tuple[tuple[int, ...], ...] = ()


class Admissible(Protocol):
    """The set in which the unknown must stay. `Constraints` says what each method does."""

    def project(self, vectors: Floats) -> Floats: ...
    def reduce(self, x: Floats, residual: Floats) -> Floats: ...
    def reduce_matrix(self, x: Floats) -> Floats: ...
    def retract(self, x: Floats) -> Floats: ...
    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats: ...
    def admits(self, x: Floats) -> bool: ...


class Equations(ABC):
    """A residual of the unknown x, which has a row for each node, and its Jacobian.

    Methods are collective. Unless they say otherwise, they give this rank's share.

    Attributes:
        matrix: Where `add_jacobian` writes.
        constraints: Where x must stay.
        step: What turns x into its rate of change.
    """

    layout: Layout
    structure: Structure
    matrix: BlockMatrix
    constraints: Admissible
    step: Step

    def begin(self, step: Step) -> None:
        """Set up a step."""
        self.step = step

    @abstractmethod
    def residual(self, x: Floats) -> Floats:
        """Return what the step makes zero."""

    @abstractmethod
    def add_jacobian(self, x: Floats) -> None:
        """Add the derivative of the residual to `matrix`."""

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        """Return the part of the Jacobian that is not assembled, times `direction`."""
        raise NotImplementedError

    def objective(self, x: Floats) -> float:
        """Return the functional that a symmetric step minimises."""
        raise NotImplementedError

    def overshoots(self, old: Floats, new: Floats) -> bool:
        """Tell, for all ranks, whether Newton's method would be slow to come back from `new`."""
        return False

    def corrected(self, old: Floats, new: Floats) -> Floats:
        """Return a better end than `new` for an update, or else `new` itself."""
        return new

    def on_branch(self, old: Floats, new: Floats) -> Floats:
        """Return `new` itself, or else a point short of where it would lead to a false root."""
        return new

    def turnovers(self, x: Floats) -> Mapping[int, float]:
        """Return ∫ |∂H/∂t| for each column in which a small error can hide much of its H."""
        return {}

    def units(self, x: Floats) -> Floats | None:
        """Return, for all ranks, the size of each column of x, unless all have the same unit."""
        return None

    def stiffness(self, trace: float) -> float:
        """Return, for all ranks, the Jacobian's trace over that of its mass term.

        It is infinite if a simple iterative solver would not do.
        """
        return np.inf
