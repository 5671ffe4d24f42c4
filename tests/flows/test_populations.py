"""Species that share an energy, and with it a moving mesh."""

import warnings
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
from drops import (
    actions,
    core_and_rim,
    dome,
    front_radii,
    liquid,
    mixed_cells,
    necrotic,
    radius,
    unit_ball,
)
from invariants import assert_balance, assert_energy_law, balanced_solve, l1_error, scattered
from scipy import integrate

import lagfem as lf
from lagfem.results.frame import gather

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


@contextmanager
def warns_once(words):
    """Expect one warning with these words, from all ranks together."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    assert MPI.COMM_WORLD.allreduce(sum(words in str(each.message) for each in caught)) == 1


@pytest.mark.parametrize(
    ("dim", "t", "expected"),
    [
        pytest.param(1, 6, (4.67, 5.79, 4.35), marks=pytest.mark.parallel(quick=True)),
        pytest.param(2, 3, (2.535, 3.200, 16.678), marks=pytest.mark.slow),
        (3, 3, (2.225, 2.752, 34.37)),
    ],
)
def test_core_and_rim(dim, t, expected):
    mesh = lf.meshes.disk(2, 0.15) if dim == 2 else lf.meshes.interval(0, 2, 75)
    walls = {"boundary": {"left": lf.Sliding(), "right": lf.Free()}}
    solution = lf.solve(
        core_and_rim(mesh, **{1: walls, 2: {}, 3: {"symmetry": "spherical"}}[dim]), t
    )
    for name in solution.names:
        assert_balance(solution[name].history)
    core = solution["core"]
    found = front_radii(core).mean(), front_radii(solution).mean(), core.history["mass"][-1]
    assert found == pytest.approx(expected, rel=3e-3)
    assert mixed_cells(solution) == 0


@pytest.mark.slow
@pytest.mark.parallel
def test_a_core_that_pushes_a_less_mobile_rim_is_told_of_in_the_plane_alone():
    with warns_once("pushes a less mobile one"):
        lf.solve(core_and_rim(lf.meshes.disk(2, 0.4), rim_mobility=0.3, degree=2), 3)
    radius = lf.meshes.interval(0, 2, 40)
    lf.solve(core_and_rim(radius, rim_mobility=0.3, symmetry="cylindrical"), 3)


@pytest.mark.slow
@pytest.mark.parallel
def test_an_interface_stays_sharp_through_remeshing_and_in_pictures():
    flow = core_and_rim(lf.meshes.disk(2, 0.35), centre=0.8, width=0.5, rim_mobility=1, degree=2)
    solution = balanced_solve(flow, 2.5)
    assert "remesh" in actions(solution)
    assert mixed_cells(solution) == 0
    if frame := gather(solution.mesh.comm, solution.frame()):
        core, rim = (frame.named[name][frame.cells].max(axis=1) for name in ("core", "rim"))
        assert not (core * rim).any()
        assert frame.named["core"][frame.cells[core > 0]].min() > 0.5


def halves(energy, initial, mesh, seed=0, **arguments):
    cut = np.random.default_rng(seed).uniform(-0.4, 0.4)
    species = {
        "a": lf.Species(lambda x: initial(x) * (x[0] < cut), **arguments),
        "b": lf.Species(lambda x: initial(x) * (x[0] >= cut), **arguments),
    }
    return lf.Mixture(mesh, species, energy=energy)


@pytest.mark.parametrize(
    ("seed", "energy", "initial", "mesh"),
    [
        (0, lf.PorousMedium(2), dome, lambda: lf.meshes.interval(-1, 1, 60)),
        (1, lf.GradientEnergy() + lf.Cohesion(0.3), dome, lambda: lf.meshes.interval(-1, 1, 20)),
        pytest.param(
            2,
            liquid(0.1) + lf.Potential(lambda x: 0.2 * x[0] ** 2),
            lambda x: 1 + 0 * x[0],
            lambda: lf.meshes.disk(1, 0.25),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["gas", "film", "liquid"],
)
def test_species_that_are_alike_move_as_their_sum(seed, energy, initial, mesh):
    whole = lf.solve(lf.WassersteinFlow(mesh(), initial, energy), 0.5)
    solution = balanced_solve(halves(energy, initial, mesh(), seed), 0.5)
    points = scattered(*np.outer([-2, 2], np.ones(whole.mesh.topology.dim)))
    assert l1_error(solution, lambda x: whole.density_at(x.T), points) < 2e-3
    assert mixed_cells(solution) == 0
    assert_energy_law(solution)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_one_species_turns_into_another(degree):
    species = {
        "a": lf.Species(dome, source=lambda a: -2 * a),
        "b": lf.Species(0, growth=0.5, source=lambda a: 2 * a),
    }
    mesh = lf.meshes.interval(-1, 1, 40)
    solution = balanced_solve(
        lf.Mixture(mesh, species, energy=lf.PorousMedium(2), degree=degree), 1
    )
    masses = [solution[name].history["mass"][-1] for name in species]
    exact = 4 / 3 * np.array([np.exp(-2), 0.8 * (np.exp(0.5) - np.exp(-2))])
    assert masses == pytest.approx(exact, rel=0.01)
    assert "hold" not in actions(solution)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_a_core_that_appears_in_one_cell_needs_no_storm_of_steps(degree):
    def run(cells):
        mesh = lf.meshes.interval(0, 1, cells)
        return lf.solve(necrotic(mesh, symmetry="spherical", degree=degree), 3)

    coarse, fine = run(60 // degree), run(240 // degree)
    assert len(coarse.history["t"]) < 400
    assert coarse.history["dead.mass"][-1] == pytest.approx(fine.history["dead.mass"][-1], rel=0.02)
    assert coarse.field_at("dead", [0])[0] > coarse.field_at("live", [0])[0]


@pytest.mark.slow
def test_drops_of_different_mobilities_meet_without_mixing():
    species = {
        "a": lf.Species(lambda x: dome(x, -1.2)),
        "b": lf.Species(lambda x: dome(x, 1.2, 0.8), mobility=2),
    }
    mesh = lf.meshes.support(lambda x: dome(x, -1.2) + dome(x, 1.2, 0.8), (-3, -2), (3, 2), 0.15)
    solution = balanced_solve(lf.Mixture(mesh, species, energy=lf.PorousMedium(2)), 0.3)
    assert "runs into itself" in solution.events[0].reason
    assert mixed_cells(solution) == 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("own", "reason"),
    [
        ({"mobility": 1 + 1e-6}, "overlap and have different mobilities"),
        ({"energy": lf.Potential(lambda x: 1e-6 * x[0])}, "energies of their own"),
    ],
)
def test_species_that_would_part_are_held(own, reason):
    def run(**own):
        species = {
            "a": lf.Species(lambda x: dome(x, -0.4)),
            "b": lf.Species(lambda x: dome(x, 0.4), **own),
        }
        mesh = lf.meshes.interval(-3, 3, 300)
        flow = lf.Mixture(mesh, species, energy=lf.PorousMedium(2), boundary=lf.Sliding())
        return balanced_solve(flow, 0.1)

    held, moving = run(**own), run()
    assert any(reason in event.reason for event in held.events)
    assert "hold" not in actions(moving)
    energies = moving["a"].history["energy"] + moving["b"].history["energy"]
    assert energies == pytest.approx(moving.history["energy"])
    assert l1_error(held["a"], lambda x: moving.field_at("a", x.T), scattered([-3], [3])) < 0.02


@pytest.mark.parametrize(
    ("energy", "own", "message"),
    [
        (liquid(0.1), {"energy": lf.Entropy()}, "needs a moving mesh"),
        (lf.Potential(lambda x, a: a), {}, "total density"),
    ],
)
def test_an_energy_that_cannot_be_shared_is_refused(energy, own, message):
    species = {"a": lf.Species(lambda x: 1.0 * (radius(x) < 0.5)), "b": lf.Species(1, **own)}
    with pytest.raises(lf.InputError, match=message):
        lf.Mixture(lf.meshes.interval(-1, 1, 10), species, energy=energy)


@pytest.mark.parametrize(("h", "degree"), [(0.2, 2), (0.3, 3)])
def test_an_interface_is_followed_up_to_a_front_where_the_density_vanishes(h, degree):
    species = {
        "a": lf.Species(lambda x: dome(x) * (x[0] < 0.1)),
        "b": lf.Species(lambda x: dome(x) * (x[0] >= 0.1)),
    }
    flow = lf.Mixture(lf.meshes.disk(1, h), species, energy=lf.PorousMedium(2), degree=degree)
    exact = integrate.quad(lambda x: 4 / 3 * (1 - x**2) ** 1.5, 0.1, 1)[0]
    start = lf.Stepper(flow).solution
    assert start.history["b.mass"][0] == pytest.approx(exact, rel=1e-4)
    assert start.frame().quality.min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "degree", "t"), [pytest.param(1, 1, 7, marks=pytest.mark.parallel), (2, 2, 2)]
)
def test_a_run_outlives_a_species_that_dies_out(dim, degree, t):
    def in_core(x):
        return np.hypot(x[0] - 0.1, x[1]) < 0.4

    species = {
        "core": lf.Species(lambda x: dome(x) ** 0.5 * in_core(x), growth=-5),
        "rim": lf.Species(lambda x: dome(x) ** 0.5 * ~in_core(x), mobility=2, growth=0.2),
    }
    mesh = unit_ball(dim, 1 / 30 if dim == 1 else 0.25)
    flow = lf.Mixture(mesh, species, energy=lf.PorousMedium(3), degree=degree)
    with warns_once("too little is left of the species 'core'"):
        solution = balanced_solve(flow, t)
    core, rim = (solution[name].history["mass"] for name in species)
    assert core[-1] == pytest.approx(core[0] * np.exp(-5 * t), rel=0.02, abs=1e-12)
    assert rim[-1] == pytest.approx(rim[0] * np.exp(0.2 * t), rel=1e-3)
