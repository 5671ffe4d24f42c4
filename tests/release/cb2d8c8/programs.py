"""Programs written for the release cb2d8c8. They must keep working, so never edit them.

Each returns numbers, which `record.py` stored when that release ran it.
"""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from petsc4py import PETSc

import lagfem as lf
from lagfem.terms.energy import LocalTerm, Term
from lagfem.terms.nodal import NodalEnergy
from lagfem.terms.summand import Summand

HERE = Path(__file__).parent
POINTS = np.array([-0.613, -0.407, -0.219, 0.031, 0.173, 0.389, 0.571])
ENTERED = ("mass_from_growth", "mass_from_sources", "mass_from_boundary")


def cap(x):
    return np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0)


def wave(x):
    return 1 + 0.5 * np.sin(np.pi * x[0])


def line(cells=40):
    return lf.meshes.interval(-1, 1, cells)


def drop(energy=0, **terms):
    """Return a drop with free ends, whose profile stays a parabola under linear forces."""
    return lf.WassersteinFlow(line(24), cap, sum([energy, lf.PorousMedium(2)]), **terms)


def last(solution, *columns):
    return [solution.history[name][-1] for name in columns]


def moved(solution):
    """Return ρ₀/J at the points, and the second moment."""
    assert not solution.history["held"].any()
    return [*solution.density_at(POINTS, recovered=False), *last(solution, "second_moment")]


def held(solution):
    """Return the density at the points, and the second moment."""
    assert solution.history["held"][-1] == 1
    return [*solution.density_at(POINTS), *last(solution, "second_moment")]


def held_drop(energy, **terms):
    flow = lf.WassersteinFlow(lf.meshes.interval(-2, 2, 80), cap, energy, lf.Sliding(), **terms)
    return held(lf.solve(flow, 0.2, motion="held", remesh=False))


def moving_with_a_constant_mobility():
    return moved(lf.solve(drop(mobility=0.5), 0.2, motion="moving"))


def moving_with_a_varying_mobility():
    flow = drop(mobility=lambda x, rho: (2 + x[0]) / (2 + rho), degree=3)
    return moved(lf.solve(flow, 0.2))


def moving_with_a_matrix_mobility():
    mesh = lf.meshes.disk(1, 0.2)
    flow = lf.WassersteinFlow(mesh, cap, lf.PorousMedium(2), mobility=[[1, 0], [0, 0.25]])
    solution = lf.solve(flow, 0.1, remesh=False)
    return solution.density_at(np.c_[POINTS, POINTS / 2], recovered=False)


def moving_with_a_constant_drift():
    return moved(lf.solve(drop(drift=0.5), 0.2))


def moving_in_a_potential_of_the_time():
    return moved(lf.solve(drop(lf.Potential(lambda x, t: 5 * t * x[0] ** 2)), 0.2))


def moving_in_a_tabulated_potential():
    axis = np.linspace(-3, 3, 61)
    return moved(lf.solve(drop(lf.Potential(lf.Table(axes=axis, values=axis**2 / 2))), 0.2))


def moving_with_a_tabulated_internal_energy():
    axis = np.linspace(0, 2, 81)
    flow = lf.WassersteinFlow(line(24), cap, lf.InternalEnergy(lf.Table(axis, axis**2)))
    return moved(lf.solve(flow, 0.2))


def moving_with_a_tabulated_kernel():
    axis = np.linspace(0, 5, 101)
    return moved(lf.solve(drop(lf.Interaction(lf.Table(axis, axis**2 / 2))), 0.2))


def moving_with_growth():
    return moved(lf.solve(drop(growth=1.5), 0.2))


def moving_with_growth_at_degree_2():
    solution = lf.solve(drop(growth=lambda rho: 2 * (1 - rho), degree=2), 0.2)
    return [*moved(solution), *last(solution, "mass", "mass_from_growth", "energy")]


def moving_with_growth_and_an_elliptic_field():
    oxygen = lf.Field(reaction=lambda rho, c: -2 * rho * c, capacity=0, boundary=lf.Value(1))
    solution = lf.solve(drop(growth=lambda c: 2 * c, fields={"c": oxygen}), 0.2)
    columns = last(solution, "c.min", "c.max", "c.integral", "mass_from_growth")
    return [*moved(solution), *solution.field_at("c", POINTS), *columns]


def moving_up_the_slope_of_a_field():
    chemical = lf.Field(initial=wave, diffusion=0.5, reaction=lambda rho, c: rho - c)
    energy = lf.Entropy() + lf.Potential(lambda c: -2 * c)
    flow = lf.WassersteinFlow(line(24), wave, energy, lf.Sliding(), fields={"c": chemical})
    solution = lf.solve(flow, 0.1, motion="moving", remesh=False)
    return [*moved(solution), *solution.field_at("c", POINTS), *last(solution, "energy")]


def held_drop_alone():
    return held_drop(lf.PorousMedium(2))


def held_drop_in_a_potential():
    return held_drop(lf.PorousMedium(2) + lf.Potential(lambda x: x[0] ** 2 / 2))


def held_drop_in_a_potential_of_the_time():
    return held_drop(lf.PorousMedium(2) + lf.Potential(lambda x, t: 5 * t * x[0] ** 2))


def held_drop_with_a_kernel():
    return held_drop(lf.PorousMedium(2) + lf.Interaction(lf.kernels.PowerLaw(2)))


def held_drop_with_a_drift():
    return held_drop(lf.PorousMedium(2), drift=0.5)


def held_potential_without_diffusion():
    return held_drop(lf.Potential(lambda x: x[0] ** 2 / 2))


def held_kernel_without_diffusion():
    return held_drop(lf.Interaction(lf.kernels.PowerLaw(2)))


def held_diffusion_in_a_potential():
    energy = lf.Entropy(0.5) + lf.Potential(lambda x: x[0] ** 2 / 2)
    solution = lf.solve(lf.WassersteinFlow(line(), wave, energy, lf.Sliding()), 0.2, motion="held")
    return [*held(solution), *last(solution, "energy", "modified_energy")]


def open_boundaries():
    def rain(x, t, rate=1.0, *, size):
        return size * rate * (1 + x[0]) * np.minimum(t, 0.3)

    inlet = lf.Flux(j=lambda t: np.where(t > 0.1, 1, 0))
    flow = lf.WassersteinFlow(
        line(),
        0,
        lf.Entropy(0.2),
        {"left": inlet, "right": lf.Flux(lambda rho: -rho)},
        mobility=lambda x: np.where(x[0] < 0, 1, 2),
        drift=1,
        growth=-0.2,
        source=partial(rain, size=0.5),
    )
    solution = lf.solve(flow, 1, breakpoints=[0.55], max_cells=100, motion="auto")
    assert 0.55 in solution.history["t"]
    return [*held(solution), *last(solution, *ENTERED)]


def given_values_and_a_matrix_in_a_square():
    mesh = lf.meshes.rectangle((0, 0), (1, 1), 0.125, structured=True)
    soil = lf.Table((np.linspace(0, 1, 3), np.linspace(0, 1, 4)), np.arange(12).reshape(3, 4) + 6)
    flow = lf.WassersteinFlow(
        mesh,
        soil,
        lf.Entropy(),
        {"left": lf.Value(v=lambda x, t: 6 + 3 * x[1] + t), 2: lf.Value(15), "default": lf.Flux(0)},
        mobility=[[1, 0.2], [0.2, 0.5]],
        drift=lambda x: [x[1], 0.3],
        source=lambda x: soil(x[0], x[1]),
    )
    solution = lf.solve(flow, 0.1, remesh=False)
    return [*solution.density_at([[0.3, 0.4], [0.8, 0.7]]), *last(solution, *ENTERED[1:])]


def a_drop_reaches_an_absorbing_wall():
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-1.25, 1.25, 50), cap, lf.PorousMedium(2), lf.Value(0)
    )
    solution = lf.solve(flow, 0.4)
    assert solution.history["held"][0] == 0
    return [*held(solution), *last(solution, "mass_from_boundary")]


def periodic_with_a_kernel():
    axis = np.linspace(-1, 1, 9)
    speed = lf.Table(axis, 1 + 0.3 * np.cos(np.pi * axis))
    energy = lf.Entropy(0.3) + lf.Interaction(lf.kernels.Gaussian(-1, 0.2))
    flow = lf.WassersteinFlow(line(), wave, energy, lf.Periodic(), drift=lambda x: speed(x[0]))
    return held(lf.solve(flow, 0.3))


def held_fields():
    fields = {
        "phi": lf.Field(reaction=lambda rho: rho - 1, capacity=0),
        "heat": lf.Field(
            initial=1,
            diffusion=lambda heat: 1 + heat**2,
            reaction=lambda rho, t: rho * t,
            capacity=lambda x: 2 + x[0],
            boundary={"left": lf.Value(1), "right": lf.Flux(lambda heat: -heat)},
        ),
    }
    energy = lf.Entropy(0.5) + lf.Potential(lambda phi: phi)
    flow = lf.WassersteinFlow(
        line(), wave, energy, lf.Sliding(), mobility=lambda heat: heat, fields=fields
    )
    solution = lf.solve(flow, 0.2, motion="held")
    assert list(solution.names) == ["phi", "heat"]
    return [*held(solution), *solution.field_at("phi", [0.6]), *solution["heat"].density_at(POINTS)]


def a_mixture():
    mesh = dolfinx_mesh.create_interval(MPI.COMM_WORLD, 40, [-1, 1])
    left = dolfinx_mesh.locate_entities_boundary(mesh, 0, lambda x: x[0] < -0.99)
    a = lf.Species(
        initial=wave,
        energy=lf.Entropy(0.3) + lf.Potential(lambda a, b: 0.2 * (a + b)),
        boundary={5: lf.Flux(0.3), "default": lf.Sliding()},
        mobility=0.8,
        drift=0.1,
        growth=lambda rho, b: 1 - rho - b,
        source=lambda c: 0.1 * c,
    )
    attraction = lf.Interaction(lf.kernels.Gaussian(-1, 0.3), of="a")
    b = lf.Species(0.5, lf.Entropy(0.2) + attraction + lf.Potential(lambda c: -c))
    flow = lf.Mixture(
        mesh=mesh,
        species={"a": a, "b": b},
        fields={"c": lf.Field(reaction=lambda a, c: a - c)},
        facet_tags=dolfinx_mesh.meshtags(mesh, 0, left, 5),
    )
    recorder = lf.Recorder(times=1)
    solution = lf.solve(flow, 0.3, observers=[recorder])
    assert list(solution.names) == ["a", "b", "c"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        solution.plot(folder / "a.png", view="c")
        solution["b"].plot(folder / "b.png")
        solution["b"].save(folder / "c.vtu")
        recorder.animate(folder / "d.gif", view="a")
        assert len(list(folder.iterdir())) == 4
    values = [value for name in solution.names for value in solution.field_at(name, POINTS[::3])]
    return [*held(solution), *values, *last(solution["a"], *ENTERED), *last(solution, "b.energy")]


def allen_cahn_between_walls():
    mesh = dolfinx_mesh.create_interval(MPI.COMM_WORLD, 40, [-1, 1])
    left = dolfinx_mesh.locate_entities_boundary(mesh, 0, lambda x: x[0] < -0.99)
    flow = lf.AllenCahnFlow(
        mesh,
        lambda x: 0.6 * np.sin(2 * x[0]) + 0.1,
        0.2,
        boundary={5: lf.Sliding(), "default": lf.Pinned()},
        facet_tags=dolfinx_mesh.meshtags(mesh, 0, left, 5),
    )
    return lf.solve(flow, 1).density_at(POINTS)


def allen_cahn_periodic():
    flow = lf.AllenCahnFlow(line(), lambda x: wave(x) - 0.9, 0.2, boundary=lf.Periodic())
    return lf.solve(flow, 1).density_at(POINTS)


def allen_cahn_in_a_box():
    mesh = lf.meshes.rectangle((0, 0, 0), (1, 1, 1), 0.25, structured=True)
    flow = lf.AllenCahnFlow(
        mesh, lambda x: 0.2 + x[0] * x[1] * x[2] / 2, 0.3, boundary=lf.Sliding()
    )
    return lf.solve(flow, 0.5, remesh=False).density_at([[0.3, 0.4, 0.6], [0.9, 0.8, 0.7]])


def heated():
    """Return the heat equation from one cosine, on too few cells."""
    return lf.WassersteinFlow(
        line(6), lambda x: 1 + 0.5 * np.cos(np.pi * x[0]), lf.Entropy(), lf.Sliding()
    )


def with_an_accuracy():
    return lf.solve(heated(), 0.1, accuracy=1e-3, max_cells=2000).density_at(POINTS)


def the_estimate_of_an_accuracy():
    assert lf.solve(heated(), 0.1).error_estimate is None
    return [lf.solve(heated(), 0.1, accuracy=1e-3, max_cells=2000).error_estimate]


def a_loop_of_ones_own():
    mesh = line()
    rate = fem.Constant(mesh, 1.0)
    flow = lf.WassersteinFlow(mesh, wave, lf.Entropy(), lf.Sliding(), growth=lambda rho: rate - rho)
    options = {"motion": "held", "max_cells": 80, "breakpoints": [0.05]}
    with lf.Stepper(flow, petsc_options={"snes_monitor": False}, **options) as stepper:
        while stepper.t < 0.1:
            solution = stepper.step(until=0.1)
        assert not stepper.is_steady(tolerance=1e-6)
        assert stepper.flow is not None
    rate.value = 2.0
    database = PETSc.Options()
    database["lagfem_snes_max_it"] = 33
    try:
        with lf.Stepper(solution.flow, motion="held") as stepper:
            while stepper.t < 0.2:
                stepper.step(0.2)
            assert stepper.snes.getTolerances()[3] == 33
            return held(stepper.solution)
    finally:
        del database["lagfem_snes_max_it"]


class Gas(lf.PorousMedium):
    def __init__(self):
        super().__init__(m=2)


class Tiny(lf.FixedSteps):
    def __init__(self):
        super().__init__(dt=0.01)


def subclasses_that_fill_in_arguments():
    with tempfile.TemporaryDirectory() as folder:
        lf.solve(lf.WassersteinFlow(line(24), cap, Gas()), 0.1, steps=Tiny(), out=folder)
        return moved(lf.resume(folder, 0.2))


class Halved(lf.FixedSteps):
    def propose(self, t, past, remaining, ratio_bound):
        return self.dt / 2


def a_step_control_of_ones_own():
    return moved(lf.solve(drop(), 0.2, steps=Halved(0.02)))


class NodalSpring(NodalEnergy):
    def __init__(self, values):
        self.values = values

    def energy(self, density):
        return density * self.values

    def potential(self, density):
        return self.values


@dataclass(frozen=True)
class Spring(LocalTerm):
    """∫ ρ k|x|²/2."""

    stiffness: float

    def functional(self, s, det):
        return s.number("k") * s.per_point("q") * ufl.inner(s.x, s.x) / 2 * s.dx

    def material_data(self, layout, q):
        return {"q": q}

    def numbers(self):
        return {"k": self.stiffness}

    def on_held_mesh(self, graph):
        return NodalSpring(self.stiffness * (graph.x**2).sum(axis=1) / 2)

    def convexity(self, positions):
        return self.stiffness


@dataclass(frozen=True)
class Crowding(LocalTerm):
    """∫ ρ², with no form for a held mesh."""

    has_pressure = True

    def functional(self, s, det):
        return s.det_weight("q_squared") / det * s.dx_det

    def material_data(self, layout, q):
        return {"q_squared": layout.det_weight(q**2)}

    def diffusivity(self, density):
        return 2 * density


class QuadraticForm(Summand):
    def __init__(self, assembler, matrix):
        self.assembler, self.matrix = assembler, matrix

    def value(self, x):
        return float(np.vdot(x, self.matrix @ x)) / 2

    def add_gradient(self, x, vector):
        vector += self.matrix @ x

    def add_hessian(self, x):
        self.assembler.add_isotropic(self.matrix.data)


@dataclass(frozen=True)
class MatrixSpring(Term):
    """The energy of `Spring`, by the mass matrix."""

    stiffness: float

    def on_moving_mesh(self, assembler, body, *, diffusive):
        return QuadraticForm(assembler, assembler.weighted_matrix(self.stiffness * body.weight))


def a_local_term_of_ones_own():
    return moved(lf.solve(drop(Spring(1.0)), 0.2))


def a_local_term_of_ones_own_with_a_mobility():
    return moved(lf.solve(drop(Spring(1.0), mobility=0.5), 0.2))


def a_local_term_of_ones_own_on_a_held_mesh():
    flow = lf.WassersteinFlow(line(), wave, lf.Entropy(0.5) + Spring(1.0), lf.Sliding())
    return held(lf.solve(flow, 0.2, motion="held"))


def a_pressure_of_ones_own():
    return moved(lf.solve(lf.WassersteinFlow(line(24), cap, Crowding()), 0.2))


def a_summand_of_ones_own():
    return moved(lf.solve(drop(MatrixSpring(1.0)), 0.2))


def mesh_formats():
    numbers = []
    for path in sorted(HERE.glob("meshes/*")):
        mesh = lf.meshes.read(path)
        numbers += [mesh.topology.index_map(2).size_global, *sorted(mesh.facet_tags.values)]
        numbers += [mesh.facet_names.get("wall", 0), len(mesh.fields)]
    return numbers


PROGRAMS = [
    moving_with_a_constant_mobility,
    moving_with_a_varying_mobility,
    moving_with_a_matrix_mobility,
    moving_with_a_constant_drift,
    moving_in_a_potential_of_the_time,
    moving_in_a_tabulated_potential,
    moving_with_a_tabulated_internal_energy,
    moving_with_a_tabulated_kernel,
    moving_with_growth,
    moving_with_growth_at_degree_2,
    moving_with_growth_and_an_elliptic_field,
    moving_up_the_slope_of_a_field,
    held_drop_alone,
    held_drop_in_a_potential,
    held_drop_in_a_potential_of_the_time,
    held_drop_with_a_kernel,
    held_drop_with_a_drift,
    held_potential_without_diffusion,
    held_kernel_without_diffusion,
    held_diffusion_in_a_potential,
    open_boundaries,
    given_values_and_a_matrix_in_a_square,
    a_drop_reaches_an_absorbing_wall,
    periodic_with_a_kernel,
    held_fields,
    a_mixture,
    allen_cahn_between_walls,
    allen_cahn_periodic,
    allen_cahn_in_a_box,
    with_an_accuracy,
    the_estimate_of_an_accuracy,
    a_loop_of_ones_own,
    subclasses_that_fill_in_arguments,
    a_step_control_of_ones_own,
    a_local_term_of_ones_own,
    a_local_term_of_ones_own_with_a_mobility,
    a_local_term_of_ones_own_on_a_held_mesh,
    a_pressure_of_ones_own,
    a_summand_of_ones_own,
    mesh_formats,
]
