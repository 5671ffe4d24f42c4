"""Growth, drift and mobility on the moving mesh."""

from itertools import pairwise

import numpy as np
import pytest
from invariants import balanced_solve, distance, front, l1_error, rates, scattered, volume_and_mass
from scipy import linalg
from tumours import on_a_grid, tumour, tumour_data

import lagfem as lf

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def squared(x):
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2


def barenblatt(dim, t, squares):
    alpha = dim / (dim + 2)
    return (1 + t) ** -alpha * (
        0.1 - alpha / (4 * dim) * squares * (1 + t) ** (-2 / (dim + 2))
    ).clip(0)


def drop(dim, degree=1, **arguments):
    radius = np.sqrt(0.4 * (dim + 2))
    shape = {2: lf.meshes.disk, 3: lf.meshes.ball}.get(dim)
    mesh = (
        shape(radius, 0.12 * degree * dim ** (dim - 2))
        if shape
        else lf.meshes.interval(-radius, radius, 60)
    )
    return lf.WassersteinFlow(
        mesh,
        lambda x: barenblatt(dim, 0, squared(x)),
        lf.PorousMedium(2),
        degree=degree,
        **arguments,
    )


def orders_in_time(flow, t_end, counts=(8, 16, 32), **arguments):
    runs = [
        lf.solve(
            flow, t_end, steps=lf.FixedSteps(t_end / n), motion="moving", remesh=False, **arguments
        )
        for n in counts
    ]
    return rates([distance(*pair) for pair in pairwise(runs)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "degree"),
    [(1, 1), (1, 4), pytest.param(2, 2, marks=pytest.mark.parallel), (2, 3), (3, 2)],
)
def test_growing_barenblatt(dim, degree):
    solution = balanced_solve(drop(dim, degree, growth=0.8), 1.0)
    factor, points = np.exp(0.8), scattered([-2] * dim, [2] * dim, 4000)
    error = l1_error(
        solution, lambda x: factor * barenblatt(dim, (factor - 1) / 0.8, (x**2).sum(axis=0)), points
    )
    assert error < (0.01 if dim == 3 else 0.003)
    assert not solution.history["held"].any()


def test_growth_is_of_second_order_in_time():
    assert orders_in_time(drop(1, growth=0.8), 1.0) == pytest.approx(2, abs=0.2)


def test_moving_trap():
    flow = lf.WassersteinFlow(
        lf.meshes.disk(6, 0.8),
        lambda x: np.exp(-squared(x) / 3) / 1.5,
        lf.Entropy() + lf.Potential(lambda x, t: ((x[0] - t) ** 2 + x[1] ** 2) / 2),
        degree=2,
        drift=lambda x: [-x[1], x[0]],
    )
    # The columns are the mean, t and 1.
    mean = linalg.expm(np.array([[-1, -1, 1, 0], [1, -1, 0, 0], [0, 0, 0, 1], [0] * 4]))[:2, 3]
    variance = 1 + 0.5 * np.exp(-2)

    def exact(x):
        return np.exp(-((x - mean[:, None]) ** 2).sum(axis=0) / (2 * variance)) / variance

    solution = balanced_solve(flow, 1.0)
    assert l1_error(solution, exact, scattered([-4, -4], [4, 4], 4000)) < 2e-3
    assert not solution.history["held"].any()
    assert orders_in_time(flow, 0.5) == pytest.approx(2, abs=0.2)


def fisher(cells, degree):
    return lf.WassersteinFlow(
        lf.meshes.interval(-30, 0, cells),
        lambda x: 1 - np.exp(x[0] / 2),
        lf.PorousMedium(2),
        {"left": lf.Sliding(), "right": lf.Free()},
        degree,
        growth=lambda rho: 1 - rho,
    )


def fisher_error(solution):
    points = np.linspace(-10, 1, 999)[:, None] + solution.t
    return l1_error(solution, lambda x: (1 - np.exp((x[0] - solution.t) / 2)).clip(0), points)


def test_fisher_front_is_of_second_order_in_space():
    runs = [
        balanced_solve(fisher(n, 2), 2.0, steps=lf.ErrorControl(1e-5), remesh=False)
        for n in (60, 120)
    ]
    assert rates([fisher_error(run) for run in runs]) > 1.9
    assert runs[1].frame().points.max() == pytest.approx(2, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.long
def test_an_invading_front_gets_new_cells_and_keeps_its_speed():
    solution = balanced_solve(fisher(200, 1), 10.0)
    assert solution.history["remeshings"][-1] > 2
    assert fisher_error(solution) < 0.01


def radius(solution):
    return np.sqrt(volume_and_mass(solution)[0] / np.pi)


@pytest.mark.parallel
@pytest.mark.long
def test_tumour():
    solution = balanced_solve(tumour(lf.meshes.disk(1, 0.08), 40), 2.0)
    history = solution.history
    assert [history["mass"][-1], radius(solution)] == pytest.approx([14.258, 2.1688], rel=3e-3)
    assert front(solution) == pytest.approx(2.1688, rel=3e-3)
    assert history["cells"].max() <= 2500 and len(history["t"]) <= 151
    assert not history["held"].any()


def test_a_very_stiff_tumour_is_near_its_limit():
    solution = balanced_solve(tumour(lf.meshes.disk(1, 0.08), 200), 2.0)
    assert radius(solution) == pytest.approx(2.1939, rel=5e-3)
    assert len(solution.history["t"]) <= 151


def assert_like_the_grid(solution, points, density, h, copies):
    mass = copies * density.sum() * h**2
    assert solution.history["mass"][-1] == pytest.approx(mass, rel=0.01)
    # The grid smears the front over a cell.
    assert np.abs(solution.density_at(points) - density).sum() < 0.04 * density.sum()


def test_two_tumours_merge():
    initial = tumour_data(40, [(-0.6, 0), (0.6, 0)], 0.5)
    mesh = lf.meshes.support(initial, (-1.2, -0.6), (1.2, 0.6), 0.06)
    solution = balanced_solve(tumour(mesh, 40, initial), 1.0)
    assert solution.density_at([[0, 0]]) > 0.9
    assert_like_the_grid(solution, *on_a_grid(40, initial, (1.6, 1), 0.04, 1.0), 0.04, copies=4)


@pytest.mark.slow
def test_a_tumour_grows_round_an_obstacle():
    initial, angles = (
        tumour_data(40, [(1.1, 0)], 0.5),
        np.linspace(0, 2 * np.pi, 32, endpoint=False),
    )
    hole = 0.2 * np.column_stack([np.cos(angles), np.sin(angles)]) + [1.85, 0]
    mesh = lf.meshes.polygon([(0, -1.1), (2.4, -1.1), (2.4, 1.1), (0, 1.1)], 0.07, holes=[hole])
    solution = balanced_solve(tumour(mesh, 40, initial, boundary=lf.Sliding()), 1.0, max_cells=2500)
    grid = on_a_grid(
        40, initial, (2.4, 1.1), 0.025, 1.0, lambda x: np.hypot(x[0] - 1.85, x[1]) < 0.2
    )
    assert solution.density_at([[1.8, 0.25]]) > 0.8
    assert_like_the_grid(solution, *grid, 0.025, copies=2)


@pytest.mark.parametrize("motion", ["moving", "held"])
def test_a_matrix_mobility_stretches_a_gaussian(motion):
    mobility = np.array([[1.0, 0.6], [0.6, 0.5]])

    def gaussian(t, x):
        covariance = 0.5 * np.eye(2) + (t + t**2) * mobility
        exponent = np.einsum("in,ij,jn->n", x[:2], np.linalg.inv(covariance), x[:2])
        return np.exp(-exponent / 2) / np.sqrt(np.linalg.det(covariance))

    flow = lf.WassersteinFlow(
        lf.meshes.disk(4.5, 0.22),
        lambda x: gaussian(0, x),
        lf.Entropy(),
        lf.Sliding() if motion == "held" else lf.Free(),
        mobility=lambda t: (0.5 + t) * mobility,
    )
    solution = balanced_solve(flow, 0.3, motion=motion)
    assert l1_error(solution, lambda x: gaussian(0.3, x), scattered([-3, -3], [3, 3], 4000)) < 0.012


def test_a_mobility_that_vanishes_keeps_the_density_below_one():
    energy = lf.InternalEnergy(lambda rho: 0.05 * rho**2) + lf.Potential(lambda x: x[0])
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 1, 100), 0.5, energy, lf.Sliding(), mobility=lambda rho: 1 - rho
    )
    solution = balanced_solve(flow, 5.0)
    assert solution.history["max_density"].max() < 1.0002
    assert solution.density_at([0.2, 0.5, 0.8]) == pytest.approx([1, 0.5, 0], abs=0.01)


def test_growth_without_bound_ends_with_the_reason():
    def flow(growth):
        return lf.WassersteinFlow(
            lf.meshes.interval(0, 1, 4), 1, lf.Entropy(), lf.Sliding(), growth=growth
        )

    rough = {"steps": lf.ErrorControl(0.05), "progress": False}
    solution = lf.solve(flow(lambda rho: rho), 2.0, **rough)
    assert solution.status == "blow-up" and solution.t == pytest.approx(1, rel=0.1)
    with pytest.raises(lf.SolverError, match="grows without bound"):
        lf.solve(flow(1.0), 1000.0, **rough)
