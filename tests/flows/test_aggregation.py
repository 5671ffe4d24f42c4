import numpy as np
import pytest
from invariants import checked_solve, distance, front, rates, scattered

import lagfem as lf
from benchmarks import cases
from lagfem.base.parallel import sum_of
from lagfem.terms.interaction.point_masses import PointMasses
from lagfem.terms.summand import gradient

NEWTON = lf.Interaction(lf.kernels.Logarithmic(1 / (2 * np.pi)))


def line(mass):
    return lf.WassersteinFlow(
        lf.meshes.interval(-15, 15, 800),
        lambda x: mass / np.sqrt(2 * np.pi) * np.exp(-(x[0] ** 2) / 2) + 1e-8,
        lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1 / np.pi)),
        lf.Pinned(),
    )


def plane(amplitude, h, degree=1):
    mesh = lf.meshes.rectangle([-5, -5], [5, 5], h)
    return lf.WassersteinFlow(
        mesh, cases.gaussian(amplitude), lf.Entropy() + NEWTON, lf.Sliding(), degree
    )


def graded(finest, slope):
    return lambda x: finest + slope * np.hypot(x[0], x[1])


def moment_slope(solution):
    moments = solution.history["second_moment"]
    return (moments[-1] - moments[0]) / solution.t


@pytest.mark.parametrize("max_density", [None, 1e4])
def test_line_blows_up_on_time(max_density):
    seen = lf.Recorder([0.1])
    solution = checked_solve(line(5 * np.pi), 1, max_density=max_density, observers=[seen])
    assert solution.status == "blow-up"
    assert solution.t == pytest.approx(0.138, rel=0.02)
    assert solution.history["max_density"][-1] > 1e4
    assert seen.solutions[0].density_at([0]) == pytest.approx(14.8, rel=0.01)


@pytest.mark.parallel
def test_subcritical_mass_spreads_on_a_line():
    solution = checked_solve(line(3), 0.5)
    assert solution.status == "finished"
    assert moment_slope(solution) == pytest.approx(6 - 9 / np.pi, rel=5e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "finest"), [(1, 0.1), (2, 0.4)])
def test_subcritical_mass_spreads_in_the_plane(degree, finest):
    solution = checked_solve(plane(1, graded(finest, 0.12), degree), 0.2)
    assert moment_slope(solution) == pytest.approx(10.996, rel=5e-3)
    assert solution.density_at([[0, 0]]) == pytest.approx(0.6113, rel=0.01)


@pytest.mark.slow
def test_plane_blows_up_on_time():
    seen = lf.Recorder([0.1])
    solution = checked_solve(
        plane(5 * np.pi, graded(0.015, 0.09)), 1, max_density=1e5, observers=[seen]
    )
    assert solution.history["cells"].max() <= 10_000
    assert solution.status == "blow-up"
    assert solution.history["max_density"][-1] > 1e5
    assert solution.t == pytest.approx(0.1686, rel=0.02)
    assert moment_slope(seen.solutions[0]) == pytest.approx(-190.19, rel=5e-3)
    assert seen.solutions[0].density_at([[0, 0]]) == pytest.approx(84.07, rel=0.03)


def test_porous_aggregation_finds_its_steady_peak():
    flow = lf.WassersteinFlow(
        lf.meshes.disk(2, 0.12), lambda x: 4 - x[0] ** 2 - x[1] ** 2, lf.PorousMedium(2) + NEWTON
    )
    solution = checked_solve(flow, 1000, steady_tol=1e-3)
    assert solution.status == "steady"
    peak = solution.density_at([[0, 0]], recovered=True)
    assert peak == pytest.approx(solution.history["mass"][0] / 15.6886, rel=0.01)
    assert front(solution) == pytest.approx(3.40094, rel=0.02)


@pytest.mark.parametrize("shape", [pytest.param("square", marks=pytest.mark.slow), "bump"])
def test_patch(shape):
    kernel = lf.kernels.PowerLaw(2) - lf.kernels.Logarithmic(1)
    if shape == "square":
        mesh, initial = lf.meshes.rectangle([-1, -1], [1, 1], 0.12), lambda x: 0.25 + 0 * x[0]
    else:
        mesh, initial = (
            lf.meshes.disk(1, 0.1),
            lambda x: (3 - 2 * x[0] ** 2 - 2 * x[1] ** 2) / (2 * np.pi),
        )
    solution = checked_solve(lf.WassersteinFlow(mesh, initial, lf.Interaction(kernel)), 10)
    # The square's corners are squeezed flat, so only the interior is accurate.
    points = scattered([-0.5, -0.5], [0.5, 0.5], 500)
    inside = solution.density_at(points)
    assert inside.mean() == pytest.approx(1 / np.pi, rel=0.005)
    assert solution.density_at(points, recovered=True) == pytest.approx(1 / np.pi, rel=0.02)
    assert solution.history["second_moment"][-1] == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
def test_quadratic_attraction_in_space_contracts_at_the_exact_rate():
    energy = lf.Interaction(lambda r: r**2 / 2)
    solution = checked_solve(lf.WassersteinFlow(lf.meshes.ball(1, 0.6), 0.25, energy), 0.5)
    assert front(solution) == pytest.approx(np.exp(-0.5 * solution.history["mass"][0]), rel=0.01)


def test_extrapolated_interaction_converges_to_the_implicit_one():
    flow, gaps = plane(4, 1.0), []
    for count in (20, 40, 80):
        alike = {"steps": lf.FixedSteps(0.1 / count), "remesh": False}
        scheme = lf.ImplicitBDF2(extrapolate_interaction=True)
        cheap = checked_solve(flow, 0.1, law=False, scheme=scheme, **alike)
        gaps.append(distance(cheap, checked_solve(flow, 0.1, **alike)))
    assert rates(gaps).min() > 1.8


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 3), (2, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize("diffusive", [False, True])
def test_force_and_hessian_are_derivatives_of_the_energy(dim, degree, diffusive):
    mesh = (
        lf.meshes.interval(0, 1, 9) if dim == 1 else lf.meshes.rectangle([0] * dim, [1] * dim, 0.4)
    )
    body = lf.WassersteinFlow(mesh, lambda x: 1 + x[0], lf.Entropy(), degree=degree).body
    kernel = lf.kernels.Logarithmic(0.7) + lf.kernels.Morse(1, 0.5, 2, 0.2)
    energy, x = PointMasses(body, kernel, diffusive=diffusive), body.origin
    direction, step, comm = np.sin(3 * x[:, ::-1]), 1e-5, mesh.comm
    ahead, behind = x + step * direction, x - step * direction
    slope = sum_of(comm, energy.value(ahead) - energy.value(behind)) / (2 * step)
    assert sum_of(comm, gradient([energy], x) * direction) == pytest.approx(
        slope, rel=1e-7, abs=1e-10
    )
    bend = (gradient([energy], ahead) - gradient([energy], behind)) / (2 * step)
    assert sum_of(comm, np.abs(energy.far_product(x, direction) - bend)) < 1e-6


def test_a_few_curved_cells_follow_the_peak_without_remeshing():
    mesh = lf.meshes.disk(2.2, graded(0.15, 0.5))
    flow = lf.WassersteinFlow(
        mesh, cases.gaussian(5 * np.pi), lf.Entropy() + NEWTON, lf.Sliding(), 2
    )
    solution = checked_solve(flow, 0.15, remesh=False)
    assert solution.density_at([[0, 0]]) == pytest.approx(689, rel=0.02)
    assert solution.history["remeshings"][-1] == 0
