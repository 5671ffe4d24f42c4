"""Functions of DOLFINx, and dicts by cell tag, in the place of formulas."""

import math
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from invariants import assert_balance, balanced_solve
from materials import layered_slab

import lagfem as lf
from benchmarks.validation.runs import load

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")

WALLS = {"inlet": lf.Value(1), "outlet": lf.Value(0), "default": lf.Sliding()}
FLUX = 1 / 100.9


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def by_name(mesh):
    return {"clay": 1e-3, "default": 1}


def by_cells(mesh):
    return interpolated(mesh, ("DG", 0), lambda x: np.where(abs(x[0] - 0.5) < 0.05, 1e-3, 1))


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(("mobility", "degree"), [(by_name, 1), (by_cells, 2)])
def test_a_layer_of_clay_sets_the_flux(mobility, degree, shared_path):
    mesh = lf.meshes.read(layered_slab(shared_path / "slab.msh", 0.04 * degree))
    flow = lf.WassersteinFlow(
        mesh, lambda x: 1 - x[0], lf.Entropy(), WALLS, degree, mobility=mobility(mesh)
    )
    solution = balanced_solve(flow, math.inf)
    assert solution.status == "steady"
    assert solution.density_at([[0.7, 0.1]]) == pytest.approx(0.3 * FLUX, rel=1e-3)
    outflow = solution.integral(lambda rho: -rho.dx(0), on="outlet")
    assert outflow == pytest.approx(0.2 * FLUX, rel=1e-3)
    assert solution.integral({"clay": 1, "sand": 0}) == pytest.approx(0.02)


@pytest.mark.slow
def test_materials_keep_their_faces_when_cells_are_cut(shared_path):
    mesh = lf.meshes.read(layered_slab(shared_path / "slab.msh", 0.1))
    heat = lf.Field(diffusion=by_name(mesh), reaction={2: 1, 1: 0}, boundary=lf.Value(0))
    walls = {"inlet": lf.Value(0), "outlet": lf.Value(0)}
    flow = lf.Mixture(mesh, fields={"c": lf.Field(**vars(heat) | {"boundary": walls})})
    solution = lf.solve(flow, math.inf, accuracy=3e-3, progress=False)
    exact = [0.05 * 0.45, 0.05 * 0.45 + 0.05**2 / 2e-3]
    assert solution.field_at("c", [[0.45, 0.1], [0.5, 0.1]]) == pytest.approx(exact, rel=5e-3)


def test_darcys_velocity_has_no_jump_between_materials(shared_path):
    mesh = lf.meshes.read(layered_slab(shared_path / "slab.msh"))
    permeability = by_cells(mesh)
    head = lf.Field(diffusion=permeability, capacity=0, boundary=WALLS)
    flow = lf.WassersteinFlow(
        mesh,
        1,
        lf.Entropy(1e-3),
        {"inlet": lf.Value(1), "outlet": lf.Value(1), "default": lf.Sliding()},
        drift=lambda p: -permeability * ufl.grad(p),
        fields={"p": head},
    )
    points = np.column_stack([np.linspace(0, 1, 41), np.full(41, 0.1)])
    assert balanced_solve(flow, 10).density_at(points) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("motion", ["moving", "held"])
def test_a_function_is_fixed_in_space_and_is_its_formula(motion):
    mesh = lf.meshes.interval(-2, 2, 60)
    x = ufl.SpatialCoordinate(mesh)
    trap = interpolated(mesh, ("Lagrange", 2), lambda x: (x[0] - 0.5) ** 2)

    def run(potential):
        energy = lf.Entropy() + lf.Potential(potential)
        flow = lf.WassersteinFlow(mesh, lambda x: np.exp(-(x[0] ** 2)), energy, lf.Sliding())
        return lf.solve(flow, 0.3, motion=motion, progress=False).density_at([-1.0, 0.0, 1.0])

    wanted = run(lambda x: (x[0] - 0.5) ** 2)
    for potential in (trap, (x[0] - 0.5) ** 2, lambda x: trap + 0 * x[0]):
        assert run(potential) == pytest.approx(wanted, rel=1e-6)


def test_a_potential_by_tag_partitions_the_mass():
    mesh = dolfinx_mesh.create_unit_interval(MPI.COMM_WORLD, 200)
    right = dolfinx_mesh.locate_entities(mesh, 1, lambda x: x[0] > 0.5 - 1e-9)
    flow = lf.WassersteinFlow(
        mesh,
        {7: 2, "default": lambda x: x[0]},
        lf.Entropy() + lf.Potential({7: 1, "default": 0}),
        lf.Sliding(),
        cell_tags=dolfinx_mesh.meshtags(mesh, 1, right, 7),
    )
    solution = balanced_solve(flow, math.inf)
    assert solution.history["mass"][0] == pytest.approx(1.125)
    left, right = solution.density_at([0.25, 0.75])
    assert left / right == pytest.approx(np.e, rel=1e-6)


def test_material_that_leaves_its_data_stops_with_the_reason():
    mesh = lf.meshes.interval(0, 1, 20)
    wind = interpolated(mesh, ("Lagrange", 1, (1,)), lambda x: 1 + 0 * x[:1])
    flow = lf.WassersteinFlow(mesh, lambda x: x[0] * (1 - x[0]), lf.PorousMedium(2), drift=wind)
    with pytest.raises(lf.SolverError, match="Mesh a container"):
        lf.solve(flow, 1, progress=False)


RESUME = """
import sys, lagfem as lf
solution = lf.resume(sys.argv[1], 2.0, progress=False)
if solution.mesh.comm.rank == 0:
    print(solution.history["mass"][-1], solution.history["centre"][-1])
"""


@pytest.mark.slow
def test_a_plume_in_a_stokes_flow_resumes_on_other_ranks_without_its_script(tmp_path):
    flow = load("plume").plume(h=0.06)
    record = {"centre": lambda x, rho: x[0] * rho}
    whole = lf.solve(flow, 2, output_times=[1], record=record, progress=False)
    assert_balance(whole.history)
    lf.solve(flow, 1, out=tmp_path, record=record, progress=False)
    mpirun = Path(sys.executable).with_name("mpirun")
    command = [mpirun if mpirun.exists() else "mpirun", "-n", "2", sys.executable, "-c", RESUME]
    result = subprocess.run([*command, tmp_path], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    wanted = [whole.history[name][-1] for name in ("mass", "centre")]
    assert list(map(float, result.stdout.split())) == pytest.approx(wanted, rel=1e-3)


def stranger(mesh):
    return interpolated(lf.meshes.rectangle((0, 0), (1, 1), 0.5), ("Lagrange", 1), lambda x: x[0])


def three_components(mesh):
    return fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (3,))))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("mobility", stranger, "another mesh"),
        ("mobility", lambda mesh: {"chalk": 2, "default": 1}, "'chalk'.*'sand', 'clay'"),
        ("mobility", lambda mesh: {"clay": 2}, "default"),
        ("mobility", lambda mesh: {"clay": -2, "default": 1}, "negative"),
        ("drift", lambda mesh: {"clay": [1, 2, 3], "default": [0, 0]}, "length 2"),
        ("drift", three_components, "length 2"),
    ],
)
def test_refusals(name, given, message, shared_path):
    mesh = lf.meshes.read(layered_slab(shared_path / "slab.msh", 0.2))
    with pytest.raises(lf.InputError, match=message):
        lf.WassersteinFlow(mesh, 1, lf.Entropy(), WALLS, **{name: given(mesh)})
