from mpi4py import MPI

import numpy as np
import pytest
from invariants import checked_solve, distance, l1_error, scattered, volume_and_mass
from scipy.optimize import brentq

import lagfem as lf
from benchmarks import cases, layouts
from lagfem.base.parallel import all_rows, min_of

BOX = ([-1.5, -1.5], [1.5, 1.5])


def on_support(initial, m, h, degree=1, comm=MPI.COMM_WORLD):
    mesh = lf.meshes.support(initial, *BOX, h, comm=comm)
    return lf.WassersteinFlow(mesh, initial, lf.PorousMedium(m), degree=degree)


def remeshed(flow, t_end, **arguments):
    solution = checked_solve(flow, t_end, **arguments)
    history = solution.history
    assert solution.status == "finished"
    assert history["remeshings"][-1] > 0
    assert history["cells"].max() <= 4 * max(flow.body.cell_budget, 100)
    return solution


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "m", "t_end", "answer"),
    [(cases.two_drops, 2, 1, cases.TWO_DROPS), (cases.horseshoe, 3, 10, cases.HORSESHOE[10])],
)
def test_fronts_merge_and_the_error_falls_under_refinement(initial, m, t_end, answer):
    errors = []
    for h in (0.08, 0.04):
        solution = remeshed(on_support(initial, m, h), t_end)
        errors.append(np.abs(solution.density_at(answer[0]) / answer[1] - 1).max())
    assert errors[1] < min(errors[0], 0.02)
    changes = np.abs(solution.history["remesh_energy_change"] / solution.history["energy"])
    assert 0 < changes.max() < 0.01
    assert layouts.overlap(solution) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degree", "h"), [(1, 0.08), pytest.param(2, 0.1, marks=pytest.mark.parallel), (4, 0.25)]
)
def test_two_drops_at_each_degree_and_on_any_ranks(degree, h):
    solution = remeshed(on_support(cases.two_drops, 2, h, degree), 1)
    assert solution.density_at(cases.TWO_DROPS[0]) == pytest.approx(cases.TWO_DROPS[1], rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("walls", [False, True])
def test_two_drops_on_a_line_agree_with_a_fixed_grid(walls):
    half = 1.5 if walls else 2.5
    grid = half * (np.arange(500) - 249.5) / 250
    density, spacing = cases.two_drops(np.stack([grid, 0 * grid])), grid[1] - grid[0]
    count = int(1.2 / spacing**2)
    for _ in range(count):
        density += np.diff(np.pad(density**2, 1, "edge"), 2) / (count * spacing**2)

    mesh = (
        lf.meshes.interval(-half, half, 300)
        if walls
        else lf.meshes.support(cases.two_drops, -2, 2, 0.01)
    )
    boundary = lf.Sliding() if walls else lf.Free()
    solution = remeshed(lf.WassersteinFlow(mesh, cases.two_drops, lf.PorousMedium(2), boundary), 1)
    assert l1_error(solution, lambda _: density, grid[:, None]) < 1e-3


@pytest.mark.slow
def test_a_support_splits_in_a_double_well():
    def potential(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    energy = lf.PorousMedium(2) + lf.Potential(potential)
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, 0.07), lambda x: 0.3 * (1 - x[0] ** 2 - x[1] ** 2), energy
    )
    solution = remeshed(flow, 6)
    frame = solution.frame()
    sides = np.sign(frame.points[frame.cells, 0])
    assert (np.abs(sides.sum(axis=1)) == 3).all()

    points = np.stack(
        np.meshgrid(np.arange(0.005, 1.6, 0.01), np.arange(-0.995, 1, 0.01)), -1
    ).reshape(-1, 2)
    level = brentq(
        lambda c: np.maximum(c - potential(points.T), 0).sum() * 1e-4 - 0.15 * np.pi, 0, 1
    )
    for side in (-1, 1):
        assert (
            l1_error(solution, lambda x: np.maximum(level - potential(x), 0) / 2, side * points)
            < 0.02
        )


@pytest.mark.slow
def test_a_drop_fills_an_l_shaped_container():
    mesh = lf.meshes.polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], 0.08)
    drop = cases.drops(np.array([[1.5, 0.5]]), np.array([0.4]))
    solution = remeshed(lf.WassersteinFlow(mesh, drop, lf.PorousMedium(2), lf.Sliding()), 1000)
    volume, mass = volume_and_mass(solution)
    assert volume == pytest.approx(3, rel=1e-12)
    points = scattered([0, 0], [2, 2], 3000)
    assert solution.density_at(points[points.min(axis=1) < 1]) == pytest.approx(mass / 3, rel=0.01)

    # Each side has its tag still.
    body = solution._body
    ends = body.boundary_mesh.points(body.origin)[body.boundary_mesh.facets]
    lengths = np.bincount(
        body.boundary_mesh.labels.tag, np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    )
    assert lengths[1:] == pytest.approx([2, 1, 1, 1, 1, 2])


@pytest.mark.parallel
def test_drops_merge_on_a_floor():
    mesh = lf.meshes.support(cases.two_drops, [-1.5, 0], [1.5, 1], 0.07)
    flow = lf.WassersteinFlow(
        mesh, cases.two_drops, lf.PorousMedium(2), {"bottom": lf.Sliding(), "front": lf.Free()}
    )
    solution = remeshed(flow, 1)
    points, values = cases.TWO_DROPS
    assert solution.density_at(np.add(points, [0, 1e-6])) == pytest.approx(values, rel=0.02)
    assert min_of(mesh.comm, solution.flow_map.x.array[1::2]) == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_a_narrow_gaussian_reaches_the_gibbs_state():
    energy = lf.Entropy() + lf.Potential(lambda x: x[0] ** 2 + x[1] ** 2)
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, 0.07),
        lambda x: np.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.2) ** 2)),
        energy,
        lf.Sliding(),
    )
    solution = remeshed(flow, 4)
    points = scattered([-1, -1], [1, 1], 3000)
    points = points[np.hypot(*points.T) < 0.99]
    exact = (
        np.exp(-(points**2).sum(axis=1)) * solution.history["mass"][0] / (np.pi * (1 - 1 / np.e))
    )
    assert solution.density_at(points) == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_random_layouts(seed):
    solution = layouts.merge(seed, 0.1)
    assert solution.history["remeshings"][-1] > 0
    assert volume_and_mass(solution)[1] == pytest.approx(solution.history["mass"][0], rel=1e-12)
    assert layouts.overlap(solution) < 1e-12


@pytest.mark.parametrize(("length", "density"), [(1e-4, 1e5), (1e3, 1)])
def test_remeshing_works_at_any_scale(length, density):
    def initial(x):
        return density * cases.two_drops(x / length)

    mesh = lf.meshes.support(initial, *(length * np.array(BOX)), 0.1 * length)
    solution = remeshed(lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2)), length**2 / density)
    points, values = cases.TWO_DROPS
    assert solution.density_at(length * np.array(points)) / density == pytest.approx(
        values, rel=0.02
    )


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(("degree", "h"), [(1, 0.1), (2, 0.15)])
def test_ranks_agree_across_remeshing(degree, h):
    flows = (
        on_support(cases.two_drops, 2, h, degree=degree, comm=comm)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    shared, alone = (remeshed(flow, 0.3, steps=lf.FixedSteps(0.005)) for flow in flows)
    points = scattered(*BOX, 300)
    assert shared.density_at(points) == pytest.approx(alone.density_at(points), abs=1e-8)
    assert len(set(all_rows(MPI.COMM_WORLD, shared.history["cells"][-1:]))) == 1


def test_a_run_that_needs_no_remeshing_is_unchanged_by_the_option():
    flow = on_support(cases.horseshoe, 3, 0.025)
    assert distance(lf.solve(flow, 0.2), lf.solve(flow, 0.2, remesh=False)) == 0


@pytest.mark.slow
def test_a_thin_film_round_a_drop_is_kept():
    mesh = lf.meshes.disk(6, lambda x: 0.08 + 0.2 * np.hypot(x[0], x[1]))
    flow = lf.WassersteinFlow(
        mesh,
        lambda x: 1e-4 + np.maximum(1 - (x[0] ** 2 + x[1] ** 2) / 0.09, 0),
        lf.PorousMedium(2),
        lf.Sliding(),
    )
    solution = remeshed(flow, 0.5)
    peak, film = solution.density_at([[0, 0], [4, 0]])
    assert peak == pytest.approx((1 + 16 * 0.5 / 0.09) ** -0.5, rel=0.02)
    assert film == pytest.approx(1e-4, rel=0.01)
