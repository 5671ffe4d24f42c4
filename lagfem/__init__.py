"""Gradient flows on a mesh that moves with the material."""

# ruff: noqa: E402
from lagfem.base.dependencies import require_dolfinx as _require_dolfinx
from lagfem.base.dependencies import require_petsc4py as _require_petsc4py

# This comes first, because with another DOLFINx the imports below fail obscurely.
_require_dolfinx()
_require_petsc4py()

from lagfem import kernels, meshes
from lagfem.base.errors import InputError, LagfemError, LagfemWarning, SolverError
from lagfem.base.table import Table
from lagfem.body.boundaries import Flux, Free, Periodic, Pinned, Sliding, Value
from lagfem.flows.allen_cahn import AllenCahnFlow
from lagfem.flows.cahn_hilliard import CahnHilliardFlow
from lagfem.flows.field import Field
from lagfem.flows.mixture import Mixture, Species
from lagfem.flows.reservoir import Reservoir
from lagfem.flows.wasserstein import WassersteinFlow
from lagfem.results.solution import Solution, Status
from lagfem.run.observers import Recorder
from lagfem.run.solve import resume, solve
from lagfem.schemes.choices import ImplicitBDF2, LinearBDF2, ModifiedBDF2
from lagfem.stepping.stepper import Stepper
from lagfem.terms.interaction.term import Interaction
from lagfem.terms.internal import Entropy, InternalEnergy, PorousMedium
from lagfem.terms.potential import Potential
from lagfem.terms.tension import Cohesion, GradientEnergy, SurfaceTension
from lagfem.time.control import (
    EnergyControl,
    ErrorControl,
    FixedSteps,
    PrescribedSteps,
    TrajectoryControl,
)

__all__ = [
    "AllenCahnFlow",
    "CahnHilliardFlow",
    "Cohesion",
    "EnergyControl",
    "Entropy",
    "ErrorControl",
    "Field",
    "FixedSteps",
    "Flux",
    "Free",
    "GradientEnergy",
    "ImplicitBDF2",
    "InputError",
    "Interaction",
    "InternalEnergy",
    "LagfemError",
    "LagfemWarning",
    "LinearBDF2",
    "Mixture",
    "ModifiedBDF2",
    "Periodic",
    "Pinned",
    "PorousMedium",
    "Potential",
    "PrescribedSteps",
    "Recorder",
    "Reservoir",
    "Sliding",
    "Solution",
    "SolverError",
    "Species",
    "Status",
    "Stepper",
    "SurfaceTension",
    "Table",
    "TrajectoryControl",
    "Value",
    "WassersteinFlow",
    "kernels",
    "meshes",
    "resume",
    "solve",
]
