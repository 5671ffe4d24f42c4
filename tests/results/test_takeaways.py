"""Integrals, tracers, fronts, functions, grids and pickles."""

import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import lagfem as lf
from lagfem.base.parallel import sum_of

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")

RADIUS = np.sqrt(1.6)
DROPS = [((-0.5, -0.3), 0.45), ((0.55, -0.25), 0.5), ((0, 0.6), 0.4)]


def barenblatt(mesh, boundary=None, degree=1, **arguments):
    def initial(x):
        return np.maximum(0.1 - (x[0] ** 2 + x[1] ** 2) / 16, 0)

    boundary = boundary or lf.Free()
    return lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2), boundary, degree, **arguments)


def starts():
    angles = np.linspace(0, 6, 7)
    return (
        RADIUS * np.linspace(0.2, 0.9, 7)[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    )


@cache
def spread(degree):
    flow = barenblatt(lf.meshes.disk(RADIUS, 0.08 * degree), degree=degree)
    record = {"moment": lambda x, rho: (x[0] ** 2 + x[1] ** 2) * rho, "area": 1}
    return lf.solve(flow, 1, tracers=starts(), record=record, progress=False)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("degree", [1, 2])
def test_integrals_and_the_front_of_barenblatt(degree):
    solution = spread(degree)
    history, radius = solution.history, RADIUS * 2**0.25
    assert solution.integral(lambda rho: rho) == pytest.approx(history["mass"][-1], rel=1e-12)
    assert history["moment"] == pytest.approx(history["second_moment"], rel=1e-9)
    assert history["area"] == pytest.approx(np.pi * 1.6 * np.sqrt(1 + history["t"]), rel=0.01)
    assert solution.integral(1, on="boundary") == pytest.approx(2 * np.pi * radius, rel=5e-3)
    assert solution.integral(lambda x: x[0] > 0.3 * x[1]) == pytest.approx(
        history["area"][-1] / 2, rel=2e-3
    )
    steepness = solution.integral(lambda rho: ufl.dot(ufl.grad(rho), ufl.grad(rho)))
    assert steepness == pytest.approx(np.pi * radius**4 / 512, rel=0.02)
    assert np.hypot(*solution.front().T) == pytest.approx(radius, rel=0.01)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("degree", [1, 2])
def test_tracers_follow_barenblatts_paths(degree):
    exact = starts() * 2**0.25
    gaps = np.linalg.norm(spread(degree).tracers - exact, axis=1)
    assert (gaps < 1e-3 * np.linalg.norm(exact, axis=1)).all()


@pytest.mark.parallel
def test_tracers_follow_them_on_a_held_mesh_and_through_a_checkpoint(shared_path):
    flow = barenblatt(lf.meshes.interval(0, 2, 200), lf.Sliding(), symmetry="cylindrical")
    radii = np.linspace(0, 1.2, 7)
    lf.solve(flow, 0.5, motion="held", tracers=radii, out=shared_path, progress=False)
    solution = lf.resume(shared_path, 1, progress=False)
    assert solution.tracers[:, 0] == pytest.approx(radii * 2**0.25, rel=1e-3)


@pytest.mark.parallel
def test_tracers_wrap_round_periodic_sides_and_leave_by_open_ones():
    def run(walls):
        flow = lf.WassersteinFlow(lf.meshes.interval(0, 1, 20), 1, lf.Entropy(), walls, drift=[1.0])
        return lf.solve(flow, 0.5, tracers=[0.2, 0.7], progress=False).tracers[:, 0]

    assert run(lf.Periodic()) == pytest.approx([0.7, 0.2])
    assert run(lf.Value(1)) == pytest.approx([0.7, np.nan], nan_ok=True)


@pytest.mark.slow
@pytest.mark.parallel
def test_tracers_stay_in_their_drops_material():
    def drop(x, centre, radius):
        return np.maximum(radius**2 - (x[0] - centre[0]) ** 2 - (x[1] - centre[1]) ** 2, 0)

    def initial(x):
        return sum(drop(x, *each) for each in DROPS)

    ring = 0.8 * np.stack([np.cos(np.arange(8)), np.sin(np.arange(8))], axis=1)
    points = np.vstack([centre + radius * ring for centre, radius in DROPS])
    mesh = lf.meshes.support(initial, (-1.2, -1.2), (1.2, 1.2), 0.05)
    seen = lf.Recorder(10)
    flow = lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2))
    solution = lf.solve(flow, 0.5, tracers=points, observers=[seen], progress=False)
    assert "remesh" in [event.action for event in solution.events]

    # Each drop as a species of its own, which feels the pressure of all.
    pressure = lf.Potential(lambda a, b, c: 2 * (a + b + c))
    species = {
        name: lf.Species(lambda x, each=each: drop(x, *each), pressure)
        for name, each in zip("abc", DROPS, strict=True)
    }
    box = lf.meshes.rectangle((-1.5, -1.3), (1.5, 1.4), 0.05)
    # The dyes are smeared, but only the greatest of them counts.
    with warnings.catch_warnings(action="ignore", category=lf.LagfemWarning):
        dyed = lf.solve(lf.Mixture(box, species), 0.5, remesh=False, progress=False)
    dyes = np.array([dyed.field_at(name, solution.tracers) for name in "abc"])
    assert (dyes.argmax(axis=0) == np.repeat([0, 1, 2], 8)).all()

    paths = np.array([each.frame().notes.markers for each in seen.solutions])
    assert np.linalg.norm(np.diff(paths, axis=0), axis=2).max() < 0.1


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_function_and_a_grid_hold_the_mass(degree):
    solution = spread(degree)
    mass = solution.history["mass"][-1]
    function = solution.function()
    own = fem.assemble_scalar(fem.form(function * ufl.dx))
    assert sum_of(solution.mesh.comm, own) == pytest.approx(mass, rel=1e-10)
    grid = solution.to_pyvista().compute_cell_sizes()
    assert grid["Area"] @ grid.cell_data["density"] == pytest.approx(mass, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 3])
def test_a_field_is_a_continuous_function(degree):
    mesh = lf.meshes.rectangle((0, 0), (2, 1), 0.3)
    flow = lf.Mixture(
        mesh, fields={"c": lf.Field(initial=lambda x: x[0], diffusion=0)}, degree=degree
    )
    solution = lf.solve(flow, 1, progress=False)
    c = solution.function("c")
    assert c.ufl_element().sobolev_space == ufl.H1
    own = fem.assemble_scalar(fem.form(c.dx(0) * ufl.dx))
    assert sum_of(mesh.comm, own) == pytest.approx(2, rel=0.01)
    assert "c" in solution.to_pyvista().point_data


def growing(comm=MPI.COMM_WORLD):
    return lf.WassersteinFlow(
        lf.meshes.disk(1, 0.3, comm=comm),
        lambda x: 1 - x[0] ** 2 - x[1] ** 2,
        lf.InternalEnergy(lambda rho: rho**2) + lf.Potential(lambda x: x[0] ** 2),
        growth=lambda c: c,
        fields={"c": lf.Field(reaction=lambda rho: -rho, boundary=lf.Value(1), initial=1)},
    )


@pytest.mark.parallel(quick=True)
def test_a_flow_and_a_solution_survive_a_pickle():
    flow = growing()
    solution = lf.solve(flow, 0.1, tracers=[[0.3, 0.1]], progress=False)
    points = [[0, 0], [0.5, 0.4]]
    copy = pickle.loads(pickle.dumps(flow))
    assert type(copy) is lf.WassersteinFlow
    again = lf.solve(copy, 0.1, progress=False)
    assert again.density_at(points) == pytest.approx(solution.density_at(points), rel=1e-5)

    loaded = pickle.loads(pickle.dumps(solution))
    assert (loaded.status, loaded.t, loaded.events) == (solution.status, 0.1, solution.events)
    assert loaded.history["mass"].tolist() == solution.history["mass"].tolist()
    assert loaded.density_at(points) == pytest.approx(solution.density_at(points), rel=1e-12)
    assert loaded.tracers == pytest.approx(solution.tracers, rel=1e-12)
    part = pickle.loads(pickle.dumps(solution["c"]))
    assert part.density_at(points) == pytest.approx(solution.field_at("c", points), rel=1e-12)


@pytest.mark.slow
def test_a_sweep_in_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solutions = list(pool.map(lf.solve, [growing()] * 2, [0.05, 0.1]))
    wanted = lf.solve(growing(), 0.1, progress=False).history["mass"][-1]
    assert solutions[1].integral(lambda rho: rho) == pytest.approx(wanted, rel=1e-6)


def small():
    return barenblatt(lf.meshes.interval(-1, 1, 8))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"record": {"mass": 1}}, "already has a column"),
        ({"record": {"a,b": 1}}, "heading"),
        ({"record": {"sum": lambda c: c}}, "asks for 'c'"),
        ({"record": {"sum": lambda x: np.log(x[0])}}, "not finite"),
        ({"record": [1]}, "dict"),
        ({"tracers": [3.0]}, "outside the mesh"),
        ({"tracers": [[0, 1]]}, "shape"),
    ],
)
def test_refusals_before_the_run(arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(small(), 1, **arguments)


def test_refusals_of_a_solution():
    solution = lf.Stepper(small()).solution
    for ask, message in [
        (lambda: solution.tracers, "no tracers"),
        (lambda: solution.function("c"), "no species or field"),
        (lambda: solution.integral(1, on="top"), "'left', 'right'"),
    ]:
        with pytest.raises(lf.InputError, match=message):
            ask()
