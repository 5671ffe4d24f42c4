"""The keys of a case file. Most are named after the arguments that they become."""

from typing import Any

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.cli.cases import formula, petsc
from lagfem.cli.cases.readers import (
    Default,
    Keys,
    Reader,
    Table,
    UnknownKey,
    count,
    flag,
    list_of,
    non_negative,
    number,
    one_of,
    one_or_more,
    positive,
    table,
    text,
    variants,
)
from lagfem.run.settings import MAX_OUTPUT_TIMES
from lagfem.stepping.motion import MOTIONS


def _position_formula(name: str, value: Any) -> str:
    # The mesh's dimension is not known yet.
    source = value if isinstance(value, str) else repr(number(name, value))
    formula.of_position(name, source, 3)
    return source


def _formula_in(variable: str) -> Reader:
    def read(name: str, value: Any) -> str:
        source = value if isinstance(value, str) else repr(number(name, value))
        formula.of_scalar(name, source, variable)
        return source

    return read


def _varies(value: Any) -> bool:
    """Tell a formula from a number, and from a constant formula such as "1/16"."""
    try:
        number("", value)
    except InputError:
        return isinstance(value, str)
    return False


def _cell_size(name: str, value: Any) -> float | str:
    return _position_formula(name, value) if _varies(value) else positive(name, value)


def _mobility(name: str, value: Any) -> float | str:
    return _formula_in("rho")(name, value) if _varies(value) else positive(name, value)


def _initial(name: str, value: Any) -> str | Table:
    return (table({"field": text}) if isinstance(value, dict) else _position_formula)(name, value)


def _boundary(name: str, value: Any) -> str | Table:
    kind = one_of("free", "pinned", "sliding")
    if isinstance(value, dict):
        return {part: kind(f"{name}.{part}", word) for part, word in value.items()}
    return kind(name, value)


def _times(name: str, value: Any) -> int | list[float]:
    if isinstance(value, list):
        return list_of(non_negative, 1, MAX_OUTPUT_TIMES)(name, value)
    return checks.whole(f"{name}, unless it is a list of times,", value, 1, MAX_OUTPUT_TIMES)


def _corner(name: str, value: Any) -> list[float]:
    return list_of(number, 1, 3)(name, value if isinstance(value, list) else [value])


def _mesh(name: str, value: Any) -> Table:
    given = value if isinstance(value, dict) else {}
    if "file" in given and "shape" in given:
        raise InputError(f"Give {name}.file or {name}.shape, not both.")
    if "file" in given or not isinstance(value, dict):
        return table({"file": text})(name, value)
    if "shape" not in given:
        every = [key for keys in SHAPES.values() for key in keys]
        table(dict.fromkeys(["file", "shape", *every], Default(lambda *_: None)))(name, value)
        raise InputError(f"The case must give {name}.file, or {name}.shape: {', '.join(SHAPES)}.")
    return variants(SHAPES, "shape")(name, value)


_POINT = list_of(number, 2, 2)
_OUTLINE = list_of(_POINT, 3)
_LIMITS: Keys = {"dt_min": positive, "dt_max": positive, "max_ratio": positive}

SHAPES: dict[str, Keys] = {
    "interval": {"a": number, "b": number, "cells": count},
    "rectangle": {
        "lower": _corner,
        "upper": _corner,
        "h": _cell_size,
        "structured": Default(flag, False),
    },
    "disk": {"radius": positive, "h": _cell_size, "center": Default(_POINT, [0, 0])},
    "ball": {
        "radius": positive,
        "h": _cell_size,
        "center": Default(list_of(number, 3, 3), [0] * 3),
    },
    "polygon": {"points": _OUTLINE, "h": _cell_size, "holes": Default(list_of(_OUTLINE, 0), [])},
    "support": {"lower": _corner, "upper": _corner, "h": _cell_size},
}
KERNELS: dict[str, Keys] = {
    "logarithmic": {"strength": number},
    "power-law": {"exponent": number, "strength": Default(number, 1)},
    "gaussian": {"strength": number, "width": positive},
    "morse": {
        "attraction": number,
        "attraction_length": positive,
        "repulsion": number,
        "repulsion_length": positive,
    },
    "radial": {"function": _formula_in("r")},
}
ENERGIES: dict[str, Keys] = {
    "porous-medium": {"m": number},
    "entropy": {"strength": Default(number, 1)},
    "internal": {"U": _formula_in("rho")},
    "potential": {"V": _position_formula},
    "interaction": {"kernel": one_or_more(variants(KERNELS))},
}
FLOWS: dict[str, Keys] = {
    "wasserstein": {
        "initial": _initial,
        "energy": one_or_more(variants(ENERGIES)),
        "boundary": Default(_boundary, "free"),
        "degree": Default(count, 1),
    },
    "allen-cahn": {
        "initial": _initial,
        "epsilon": positive,
        "mobility": Default(_mobility),
        "well": Default(_formula_in("rho")),
        "boundary": Default(_boundary, "pinned"),
    },
}
SCHEMES: dict[str, Keys] = {
    "implicit-bdf2": {
        "viscosity": Default(non_negative),
        "log_det": Default(non_negative),
        "extrapolate_interaction": Default(flag, False),
    },
    "linear-bdf2": {"viscosity": Default(non_negative)},
    "modified-bdf2": {"log_det": Default(non_negative), "viscosity": Default(non_negative)},
}
STEPS: dict[str, Keys] = {
    "fixed": {"dt": positive},
    "prescribed": {"dts": list_of(positive)},
    "trajectory": {"gamma": number, **_LIMITS},
    "energy": {"beta": number, **_LIMITS},
    "error": {"rtol": Default(positive, 1e-3), "dt_max": Default(positive)},
}
OUTPUT: Keys = {
    "times": Default(_times, 20),
    "recovered": Default(flag),
    "checkpoint_seconds": Default(non_negative, 60),
}
RUN: Keys = {
    "t_end": positive,
    "max_density": Default(positive),
    "steady_tol": Default(positive),
    "remesh": Default(flag, True),
    "motion": Default(one_of(*MOTIONS), "auto"),
    "accuracy": Default(positive),
    "max_cells": Default(count),
}
TABLES: Keys = {
    "mesh": _mesh,
    "flow": variants(FLOWS),
    "scheme": Default(variants(SCHEMES)),
    "steps": Default(variants(STEPS), {"kind": "error"}),
    "output": Default(table(OUTPUT), {}),
    "petsc": Default(petsc.from_table, {}),
}


def resolve(tables: Table) -> Table:
    """Check every key and formula, and return the case with its defaults filled in."""
    # In TOML a key belongs to the last heading above it, and PETSc would ignore these.
    for key in [*RUN, *OUTPUT]:
        if isinstance(tables.get("petsc"), dict) and key in tables["petsc"]:
            raise InputError(f"{key} is not a PETSc option. {_home_of(key)}")
    try:
        case = table({**RUN, **TABLES})("", tables)
    except UnknownKey as error:
        raise InputError(f"{error} {_home_of(error.key)}".strip()) from None
    _check_across_tables(case)
    return case


def _home_of(key: str) -> str:
    """Say where a key belongs that is known, but not in the table it was found in."""
    if key in RUN:
        return f"Move {key} to the top of the file, above the first [table]."
    homes = {
        "[mesh]": SHAPES,
        "[flow], above the first [[flow.energy]]": FLOWS,
        "[[flow.energy]]": ENERGIES,
        "[scheme]": SCHEMES,
        "[steps]": STEPS,
        "[output]": {"": OUTPUT},
    }
    for home, kinds in homes.items():
        if any(key in keys for keys in kinds.values()):
            return f"{key} belongs under {home}."
    return ""


def _check_across_tables(case: Table) -> None:
    mesh, times = case["mesh"], case["output"]["times"]
    if isinstance(case["flow"]["initial"], dict) and "file" not in mesh:
        raise InputError("flow.initial names a field, so the mesh must come from mesh.file.")
    if len(mesh.get("lower", ())) != len(mesh.get("upper", ())):
        raise InputError("mesh.lower and mesh.upper must have the same number of entries.")
    if isinstance(times, list) and max(times) > case["t_end"]:
        raise InputError(f"output.times holds {max(times)}, after t_end = {case['t_end']}.")
