"""The cap in pyoomph: the lubrication equation in biquadratic elements on a smoothed moving mesh.

The slope at the contact line is a natural condition, and the line moves so that the height is 0.
"""

import time
from tempfile import TemporaryDirectory

import numpy as np
from pyoomph import Equations, InterfaceEquations, Problem
from pyoomph.equations.ALE import LaplaceSmoothedMesh
from pyoomph.equations.generic import InitialCondition, RefineToLevel
from pyoomph.expressions import dot, grad, partial_t, testfunction, var, var_and_test
from pyoomph.meshes.simplemeshes import CircularMesh

from benchmarks.fronts import cap
from benchmarks.radial import Array


class _Lubrication(Equations):
    def define_fields(self) -> None:
        self.define_scalar_field("height", "C2")
        self.define_scalar_field("pressure", "C2")

    def define_residuals(self) -> None:
        height, height_test = var_and_test("height")
        pressure, pressure_test = var_and_test("pressure")
        self.add_weak(partial_t(height), height_test)
        self.add_weak(height * grad(pressure), grad(height_test))
        self.add_weak(pressure, pressure_test)
        self.add_weak(-grad(height), grad(pressure_test))


class _ContactLine(InterfaceEquations):
    def define_fields(self) -> None:
        self.define_scalar_field("push", "C2")

    def define_residuals(self) -> None:
        push, push_test = var_and_test("push")
        self.add_weak(-((2 * cap.COHESION) ** 0.5), testfunction("pressure"))
        self.add_weak(var("height"), push_test)
        self.add_weak(push, dot(var("normal"), testfunction("mesh")))


class _Cap(Problem):
    def __init__(self, level: int) -> None:
        super().__init__()
        self.level = level

    def define_problem(self) -> None:
        x, y = var("lagrangian_x"), var("lagrangian_y")
        equations = _Lubrication() + LaplaceSmoothedMesh() + RefineToLevel(self.level)
        equations += InitialCondition(height=(1 - x**2 - y**2) * cap.cofactor(x))
        equations += _ContactLine() @ "circumference"
        self.add_mesh(CircularMesh(inner_factor=INNER))
        self.add_equations(equations @ "domain")
INNER=0.4
