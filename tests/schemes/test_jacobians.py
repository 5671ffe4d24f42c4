"""Every Jacobian, with the part that is not assembled, is the derivative of its residual."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from own_terms import Crowding, Tether

import lagfem as lf
from lagfem.schemes.choices import system_for

AXIS = np.linspace(-3, 3, 25)
HILLS = lf.Table((AXIS, AXIS), np.sin(AXIS[:, None]) * np.cos(AXIS))
LEVELS = np.linspace(0, 6, 31)
SATURATION = lf.Table(LEVELS, LEVELS / (1 + LEVELS))
SLOPE = lf.Potential(lambda x: ufl.sin(2 * x[0]))
PAIRS = lf.Interaction(lf.kernels.Gaussian(-1, 0.5))
POROUS = lf.PorousMedium(2.5)


def box(dim):
    if dim == 1:
        return lf.meshes.interval(0, 1, 7)
    return lf.meshes.rectangle([0] * dim, [1] * dim, 0.3 if dim == 2 else 0.6)


def uneven(x):
    return 1.5 + np.sin(2 * x[0] + 1.3 * x[1] + 0.7 * x[2] + 0.3) / 2


def chemical(**arguments):
    defaults = {"initial": uneven, "reaction": lambda rho, c: rho - c**2}
    return {"c": lf.Field(**defaults | arguments)}


def density(dim, energy, degree=1, boundary=None, **arguments):
    boundary = boundary or lf.Sliding()
    return lf.WassersteinFlow(box(dim), uneven, energy, boundary, degree=degree, **arguments)


def phase(dim):
    return lf.AllenCahnFlow(
        box(dim),
        lambda x: 0.8 * np.tanh(3 * (x[0] + x[1] / 3 - 0.5)),
        0.2,
        mobility=lambda u: 1 - u**2 / 2,
    )


def mixture(dim):
    shared = lf.Potential(lambda a, b: a + b / 2)
    first = lf.Species(uneven, lf.Entropy() + shared, source=lambda a, b: -a * b)
    attraction = lf.Interaction(lf.kernels.Gaussian(-1, 0.5), of="a")
    second = lf.Species(
        lambda x: 3 - uneven(x), POROUS + shared + attraction, mobility=lambda a: 1 / (1 + a)
    )
    return lf.Mixture(box(dim), {"a": first, "b": second})


BOTH = {
    "terms": lambda: density(2, POROUS + lf.Entropy(0.2) + SLOPE),
    "degree 3": lambda: density(1, lf.InternalEnergy(lambda u: u**3 + u**2) + SLOPE, 3),
    "3D": lambda: density(3, POROUS + SLOPE),
    "linear diffusion": lambda: density(2, lf.Entropy(0.3) + SLOPE),
    "a kernel": lambda: density(2, lf.Entropy() + PAIRS),
    "a table": lambda: density(2, POROUS + lf.Potential(HILLS)),
    "mobility and drift": lambda: density(
        2, POROUS, mobility=lambda x, rho: 1 + x[0] * rho, drift=lambda x, t: [x[1], t - x[0] ** 2]
    ),
    "a matrix mobility": lambda: density(
        2, POROUS, mobility=lambda x, rho: [[1 + rho, x[0] / 3], [x[0] / 3, 1]]
    ),
    "growth": lambda: density(2, POROUS + SLOPE, growth=lambda x, rho: x[0] - rho**2),
    "growth at degree 2": lambda: density(1, lf.Entropy(), 2, growth=lambda rho: SATURATION(rho)),
    "a kernel with growth": lambda: density(1, POROUS + PAIRS, growth=lambda t: 1 + t),
    "a field": lambda: density(
        2,
        lf.Entropy() + lf.Potential(lambda x, c: -(c**2) * (1 + x[0])),
        growth=lambda rho, c: c - rho,
        fields=chemical(
            diffusion=lambda rho, c: 1 + rho * c,
            capacity=lambda c: 1 + c,
            boundary=lf.Flux(lambda x, c: x[0] - c**2),
        ),
    ),
    "an elliptic field": lambda: density(
        1, POROUS + lf.Potential(lambda c: -SATURATION(c)), 2, fields=chemical(capacity=0)
    ),
    "a field's gradient and drift": lambda: density(
        2,
        POROUS,
        drift=lambda c, rho: ufl.grad(c) / (1 + rho + c.dx(0) ** 2),
        growth=lambda x, c: x[0] * c.dx(1) ** 2,
        fields=chemical(
            diffusion=lambda c: 0.01 + c.dx(0) ** 2 / 100,
            reaction=lambda c: c * c.dx(1),
            drift=lambda x, c: [1 + c.dx(1), c + x[0]],
        ),
    ),
    "reservoirs": lambda: density(
        2,
        POROUS + lf.Potential(lambda x, a: a * x[0]),
        fields={
            "a": lf.Reservoir(1, rate=lambda a, b: a * b, inside=lambda a, rho: a * rho**2),
            "b": lf.Reservoir(2, on={"left": lambda x, a, rho: x[1] * a * rho}, capacity=3),
        },
    ),
    "rings": lambda: density(1, POROUS + PAIRS, fields=chemical(), symmetry="spherical"),
    "a cylinder": lambda: density(2, POROUS + SLOPE, growth=1, symmetry="cylindrical"),
    "a phase in 1D": lambda: phase(1),
    "a phase in 2D": lambda: phase(2),
}
MOVING = {
    "curved walls": lambda: lf.WassersteinFlow(
        lf.meshes.disk(1, 0.5), uneven, POROUS, lf.Sliding()
    ),
    "a user's terms": lambda: density(
        1, POROUS + Crowding() + Tether(), growth=lambda rho, c: c - rho, fields=chemical()
    ),
}
HELD = {
    "a mixture": lambda: mixture(2),
    "a density's gradient": lambda: density(
        2, POROUS, mobility=lambda rho: rho + rho.dx(0) ** 2, source=lambda rho: rho.dx(1) ** 2
    ),
    "no diffusion": lambda: density(2, PAIRS),
    "little diffusion": lambda: density(1, lf.Entropy(3e-4) + SLOPE + PAIRS),
    "almost linear diffusion": lambda: density(
        1, lf.Entropy(0.3) + lf.InternalEnergy(lambda u: 3e-4 * u**2) + SLOPE + PAIRS
    ),
    "open walls": lambda: density(
        2, POROUS, boundary=lf.Flux(lambda rho: 1 - rho**2), source=lambda x, rho: x[0] * rho
    ),
}


def mismatch(flow, scheme, motion):
    """Return the relative error of the Jacobian in a BDF2 step, along seeded directions."""
    settings = {"scheme": scheme, "motion": motion, "remesh": False}
    with lf.Stepper(flow, steps=lf.FixedSteps(1e-4), **settings) as stepper:
        stepper.step()
        state = stepper.step().flow.state
    assert state.is_held == (motion == "held")
    system = system_for(scheme, flow.equation, state, None)
    system.start_from(state)
    # The step is long, or the friction would hide all else.
    system.begin(replace(state.step(1.2e-4, state.t + 1.2e-4, system.packed), dt=0.05))
    random = np.random.default_rng(1)
    x = system.packed(state.now)
    x = x + 2e-3 * random.uniform(-1, 1, x.shape)
    if flow.equation.reservoir_names:
        x[:, -2:] = x[0, -2:]
    matrix = system.matrix
    matrix.blocks[:] = 0
    system.add_jacobian(x)

    errors = []
    for column in range(x.shape[1]):
        direction = np.zeros(x.shape)
        direction[:, column] = random.uniform(-1, 1, len(x))
        if flow.equation.reservoir_names:
            direction[:, -2:] = direction[0, -2:]
        product = np.zeros(x.shape)
        terms = np.einsum("bij,bj->bi", matrix.blocks, direction[matrix.columns])
        np.add.at(product, matrix.rows, terms)
        if not system.structure.local:
            product += system.far_product(x, direction)
        wanted = system.residual(x + 1e-6 * direction) - system.residual(x - 1e-6 * direction)
        wanted /= 2e-6
        sizes = np.maximum(np.abs(wanted).max(axis=0), 1e-3 * np.abs(wanted).max())
        errors.append((np.abs(product - wanted) / sizes).max())
    return max(errors)


@pytest.mark.filterwarnings("ignore::lagfem.LagfemWarning")
class TestAgainstDifferences:
    @pytest.mark.slow
    @pytest.mark.parametrize("name", [*BOTH, *MOVING])
    def test_on_a_moving_mesh(self, name):
        scheme = lf.ImplicitBDF2(viscosity=3, log_det=5)
        assert mismatch((BOTH | MOVING)[name](), scheme, "moving") < 1e-5

    @pytest.mark.parametrize(
        ("flow", "scheme"),
        [
            (lambda: phase(1), lf.ModifiedBDF2(1.0)),
            (lambda: density(2, POROUS + SLOPE), lf.LinearBDF2(2.0)),
            (lambda: density(1, POROUS + PAIRS, 2), lf.LinearBDF2()),
            (lambda: density(1, POROUS + PAIRS), lf.ImplicitBDF2(extrapolate_interaction=True)),
        ],
    )
    def test_of_the_other_schemes(self, flow, scheme):
        assert mismatch(flow(), scheme, "moving") < 1e-5

    @pytest.mark.parametrize("name", [*BOTH, *HELD])
    def test_on_a_held_mesh(self, name):
        assert mismatch((BOTH | HELD)[name](), lf.ImplicitBDF2(), "held") < 1e-5
