"""Scalars that diffuse and react on the density's mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lagfem.base.errors import InputError
from lagfem.base.function import Function
from lagfem.base.scope import Scope
from lagfem.body.boundaries import Boundaries, Flux, Free, Periodic, Pinned
from lagfem.body.conditions import Conditions
from lagfem.body.domain import Domain
from lagfem.body.initial import Initial
from lagfem.terms.transport import Tensor, needs_of, tensor, velocity

_NO_FLUX = Flux(0)


@dataclass(frozen=True, kw_only=True)
class Field:
    """A scalar c with capacity · (c_t + drift·∇c) = ∇·(diffusion ∇c) + reaction.

    Each coefficient is a constant, or a function that asks by name for `x`, `t`, `rho`, fields
    and species.

    Args:
        initial: c at t = 0, given as for a density. For an elliptic field it is a first guess.
        diffusion: A scalar or a symmetric matrix.
        reaction: What is made, per volume and time.
        capacity: 0 makes the field elliptic.
        drift: The velocity that carries the field.
        boundary: `Value(v)`, `Flux(j)`, or a dict of them by tag or name. Nothing passes where
            none is given, and the field is periodic where the density is.
    """

    initial: Initial = 0
    diffusion: Any = 1
    reaction: Any = 0
    capacity: Any = 1
    drift: Any = None
    boundary: Boundaries = _NO_FLUX


@dataclass(frozen=True)
class FieldEquation:
    """A `Field` with its functions recorded."""

    name: str
    diffusion: Tensor
    reaction: Function
    capacity: Function
    conditions: Conditions
    drift: tuple[Function, ...] = ()
    is_reservoir = False
    is_hidden = False

    @classmethod
    def of(
        cls, name: str, given: Field, scope: Scope, domain: Domain, periodic: Sequence[int]
    ) -> "FieldEquation":
        """Record the user's field, on a mesh whose `periodic` sides have these tags."""
        by_tag = domain.by_tag(given.boundary)
        for tag, condition in by_tag.items():
            if isinstance(condition, Free | Pinned):
                raise InputError(f"The boundary of the field {name} takes Value(v) or Flux(j).")
            is_given = condition is not None and condition is not _NO_FLUX
            if is_given and isinstance(condition, Periodic) != (tag in periodic):
                raise InputError(
                    f"The field {name} must be periodic on the same sides as all else, but "
                    f"they differ at the tag {tag}."
                )
        field = cls(
            name,
            tensor(scope, f"The diffusion of {name}", given.diffusion),
            scope.scalar(f"The reaction of {name}", given.reaction),
            scope.pointwise(f"The capacity of {name}", given.capacity),
            replace(Conditions.of(by_tag, scope, name), periodic=tuple(periodic)),
            velocity(scope, f"The drift of {name}", given.drift),
        )
        if field.drift and field.is_elliptic:
            raise InputError(
                f"The drift of {name} is multiplied by its capacity, which is 0. For a steady "
                "field that is carried, put −b·∇c into its reaction, or solve to t_end=math.inf."
            )
        return field

    @classmethod
    def from_data(cls, name: str, data: dict[str, Any]) -> "FieldEquation":
        """Rebuild the field from its `to_data`."""
        reaction, capacity = (Function.from_data(data[key]) for key in ("reaction", "capacity"))
        diffusion = tuple(map(Function.from_data, data["diffusion"]))
        drift = tuple(map(Function.from_data, data.get("drift", ())))
        conditions = Conditions.from_data(data["boundary"])
        return cls(name, diffusion, reaction, capacity, conditions, drift)

    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""
        return {
            "diffusion": [entry.to_data() for entry in self.diffusion],
            "reaction": self.reaction.to_data(),
            "capacity": self.capacity.to_data(),
            "boundary": self.conditions.to_data(),
            "drift": [component.to_data() for component in self.drift],
        }

    def labelled(self) -> Iterator[tuple[str, Function]]:
        """Yield the user's functions but the boundary's, with the names of their arguments."""
        yield from (("diffusion", entry) for entry in self.diffusion)
        yield from (("drift", component) for component in self.drift)
        yield from (("reaction", self.reaction), ("capacity", self.capacity))

    @property
    def is_elliptic(self) -> bool:
        """Whether it has no time derivative."""
        return self.capacity.is_zero

    @property
    def may_jump(self) -> bool:
        """Whether it is elliptic, and switches its formula each time that a node passes a value."""
        functions = [each for _, each in self.labelled()]
        functions += [each for _, each, _ in self.conditions.labelled()]
        switches = [switch for each in functions for switch in each.switches(kinks=False)]
        return self.is_elliptic and bool(needs_of(switches) - {"x", "t"})

    @property
    def has_own_capacity(self) -> bool:
        """Whether its capacity depends on the field itself, as with a latent heat."""
        return self.name in self.capacity.needs

    @property
    def has_uneven_diffusion(self) -> bool:
        """Whether its diffusion depends on the position."""
        return "x" in needs_of(self.diffusion)

    @property
    def floats(self) -> bool:
        """Whether its equation leaves a constant open, which a zero mean then fixes."""
        sources = [self.reaction, *(flux for _, flux in self.conditions.fluxes)]
        return (
            self.is_elliptic and not self.conditions.values and self.name not in needs_of(sources)
        )
