"""The library's objects for the tables of a resolved case."""

from typing import Any

import lagfem as lf
from lagfem.base.parallel import Comm, on_root
from lagfem.cli.cases import data, formula
from lagfem.cli.cases.physics import Makers, Physics, make
from lagfem.cli.cases.readers import Section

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


def settings(case: Section) -> dict[str, Any]:
    """Return the arguments of `solve` that the case states, all but the flow."""
    steps = make("steps", _STEPS, case["steps"])
    steps.check(case["t_end"])  # `solve` would too, but only after the wait for the mesh.
    return {
        "t_end": case["t_end"],
        "scheme": case["scheme"] and make("scheme", _SCHEMES, case["scheme"]),
        "steps": steps,
        "max_density": case["max_density"],
        "steady_tol": case["steady_tol"],
        "remesh": case["remesh"],
        "motion": case["motion"],
        "accuracy": case["accuracy"],
        "max_cells": case["max_cells"],
        "breakpoints": case["breakpoints"],
        "output_times": case["output"]["times"],
        "recovered": case["output"]["recovered"],
        "checkpoint_seconds": case["output"]["checkpoint_seconds"],
        "petsc_options": case["petsc"],
    }


def problem(case: Section, comm: Comm, *, progress: bool = False) -> dict[str, Any]:
    """Make or read the mesh, and return the arguments of `solve` that need it. Collective."""
    table = case["flow"]
    given = case["tables"].items()
    tables = on_root(comm, lambda: {n: data.load(n, each, progress=progress) for n, each in given})
    unknowns = [name for key in ("species", "fields", "reservoirs") for name in table.get(key, ())]

    def physics(dim: int, mesh: Any = None) -> Physics:
        is_meridian = table["symmetry"] is not None and dim == 2
        return Physics(formula.Names(unknowns, tables, is_meridian), dim, mesh)

    # A trial, so that a fault in the physics shows before the wait for the mesh.
    trial = physics(_dimension(case["mesh"]))
    mesh = _mesh(case["mesh"], _total_initial(trial.arguments(table)), trial, comm)
    final = physics(mesh.geometry.dim, mesh)
    kinds: Makers = {
        "wasserstein": lf.WassersteinFlow,
        "mixture": lf.Mixture,
        "allen-cahn": lf.AllenCahnFlow,
        "cahn-hilliard": lf.CahnHilliardFlow,
    }
    return {
        "flow": kinds[table["kind"]](mesh, **final.arguments(table)),
        "record": {name: final.function(f"record.{name}", f) for name, f in case["record"].items()},
        "tracers": case["tracers"],
    }


def _total_initial(arguments: dict[str, Any]) -> Any:
    """Return the initial density of a flow, or the sum of those of its species."""
    if "initial" in arguments:
        return arguments["initial"]
    parts = [each.initial for each in arguments["species"].values()]
    return lambda x: sum(each(x) if callable(each) else each for each in parts)


def _dimension(mesh: Section) -> int:
    """Return the mesh's dimension, or for a file the largest that it can have."""
    if "lower" in mesh:
        return len(mesh["lower"])
    return {"interval": 1, "disk": 2, "polygon": 2}.get(mesh.get("shape", ""), 3)


def _mesh(table: Section, initial: Any, physics: Physics, comm: Comm) -> Any:
    """Read or make the mesh that a case asks for."""
    if "file" in table:
        return lf.meshes.read(table["file"], comm=comm)
    shape = table["shape"]
    arguments = {**table, "comm": comm}
    if isinstance(table.get("h"), str):
        arguments["h"] = formula.of_position("mesh.h", table["h"], physics.dim, physics.names)
    if shape == "support":
        arguments["initial"] = initial
    return make("mesh", _SHAPES, arguments, "shape")
