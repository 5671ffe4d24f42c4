"""The cap in pyoomph: the lubrication equation in biquadratic elements on a smoothed moving mesh.

The slope at the contact line is a natural condition, and the line moves so that the height is 0.
"""

import time
from tempfile import TemporaryDirectory

import numpy as np
from pyoomph import Equations, InterfaceEquations, Problem
from pyoomph.equations.ALE import LaplaceSmoothedMesh
from pyoomph.equations.generic import InitialCondition, RefineToLevel
from pyoomph.expressions import (
    dot,
    grad,
    mesh_velocity,
    testfunction,
    time_derivative_of_integral,
    var,
    var_and_test,
    weak,
)
from pyoomph.meshes.simplemeshes import CircularMesh
from scipy.interpolate import LinearNDInterpolator

from benchmarks.fronts import cap
from benchmarks.radial import Array
from benchmarks.sampling import Sampler

# A tighter tolerance only adds iterations, and a looser one adds to the error.
_NEWTON_TOLERANCE = 1e-2
_REPEATS = 3
# The height is sampled on so many pieces along each side of a cell.
_PIECES = 32


class _Lubrication(Equations):
    def define_fields(self) -> None:
        self.define_scalar_field("height", "C2")
        self.define_scalar_field("pressure", "C2")

    def define_residuals(self) -> None:
        height, height_test = var_and_test("height")
        pressure, pressure_test = var_and_test("pressure")
        # This form keeps the mass, and has a third of the time error of one with partial_t.
        self.add_residual(time_derivative_of_integral(weak(height, height_test)))
        self.add_weak(height * (grad(pressure) + mesh_velocity()), grad(height_test))
        self.add_weak(pressure, pressure_test)
        self.add_weak(-grad(height), grad(pressure_test))


class _ContactLine(InterfaceEquations):
    def define_fields(self) -> None:
        self.define_scalar_field("push", "C2")

    def define_residuals(self) -> None:
        push, push_test = var_and_test("push")
        self.add_weak(-cap.SLOPE, testfunction("pressure"))
        self.add_weak(var("height"), push_test)
        self.add_weak(push, dot(var("normal"), testfunction("mesh")))


class _Cap(Problem):
    def __init__(self, level: int) -> None:
        super().__init__()
        self.level = level
        self.ignore_command_line = True
        self.set_c_compiler("system").optimize_for_max_speed()
        self.quiet()

    def define_problem(self) -> None:
        x, y = var("lagrangian_x"), var("lagrangian_y")
        equations = _Lubrication() + LaplaceSmoothedMesh() + RefineToLevel(self.level)
        equations += InitialCondition(height=(1 - x**2 - y**2) * cap.cofactor(x))
        equations += _ContactLine() @ "circumference"
        self.add_mesh(CircularMesh())
        self.add_equations(equations @ "domain")


def timed_solve(level: int, times: Array) -> tuple[Sampler, float]:
    """Return the last height and the least time, for 12 cells that are quartered `level` times."""
    with TemporaryDirectory() as folder, _Cap(level) as problem:
        problem.set_output_directory(folder)
        problem.initialise()
        problem.save_state(start := f"{folder}/start.dump")
        seconds = []
        for _ in range(_REPEATS):
            problem.load_state(start)
            began = time.process_time()
            for dt in np.diff(times).tolist():
                problem.solve(timestep=dt, newton_solver_tolerance=_NEWTON_TOLERANCE)
            seconds.append(time.process_time() - began)
        return _sampler(problem), min(seconds)


def _sampler(problem: Problem) -> Sampler:
    data = problem.get_cached_mesh_data("domain", tesselate_tri=False)
    nodal = np.vstack([data.get_coordinates(), data.get_data("height")])
    s = np.linspace(-1, 1, _PIECES + 1)
    shapes = np.array([s * (s - 1) / 2, 1 - s**2, s * (s + 1) / 2])
    samples = (nodal[:, data.elem_indices] @ np.kron(shapes, shapes)).reshape(3, -1)
    # The drop is convex, so it is the hull of the samples.
    return LinearNDInterpolator(samples[:2].T, samples[2], fill_value=0)
