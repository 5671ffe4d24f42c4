"""Liquids that a surface tension and a cohesion hold together."""

from contextlib import suppress

import numpy as np
import pytest
from drops import (
    actions,
    fingers,
    front_radii,
    liquid,
    modes,
    pieces,
    radius,
    wavy_disk,
    wobble,
)
from invariants import assert_balance, balanced_solve, checked_solve, scattered
from scipy import integrate, optimize, special

import lagfem as lf

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def assert_is_a_circle(solution, area, tolerance=1e-3):
    points = solution.front()
    centre = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(axis=1))[0]
    radii = np.linalg.norm(points - centre[:2], axis=1)
    assert radii == pytest.approx(np.sqrt(area / np.pi), rel=tolerance)


@pytest.mark.parametrize(
    ("k", "tension"), [pytest.param(3, 0.05, marks=pytest.mark.parallel(quick=True)), (2, 0.3)]
)
def test_a_wobble_decays_at_the_capillary_rate(k, tension):
    flow = wobble(0.01, k=k, tension=tension)
    start = lf.Stepper(flow).solution
    solution = checked_solve(flow, 0.5)
    rate = np.log(modes(start, k)[1] / modes(solution, k)[1]) / 0.5
    assert rate == pytest.approx(tension * k * (k**2 - 1) / (1 + tension) ** 0.005, rel=5e-3)
    assert solution.history["cells"].max() <= 500
    assert actions(solution) == ["raise"]
    assert "degree 1 lock" in solution.events[0].reason


def test_a_large_wobble_comes_to_rest_as_a_circle():
    solution = checked_solve(wobble(0.3, h=0.25), np.inf)
    assert solution.status == "steady"
    assert_is_a_circle(solution, np.pi * (1 + 0.3**2 / 2))


@pytest.mark.slow
@pytest.mark.parallel
def test_two_drops_that_touch_become_one_circle():
    def depth(x):
        return np.maximum(1 - np.hypot(x[0] + 1.01, x[1]), 0.7 - np.hypot(x[0] - 0.71, x[1]))

    mesh = lf.meshes.support(depth, (-3, -2), (3, 2), 0.25)
    pull = lf.Potential(lambda x, t: np.where(t < 1, 0.05, 0) * x[0] ** 2)
    solution = checked_solve(lf.WassersteinFlow(mesh, 1, liquid(0.1) + pull), 40, law=False)
    assert "runs into itself" in solution.events[1].reason
    assert_is_a_circle(solution, np.pi * (1 + 0.7**2))


@pytest.mark.slow
@pytest.mark.parametrize("h", [0.12, 0.08])
def test_a_thread_breaks_into_balls_at_the_same_time_on_any_mesh(h):
    def depth(x):
        return 0.3 + 0.05 * np.cos(np.pi * x[1] / 1.5) - x[0]

    mesh = lf.meshes.support(depth, (0, 0), (1, 3), h)
    boundary = dict.fromkeys(["left", "top", "bottom"], lf.Sliding()) | {"front": lf.Free()}
    flow = lf.WassersteinFlow(mesh, 1, liquid(0.05), boundary, symmetry="cylindrical")
    counts = []
    for t in (3.55, 3.9, 15):
        solution = lf.solve(flow, t)
        assert_balance(solution.history)
        counts.append(pieces(solution))
        flow = solution.flow
    assert counts[0] == 1
    assert min(counts[1:]) >= 2
    half_a_thread = np.pi * 1.5 * (0.3**2 + 0.05**2 / 2)
    ball = (1.5 * half_a_thread / np.pi) ** (1 / 3)
    assert solution.front()[:, 0].max() == pytest.approx(ball, rel=5e-3)


@pytest.mark.slow
def test_a_front_with_a_cohesion_alone_is_told_of_only_where_it_is_sucked_inwards():
    mesh = lf.meshes.disk(1, 0.2)
    energy = lf.PorousMedium(50) + lf.Cohesion(1)
    # The fingers that follow may also stop the run.
    with pytest.warns(lf.LagfemWarning, match="is sucked inwards"), suppress(lf.SolverError):
        lf.solve(lf.WassersteinFlow(mesh, 1, energy, growth=-1), 1)

    # The rear of a falling drop retreats too, and so does a drop that a trap squeezes.
    falling = lf.solve(lf.WassersteinFlow(mesh, 1, energy + lf.Potential(lambda x: -x[0])), 3)
    assert falling.front()[:, 0].min() == pytest.approx(2, abs=0.01)
    trap = lf.Potential(lambda x: 50 * (x[0] ** 2 + x[1] ** 2))
    squeezed = lf.solve(lf.WassersteinFlow(mesh, 1, lf.PorousMedium(2) + lf.Cohesion(1) + trap), 1)
    assert squeezed.front().max() < 0.6


@pytest.mark.slow
def test_a_neck_pinches_off():
    def depth(x):
        neck = np.minimum(0.06 - abs(x[1]), 2.2 - abs(x[0]))
        return np.maximum(0.7 - np.hypot(abs(x[0]) - 2.2, x[1]), neck)

    mesh = lf.meshes.support(depth, (-3, -1), (3, 1), 0.14)
    energy = liquid(0.1) + lf.Potential(lambda x: -0.03 * x[0] ** 2)
    solution = checked_solve(lf.WassersteinFlow(mesh, 1, energy), 8)
    assert pieces(solution) == 2
    left = solution.integral(lambda x, rho: np.where(x[0] < 0, rho, 0))
    assert left == pytest.approx(solution.history["mass"][0] / 2, rel=0.01)


@pytest.mark.parallel
def test_a_front_meets_a_wall_at_a_right_angle():
    mesh = lf.meshes.support(lambda x: 1 - np.hypot(x[0], x[1] + 0.5), (-2, 0), (2, 2), 0.12)
    boundary = {"bottom": lf.Sliding(), "front": lf.Free()}
    solution = checked_solve(lf.WassersteinFlow(mesh, 1, liquid(0.1), boundary), 6)
    segment = np.pi / 3 - np.sqrt(3) / 4
    assert_is_a_circle(solution, 2 * segment)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_puddle_keeps_its_right_angle_through_remeshing():
    tension, gravity = 0.05, 0.5
    mesh = lf.meshes.support(lambda x: 1 - radius(x), (-2, 0), (2, 2), 0.15)
    energy = liquid(tension) + lf.Potential(lambda x: gravity * x[1])
    boundary = {"bottom": lf.Sliding(), "front": lf.Free()}
    solution = balanced_solve(lf.WassersteinFlow(mesh, 1, energy, boundary), 30)
    # The forces on half of it balance along the wall, and across.
    depth = np.sqrt(2 * tension / gravity)
    reach = (gravity * np.pi / 4 + tension) / (gravity * depth)
    assert solution.front().max(axis=0) == pytest.approx([reach, depth], rel=5e-3)
    assert "remesh" in actions(solution)


@pytest.mark.parametrize(
    ("symmetry", "dim", "mesh"),
    [
        (None, 2, lambda: lf.meshes.disk(1, 0.3)),
        ("cylindrical", 2, lambda: lf.meshes.interval(0, 1, 10)),
        ("spherical", 3, lambda: lf.meshes.interval(0, 1, 10)),
    ],
)
def test_a_gas_settles_at_the_laplace_pressure(symmetry, dim, mesh):
    energy = lf.Entropy() + lf.SurfaceTension(0.2) + lf.Cohesion(0.5)
    flow = lf.WassersteinFlow(mesh(), 1, energy, symmetry=symmetry)
    solution = lf.solve(flow, np.inf)
    exact = optimize.brentq(lambda r: r**-dim - 0.5 - 0.2 * (dim - 1) / r, 0.1, 10)
    assert front_radii(solution) == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("symmetry", "tolerance"), [("cylindrical", 5e-3), (None, 0.02)])
def test_a_ball_wobbles_at_its_own_rate(symmetry, tolerance):
    """The second harmonic decays at the rate 8γ/R³. Opposite ones cancel what is not linear."""

    def harmonics(amplitude):
        if symmetry:
            mesh = lf.meshes.support(lambda x: 1 - radius(x), (0, -2), (2, 2), 0.25)
        else:
            mesh = lf.meshes.ball(1, 0.45)
        mesh.geometry.x[:] *= 1 - amplitude / 2
        mesh.geometry.x[:, mesh.topology.dim - 1] *= 1 + 1.5 * amplitude
        seen = lf.Recorder([1, 3])
        lf.solve(lf.WassersteinFlow(mesh, 1, liquid(0.05), symmetry=symmetry), 3, observers=[seen])
        fronts = [(each.front()[:, -1], front_radii(each)) for each in seen.solutions]
        return np.array([np.polynomial.legendre.legfit(z / r, r, 2) for z, r in fronts])

    long, flat = harmonics(0.02), harmonics(-0.02)
    first, last = (long - flat)[:, 2]
    assert np.log(first / last) / 2 == pytest.approx(0.4 / long[1, 0] ** 3, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parallel
def test_fingers_follow_their_linear_theory():
    k, tension, death = 3, 0.05, 0.5

    def rates(t, y):
        r = y[0]
        q = special.i1(r) / special.i0(r)
        supply = 1 - q / r - q * special.ivp(k, r) / special.iv(k, r)
        return q - death * r / 2, supply + death * (k - 1) / 2 - tension * k * (k**2 - 1) / r**3

    exact, logarithm = integrate.solve_ivp(rates, (0, 2), [2, 0], rtol=1e-8).y[:, -1]
    mean, amplitude = modes(balanced_solve(fingers(0.35, 0.02, k, tension, death), 2), k)
    assert mean == pytest.approx(exact, rel=2e-3)
    assert amplitude / 0.02 == pytest.approx(np.exp(logarithm), rel=0.02)


@pytest.mark.slow
def test_unstable_fingers_grow_as_long_as_the_first_radius():
    points = scattered((-5, -5), (5, 5), 50_000)
    densities = []
    for h in (0.5, 0.35):
        solution = balanced_solve(fingers(h, 0.3, 4, 0.02, 0.6), 20.5)
        assert np.ptp(front_radii(solution)) > 2
        assert actions(solution).count("remesh") > 2
        densities.append(solution.density_at(points))
    assert np.abs(np.diff(densities, axis=0)).sum() < 0.03 * densities[1].sum()


def test_a_tension_is_the_sum_of_its_parts():
    parts = lf.SurfaceTension(0.02) + liquid(0.03) + lf.Cohesion(0)
    energies = [
        lf.solve(lf.WassersteinFlow(wavy_disk(0.4, 0.1, 2), 1, each), 0.1).history["energy"]
        for each in (parts, liquid(0.05))
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-10)


@pytest.mark.parametrize("term", [lf.SurfaceTension, lf.Cohesion, lf.GradientEnergy])
def test_a_negative_tension_is_refused(term):
    with pytest.raises(lf.InputError, match=f"strength of {term.__name__}"):
        term(-0.1)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boundary": lf.Sliding()}, "acts on a free boundary"),
        ({"initial": lambda x: 1.0 * (radius(x) < 0.5)}, "Mesh only its support"),
        ({"energy": lf.SurfaceTension(1)}, "no pressure"),
    ],
)
def test_a_tension_needs_a_front_and_a_pressure(arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.WassersteinFlow(
            lf.meshes.disk(1, 0.3), **{"initial": 1, "energy": liquid(0.1)} | arguments
        )


@pytest.mark.parametrize("options", [{"motion": "held"}, {"scheme": lf.LinearBDF2()}])
def test_a_tension_needs_the_implicit_moving_mesh(options):
    with pytest.raises(lf.InputError, match="a tension"):
        lf.solve(wobble(0.1, h=0.4), 1, **options)


@pytest.mark.parametrize("growth", [1, -1])
def test_a_liquid_shrinks_in_as_few_steps_as_it_grows(growth):
    flow = lf.WassersteinFlow(lf.meshes.disk(1, 0.3), 1, liquid(0.01), growth=growth)
    solution = balanced_solve(flow, 1)
    assert_is_a_circle(solution, np.pi * np.exp(growth), tolerance=2e-3)
    assert len(solution.history["t"]) < 50
