"""The gradients of unknowns within a user's functions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from invariants import balanced_solve

import lagfem as lf

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")

CHEMOTAXIS_POINTS = [[0.3, 0.3], [0.1, 0.1], [0.7, 0.6]]


def halfar(r, t, dim):
    alpha, beta = (1 / 11, 1 / 11) if dim == 1 else (1 / 9, 1 / 18)
    s = 1 + t / (beta * (7 / 4) ** 3)
    return s**-alpha * np.maximum(1 - (r * s**-beta) ** (4 / 3), 0) ** (3 / 7)


def ice(rho):
    return rho**5 * ufl.dot(ufl.grad(rho), ufl.grad(rho))


@pytest.mark.parallel
@pytest.mark.parametrize("symmetry", [None, "cylindrical"])
def test_an_ice_dome_on_a_line(symmetry):
    dim = 2 if symmetry else 1
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0 if symmetry else -2, 2, 200),
        lambda x: halfar(np.abs(x[0]), 0, dim),
        lf.Entropy(),
        lf.Sliding(),
        mobility=ice,
        symmetry=symmetry,
    )
    solution = balanced_solve(flow, 3) if dim == 1 else lf.solve(flow, 3, progress=False)
    r = np.linspace(0, 2, 2001)
    exact = halfar(r, 3, dim)
    assert np.abs(solution.density_at(r) - exact) @ r ** (dim - 1) < 0.01 * exact @ r ** (dim - 1)


@pytest.mark.slow
def test_an_ice_dome_in_the_plane():
    flow = lf.WassersteinFlow(
        lf.meshes.rectangle((0, 0), (1.4, 1.4), 0.03),
        lambda x: halfar(np.hypot(x[0], x[1]), 0, 2),
        lf.PorousMedium(2),
        lf.Sliding(),
        mobility=lambda rho: rho**4 * (rho.dx(0) ** 2 + rho.dx(1) ** 2) / 2,
    )
    solution = balanced_solve(flow, 3)
    points = np.random.default_rng(0).uniform(0, 1.4, (40_000, 2))
    exact = halfar(np.hypot(*points.T), 3, 2)
    assert np.abs(solution.density_at(points) - exact).sum() < 0.01 * exact.sum()


def chemotaxis(mesh, energy, **arguments):
    flow = lf.WassersteinFlow(
        mesh,
        lambda x: 1 + 20 * np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2) / 0.02),
        energy,
        lf.Sliding(),
        fields={"c": lf.Field(reaction=lambda c, rho: rho - c)},
        **arguments,
    )
    return lf.solve(flow, 0.1, progress=False).density_at(CHEMOTAXIS_POINTS)


@pytest.mark.slow
def test_chemotaxis_by_a_drift_is_that_by_a_potential():
    mesh = lf.meshes.rectangle((0, 0), (1, 1), 0.04)
    wanted = chemotaxis(mesh, lf.Entropy() + lf.Potential(lambda c: -4 * c))
    assert wanted == pytest.approx([3.384, 4.361, 1.644], rel=2e-3)
    # A Constant may change, so only the first of these is known to have a potential.
    strength = fem.Constant(mesh, 4.0)
    for drift in (lambda c: 4 * ufl.grad(c), lambda c: strength * ufl.grad(c)):
        assert chemotaxis(mesh, lf.Entropy(), drift=drift) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(
    ("drift", "has_potential"),
    [
        (lambda c: 4 * ufl.grad(c), True),
        (lambda c, d: ufl.grad(c - 2 * d), True),
        (lambda c: [c.dx(0), 2 * c.dx(1)], False),
        (lambda c: [c.dx(1), c.dx(0)], False),
        (lambda c: [c.dx(0) + 1, c.dx(1)], False),
        (lambda c, t: t * ufl.grad(c), False),
        (lambda c, rho: rho * ufl.grad(c), False),
        (lambda c: c * ufl.grad(c), False),
    ],
)
def test_only_an_even_pull_up_a_gradient_becomes_a_potential(drift, has_potential):
    mesh = lf.meshes.rectangle((0, 0), (1, 1), 0.5)
    fields = {"c": lf.Field(), "d": lf.Field()}
    flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), drift=drift, fields=fields)
    assert bool(flow.equation.rho.potentials) == has_potential
    assert bool(flow.equation.rho.transport.drift) != has_potential


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "motion"), [(1, "held"), (3, "held"), (2, "moving")])
def test_a_reaction_of_the_slope_is_undone_by_cole_and_hopf(degree, motion):
    def heat(x, t):
        return 2 + np.cos(np.pi * x[0]) * np.exp(-(np.pi**2) * t)

    height = lf.Field(initial=lambda x: np.log(heat(x, 0)), reaction=lambda c: c.dx(0) ** 2)
    mesh = lf.meshes.interval(0, 1, 90 // degree)
    flow = lf.WassersteinFlow(
        mesh, lambda x: 1 + x[0], lf.Entropy(), lf.Sliding(), degree, fields={"c": height}
    )
    solution = lf.solve(flow, 0.1, motion=motion, progress=False)
    x = np.linspace(0, 1, 11)
    assert solution.field_at("c", x) == pytest.approx(np.log(heat([x], 0.1)), abs=1e-3)


def test_the_gradient_of_an_expression_in_the_position():
    def run(**arguments):
        mesh = lf.meshes.interval(0, 1, 40)
        flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), **arguments)
        return lf.solve(flow, 0.1, progress=False).density_at([0.0, 1.0])

    written_out = run(drift=lambda x: [2 * ufl.cos(2 * x[0])])
    assert run(drift=lambda x: ufl.grad(ufl.sin(2 * x[0]))) == pytest.approx(written_out, rel=1e-9)


@pytest.mark.parametrize(
    ("stated", "written_out"),
    [
        (lambda x: ufl.div(x), lambda x: 2.0),
        (lambda x: ufl.nabla_div(x[1] * x), lambda x: 3 * x[1]),
        (lambda x: ufl.div(ufl.grad(x[0] ** 3 * x[1])), lambda x: 6 * x[0] * x[1]),
        (lambda x: ufl.div(ufl.outer(x, ufl.as_vector([x[0], 1])))[1], lambda x: x[1] + 1),
        (lambda x: ufl.curl(ufl.as_vector([-x[1], x[0] ** 2])), lambda x: 2 * x[0] + 1),
        (lambda x: ufl.nabla_grad(x[0] * x)[0, 1], lambda x: x[1]),
    ],
)
def test_each_of_ufls_derivatives_has_its_value(stated, written_out):
    mesh = lf.meshes.rectangle((0, 0), (1, 1), h=0.5)
    flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), growth=stated)
    growth = flow.equation.species["rho"].transport.growth
    x = [0.3, 0.7]
    assert growth({"x": x}) == pytest.approx(written_out(x))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"energy": lf.InternalEnergy(lambda rho: rho.dx(0) ** 2)}, "CahnHilliardFlow"),
        (lambda: {"energy": lf.Potential(lambda x, rho: rho.dx(0))}, "Put a gradient into"),
        (lambda: {"boundary": lf.Flux(lambda rho: rho.dx(0))}, "Put a gradient into"),
        (lambda: {"source": lambda rho: rho.dx(0).dx(0)}, "second derivative"),
        (lambda: {"source": lambda rho: ufl.div(ufl.grad(rho))}, "second derivative"),
        (lambda: {"growth": lambda rho: rho.dx(1)}, "growth"),
        (lambda: {"fields": {"c": lf.Field(capacity=lambda c: c.dx(0) ** 2)}}, "gradient of c"),
    ],
)
def test_where_a_gradient_cannot_work(arguments, message):
    with pytest.raises(lf.InputError, match=message):
        lf.WassersteinFlow(lf.meshes.interval(0, 1, 4), 1, **{"energy": lf.Entropy()} | arguments())


def test_a_mobility_of_the_slope_alone_has_the_same_fronts_as_none():
    def has_fronts(energy):
        flow = lf.WassersteinFlow(
            lf.meshes.interval(0, 1, 20),
            initial=lambda x: 1 + x[0],
            energy=energy,
            mobility=lambda rho: 1 + ufl.grad(rho)[0] ** 2,
        )
        return flow.equation.species["rho"].has_fronts(1.0)

    assert has_fronts(lf.PorousMedium(2))
    assert not has_fronts(lf.Entropy(1.0))
