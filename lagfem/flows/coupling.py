"""From the user's dicts of species, fields and reservoirs to their equations and first values."""

import keyword
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.function import BUILT_IN
from lagfem.base.scope import Scope
from lagfem.base.vocabulary import FORMULA_NAMES
from lagfem.body.boundaries import Periodic
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula
from lagfem.body.profile import sample_rule
from lagfem.body.projection import on_nodes
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import Field, FieldEquation
from lagfem.flows.film import CapillaryPressure
from lagfem.flows.reservoir import Reservoir, ReservoirEquation
from lagfem.flows.species import SpeciesEquation
from lagfem.time.history import Row
from lagfem.time.state import FIELDS

# A picture or a file shows these, so nothing else can have their names.
_SHOWN = ("density", "nodal_density", "mesh", "quality", "TimeValue")


def checked_names(
    label: str, given: Any, kinds: tuple[type, ...], taken: Sequence[str] = ()
) -> dict[str, Any]:
    """Return the user's fields or species by name, or refuse them."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(v, kinds) for v in given.values()):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{label} must be a dict from names to {wanted}, not {given!r}.")
    for name in given:
        check_name(label, name, taken)
        if isinstance(given[name], Reservoir) and name in Row._fields:
            raise InputError(f"The history already has a column {name!r}. Rename the reservoir.")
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
    equation: DensityEquation, fields: Mapping[str, Field | Reservoir], domain: Domain
) -> tuple[dict[str, Floats], dict[str, Formula | None]]:
    """Return the fields among the unknowns, if there are any, and their formulas. Collective."""
    points = sample_rule(domain.layout)[0]
    columns = []
    formulas = {}
    for name, field in fields.items():
        if isinstance(field, Reservoir):
            columns.append(np.full(domain.layout.nodes, float(field.initial)))
            continue
        samples = domain.sample(field.initial, points)
        columns.append(on_nodes(domain.layout, domain.origin, samples)[0])
        formulas[name] = domain.formula(field.initial, points, samples)
    columns += [np.zeros(domain.layout.nodes)] * (len(equation.fields) - len(fields))
    return {FIELDS: np.stack(columns, axis=1)} if columns else {}, formulas


def capillary_pressures(species: Mapping[str, SpeciesEquation]) -> dict[str, FieldEquation]:
    """Return the fields that films need on a held mesh. They come after the user's."""
    films = [
        CapillaryPressure.of_species(n, each) for n, each in species.items() if each.capillarity
    ]
    return {pressure.name: pressure for pressure in films}


def recorded_fields(
    fields: Mapping[str, Field | Reservoir],
    scope: Scope,
    domain: Domain,
    periodic: Sequence[int] | None,
) -> dict[str, FieldEquation]:
    """Return the equations, given the densities' periodic sides, or None if there is no density."""
    if periodic is None:
        given = (
            domain.by_tag(each.boundary) for each in fields.values() if isinstance(each, Field)
        )
        sides = {tag for each in given for tag in each if isinstance(each[tag], Periodic)}
        periodic = sorted(sides)
    reservoirs = [name for name, each in fields.items() if isinstance(each, Reservoir)]
    return {
        name: ReservoirEquation.recorded(name, each, scope, domain, reservoirs)
        if isinstance(each, Reservoir)
        else FieldEquation.of(name, each, scope, domain, periodic)
        for name, each in fields.items()
    }
