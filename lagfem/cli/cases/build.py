"""The library's objects for the tables of a resolved case."""

import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import lagfem as lf
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm
from lagfem.cli.cases import formula
from lagfem.cli.cases.readers import Table
from lagfem.cli.cases.spelling import shown, suggestion

type Makers = Mapping[str, Callable[..., Any]]

_BOUNDARIES: Makers = {"free": lf.Free, "pinned": lf.Pinned, "sliding": lf.Sliding}
_KERNELS: Makers = {
    "logarithmic": lf.kernels.Logarithmic,
    "power-law": lf.kernels.PowerLaw,
    "gaussian": lf.kernels.Gaussian,
    "morse": lf.kernels.Morse,
    "radial": lambda function: lf.kernels.Radial(formula.of_scalar("function", function, "r")),
}
_SCHEMES: Makers = {
    "implicit-bdf2": lf.ImplicitBDF2,
    "linear-bdf2": lf.LinearBDF2,
    "modified-bdf2": lf.ModifiedBDF2,
}
_STEPS: Makers = {
    "fixed": lf.FixedSteps,
    "prescribed": lf.PrescribedSteps,
    "trajectory": lf.TrajectoryControl,
    "energy": lf.EnergyControl,
    "error": lf.ErrorControl,
}
_SHAPES: Makers = {
    "interval": lf.meshes.interval,
    "rectangle": lf.meshes.rectangle,
    "disk": lf.meshes.disk,
    "ball": lf.meshes.ball,
    "polygon": lf.meshes.polygon,
    "support": lf.meshes.support,
}


def settings(case: Table) -> dict[str, Any]:
    """Return the arguments of `solve` that the case states, all but the flow."""
    steps = _make("steps", _STEPS, case["steps"])
    steps.check(case["t_end"])  # `solve` would too, but only after the wait for the mesh.
    return {
        "t_end": case["t_end"],
        "scheme": case["scheme"] and _make("scheme", _SCHEMES, case["scheme"]),
        "steps": steps,
        "max_density": case["max_density"],
        "steady_tol": case["steady_tol"],
        "remesh": case["remesh"],
        "motion": case["motion"],
        "accuracy": case["accuracy"],
        "max_cells": case["max_cells"],
        "output_times": case["output"]["times"],
        "recovered": case["output"]["recovered"],
        "checkpoint_seconds": case["output"]["checkpoint_seconds"],
        "petsc_options": case["petsc"],
    }


def flow(case: Table, comm: Comm) -> Any:
    """Make or read the mesh, and return the flow on it. Collective."""
    table, dim = case["flow"], _dimension(case["mesh"])
    # A trial, so that a fault in the physics shows before the wait for the mesh.
    arguments = _physics(table, dim)
    mesh = _mesh(case["mesh"], arguments["initial"], dim, comm)
    arguments = _physics(table, mesh.geometry.dim)
    if isinstance(table["initial"], dict):
        arguments["initial"] = _field(mesh, table["initial"]["field"])
    kind = lf.AllenCahnFlow if table["kind"] == "allen-cahn" else lf.WassersteinFlow
    return kind(mesh, boundary=_boundary(table["boundary"], mesh), **arguments)


def _make(name: str, makers: Makers, table: Table, selector: str = "kind") -> Any:
    try:
        return makers[table[selector]](**{k: v for k, v in table.items() if k != selector})
    except InputError as error:
        raise InputError(f"In {name} ({table[selector]}): {error}") from None


def _sum(name: str, makers: Makers, tables: list[Table]) -> Any:
    terms = [_make(f"{name}[{i}]", makers, table) for i, table in enumerate(tables, 1)]
    return reduce(operator.add, terms)


def _dimension(mesh: Table) -> int:
    """Return the mesh's dimension, or for a file the largest that it can have."""
    if "lower" in mesh:
        return len(mesh["lower"])
    return {"interval": 1, "disk": 2, "polygon": 2}.get(mesh.get("shape", ""), 3)


def _mesh(table: Table, initial: Any, dim: int, comm: Comm) -> Any:
    if "file" in table:
        return lf.meshes.read(table["file"], comm=comm)
    shape, arguments = table["shape"], {**table, "comm": comm}
    if isinstance(table.get("h"), str):
        arguments["h"] = formula.of_position("mesh.h", table["h"], dim)
    if shape == "support":
        arguments["initial"] = initial
    return _make("mesh", _SHAPES, arguments, "shape")


def _physics(table: Table, dim: int) -> dict[str, Any]:
    """Return those arguments of the flow that need no mesh."""
    arguments = {key: value for key, value in table.items() if key not in ("kind", "boundary")}
    if isinstance(table["initial"], str):
        arguments["initial"] = formula.of_position("flow.initial", table["initial"], dim)
    for key in ("mobility", "well"):
        if isinstance(table.get(key), str):
            arguments[key] = formula.of_scalar(f"flow.{key}", table[key], "rho")
    if "energy" in table:
        energies: Makers = {
            "porous-medium": lf.PorousMedium,
            "entropy": lf.Entropy,
            "internal": lambda U: lf.InternalEnergy(formula.of_scalar("U", U, "rho")),
            "potential": lambda V: lf.Potential(formula.of_position("V", V, dim)),
            "interaction": lambda kernel: lf.Interaction(_sum("kernel", _KERNELS, kernel)),
        }
        arguments["energy"] = _sum("flow.energy", energies, table["energy"])
    return arguments


def _field(mesh: Any, name: str) -> Any:
    if name not in mesh.fields:
        advice = suggestion(name, mesh.fields) if mesh.fields else "It has no scalar field at all."
        raise InputError(f"flow.initial: the mesh file has no field {shown(name)}. {advice}")
    return mesh.fields[name]


def _boundary(value: str | Table, mesh: Any) -> Any:
    if isinstance(value, str):
        return _BOUNDARIES[value]()
    parts: dict[int | str, Any] = {}
    for key, kind in value.items():
        # TOML's keys are all text. Digits mean a tag, unless the mesh has them as a name.
        is_tag = re.fullmatch("0|-?[1-9][0-9]{0,17}", key) and key not in mesh.facet_names
        parts[int(key) if is_tag else key] = _BOUNDARIES[kind]()
    return parts
