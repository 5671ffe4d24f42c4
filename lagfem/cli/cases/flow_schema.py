"""The keys under [flow]. Its formulas may use the names that the case itself gives."""

from typing import Any

from lagfem.base.errors import InputError
from lagfem.cli.cases import formula
from lagfem.cli.cases.formula import NO_NAMES, Names
from lagfem.cli.cases.readers import (
    Default,
    Keys,
    Reader,
    Section,
    by_name,
    count,
    list_of,
    number,
    one_of,
    one_or_more,
    positive,
    table,
    text,
    variants,
)
from lagfem.cli.cases.spelling import same_word
from lagfem.fem.symmetry import Symmetry

WALLS = ("free", "pinned", "sliding", "periodic")
OPENINGS = ("value", "flux")


def in_position(names: Names = NO_NAMES, *scalars: str) -> Reader:
    """Return a reader of a formula in the position and some scalars."""

    def read(name: str, value: Any) -> str:
        # The mesh's dimension is not known yet.
        formula.of_position(name, _source(name, value), 3, names, scalars)
        return _source(name, value)

    return read


def varies(value: Any) -> bool:
    """Tell a formula from a number, and from a constant formula such as "1/16"."""
    try:
        number("", value)
    except InputError:
        return isinstance(value, str)
    return False


def is_opening(value: Any) -> bool:
    """Tell `{ value = ... }` and `{ flux = ... }` from a table of the boundary's parts."""
    if not isinstance(value, dict) or len(value) != 1:
        return False
    ((key, given),) = value.items()
    is_part = isinstance(given, dict) or (isinstance(given, str) and same_word(given, WALLS))
    return key in OPENINGS and not is_part


def kernels(names: Names) -> dict[str, Keys]:
    """Return the keys of each kind of kernel."""
    return {
        "logarithmic": {"strength": number},
        "power-law": {"exponent": number, "strength": Default(number, 1)},
        "gaussian": {"strength": number, "width": positive},
        "morse": {
            "attraction": number,
            "attraction_length": positive,
            "repulsion": number,
            "repulsion_length": positive,
        },
        "radial": {"function": _in_scalar(names, "r")},
    }


def energies(names: Names) -> dict[str, Keys]:
    """Return the keys of each kind of energy."""
    return {
        "porous-medium": {"m": number},
        "entropy": {"strength": Default(number, 1)},
        "internal": {"U": _in_scalar(names, "rho")},
        "potential": {"V": _on_the_mesh(in_all(names))},
        "interaction": {"kernel": one_or_more(variants(kernels(names))), "of": Default(text)},
        "surface-tension": {"strength": number},
        "cohesion": {"strength": number},
        "gradient": {"strength": Default(number, 1)},
    }


def field(names: Names) -> Keys:
    """Return the keys of a field."""
    return {
        "initial": Default(_initial(names), 0),
        "diffusion": Default(_on_the_mesh(_entries(names)), 1),
        "reaction": Default(_on_the_mesh(in_all(names)), 0),
        "capacity": Default(_on_the_mesh(in_all(names)), 1),
        "drift": Default(_on_the_mesh(_entries(names))),
        "boundary": Default(_boundary(names)),
    }


def reservoir(names: Names) -> Keys:
    """Return the keys of a reservoir."""
    return {
        "initial": Default(number, 0),
        "rate": Default(in_all(names), 0),
        "inside": Default(_on_the_mesh(in_all(names)), 0),
        "on": Default(by_name(in_all(names))),
        "capacity": Default(in_all(names), 1),
    }


def flows(names: Names) -> dict[str, Keys]:
    """Return the keys of each kind of flow."""

    def density(boundary: str | None) -> Keys:
        return {
            "initial": _initial(names),
            "energy": one_or_more(variants(energies(names))),
            "boundary": Default(_boundary(names), boundary),
            "mobility": Default(_on_the_mesh(_entries(names))),
            "drift": Default(_on_the_mesh(_entries(names))),
            "growth": Default(_on_the_mesh(in_all(names))),
            "source": Default(_on_the_mesh(in_all(names))),
        }

    def mobility(name: str, value: Any) -> float | str:
        return _in_scalar(names, "rho")(name, value) if varies(value) else positive(name, value)

    def phase(boundary: str, degree: int) -> Keys:
        return {
            "initial": _initial(names),
            "epsilon": positive,
            "mobility": Default(mobility),
            "well": Default(_in_scalar(names, "rho")),
            "boundary": Default(_boundary(names), boundary),
            "degree": Default(count, degree),
        }

    symmetry = {"symmetry": Default(one_of(*map(str, Symmetry)))}
    coupled = {
        "fields": Default(by_name(table(field(names))), {}),
        "reservoirs": Default(by_name(table(reservoir(names))), {}),
        "degree": Default(count, 1),
        **symmetry,
    }
    species = density(None)
    species = {**species, "energy": Default(species["energy"])}
    shared = {key: species[key] for key in ("energy", "boundary")}
    return {
        "wasserstein": {**density("free"), **coupled},
        "mixture": {"species": Default(by_name(table(species)), {}), **shared, **coupled},
        "allen-cahn": {**phase("pinned", 1), **symmetry},
        "cahn-hilliard": {**phase("sliding", 2), **symmetry},
    }


def is_stored(value: Any) -> bool:
    """Tell `{ field = ... }`, which names a field of the mesh file, from a table by cell tag."""
    return isinstance(value, dict) and set(value) == {"field"}


def _source(name: str, value: Any) -> str:
    return value if isinstance(value, str) else repr(number(name, value))


def _in_scalar(names: Names, variable: str) -> Reader:
    """Return a reader of formulas in one variable, which checks them and keeps their text."""

    def read(name: str, value: Any) -> str:
        formula.of_scalar(name, _source(name, value), variable, names)
        return _source(name, value)

    return read


def in_all(names: Names) -> Reader:
    return in_position(names, "t", "rho", *names.unknowns)


def _entries(names: Names) -> Reader:
    """Return a reader of a formula, or of a vector or a matrix of them."""

    def read(name: str, value: Any) -> Any:
        return (list_of(read, 1, 3) if isinstance(value, list) else in_all(names))(name, value)

    return read


def _initial(names: Names) -> Reader:
    return _on_the_mesh(in_position(names))


def _on_the_mesh(written: Reader) -> Reader:
    """Return a reader that also takes a field of the mesh file, or a table by cell tag."""

    def read(name: str, value: Any) -> Any:
        if is_stored(value):
            return table({"field": text})(name, value)
        return (by_name(read) if isinstance(value, dict) else written)(name, value)

    return read


def _boundary(names: Names) -> Reader:
    """Return the reader of one boundary condition, or of one for each part."""

    def condition(name: str, value: Any) -> str | Section:
        if is_opening(value):
            return table(dict.fromkeys(value, in_all(names)))(name, value)
        if isinstance(value, dict):
            raise InputError(f"{name} must be a word, {{ value = ... }} or {{ flux = ... }}.")
        return one_of(*WALLS)(name, value)

    def read(name: str, value: Any) -> str | Section:
        has_parts = isinstance(value, dict) and not is_opening(value)
        return (by_name(condition) if has_parts else condition)(name, value)

    return read
