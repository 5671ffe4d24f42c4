"""Flows with a tension, a contact line or an interface, and their exact solutions."""

from mpi4py import MPI

import numpy as np
import ufl

import lagfem as lf
from lagfem.base.parallel import sum_of
from lagfem.body.populations import population_masses

WORLD = MPI.COMM_WORLD


def radius(x):
    return np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)


def front_radii(solution):
    return np.linalg.norm(solution.front(), axis=1)


def liquid(tension, m=200):
    return lf.PorousMedium(m) + lf.Cohesion(1) + lf.SurfaceTension(tension)


def wavy_disk(h, amplitude, k, mean=1.0, comm=WORLD):
    def depth(x):
        return mean + amplitude * np.cos(k * np.arctan2(x[1], x[0])) - radius(x)

    return lf.meshes.support(depth, (-2 * mean, -2 * mean), (2 * mean, 2 * mean), h, comm=comm)


def modes(solution, k):
    """The mean radius of the front, and the amplitude of cos kφ in it."""
    x, y = solution.front().T
    waves = np.cos(np.outer(np.arctan2(y, x), k * np.arange(4)))
    return np.linalg.lstsq(waves, np.hypot(x, y))[0][:2]


def wobble(amplitude, h=0.2, k=3, tension=0.05, comm=WORLD):
    density = (1 + tension) ** (1 / 200)
    return lf.WassersteinFlow(wavy_disk(h, amplitude, k, comm=comm), density, liquid(tension))


def fingers(h, amplitude, k, tension, death, comm=WORLD):
    return lf.WassersteinFlow(
        wavy_disk(h, amplitude, k, mean=2.0, comm=comm),
        initial=1,
        energy=liquid(tension),
        growth=lambda c: c - death,
        fields={"c": lf.Field(reaction=lambda c: -c, capacity=0, boundary=lf.Value(1))},
    )


def unit_ball(dim, h, comm=WORLD):
    if dim == 1:
        return lf.meshes.interval(-1, 1, round(2 / h), comm=comm)
    return lf.meshes.disk(1, h, comm=comm)


def dome(x, centre=0.0, width=1.0):
    return (1 - ((x[0] - centre) ** 2 + x[1] ** 2) / width**2).clip(0)


def cap(dim=2, h=0.35, mobility=None, comm=WORLD):
    return lf.WassersteinFlow(
        unit_ball(dim, h, comm),
        lambda x: dome(x) * (1 + 0.4 * x[0] + 0.4 * x[0] ** 2),
        lf.GradientEnergy() + lf.Cohesion(0.5),
        mobility=mobility,
    )


def ripple(mesh, k=np.pi, amplitude=0.005, **arguments):
    return lf.WassersteinFlow(
        mesh,
        lambda x: 0.5 + amplitude * np.cos(k * x[0]),
        lf.GradientEnergy(),
        **{"boundary": lf.Sliding(), "mobility": lambda rho: rho**2} | arguments,
    )


def core_and_rim(mesh, centre=0.0, width=1.0, rim_mobility=2, **arguments):
    def total(x):
        return 0.9 * (1 - radius(x) ** 2 / 4).clip(0) ** 0.2

    def in_core(x):
        return np.hypot(x[0] - centre, x[1]) < width

    species = {
        "core": lf.Species(
            lambda x: total(x) * in_core(x), growth=lambda core, rim: 1 - 1.2 * (core + rim) ** 5
        ),
        "rim": lf.Species(lambda x: total(x) * ~in_core(x), mobility=rim_mobility),
    }
    return lf.Mixture(mesh, species, energy=lf.PorousMedium(6), **arguments)


def necrotic(mesh, **arguments):
    """Cells die where the oxygen c is below 0.4, and the dead ones dissolve."""

    def deaths(live, c):
        return 5 * ufl.max_value(0.4 - c, 0) * live

    species = {
        "live": lf.Species(
            lambda x: dome(x) ** 0.2, growth=lambda c: c, source=lambda live, c: -deaths(live, c)
        ),
        "dead": lf.Species(0, growth=-0.3, source=deaths),
    }
    oxygen = lf.Field(reaction=lambda live, c: -8 * live * c, capacity=0, boundary=lf.Value(1))
    return lf.Mixture(mesh, species, energy=lf.PorousMedium(6), fields={"c": oxygen}, **arguments)


def mixed_cells(solution):
    """The number of cells that hold more than one population."""
    is_present = population_masses(solution.flow.state.material) > 0
    return sum_of(solution.mesh.comm, is_present.sum(axis=1) > 1)


def actions(solution):
    return [event.action for event in solution.events]


def pieces(solution):
    """The number of separate parts of the mesh."""
    return solution.to_pyvista().connectivity()["RegionId"].max() + 1
