"""Scalars that diffuse and react on the density's mesh."""

import keyword
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.function import BUILT_IN, Function, Scope
from lagfem.base.vocabulary import FORMULA_NAMES
from lagfem.body.boundaries import Boundaries, Flux, Free, Periodic, Pinned
from lagfem.body.conditions import Conditions
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula, Initial
from lagfem.body.profile import sample_rule
from lagfem.body.projection import on_nodes
from lagfem.terms.transport import Tensor, needs_of, tensor
from lagfem.time.state import FIELDS

_NO_FLUX = Flux(0)
# A picture or a file shows these, so nothing else can have their names.
_SHOWN = ("density", "nodal_density", "mesh", "quality", "TimeValue")


@dataclass(frozen=True, kw_only=True)
class Field:
    """A scalar c with capacity · c_t = ∇·(diffusion ∇c) + reaction.

    Each coefficient is a constant, or a function that asks by name for `x`, `t`, `rho`, fields
    and species.

    Args:
        initial: c at t = 0, given as for a density. For an elliptic field it is a first guess.
        diffusion: A scalar or a symmetric matrix.
        reaction: What is made, per volume and time.
        capacity: 0 makes the field elliptic.
        boundary: `Value(v)`, `Flux(j)`, or a dict of them by tag or name. Nothing passes where
            none is given, and the field is periodic where the density is.
    """

    initial: Initial = 0
    diffusion: Any = 1
    reaction: Any = 0
    capacity: Any = 1
    boundary: Boundaries = _NO_FLUX


@dataclass(frozen=True)
class FieldEquation:
    """A `Field` with its functions recorded."""

    name: str
    diffusion: Tensor
    reaction: Function
    capacity: Function
    conditions: Conditions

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
                    f"The field {name} must be periodic on the same sides as the density, but "
                    f"they differ at the tag {tag}."
                )
        return cls(
            name,
            tensor(scope, f"The diffusion of {name}", given.diffusion),
            scope.scalar(f"The reaction of {name}", given.reaction),
            scope.scalar(f"The capacity of {name}", given.capacity),
            Conditions.of(by_tag, scope, name),
        )

    @classmethod
    def from_data(cls, name: str, data: dict[str, Any]) -> "FieldEquation":
        """Rebuild the field from its `to_data`."""
        reaction, capacity = (Function.from_data(data[key]) for key in ("reaction", "capacity"))
        diffusion = tuple(map(Function.from_data, data["diffusion"]))
        return cls(name, diffusion, reaction, capacity, Conditions.from_data(data["boundary"]))

    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""
        return {
            "diffusion": [entry.to_data() for entry in self.diffusion],
            "reaction": self.reaction.to_data(),
            "capacity": self.capacity.to_data(),
            "boundary": self.conditions.to_data(),
        }

    def labelled(self) -> Iterator[tuple[str, Function]]:
        """Yield the user's functions but the boundary's, with the names of their arguments."""
        yield from (("diffusion", entry) for entry in self.diffusion)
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


def checked_names(label: str, given: Any, kind: type, taken: Sequence[str] = ()) -> dict[str, Any]:
    """Return the user's fields or species by name, or refuse them."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(v, kind) for v in given.values()):
        raise InputError(f"{label} must be a dict from names to {kind.__name__}, not {given!r}.")
    for name in given:
        check_name(label, name, taken)
    return dict(given)


def check_name(label: str, name: Any, taken: Sequence[str]) -> None:
    """Refuse a name that functions and formulas could not ask for."""
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        raise InputError(f"{name!r} in {label} cannot be the name of a function's parameter.")
    meanings = {
        "functions already ask for that": BUILT_IN,
        "formulas already use that": FORMULA_NAMES,
        "pictures and files already use that": _SHOWN,
        "a species or a field already has that": taken,
    }
    for meaning, names in meanings.items():
        if name in names:
            raise InputError(f"The name {name!r} in {label} clashes: {meaning}. Choose another.")


def initial_fields(
    fields: Mapping[str, Field], domain: Domain
) -> tuple[dict[str, Floats], dict[str, Formula | None]]:
    """Return the fields among the unknowns, if there are any, and their formulas. Collective."""
    points = sample_rule(domain.layout)[0]
    columns = []
    formulas = {}
    for name, field in fields.items():
        samples = domain.sample(field.initial, points)
        columns.append(on_nodes(domain.layout, domain.origin, samples)[0])
        formulas[name] = domain.formula(field.initial, points, samples)
    return {FIELDS: np.stack(columns, axis=1)} if fields else {}, formulas
