"""The keys of a case file. Most are named after the arguments that they become."""

import math
from typing import Any

from lagfem.adaptivity.options import MOTIONS
from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.cli.cases import flow_schema, petsc
from lagfem.cli.cases.formula import NO_NAMES, Names
from lagfem.cli.cases.readers import (
    Default,
    Keys,
    Section,
    UnknownKey,
    by_name,
    count,
    flag,
    list_of,
    non_negative,
    number,
    one_of,
    positive,
    table,
    text,
    variants,
)
from lagfem.flows.coupling import check_name
from lagfem.run.settings import MAX_OUTPUT_TIMES


def _cell_size(name: str, value: Any) -> float | str:
    """Read h, which is a positive number or a formula of the position."""
    if flow_schema.varies(value):
        return flow_schema.in_position()(name, value)
    return positive(name, value)


def _numbers(name: str, value: Any) -> Any:
    return (list_of(_numbers, 1) if isinstance(value, list) else number)(name, value)


def _data(name: str, value: Any) -> Section:
    is_stored = isinstance(value, dict) and "file" in value
    return table(STORED_DATA if is_stored else INLINE_DATA)(name, value)


def _end(name: str, value: Any) -> float:
    """Read t_end, which is infinite for a steady state."""
    is_word = isinstance(value, str) and value.strip().lower() in ("inf", "infinity", "∞")
    return math.inf if is_word or value == math.inf else positive(name, value)


def _times(name: str, value: Any) -> int | list[float]:
    if isinstance(value, list):
        return list_of(non_negative, 1, MAX_OUTPUT_TIMES)(name, value)
    return checks.whole(f"{name}, unless it is a list of times,", value, 1, MAX_OUTPUT_TIMES)


def _corner(name: str, value: Any) -> list[float]:
    return list_of(number, 1, 3)(name, value if isinstance(value, list) else [value])


def _mesh(name: str, value: Any) -> Section:
    """Check a mesh that is given by a file or by a shape."""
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


_NOT_ON_CELLS = ("boundary", "species", "fields", "reservoirs")
_POINT = list_of(number, 2, 2)
_OUTLINE = list_of(_POINT, 3)
_LIMITS: Keys = {"dt_min": positive, "dt_max": positive, "max_ratio": positive}

SHAPES: dict[str, Keys] = {
    "interval": {"a": number, "b": number, "cells": Default(count), "h": Default(_cell_size)},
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
STORED_DATA: Keys = {
    "file": text,
    "decimal": Default(one_of(".", ",")),
    "header_lines": Default(lambda name, value: checks.whole(name, value, 0)),
}
INLINE_DATA: Keys = {"axes": _numbers, "values": _numbers}
KERNELS = flow_schema.kernels(NO_NAMES)
ENERGIES = flow_schema.energies(NO_NAMES)
FLOWS = flow_schema.flows(NO_NAMES)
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
    "t_end": _end,
    "max_density": Default(positive),
    "steady_tol": Default(positive),
    "remesh": Default(flag, True),
    "motion": Default(one_of(*MOTIONS), "auto"),
    "accuracy": Default(positive),
    "max_cells": Default(count),
    "breakpoints": Default(list_of(non_negative, 0), []),
    "tracers": Default(list_of(_corner)),
}
TABLES: Keys = {
    "mesh": _mesh,
    "tables": Default(by_name(_data), {}),
    "flow": variants(FLOWS),
    "record": Default(by_name(flow_schema.in_all(NO_NAMES)), {}),
    "scheme": Default(variants(SCHEMES)),
    "steps": Default(variants(STEPS), {"kind": "error"}),
    "output": Default(table(OUTPUT), {}),
    "petsc": Default(petsc.from_table, {}),
}


def resolve(tables: Section) -> Section:
    """Check every key and formula, and return the case with its defaults filled in."""
    # In TOML a key belongs to the last heading above it, and PETSc would ignore these.
    for key in [*RUN, *OUTPUT]:
        if isinstance(tables.get("petsc"), dict) and key in tables["petsc"]:
            raise InputError(f"{key} is not a PETSc option. {_home_of(key)}")
    names = _names(tables)
    with_names: Keys = {
        "flow": variants(flow_schema.flows(names)),
        "record": Default(by_name(flow_schema.in_all(names)), {}),
    }
    try:
        case = table({**RUN, **TABLES, **with_names})("", tables)
    except UnknownKey as error:
        raise InputError(f"{error} {_home_of(error.key)}".strip()) from None
    if case["t_end"] == math.inf and "times" not in tables.get("output", {}):
        case["output"]["times"] = None
    _check_across_tables(case)
    return case


def _names(tables: Section) -> Names:
    """Return the names that a case gives. Its tables are not read yet, so any value stands in."""

    def within(given: Any, key: str) -> Section:
        found = given.get(key) if isinstance(given, dict) else None
        return found if isinstance(found, dict) else {}

    flow = within(tables, "flow")
    taken = list[str]()
    for label, given in {
        "flow.species": within(flow, "species"),
        "flow.fields": within(flow, "fields"),
        "flow.reservoirs": within(flow, "reservoirs"),
        "tables": (data := within(tables, "tables")),
    }.items():
        for name in given:
            check_name(label, name, taken)
            taken.append(name)
    return Names([name for name in taken if name not in data], dict.fromkeys(data, lambda *_: 1.0))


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


def _check_across_tables(case: Section) -> None:
    """Refuse keys that are each valid, but do not go together."""
    mesh = case["mesh"]
    times = case["output"]["times"]
    flow = case["flow"]
    owners = {
        f"flow.{k}.{n}": each for k in ("species", "fields") for n, each in flow.get(k, {}).items()
    }
    for name, owner in {"flow": flow, **owners}.items():
        for key, value in owner.items():
            if isinstance(value, dict) and key not in _NOT_ON_CELLS and "file" not in mesh:
                what = "a field" if flow_schema.is_stored(value) else "cell tags"
                raise InputError(
                    f"{name}.{key} names {what}, so the mesh must come from mesh.file."
                )
    if mesh.get("shape") == "interval" and (mesh["cells"] is None) == (mesh["h"] is None):
        raise InputError("The case must give mesh.cells or mesh.h, and only one of them.")
    if case["t_end"] == math.inf and isinstance(times, int):
        raise InputError("With t_end = inf, output.times must be a list of times, and not a count.")
    if mesh.get("shape") == "support" and flow["kind"] == "mixture" and not flow["energy"]:
        raise InputError(
            "A mixture with no shared energy needs a container, so mesh.shape cannot be 'support'."
        )
    if len(mesh.get("lower", ())) != len(mesh.get("upper", ())):
        raise InputError("mesh.lower and mesh.upper must have the same number of entries.")
    if isinstance(times, list) and max(times) > case["t_end"]:
        raise InputError(f"output.times holds {max(times)}, after t_end = {case['t_end']}.")
