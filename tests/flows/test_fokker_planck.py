import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from invariants import checked_solve, front, l1_error, scattered, volume_and_mass

import lagfem as lf
from lagfem.base.parallel import max_of, min_of

L_SHAPE = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]


def bowl(x):
    return (x[0] - 0.3) ** 2 + 2 * x[1] ** 2


def uniform(x):
    return np.ones_like(x[0])


@pytest.mark.parallel
@pytest.mark.parametrize("degrees", [0, 30])
def test_heat_in_a_square(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[c, s], [-s, c]])

    def exact(x, t=0.05):
        return 1 + 0.5 * np.cos(np.pi * turn @ x[:2]).prod(axis=0) * np.exp(-2 * np.pi**2 * t)

    mesh = lf.meshes.polygon(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ turn, 0.0315)
    flow = lf.WassersteinFlow(mesh, lambda x: exact(x, 0), lf.Entropy(), lf.Sliding())
    solution = checked_solve(flow, 0.05)
    assert solution.history["cells"][0] <= 2400
    assert l1_error(solution, exact, scattered([0, 0], [1, 1]) @ turn) < 5e-3
    assert volume_and_mass(solution)[0] == pytest.approx(1, abs=1e-12)


@pytest.mark.parallel
def test_heat_in_a_cube_slides_along_faces_and_edges():
    def exact(x, t=0.03):
        return 1 + 0.5 * np.cos(np.pi * x).prod(axis=0) * np.exp(-3 * np.pi**2 * t)

    mesh = lf.meshes.rectangle([0, 0, 0], [1, 1, 1], 0.15)
    solution = checked_solve(
        lf.WassersteinFlow(mesh, lambda x: exact(x, 0), lf.Entropy(), lf.Sliding()), 0.03
    )
    assert l1_error(solution, exact, scattered([0] * 3, [1] * 3, 2000), recovered=True) < 5e-3
    assert volume_and_mass(solution)[0] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("dim", [1, 2])
def test_ornstein_uhlenbeck(dim):
    def exact(x, t=1.0):
        variance = 1 - 0.75 * np.exp(-2 * t)
        squares = (x[0] - np.exp(-t)) ** 2 + (x[1:] ** 2).sum(axis=0)
        return np.exp(-squares / (2 * variance)) / variance ** (dim / 2)

    mesh = lf.meshes.interval(-2, 4, 300) if dim == 1 else lf.meshes.disk(3, 0.2, center=(1, 0))
    energy = lf.Entropy() + lf.Potential(lambda x: ufl.dot(x, x) / 2)
    solution = checked_solve(lf.WassersteinFlow(mesh, lambda x: exact(x, 0), energy), 1)
    assert l1_error(solution, exact, scattered([-3] * dim, [4] * dim), recovered=False) < 2e-3


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("shape", "degree"), [("disk", 1), ("disk", 3), ("L", 1)])
def test_gibbs_state(shape, degree):
    h = 0.07 if degree == 1 else 0.25
    mesh = lf.meshes.disk(1, h) if shape == "disk" else lf.meshes.polygon(L_SHAPE, h)
    flow = lf.WassersteinFlow(
        mesh, uniform, lf.Entropy() + lf.Potential(bowl), lf.Sliding(), degree
    )
    solution = checked_solve(flow, 6)
    points = scattered([-1, -1], [1, 1], 200_000)
    points = points[np.hypot(*points.T) < 1 if shape == "disk" else points.min(axis=1) < 0]
    level = 1 / np.exp(-bowl(points.T)).mean()
    error = l1_error(solution, lambda x: level * np.exp(-bowl(x)), points[:5000], recovered=True)
    assert error < 0.01
    volume, mass = volume_and_mass(solution)
    assert volume == pytest.approx(mass, rel=3e-4 if degree == 1 else 1e-5)
    assert shape != "disk" or front(solution) == pytest.approx(1, abs=1e-9)


def test_nodes_slide_on_a_sphere():
    energy = lf.Entropy() + lf.Potential(lambda x: x[0])
    flow = lf.WassersteinFlow(lf.meshes.ball(1, 0.2), uniform, energy, lf.Sliding())
    # A refined mesh would fill more of the ball.
    solution = checked_solve(flow, 2, max_cells=flow.body.cell_budget)
    assert front(solution) == pytest.approx(1, abs=1e-9)
    assert volume_and_mass(solution)[0] == pytest.approx(solution.history["mass"][0], rel=3e-3)
    left, right = solution.density_at([[-0.5, 0, 0], [0.5, 0, 0]], recovered=True)
    assert left / right == pytest.approx(np.e, rel=0.02)


@pytest.mark.parallel
def test_conditions_mix_by_name_and_number():
    mesh = lf.meshes.rectangle([0, 0], [1, 1], 0.1)
    boundary = {"left": lf.Pinned(), 3: lf.Sliding(), "top": lf.Sliding(), "default": lf.Free()}
    flow = lf.WassersteinFlow(
        mesh, lambda x: (1 - x[0] ** 2) * (1 + x[1] / 2), lf.PorousMedium(2), boundary
    )
    solution = checked_solve(flow, 0.05)
    start = solution.flow_map.function_space.tabulate_dof_coordinates()[:, :2]
    move = solution.flow_map.x.array.reshape(-1, 2) - start
    left, right, level = (
        start[:, 0] < 1e-9,
        start[:, 0] > 1 - 1e-9,
        np.abs(start[:, 1] - 0.5) > 0.499,
    )
    assert max_of(mesh.comm, np.abs(move[left])) < 1e-14
    assert max_of(mesh.comm, np.abs(move[level, 1])) < 1e-14
    assert min_of(mesh.comm, move[level & ~left, 0]) > 0
    assert min_of(mesh.comm, move[right, 0]) > 0.1


@pytest.mark.parallel
def test_plain_dolfinx_mesh_with_each_kind_of_initial_data():
    from mpi4py import MPI

    mesh = dolfinx_mesh.create_unit_square(
        MPI.COMM_WORLD, 6, 6, ghost_mode=dolfinx_mesh.GhostMode.shared_facet
    )
    facets = dolfinx_mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
    tags = dolfinx_mesh.meshtags(mesh, 1, facets, 5)

    def formula(x):
        return 1 + x[0] ** 2 + x[0] * x[1]

    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(formula)
    first, *others = (
        checked_solve(
            lf.WassersteinFlow(mesh, initial, lf.Entropy(), {5: lf.Sliding()}, facet_tags=tags), 0.1
        ).density_at(scattered([0, 0], [1, 1], 50))
        for initial in (formula, formula(ufl.SpatialCoordinate(mesh)), function)
    )
    assert np.abs(np.array(others) - first).max() < 1e-10
    assert first.mean() == pytest.approx(19 / 12, rel=0.03)


def test_a_constant_in_the_potential_may_change_between_steps():
    mesh = lf.meshes.interval(-1, 1, 20)
    force = fem.Constant(mesh, 1.0)
    flow = lf.WassersteinFlow(mesh, uniform, lf.Potential(lambda x: -force * x[0]))
    with lf.Stepper(flow, steps=lf.FixedSteps(0.25)) as stepper:
        for end, value in ((1, -3.0), (2, 0.0)):
            while stepper.t < end:
                stepper.step(until=end)
            force.value = value
        assert stepper.solution.flow_map.x.array.mean() == pytest.approx(1 - 3)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "degree", "h"),
    [(2, 1, 0.1), (2, 2, 0.2), (2, 3, 0.25), (3, 1, 0.25)],
)
@pytest.mark.long
def test_nodes_do_not_bunch_round_an_obstacle(dim, degree, h):
    def shell(x):
        return (1 - (x**2).sum(axis=0)) * ((x**2).sum(axis=0) - 0.4**2)

    mesh = lf.meshes.support(shell, [-1.5] * dim, [1.5] * dim, h)
    energy = lf.Entropy() + lf.Potential(lambda x: 0.3 * x[0])
    flow = lf.WassersteinFlow(mesh, uniform, energy, lf.Sliding(), degree)
    solution = checked_solve(flow, 20, remesh=False)
    volume, mass = volume_and_mass(solution)
    assert volume == pytest.approx(mass, rel=1e-3)
    left, right = solution.density_at(np.eye(dim)[:1] * [[-0.7], [0.7]], recovered=True)
    assert left / right == pytest.approx(np.exp(0.42), rel=0.02)
    assert len(solution.history["t"]) < 200


@pytest.mark.parametrize("motion", ["moving", "held"])
@pytest.mark.parametrize(
    "term",
    [
        lf.Potential(lambda x: 0.0 * x[0] ** 2),
        lf.Potential(lambda x: 3.0),
        lf.Potential(lambda x, t: 0 * t),
        lf.InternalEnergy(lambda rho: 0.0 * rho**2),
        lf.InternalEnergy(lambda rho: 2 * rho),
    ],
)
def test_a_term_that_exerts_no_force_changes_nothing(term, motion):
    def moment(energy):
        mesh = lf.meshes.interval(-1, 1, 20)
        flow = lf.WassersteinFlow(mesh, lambda x: 2 - x[0] ** 2, energy, lf.Sliding())
        settings = {"steps": lf.FixedSteps(0.01), "motion": motion, "remesh": False}
        return lf.solve(flow, 0.1, **settings).history["second_moment"][-1]

    assert moment(lf.PorousMedium(2) + term) == pytest.approx(moment(lf.PorousMedium(2)), rel=1e-7)
