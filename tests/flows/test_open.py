"""Sources, open and periodic boundaries, and functions of the time."""

import warnings

import numpy as np
import pytest
from invariants import balanced_solve, l1_error, rates, scattered
from scipy import optimize, special

import lagfem as lf
from lagfem.meshes import interval, rectangle

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
RAIN = lf.Table([0, 50.001, 50.002, 50.003, 100], [0, 0, 1e3, 0, 0])
SHAPES = [(1, 1.0, 1.0), (2, 1e-6, 1e26), (3, 1.0, 1.0)]


def bar(dim, length, cells):
    h = length / cells
    return (
        interval(0, length, cells)
        if dim == 1
        else rectangle([0] * dim, [length, 2 * h, 2 * h][:dim], h)
    )


def along(dim, length, count=200):
    return np.column_stack(
        [np.linspace(0, length, count), *[np.full(count, length / 200)] * (dim - 1)]
    )


def slab(dim, length, density, right, **arguments):
    walls = {"left": lf.Value(density), "right": right, "default": lf.Sliding()}
    return lf.WassersteinFlow(bar(dim, length, 24), 0, lf.Entropy(length**2), walls, **arguments)


@pytest.mark.parametrize(("dim", "length", "density"), SHAPES)
def test_slab(dim, length, density):
    solution, n = (
        balanced_solve(slab(dim, length, density, lf.Value(0)), 0.1),
        np.arange(1, 30)[:, None],
    )

    def exact(x):
        modes = (
            2 * np.sin(n * np.pi * x[0] / length) * np.exp(-0.1 * (n * np.pi) ** 2) / (n * np.pi)
        )
        return density * (1 - x[0] / length - modes.sum(axis=0))

    assert l1_error(solution, exact, along(dim, length)) < 5e-3


@pytest.mark.parametrize(("dim", "length", "density"), SHAPES)
def test_slab_of_two_materials_and_with_a_leaky_end(dim, length, density):
    def rough(flow):
        return balanced_solve(flow, 40.0, steps=lf.ErrorControl(0.05))

    points = along(dim, length)
    layered = slab(
        dim, length, density, lf.Value(0), mobility=lambda x: np.where(x[0] < length / 2, 1, 0.1)
    )
    shares = np.minimum(1 - 2 / 11 * points[:, 0] / length, 20 / 11 * (1 - points[:, 0] / length))
    assert l1_error(rough(layered), lambda _: density * shares, points) < 5e-3
    leaky = slab(dim, length, density, lf.Flux(lambda rho: -length * rho))
    assert l1_error(rough(leaky), lambda x: density * (1 - x[0] / length / 2), points) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "length", "density"),
    [SHAPES[0], pytest.param(*SHAPES[1], marks=pytest.mark.parallel), SHAPES[2]],
)
def test_infiltration(dim, length, density):
    walls = {"left": lf.Value(lambda t: density * t / 2), "default": lf.Sliding()}
    flow = lf.WassersteinFlow(
        bar(dim, 2 * length, 50), 0, lf.PorousMedium(2), walls, mobility=length**2 / density
    )
    solution = balanced_solve(flow, 1.0, steps=lf.ErrorControl(1e-2))
    points = along(dim, 2 * length)
    assert l1_error(solution, lambda x: density * (1 - x[0] / length).clip(0) / 2, points) < 5e-3


@pytest.mark.parallel
@pytest.mark.parametrize("m", [1.5, 2, 3])
def test_an_absorbing_wall_takes_the_right_mass_beside_a_potential_of_time(m):
    # This dipole solution keeps its first moment, and its mass falls like a power of time.
    def dipole(x, t):
        y = x[0] * t ** (-1 / (2 * m))
        inner = np.maximum(1 - y ** (1 + 1 / m), 0) * (m - 1) / (2 * m * (m + 1))
        return t ** (-1 / m) * np.abs(y) ** (1 / m) * inner ** (1 / (m - 1))

    energy = lf.PorousMedium(m) + lf.Potential(lambda x, t: 1e-9 * x[0] * t)
    flow = lf.WassersteinFlow(interval(0, 2.5, 150), lambda x: dipole(x, 1.0), energy, lf.Value(0))
    masses = balanced_solve(flow, 4.0, remesh=False).history["mass"]
    assert masses[-1] / masses[0] == pytest.approx(5 ** (-1 / (2 * m)), rel=2e-3)


def test_a_steep_fall_to_an_absorbing_wall_is_warned_of():
    def solved(cells):
        mesh = interval(0, 1, cells)
        flow = lf.WassersteinFlow(mesh, 1, lf.PorousMedium(6), lf.Value(0))
        return lf.solve(flow, 1.0, remesh=False)

    with pytest.warns(lf.LagfemWarning, match="too coarse"):
        coarse = solved(20)
    assert coarse.history["mass"][-1] < 0.975 * solved(600).history["mass"][-1]


@pytest.mark.parametrize("degree", [2, 3])
def test_a_jump_does_not_overshoot_the_density_at_which_a_mobility_ends(degree):
    def disk(x):
        return 0.1 + 0.87 * (x[0] ** 2 + x[1] ** 2 < 0.4)

    mesh, energy = rectangle((-1, -1), (1, 1), 0.2), lf.Entropy()
    flow = lf.WassersteinFlow(
        mesh, disk, energy, lf.Sliding(), degree, mobility=lambda rho: 1 - rho
    )
    assert balanced_solve(flow, 1e-3, motion="held").history["max_density"].max() < 1


@pytest.mark.parallel
def test_kuramoto():
    energy = lf.Entropy(0.3) + lf.Interaction(lambda r: -np.cos(r))
    flow = lf.WassersteinFlow(
        interval(0, 2 * np.pi, 80),
        lambda x: (1 + 0.1 * np.cos(x[0])) / (2 * np.pi),
        energy,
        lf.Periodic(),
    )
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    order = (
        abs((balanced_solve(flow, 80.0).density_at(angles) * np.exp(1j * angles)).mean())
        * 2
        * np.pi
    )
    exact = optimize.brentq(lambda r: r - special.i1(r / 0.3) / special.i0(r / 0.3), 0.1, 1)
    assert order == pytest.approx(exact, rel=5e-3)


@pytest.mark.parallel
@pytest.mark.long
def test_a_blob_comes_back_round_a_periodic_square():
    def blob(x, variance):
        shifts = np.indices((5, 5)).reshape(2, -1).T - 1.5
        return (
            sum(np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / (2 * variance)) for a, b in shifts)
            / variance
        )

    mesh = rectangle((0, 0), (1, 1), 1 / 24)
    flow = lf.WassersteinFlow(
        mesh, lambda x: blob(x, 0.03), lf.Entropy(0.005), lf.Periodic(), drift=[1, 1]
    )
    solution = balanced_solve(flow, 1.0)
    assert l1_error(solution, lambda x: blob(x, 0.04), scattered([0, 0], [1, 1], 2000)) < 0.015


@pytest.mark.parametrize("wall", [lf.Value(0), lf.Periodic()], ids=["absorbing", "periodic"])
def test_a_drop_moves_its_mesh_until_it_reaches_an_open_wall(wall):
    def drop(x, t):
        return (0.1 * (1 + t) ** (-1 / 3) - ((x[0] - t + 3) % 6 - 3) ** 2 / (12 * (1 + t))).clip(0)

    flow = lf.WassersteinFlow(
        interval(-3, 3, 120), lambda x: drop(x, 0), lf.PorousMedium(2), wall, drift=1
    )
    solution = balanced_solve(flow, 3.5)
    history = solution.history
    assert 1.2 < history["t"][history["held"] == 1][0] < 1.6
    if isinstance(wall, lf.Periodic):
        assert l1_error(solution, lambda x: drop(x, 3.5), np.linspace(-3, 3, 999)[:, None]) < 0.01
    with pytest.raises(lf.SolverError, match="reached the open boundary"):
        lf.solve(flow, 5.0, motion="moving")


def test_a_manufactured_solution_with_every_term_is_of_second_order():
    import ufl

    def exact(x, t):
        return 2 + ufl.sin(2 * np.pi * x[1] + t) * ufl.cos(2 * x[0] - t) / 2 + t * x[0]

    def mobility(x, t, rho):
        return ufl.as_matrix([[1 + rho / 4, 0.3 * x[0]], [0.3 * x[0], 1 + t]]) / 10

    def drift(x, t):
        return ufl.as_vector([t * ufl.sin(2 * np.pi * x[1]), 1 + x[0]])

    def potential(x, t):
        return x[0] * ufl.cos(2 * np.pi * x[1] - t) / 2

    def flux(x, t):
        rho = exact(x, t)
        force = ufl.diff(ufl.ln(rho) + 2 * rho + potential(x, t), x)
        return rho * (drift(x, t) - mobility(x, t, rho) * force)

    def source(x, t):
        rho = exact(x, t)
        return ufl.diff(rho, t) + ufl.tr(ufl.diff(flux(x, t), x)) - rho * (1 - rho)

    walls = {
        "left": lf.Value(exact),
        "right": lf.Flux(lambda x, t, rho: exact(x, t) - rho - flux(x, t)[0]),
        "default": lf.Periodic(),
    }

    def at(x, t):
        return 2 + np.sin(2 * np.pi * x[1] + t) * np.cos(2 * x[0] - t) / 2 + t * x[0]

    errors = []
    for cells in (10, 20):
        flow = lf.WassersteinFlow(
            rectangle((0, 0), (1, 1), 1 / cells, structured=True),
            lambda x: at(x, 0),
            lf.Entropy() + lf.PorousMedium(2) + lf.Potential(potential),
            walls,
            mobility=mobility,
            drift=drift,
            growth=lambda rho: 1 - rho,
            source=source,
        )
        solution = balanced_solve(flow, 0.5, steps=lf.FixedSteps(0.5 / cells), remesh=False)
        errors.append(l1_error(solution, lambda x: at(x, 0.5), scattered([0, 0], [1, 1], 4000)))
    assert rates(errors) > 1.85


@pytest.mark.parametrize(
    ("source", "breakpoints", "mass"),
    [
        (lambda t: np.where((t > 50) & (t < 50.5), 1, 0), [], 0.5),
        (lambda t: np.exp(-((t - 50) ** 2) / 0.1), [], np.sqrt(0.1 * np.pi)),
        (lambda t: np.where(abs(t - 50.01) < 1e-4, 1e3, 0), [50.0099, 50.0101], 0.2),
        (lambda t: RAIN(t), [], 0.002 * RAIN(np.linspace(50.001, 50.003, 9999)).mean()),
        (lambda x, t=0: np.floor(t / 60) * np.ones(x.shape[1]), [], 40),
    ],
    ids=["switch", "pulse", "named", "table", "default"],
)
def test_a_late_forcing_is_not_stepped_over(source, breakpoints, mass):
    flow = lf.WassersteinFlow(interval(0, 1, 4), 1, lf.Entropy(), lf.Sliding(), source=source)
    history = balanced_solve(flow, 100.0, breakpoints=breakpoints).history
    assert history["mass_from_sources"][-1] == pytest.approx(mass, rel=5e-3)


def test_a_source_narrower_than_a_cell_gives_its_mass():
    flow = lf.WassersteinFlow(
        interval(0, 1, 20),
        1,
        lf.Entropy(),
        lf.Sliding(),
        source=lambda x: np.exp(-(((x[0] - 0.313) / 1e-3) ** 2)),
    )
    assert balanced_solve(flow, 2.0).history["mass"][-1] - 1 == pytest.approx(
        2e-3 * np.sqrt(np.pi), rel=1e-3
    )


@pytest.mark.parallel
@pytest.mark.long
def test_a_sink_that_empties_everything_takes_only_what_was_there():
    flow = lf.WassersteinFlow(interval(0, 1, 8), 1, lf.Entropy(), lf.Sliding(), source=-2)
    history = lf.solve(flow, 1.0, progress=False).history
    assert history["mass"] == pytest.approx(np.maximum(1 - 2 * history["t"], 0), abs=1e-9)
    assert history["mass_from_sources"][-1] == pytest.approx(-1, abs=1e-10)


def test_allen_cahn_with_periodic_sides_and_without_flux():
    def flow(shift, boundary):
        return lf.AllenCahnFlow(
            interval(0, 2, 200),
            lambda x: 0.3 * np.cos(np.pi * (x[0] - shift)),
            0.1,
            boundary=boundary,
        )

    points = np.linspace(0, 2, 101)
    mirrored = lf.solve(flow(0, lf.Sliding()), 3.0).density_at(points)
    shifted = lf.solve(flow(0.3, lf.Periodic()), 3.0).density_at(points + 0.3)
    assert shifted == pytest.approx(mirrored, abs=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"growth": lambda density: density}, "asks for 'density'"),
        ({"mobility": -1}, "mobility is negative"),
        ({"mobility": lambda x: x[0] - 0.5}, r"negative, .* at x = \(0"),
        ({"mobility": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"drift": [1, 2, 3]}, "vector of length 2"),
        ({"boundary": {"left": lf.Periodic(), "default": lf.Sliding()}}, "do not match"),
        ({"boundary": lf.Value(-1)}, "negative"),
        ({"boundary": lf.Value(lambda rho: rho)}, "cannot depend on rho"),
    ],
)
def test_bad_input(arguments, message):
    mesh = rectangle((0, 0), (1, 1), 0.25, structured=True)
    with pytest.raises(lf.InputError, match=message):
        lf.WassersteinFlow(mesh, 1, lf.Entropy(), **{"boundary": lf.Sliding(), **arguments})


def test_a_thin_wall_of_no_mobility_holds():
    flow = lf.WassersteinFlow(
        interval(0, 1, 40),
        lambda x: x[0] < 0.4,
        lf.Entropy(),
        lf.Sliding(),
        mobility=lambda x: abs(x[0] - 0.503) > 5e-4,
    )
    with (
        lf.Stepper(flow, steps=lf.FixedSteps(1.0), remesh=False, motion="held") as stepper,
        warnings.catch_warnings(action="ignore"),
    ):
        assert stepper.step().density_at([0.8]) < 1e-9


def test_a_sole_parameter_of_a_potential_is_the_position():
    with pytest.warns(lf.LagfemWarning, match="is the position, though it is called rho"):
        lf.WassersteinFlow(interval(0, 1, 4), 1, lf.Potential(lambda rho: rho))
    with pytest.warns(lf.LagfemWarning, match="keeps its default for t"):
        lf.WassersteinFlow(interval(0, 1, 4), 1, lf.Potential(lambda x, t=0: t * x[0]))
    lf.WassersteinFlow(interval(0, 1, 4), 1, lf.Potential(lambda t: t[0]))
    species = lf.Species(1, lf.Potential(lambda rho: rho))
    assert lf.solve(lf.Mixture(interval(0, 1, 4), {"a": species}), 1.0).density_at(
        [0, 1]
    ) == pytest.approx(1)


@pytest.mark.parametrize(("cells", "mobility", "t_end"), [(50, 10, 4), (30, 2, 10), (100, 5, 1e4)])
@pytest.mark.slow
def test_a_run_goes_on_when_all_has_been_absorbed(cells, mobility, t_end):
    mesh = lf.meshes.interval(0, 1, cells)
    flow = lf.WassersteinFlow(
        mesh, lambda x: np.sin(np.pi * x[0]), lf.Entropy(), lf.Value(0), mobility=mobility
    )
    history = balanced_solve(flow, t_end).history
    assert history["t"][-1] == t_end
    assert history["mass_from_boundary"][-1] == pytest.approx(-history["mass"][0], rel=1e-10)
