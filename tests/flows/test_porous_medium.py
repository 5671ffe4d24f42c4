import numpy as np
import pytest
from invariants import (
    checked_solve,
    distance,
    front,
    l1_error,
    nodes_1d,
    random_steps,
    rates,
    scattered,
)

import lagfem as lf
from benchmarks import cases, radial

# Cells: the L² and maximum errors of the nodes, and the L² error of the cell density.
PAPER = {
    100: (8.7715e-5, 1.2351e-4, 3.8165e-5),
    200: (2.1936e-5, 3.0882e-5, 9.5315e-6),
    400: (5.4852e-6, 7.7083e-6, 2.3792e-6),
    800: (1.3715e-6, 1.9271e-6, 5.9187e-7),
}


def barenblatt(dim, m, t):
    """Return the density and the radius of its support."""
    alpha = dim / (dim * (m - 1) + 2)
    slope = alpha * (m - 1) / (2 * m * dim) * (1 + t) ** (-2 * alpha / dim)

    def density(x):
        return (1 + t) ** -alpha * np.maximum(0.1 - slope * (x**2).sum(axis=0), 0) ** (1 / (m - 1))

    return density, np.sqrt(0.1 / slope)


def cosine(cells, steps, **options):
    mesh = lf.meshes.interval(-1, 1, cells)
    flow = lf.WassersteinFlow(
        mesh, lambda x: np.cos(np.pi * x[0] / 2), lf.PorousMedium(2), lf.Pinned()
    )
    return checked_solve(flow, 0.5, scheme=lf.ImplicitBDF2(viscosity=1), steps=steps, **options)


@pytest.fixture(scope="module")
def fine_cosine():
    return cosine(6400, lf.FixedSteps(0.5 / 3200))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A step ratio")
@pytest.mark.parametrize("random", [False, True])
def test_cosine_is_second_order_and_as_accurate_as_the_paper(fine_cosine, random):
    fine, errors = nodes_1d(fine_cosine), []
    for cells in PAPER:
        steps = random_steps(0.5, cells) if random else lf.FixedSteps(0.5 / cells)
        solution = cosine(cells, steps, law=not random)
        nodes, wanted = nodes_1d(solution), fine[:: 6400 // cells]
        middle = fine[3200 // cells :: 6400 // cells]
        gap = solution.density_at((nodes[1:] + nodes[:-1]) / 2) - fine_cosine.density_at(middle)
        norm = np.sqrt(2 / cells)
        errors.append(
            [
                norm * np.linalg.norm(nodes - wanted),
                np.abs(nodes - wanted).max(),
                norm * np.linalg.norm(gap),
            ]
        )
    assert (np.array(errors) <= np.array(list(PAPER.values())) * [1, 1, 1.15]).all()
    assert rates(errors)[:, 2].min() > 1.9
    assert (rates(errors).mean(axis=0) > 1.85).all()


@pytest.mark.parametrize("dim", [1, 2])
def test_second_order_in_time(dim):
    mesh = lf.meshes.interval(-1, 1, 50) if dim == 1 else lf.meshes.disk(1, 0.2)
    flow = lf.WassersteinFlow(mesh, cases.bump(), lf.PorousMedium(2))
    *runs, fine = (
        checked_solve(flow, 0.1, steps=lf.FixedSteps(0.1 / n)) for n in (40, 80, 160, 1280)
    )
    assert rates([distance(run, fine) for run in runs]).min() >= 1.9


@pytest.mark.parametrize(("m", "end"), [(2, 0.0996), (2.5, 0.1105)])
def test_front_waits_for_the_exact_time(m, end):
    def initial(x):
        return ((m - 1) / m * (0.75 * np.sin(x[0]) ** 2 + 0.25 * np.sin(x[0]) ** 4)) ** (
            1 / (m - 1)
        )

    flow = lf.WassersteinFlow(lf.meshes.interval(-np.pi, 0, 800), initial, lf.PorousMedium(m))
    waiting = 1 / (1.5 * (m + 1))
    for steps in (lf.FixedSteps(1 / 800), None):
        seen = lf.Recorder([waiting, waiting + 0.02, 0.4])
        checked_solve(flow, 0.4, steps=steps, observers=[seen])
        before, after, last = (nodes_1d(solution)[-1] for solution in seen.solutions)
        assert abs(before) < np.pi / 1600 < after
        assert last == pytest.approx(end, abs=5e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "m", "h"), [(1, 3, 0.05), (2, 2, 0.08), (2, 5, 0.1), (3, 2, 0.4)])
def test_barenblatt_on_its_support(dim, m, h):
    (initial, _), (exact, radius) = barenblatt(dim, m, 0), barenblatt(dim, m, 2)
    mesh = lf.meshes.support(initial, [-2] * dim, [2] * dim, h)
    solution = checked_solve(lf.WassersteinFlow(mesh, initial, lf.PorousMedium(m)), 2)
    assert dim != 2 or solution.history["cells"][0] <= 2000
    assert front(solution) == pytest.approx(radius, rel=1e-3 if dim < 3 else 5e-3)
    points = scattered([-radius / 2] * dim, [radius / 2] * dim, 500)
    assert l1_error(solution, exact, points, recovered=False) < (1e-3 if dim < 3 else 5e-3)
    assert solution.density_at(np.full((1, dim), radius * 1.01)) == 0


@pytest.mark.parametrize(
    ("dim", "m"), [(1, 2), (2, 2), (2, 5), pytest.param(3, 2, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("boundary", [lf.Sliding(), lf.Pinned()])
def test_barenblatt_with_vacuum_round_it(dim, m, boundary):
    h = {2: 0.15, 3: 0.5}.get(dim)
    mesh = (
        lf.meshes.rectangle([-2.5] * dim, [2.5] * dim, h)
        if h
        else lf.meshes.interval(-2.5, 2.5, 99)
    )
    flow = lf.WassersteinFlow(mesh, barenblatt(dim, m, 0)[0], lf.PorousMedium(m), boundary)
    centre = np.zeros((1, dim))
    # In 3D the cells are too few for the front even when cut, and a cut disturbs the centre.
    solution = checked_solve(flow, 2, max_cells=1 if dim == 3 else None)
    peak = solution.density_at(centre, recovered=False)
    assert peak == pytest.approx(barenblatt(dim, m, 2)[0](centre.T), rel=0.01)


@pytest.mark.slow
def test_bump_map_and_front_converge_on_unstructured_meshes():
    reference, errors, cells = radial.bump(), [], []
    # A particle keeps the mass that lies within its radius.
    radii = np.linspace(0, reference.front, 100_001)
    middles = (radii[1:] + radii[:-1]) / 2
    within = np.append(0, np.cumsum(reference(middles) * middles * np.diff(radii)))
    for h in (0.12, 0.06, 0.0305):
        flow = lf.WassersteinFlow(lf.meshes.disk(1, h), cases.bump(), lf.PorousMedium(2))
        solution = checked_solve(flow, 0.25, steps=lf.ErrorControl(5e-5))
        start = solution.flow_map.function_space.tabulate_dof_coordinates()[:, :2]
        s = (start**2).sum(axis=1)
        radius = np.interp((s + s**2 / 2 - 2 * s**3 / 3) / 4, within, radii)
        exact = start * (radius / np.sqrt(np.maximum(s, 1e-30)))[:, None]
        errors.append(np.sqrt(np.mean((solution.flow_map.x.array - exact.ravel()) ** 2)))
        cells.append(solution.history["cells"][0])
    assert rates(errors, np.sqrt(np.divide(cells[1:], cells[:-1]))).min() >= 1.8
    assert cells[-1] <= 8000
    assert front(solution) == pytest.approx(1.4750, rel=1e-3)


def test_horseshoe():
    mesh = lf.meshes.support(cases.horseshoe, [-1.5, -1.5], [1.5, 1.5], 0.022)
    solution = checked_solve(lf.WassersteinFlow(mesh, cases.horseshoe, lf.PorousMedium(3)), 0.6)
    points, values = cases.HORSESHOE[0.6]
    assert solution.density_at(points) == pytest.approx(values, rel=0.02)
    assert solution.density_at(points, recovered=True) == pytest.approx(values, rel=0.005)


@pytest.mark.parallel
def test_internal_energy_with_a_constant_equals_the_built_in():
    mesh, points = lf.meshes.disk(1, 0.3), scattered([-1, -1], [1, 1], 200)
    own, built_in = (
        checked_solve(
            lf.WassersteinFlow(mesh, cases.bump(), energy), 0.1, steps=lf.FixedSteps(0.01)
        )
        for energy in (lf.InternalEnergy(lambda rho: rho**2.5 / 1.5 + 7), lf.PorousMedium(2.5))
    )
    assert own.density_at(points) == pytest.approx(built_in.density_at(points), abs=1e-9)
    assert own.history["energy"] == pytest.approx(built_in.history["energy"], rel=1e-9)


@pytest.mark.parametrize(("length", "density"), [(1e-3, 1), (1, 1e6), (1e4, 1e-5)])
@pytest.mark.parametrize("vacuum", [False, True])
def test_rescaled_data_gives_the_rescaled_answer(length, density, vacuum):
    def run(length, density):
        mesh = lf.meshes.disk(length * (2 if vacuum else 1), 0.25 * length)
        boundary = lf.Sliding() if vacuum else lf.Free()
        flow = lf.WassersteinFlow(
            mesh, lambda x: density * cases.bump()(x / length), lf.PorousMedium(3), boundary
        )
        solution = checked_solve(flow, 0.2 * length**2 / density**2)
        return solution.density_at(length * scattered([-1, -1], [1, 1], 300)) / density

    assert run(length, density) == pytest.approx(run(1, 1), abs=1e-6)
