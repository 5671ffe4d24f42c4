"""What Allen–Cahn and Cahn–Hilliard flows share: the energy ∫ ϵ²/2 |∇ρ|² + G(ρ), and a mobility."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import Floats, Mask
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.body.body import Body
from lagfem.body.boundaries import Periodic
from lagfem.body.domain import Domain
from lagfem.flows.flow import Equation

# M and G may vanish or be undefined at the bounds, so they are checked this far inside.
_INSIDE = 1e-6
# The end of a range is looked for at these distances, and then by so many halvings.
_DISTANCES = np.append(0, np.logspace(-30, 30, 12_001))
_BISECTIONS = 60

type Pointwise = float | Callable[[Any], Any] | None


@dataclass(frozen=True)
class PhaseEquation(Equation):
    """ϵ, M and G."""

    epsilon: float
    mobility: Expression
    well: Expression
    periodic_tags: tuple[int, ...] = ()
    kind: ClassVar[str]
    is_signed = True

    @classmethod
    def of(cls, epsilon: float, mobility: Pointwise, well: Pointwise) -> Self:
        """Record the user's arguments."""
        if not callable(mobility):
            constant = 1.0 if mobility is None else checks.positive("mobility", mobility)
            mobility = Expression(["number", 0], [constant])
        return cls(
            checks.positive("epsilon", epsilon),
            Expression.record("mobility", mobility),
            Expression.record("well", _quartic if well is None else well),
        )

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Rebuild the equation from its `to_data`."""
        functions = Expression(**data["mobility"]), Expression(**data["well"])
        return cls(data["epsilon"], *functions, tuple(data.get("periodic", ())))

    def to_data(self) -> dict[str, Any]:
        functions = {"mobility": self.mobility.to_data(), "well": self.well.to_data()}
        sides = {"periodic": list(self.periodic)} if self.periodic else {}
        return {"kind": self.kind, "epsilon": self.epsilon, **functions, **sides}

    def on(self, domain: Domain) -> Self:
        """Return the equation with the periodic sides of a domain."""
        sides = (tag for tag, each in domain.conditions.items() if isinstance(each, Periodic))
        return replace(self, periodic_tags=tuple(sides))

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.periodic_tags

    @property
    def may_magnify(self) -> bool:
        return True

    @cached_property
    def well_slope(self) -> Expression:
        """G′."""
        return self.well.derivative()

    @cached_property
    def well_bend(self) -> Expression:
        """G″."""
        return self.well_slope.derivative()

    def check_range(self, low: float, high: float) -> None:
        """Refuse a mobility or a well that is unfit for these values."""
        values = inside(low, high)
        mobility = self.mobility(values)
        allowed = mobility > 0 if high > low else mobility >= 0
        if (bad := ~(np.isfinite(mobility) & allowed)).any():
            raise InputError(
                f"The mobility is {mobility[bad][0]:.3g} at ρ = {values[bad][0]:.6g}. It must be "
                f"positive between the initial data's bounds, {low:.6g} and {high:.6g}."
            )
        if (bad := ~np.isfinite(self.well(values))).any():
            raise InputError(f"The well is not finite at ρ = {values[bad][0]:.6g}.")

    @staticmethod
    def range_on(body: Body) -> tuple[float, float]:
        """Return the range of the initial data, which a body keeps as its profile's bounds."""
        low, high = body.profile.bounds
        return low, high

    @abstractmethod
    def reached_from(self, low: float, high: float) -> tuple[float, float]:
        """Return a range, widened to the values that the field is known to reach from it."""

    @abstractmethod
    def stiffness(self, low: float, high: float) -> float:
        """Return the size of G″ that governs data in this range."""


def holding(body: Body, values: Floats, bounds: tuple[float, float]) -> Body:
    """Return a held body that carries a column of nodal values, with some bounds."""
    return replace(body, profile=replace(body.profile, bounds=bounds)).carrying(values)


def inside(low: float, high: float) -> Floats:
    """Return many values strictly within a range."""
    return low + (high - low) * np.linspace(_INSIDE, 1 - _INSIDE, 1001)


def first_without(holds: Callable[[Floats], Mask], start: float, direction: int) -> float:
    """Return the first value from `start` on at which something no longer holds, or an infinity."""
    values = start + direction * _DISTANCES
    stops = np.flatnonzero(~holds(values))
    if not len(stops):
        return direction * np.inf
    before = values[max(stops[0] - 1, 0)]
    stop = values[stops[0]]
    for _ in range(_BISECTIONS if stops[0] else 0):
        middle = (before + stop) / 2
        before, stop = (middle, stop) if holds(np.array([middle]))[0] else (before, middle)
    return float(stop)


def _quartic(value: Any) -> Any:
    return (value**2 - 1) ** 2 / 4
