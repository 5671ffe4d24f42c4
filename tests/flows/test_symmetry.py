"""Disks and balls on a line, and bodies of revolution in the (r, z) plane."""

import numpy as np
import pytest
from invariants import assert_balance, assert_energy_law
from scipy import integrate, special

import lagfem as lf
from lagfem.fem.symmetry import Symmetry
from lagfem.terms.interaction.rings import RingMeans

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")

DIMS = {"cylindrical": 2, "spherical": 3}
KELLER_SEGEL = lf.Entropy() + lf.Interaction(lf.kernels.Logarithmic(1 / (2 * np.pi)))


def barenblatt(r, t, dim):
    alpha = dim / (dim + 2)
    spread = alpha / (4 * dim) * r**2 * (1 + t) ** (-2 * alpha / dim)
    return (1 + t) ** -alpha * np.maximum(0.1 - spread, 0)


def first_radius(dim):
    return np.sqrt(0.4 * (dim + 2))


def radial_error(solution, exact, end, dim):
    r = np.linspace(0, end, 2001)
    weights = r ** (dim - 1)
    return np.abs(solution.density_at(r) - exact(r)) @ weights / (exact(r) @ weights)


def solve(flow, t_end, **arguments):
    solution = lf.solve(flow, t_end, progress=False, **arguments)
    assert_balance(solution.history)
    return solution


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(
    ("symmetry", "degree", "motion", "allowed"),
    [
        ("cylindrical", 1, "moving", 3e-4),
        ("spherical", 2, "moving", 3e-4),
        ("spherical", 1, "held", 2e-3),
    ],
)
def test_barenblatt(symmetry, degree, motion, allowed):
    dim = DIMS[symmetry]
    radius = first_radius(dim)
    is_held = motion == "held"
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, radius * (1 + is_held), 100 // degree),
        lambda x: barenblatt(x[0], 0, dim),
        lf.PorousMedium(2),
        lf.Sliding() if is_held else lf.Free(),
        degree,
        symmetry=symmetry,
    )
    solution = solve(flow, 2, motion=motion)
    assert_energy_law(solution)
    assert radial_error(solution, lambda r: barenblatt(r, 2, dim), 2 * radius, dim) < allowed
    mass = 0.2 * 2 * np.pi * (dim - 1) * radius**dim / (dim * (dim + 2))
    assert solution.history["mass"][-1] == pytest.approx(mass, rel=1e-9)
    assert solution.integral(lambda rho: rho) == pytest.approx(mass, rel=1e-9)
    assert solution.front()[:, 0] == pytest.approx(
        [radius * 3 ** (1 / (dim + 2))], rel=0.03 if is_held else 1e-3
    )


def tumour(m, **arguments):
    def initial(x):
        return ((m - 1) / m * 0.22 * (1 - x[0] ** 2).clip(0)) ** (1 / (m - 1))

    mesh = lf.meshes.interval(0, 1, 200)
    flow = lf.WassersteinFlow(
        mesh, initial, lf.PorousMedium(m), symmetry="cylindrical", **arguments
    )
    solution = solve(flow, 2)
    assert solution.history["cells"].max() <= 200
    return solution.history["mass"][-1], solution.front()[0, 0]


def test_tumour():
    found = tumour(40, growth=lambda rho: 1 - 40 / 39 * rho**39)
    assert found == pytest.approx((14.258, 2.1688), rel=1e-3)


def test_nutrient():
    oxygen = lf.Field(reaction=lambda rho, c: -4 * rho * c, capacity=0, boundary=lf.Value(1))
    assert tumour(20, growth=lambda c: c, fields={"c": oxygen}) == pytest.approx(
        (8.96, 1.792), rel=1e-3
    )


def keller_segel(peak, energy=KELLER_SEGEL, degree=1, **arguments):
    mesh = lf.meshes.interval(0, 5, h=lambda x: degree * (0.012 + 0.02 * x[0]))
    return lf.WassersteinFlow(
        mesh,
        lambda x: peak * np.exp(-(x[0] ** 2)),
        energy,
        lf.Sliding(),
        degree,
        symmetry="cylindrical",
        **arguments,
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("motion", "degree"), [("moving", 1), ("moving", 2), ("held", 1)])
def test_keller_segel_below_the_critical_mass(motion, degree):
    solution = solve(keller_segel(1, degree=degree), 0.2, motion=motion)
    assert solution.density_at([0.0]) == pytest.approx(0.6113, rel=1e-3)
    assert np.ptp(solution.history["second_moment"]) / 0.2 == pytest.approx(10.996, rel=1e-3)


def test_keller_segel_collapses_on_time():
    seen = lf.Recorder([0.05, 0.1, 0.15])
    solution = solve(keller_segel(5 * np.pi), 1, observers=[seen], max_density=1e7)
    peaks = [each.density_at([0.0])[0] for each in seen.solutions]
    assert peaks[:2] == pytest.approx([31.22, 84.07], rel=5e-3)
    assert peaks[2] == pytest.approx(689, rel=0.01)
    assert (solution.status, solution.t) == ("blow-up", pytest.approx(0.1686, rel=2e-3))
    assert solution.history["cells"].max() <= 200


@pytest.mark.parametrize("symmetry", list(Symmetry))
@pytest.mark.parametrize(
    ("kernel", "allowed"),
    [
        (lf.kernels.Gaussian(-1, 0.2), 1e-4),
        (lf.kernels.PowerLaw(-1), 1e-4),
        (lf.kernels.Radial(lambda r: np.where(r < 0.7, 1.0, 0.0)), 0.02),
    ],
    ids=["bell", "singular", "top hat"],
)
def test_the_mean_of_a_kernel_over_rings_and_shells(kernel, allowed, symmetry):
    radii = np.random.default_rng(0).uniform(0, 1, 5)
    found = RingMeans(kernel, symmetry).between(slice(0, 1), radii, np.full(5, 0.01))[0, 1:]
    angles = np.linspace(0, np.pi, 200_001)
    weights = np.sin(angles) ** (symmetry.power - 1)
    first, others = radii[0], radii[1:, None]
    values = kernel.derivatives(np.sqrt(first**2 + others**2 - 2 * first * others * np.cos(angles)))
    means = integrate.trapezoid(values[0] * weights) / integrate.trapezoid(weights)
    assert found == pytest.approx(means, abs=allowed * np.abs(means).max())


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 3])
def test_a_particle_fills_through_its_surface(degree):
    mesh = lf.meshes.interval(0, 1, 50 // degree)
    flow = lf.WassersteinFlow(mesh, 0, lf.Entropy(), lf.Flux(1), degree, symmetry="spherical")
    solution = solve(flow, 1)
    r = np.linspace(0, 1, 9)
    assert solution.density_at(r) == pytest.approx(3 + r**2 / 2 - 0.3, rel=1e-3)
    assert solution.integral(1, on="right") == pytest.approx(4 * np.pi)


@pytest.mark.parametrize(("degree", "allowed"), [(1, 3e-3), (2, 1e-4), (4, 1e-4)])
def test_a_mode_of_a_cylinder_decays(degree, allowed):
    wavenumber = special.jn_zeros(1, 1)[0]

    def mode(x):
        return special.j0(wavenumber * x[0]) * np.cos(np.pi * x[1])

    mesh = lf.meshes.rectangle((0, 0), (1, 1), 0.04 * degree)
    species = {"u": lf.Species(lambda x: 2 + mode(x), lf.Entropy())}
    fields = {"c": lf.Field(initial=lambda x: 2 + mode(x))}
    flow = lf.Mixture(mesh, species, fields=fields, degree=degree, symmetry="cylindrical")
    solution = solve(flow, 0.05, steps=lf.ErrorControl(1e-4))
    points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    exact = 2 + mode(points.T) * np.exp(-0.05 * (wavenumber**2 + np.pi**2))
    for name in "uc":
        assert solution.field_at(name, points) == pytest.approx(exact, rel=allowed)


@pytest.mark.parametrize(("symmetry", "motion"), [("cylindrical", "auto"), ("spherical", "held")])
def test_an_interface_moves_by_its_mean_curvature(symmetry, motion):
    flow = lf.AllenCahnFlow(
        lf.meshes.interval(0, 1, 200),
        lambda x: np.tanh((0.6 - x[0]) / (np.sqrt(2) * 0.02)),
        0.02,
        boundary=lf.Sliding(),
        symmetry=symmetry,
    )
    solution = lf.solve(flow, 100, motion=motion, progress=False)
    r = np.linspace(0, 1, 4001)
    radius = r[np.abs(solution.density_at(r)).argmin()]
    assert 0.36 - radius**2 == pytest.approx(2 * (DIMS[symmetry] - 1) * 0.02**2 * 100, rel=0.015)


def test_a_radial_mode_of_cahn_hilliard_grows():
    wavenumber = 4.493409457909064
    flow = lf.CahnHilliardFlow(
        lf.meshes.interval(0, 1, 20),
        lambda x: 1e-3 * np.sinc(wavenumber * x[0] / np.pi),
        0.1,
        symmetry="spherical",
    )
    solution = lf.solve(flow, 0.1, steps=lf.ErrorControl(1e-4), progress=False)
    rate = wavenumber**2 * (1 - 0.01 * wavenumber**2)
    assert solution.density_at([0.0]) == pytest.approx(1e-3 * np.exp(0.1 * rate), rel=2e-3)


def drop(r, z):
    return np.maximum(0.25 - r**2 - (z - 0.4) ** 2, 0)


@pytest.mark.slow
def test_an_off_centre_drop_on_the_axis_is_the_drop_in_3d():
    energy = lf.PorousMedium(2) + lf.Potential(lambda x: x[len(x) - 1] ** 4)
    half_disk = lf.meshes.support(lambda x: drop(x[0], x[1]), (0, -1), (1, 1), 0.03)
    meridian = lf.WassersteinFlow(
        half_disk, lambda x: drop(x[0], x[1]), energy, symmetry="cylindrical"
    )
    ball = lf.meshes.ball(0.5, 0.15, center=(0, 0, 0.4))
    solid = lf.WassersteinFlow(ball, lambda x: drop(np.hypot(x[0], x[1]), x[2]), energy, degree=2)
    flat, whole = solve(meridian, 0.2), solve(solid, 0.2)
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, 3))
    values = whole.density_at(points)
    in_the_plane = np.column_stack([np.hypot(*points.T[:2]), points[:, 2]])
    assert np.abs(flat.density_at(in_the_plane) - values).sum() < 0.01 * values.sum()
    for column in ("mass", "energy"):
        assert flat.history[column][-1] == pytest.approx(whole.history[column][-1], rel=3e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_drops_merge_on_the_axis_as_on_a_held_mesh():
    def initial(x):
        return drop(x[0], x[1] - 0.2) + drop(x[0], -x[1] - 0.2)

    def run(mesh, boundary, motion):
        flow = lf.WassersteinFlow(
            mesh, initial, lf.PorousMedium(2), boundary, symmetry="cylindrical"
        )
        return solve(flow, 0.5, motion=motion)

    free = run(lf.meshes.support(initial, (0, -2), (2, 2), 0.04), lf.Free(), "auto")
    held = run(lf.meshes.rectangle((0, -1.6), (1, 1.6), 0.025), lf.Sliding(), "held")
    assert "remesh" in [event.action for event in free.events]
    points = np.random.default_rng(0).uniform((0, -1.6), (1, 1.6), (20_000, 2))
    values = held.density_at(points)
    gap = np.abs(free.density_at(points) - values) @ points[:, 0]
    assert gap < 0.015 * values @ points[:, 0]


@pytest.mark.parallel
def test_a_run_resumes_with_its_symmetry(shared_path):
    flow = keller_segel(1)
    lf.solve(flow, 0.1, out=shared_path, progress=False)
    resumed = lf.resume(shared_path, 0.2, progress=False)
    assert resumed.density_at([0.0]) == pytest.approx(0.6113, rel=1e-3)


def line(start=0.0):
    return lf.meshes.interval(start, 1, 10)


def square():
    return lf.meshes.rectangle((0, 0), (1, 1), 0.5)


@pytest.mark.parametrize(
    ("mesh", "symmetry", "arguments", "message"),
    [
        (lambda: line(-0.1), "spherical", {}, "negative radius"),
        (line, "polar", {}, "cylindrical"),
        (square, "spherical", {}, "1D mesh"),
        (line, "spherical", {"boundary": {"left": lf.Value(1)}}, "is the axis"),
        (square, "cylindrical", {"energy": KELLER_SEGEL}, r"\(r, z\)"),
    ],
)
def test_refusals(mesh, symmetry, arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.WassersteinFlow(mesh(), 1, **{"energy": lf.Entropy()} | arguments, symmetry=symmetry)


@pytest.mark.parametrize("symmetry", DIMS)
def test_a_hole_closes_as_it_does_on_a_held_mesh(symmetry):
    def run(mesh, boundary, motion):
        flow = lf.WassersteinFlow(
            mesh,
            lambda x: ((x[0] - 0.2) * (1 - x[0])).clip(0),
            lf.PorousMedium(2),
            boundary,
            symmetry=symmetry,
        )
        return solve(flow, 2, motion=motion)

    free = run(lf.meshes.interval(0.2, 1, 80), lf.Free(), "moving")
    held = run(lf.meshes.interval(0, 2, 200), lf.Sliding(), "held")
    assert radial_error(free, held.density_at, 2, DIMS[symmetry]) < 2e-3
