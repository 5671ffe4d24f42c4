"""Programs written for release 0.1.0. They must keep working, so never edit them.

Each returns numbers, which `record.py` stored when that release ran it.
"""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

import lagfem as lf
import lagfem.kernels
import lagfem.meshes
from lagfem.meshes.mesh import exterior_facets

COLUMNS = [
    "t",
    "dt",
    "energy",
    "modified_energy",
    "mass",
    "min_det",
    "max_density",
    "second_moment",
    "newton_iterations",
    "rejections",
    "cells",
    "remeshings",
    "remesh_energy_change",
]


def cap(x):
    return np.maximum(1 - x[0] ** 2 - x[1] ** 2 - x[2] ** 2, 0)


def last(solution):
    assert len({len(solution.history[name]) for name in COLUMNS}) == 1
    names = ("t", "energy", "mass", "max_density", "second_moment")
    return [solution.history[name][-1] for name in names]


def meshes():
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    hole = [(0.4, 0.4), (0.6, 0.4), (0.5, 0.6)]
    made = [
        lf.meshes.interval(a=0, b=1, cells=7, comm=MPI.COMM_SELF),
        lf.meshes.rectangle(lower=(0, 0), upper=(2, 1), h=0.25, structured=True),
        lf.meshes.rectangle((0, 0, 0), (1, 1, 1), 0.5, structured=True),
        lf.meshes.disk(radius=1, h=lambda x: 0.3 + 0.1 * x[0], center=(1, 0)),
        lf.meshes.ball(radius=1, h=0.6, center=(0, 0, 1)),
        lf.meshes.polygon(points=square, h=0.3, holes=[hole]),
        lf.meshes.support(initial=cap, lower=(-2, -2), upper=(2, 2), h=0.3),
    ]
    assert made[1].facet_names == {"left": 1, "right": 2, "bottom": 3, "top": 4}
    assert made[1].snap is None
    assert made[1].fields == {}
    assert np.linalg.norm(made[3].snap(np.array([[1.99, 0.0]])) - [2, 0]) < 1e-12
    assert set(made[6].facet_tags.values) == {7}
    return [len(exterior_facets(mesh)) for mesh in made]


def schemes_and_controls():
    flow = lf.WassersteinFlow(
        mesh=lf.meshes.interval(-1, 1, 24),
        initial=cap,
        energy=lf.PorousMedium(m=2),
        boundary=lf.Free(),
        degree=1,
    )
    pairs = [
        (lf.ImplicitBDF2(viscosity=0.1, log_det=0.1), lf.FixedSteps(dt=0.01)),
        (lf.ImplicitBDF2(0, 0), lf.PrescribedSteps(dts=[0.02, 0.03, 0.05])),
        (lf.LinearBDF2(viscosity=0.5), lf.FixedSteps(0.001)),
        (None, lf.TrajectoryControl(gamma=1, dt_min=1e-3, dt_max=0.02, max_ratio=1.2)),
        (None, lf.EnergyControl(beta=1, dt_min=1e-3, dt_max=0.02, max_ratio=1.2)),
        (None, lf.ErrorControl(rtol=1e-4, dt_max=0.02)),
    ]
    return [last(lf.solve(flow, t_end=0.1, scheme=s, steps=c, progress=False)) for s, c in pairs]


def energies_and_kernels():
    k = lagfem.kernels
    mesh = lagfem.meshes.interval(-1, 1, 30)
    depth = fem.Constant(mesh, 2.0)
    kernel = (
        k.Logarithmic(strength=0.05)
        + k.PowerLaw(exponent=3, strength=0.5)
        - 0.5 * k.Gaussian(strength=1, width=0.4)
        + k.Morse(attraction=1, attraction_length=1, repulsion=0.5, repulsion_length=0.3)
        + k.Radial(function=lambda r: ufl.sqrt(1 + r**2))
    )
    energy = (
        lf.Entropy(strength=0.5)
        + lf.InternalEnergy(U=lambda x: x**2)
        + lf.Potential(V=lambda t: depth * t[0] ** 2)
        + lf.Interaction(kernel=kernel)
        + lf.Interaction(lambda rho: np.exp(-(rho**2)))
    )
    initial = 1 + ufl.SpatialCoordinate(mesh)[0] ** 2 / 2
    flow = lf.WassersteinFlow(mesh, initial, energy, {"left": lf.Pinned(), 2: lf.Sliding()})
    scheme = lf.ImplicitBDF2(extrapolate_interaction=True)
    extrapolated = lf.solve(flow, 0.02, scheme=scheme, steps=lf.FixedSteps(0.002))
    options = {"remesh": False, "petsc_options": {"ksp_rtol": 1e-10}, "jit_options": {}}
    with lf.Stepper(flow, scheme=None, steps=lf.FixedSteps(0.002), **options) as stepper:
        while stepper.t < 0.02:
            stepper.step(until=0.02)
            depth.value = 1.0
        assert stepper.snes.getIterationNumber() > 0
        assert stepper.solution.status == lf.Status.RUNNING == "running"
        return [last(extrapolated), last(stepper.solution)]


def a_dolfinx_mesh():
    mesh = dolfinx_mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    left = dolfinx_mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    tags = dolfinx_mesh.meshtags(mesh, 1, left, 5)
    initial = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    initial.interpolate(lambda x: 1 + np.cos(np.pi * x[0]) / 4)
    boundary = {5: lf.Pinned(), "default": lf.Sliding()}
    flow = lf.WassersteinFlow(mesh, initial, lf.Entropy(), boundary, 2, facet_tags=tags)
    solution = lf.solve(flow, 0.02)
    assert solution.flow_map.function_space.mesh is solution.mesh
    return [*last(solution), solution.density.x.array.max(), solution.flow_map.x.array.mean()]


def allen_cahn():
    mesh = lf.meshes.interval(-1, 1, 40)
    flow = lf.AllenCahnFlow(
        mesh,
        initial=lambda x: 1 - x[0] ** 2,
        epsilon=0.01,
        mobility=lambda x: 2 - x**2,
        well=lambda c: (c**2 - 1) ** 2 / 4,
    )
    schemes = (lf.ModifiedBDF2(log_det=0.01, viscosity=0), lf.ImplicitBDF2())
    return [lf.solve(flow, 0.3, scheme=s).density_at([0.5, 0.8]) for s in schemes]


def results_and_files():
    flow = lf.WassersteinFlow(lf.meshes.interval(-1, 1, 20), cap, lf.PorousMedium(2))
    recorder, seen = lf.Recorder(times=2), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        solution = lf.solve(
            flow,
            0.1,
            observers=[recorder, lambda solution: seen.append(solution.t)],
            output_times=[0.03],
            max_density=10,
            steady_tol=1e-9,
            remesh=True,
            out=folder / "run",
            overwrite=True,
            checkpoint_seconds=0,
            recovered=True,
            case={"name": "drop"},
            petsc_options={"snes_max_it": 20},
            jit_options={"timeout": 60},
        )
        solution.plot(folder / "a.png", view="density", edges=True, log=False, recovered=True)
        solution.plot_history(folder / "b.png")
        solution.save(folder / "c.vtu", recovered=False)
        recorder.animate(folder / "d.gif")
        recorder.plot_profiles(folder / "e.png")
        recorder.plot_trajectories(folder / "f.png")
        assert len(list(folder.glob("?.*"))) == 6
        later = lf.resume(
            folder / "run",
            t_end=0.2,
            steps=lf.FixedSteps(0.01),
            observers=[],
            max_density=5,
            progress=False,
            petsc_options={},
            jit_options={},
            comm=MPI.COMM_WORLD,
        )
    assert 0.03 in seen
    assert [s.t for s in recorder.solutions] == [0, 0.05, 0.1]
    points = [[0.31], [0.9], [3.0]]
    raw, smooth = (later.density_at(points, recovered=r) for r in (False, True))
    return [*last(solution), *raw, *smooth]


def endings():
    assert issubclass(lf.InputError, lf.LagfemError)
    assert issubclass(lf.LagfemWarning, Warning)
    mesh = lf.meshes.interval(-4, 4, 60)
    energy = lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1 / np.pi))
    flow = lf.WassersteinFlow(mesh, lambda x: 9 * np.exp(-(x[0] ** 2)), energy, lf.Sliding())
    collapsed = lf.solve(flow, 1, max_density=100)
    assert collapsed.status == "blow-up"

    flow = lf.WassersteinFlow(mesh, 1.0, lf.Entropy(), lf.Sliding())
    assert lf.solve(flow, 1e3, steady_tol=1e-6).status == "steady"

    def drops(x):
        return 0.25 - (abs(x[0]) - 0.6) ** 2

    flow = lf.WassersteinFlow(lf.meshes.support(drops, -2, 2, 0.05), drops, lf.PorousMedium(2))
    try:
        lf.solve(flow, 1, steps=lf.FixedSteps(0.01), remesh=False)
    except lf.SolverError as error:
        assert isinstance(error.solution, lf.Solution)
        assert error.solution.status == "failed"
        return [round(collapsed.t, 2), error.solution.t]


PROGRAMS = [
    meshes,
    schemes_and_controls,
    energies_and_kernels,
    a_dolfinx_mesh,
    allen_cahn,
    results_and_files,
    endings,
]
