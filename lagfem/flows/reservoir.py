"""One number that exchanges something with the whole mesh, as a well-stirred bath does."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.base.function import ZERO, Function
from lagfem.base.scope import Scope
from lagfem.body.boundaries import Flux
from lagfem.body.conditions import Conditions
from lagfem.body.domain import Domain
from lagfem.flows.field import FieldEquation


@dataclass(frozen=True)
class Reservoir:
    """A number a with capacity · a′ = rate + ∫ inside + Σ ∫ on[tag], to go among the `fields`.

    Any function may ask for it by its name.

    Args:
        initial: a at t = 0.
        rate: A constant, or a function of `t` and reservoirs.
        inside: What it gains per volume of the mesh, given as a field's reaction is.
        on: By tag or name, what it gains per area of that boundary, given as a `Flux` is.
        capacity: A constant, or a function of `t`. With 0, the equation is a constraint on a.
    """

    initial: float = 0
    _: KW_ONLY
    rate: Any = 0
    inside: Any = 0
    on: Mapping[int | str, Any] | None = None
    capacity: Any = 1

    def __post_init__(self) -> None:
        checks.finite("The initial value of a Reservoir", self.initial)
        if not isinstance(self.on, Mapping | None):
            raise InputError(f"on must be a dict from boundaries to functions, not {self.on!r}.")


@dataclass(frozen=True)
class ReservoirEquation(FieldEquation):
    """To the schemes it is a field with one value at all nodes, whose equations they add up.

    As such it has no diffusion and no capacity. Its reaction and its fluxes are the integrands.

    Attributes:
        rate: What it gains apart from the mesh.
        whole_capacity: The factor of a′.
    """

    rate: Function = ZERO
    whole_capacity: Function = ZERO
    is_reservoir = True

    @classmethod
    def recorded(
        cls, name: str, given: Reservoir, scope: Scope, domain: Domain, reservoirs: Collection[str]
    ) -> "ReservoirEquation":
        """Record the user's reservoir, which is one of some `reservoirs`."""
        rate = scope.pointwise(f"The rate of {name}", given.rate)
        if asked := rate.needs - {"t", *reservoirs}:
            raise InputError(
                f"The rate of {name} depends on {min(asked)}, which varies over the mesh. Give "
                "such a term as `inside` or `on`, which are integrated."
            )
        capacity = scope.pointwise(f"The capacity of {name}", given.capacity)
        if asked := capacity.needs - {"t"}:
            raise InputError(f"The capacity of {name} may depend on t, but not on {min(asked)}.")
        fluxes = {key: Flux(function) for key, function in (given.on or {}).items()}
        conditions = Conditions.of(domain.by_tag(fluxes) if fluxes else {}, scope, name)
        inside = scope.scalar(f"The function inside of {name}", given.inside)
        return cls(name, (ZERO,), inside, ZERO, conditions, (), rate, capacity)

    @classmethod
    def from_data(cls, name: str, data: dict[str, Any]) -> "ReservoirEquation":
        rate, capacity = (Function.from_data(data[key]) for key in ("rate", "whole_capacity"))
        local = super().from_data(name, data)
        assert isinstance(local, cls)
        return replace(local, rate=rate, whole_capacity=capacity)

    def to_data(self) -> dict[str, Any]:
        own = {"rate": self.rate.to_data(), "whole_capacity": self.whole_capacity.to_data()}
        return super().to_data() | own

    def labelled(self) -> Iterator[tuple[str, Function]]:
        yield from (("inside", self.reaction), ("rate", self.rate))
        yield "capacity", self.whole_capacity

    @property
    def is_elliptic(self) -> bool:
        return self.whole_capacity.is_zero

    @property
    def floats(self) -> bool:
        return False
