"""Several species on one held mesh."""

import numpy as np
import pytest
from invariants import balanced_solve, l1_error
from scipy import integrate

import lagfem as lf
from lagfem.meshes import interval, rectangle
from lagfem.solvers import choice

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def electrolyte(mesh, permittivity):
    ions = {
        "p": lf.Species(1, lf.Entropy() + lf.Potential(lambda phi: phi)),
        "n": lf.Species(1, lf.Entropy() + lf.Potential(lambda phi: -phi)),
    }
    voltage = lf.Field(
        diffusion=permittivity,
        reaction=lambda p, n: p - n,
        capacity=0,
        boundary=lf.Value(lambda x: 2 * x[0]),
    )
    return lf.Mixture(mesh, ions, fields={"phi": voltage})


@pytest.mark.parallel(quick=True)
@pytest.mark.long
def test_electrolyte():
    flow, points = electrolyte(interval(-1, 1, 200), 0.02), np.array([-0.95, 0, 0.95])
    solution = balanced_solve(flow, 0.2)
    assert solution["p"].density_at(points) == pytest.approx([2.452, 0.9704, 0.3115], rel=5e-3)
    assert solution["n"].density_at(-points) == pytest.approx(solution["p"].density_at(points))

    steady = balanced_solve(flow, 10.0)
    assert np.diff(steady.history["energy"]).max() < 1e-12
    x = np.linspace(-1, 1, 201)
    # The unknowns are φ, its slope and the mass of p so far. The parameter is the bulk density.
    boltzmann = integrate.solve_bvp(
        lambda _, y, bulk: [y[1], 100 * bulk * np.sinh(y[0]), bulk * np.exp(-y[0])],
        lambda a, b, _: [a[0] + 2, b[0] - 2, a[2], b[2] - 2],
        x,
        np.array([2 * x**5, 10 * x**4, x + 1]),
        [1.0],
    )
    assert steady.field_at("phi", x) == pytest.approx(boltzmann.sol(x)[0], abs=5e-3)


@pytest.mark.parallel
@pytest.mark.long
def test_a_thin_debye_layer_needs_few_steps():
    mesh = interval(-1, 1, 200)
    mesh.geometry.x[:, 0] = np.tanh(4.5 * mesh.geometry.x[:, 0]) / np.tanh(4.5)
    solution = balanced_solve(electrolyte(mesh, 2e-6), 10.0)
    assert len(solution.history["t"]) < 500
    layer = 4 * np.arctanh(np.tanh(0.5) * np.exp(-1))
    assert solution.field_at("phi", [1 - 1e-3]) == pytest.approx(layer, rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("cross", [0.0, 0.004])
@pytest.mark.long
def test_turing_rates(cross):
    reactions, diffusion = np.array([[1.0, -2], [3, -4]]), np.array([[0.002, cross], [0, 0.2]])
    values, vectors = np.linalg.eig(reactions - (2 * np.pi) ** 2 * diffusion)
    rate, mode = values.real.max(), 1e-4 * vectors[:, values.real.argmax()].real

    def species(i, energy):
        return lf.Species(
            lambda x: 1 + mode[i] * np.cos(2 * np.pi * x[0]),
            energy,
            source=lambda u, v: reactions[i, 0] * (u - 1) + reactions[i, 1] * (v - 1),
        )

    pushed = lf.Entropy(0.002) + lf.Potential(lambda v: cross * v)
    flow = lf.Mixture(
        interval(0, 1, 100), {"u": species(0, pushed), "v": species(1, lf.Entropy(0.2))}
    )
    ends = balanced_solve(flow, 5.0)["u"].density_at([0, 0.5])
    assert np.log((ends[0] - ends[1]) / (2 * mode[0])) / 5 == pytest.approx(rate, rel=0.01)


@pytest.mark.parallel
@pytest.mark.long
def test_a_reaction_keeps_its_invariants():
    def species(initial, sign, diffusivity):
        return lf.Species(initial, lf.Entropy(diffusivity), source=lambda a, b: sign * 50 * a * b)

    reactants = {
        "a": species(lambda x: x[0] < 0.6, -1, 0.1),
        "b": species(lambda x: 2 * x[0], -1, 0.05),
    }
    flow = lf.Mixture(interval(0, 1, 100), reactants | {"c": species(0, 1, 0.01)})
    history = balanced_solve(flow, 2.0).history
    assert history["c.mass"][-1] > 0.4
    assert max(np.ptp(history[f"{name}.mass"] + history["c.mass"]) for name in "ab") < 1e-10


@pytest.mark.parallel
@pytest.mark.long
def test_two_species_that_share_a_pressure_add_up_to_one():
    def drop(x, t=0):
        return (0.1 * (1 + t) ** (-1 / 3) - x[0] ** 2 / (12 * (1 + t))).clip(0)

    pressure = lf.Potential(lambda a, b: 2 * (a + b))
    halves = {
        "a": lf.Species(lambda x: drop(x) * (x[0] < 0.3), pressure),
        "b": lf.Species(lambda x: drop(x) * (x[0] >= 0.3), pressure),
    }
    solution = balanced_solve(lf.Mixture(interval(-2, 2, 200), halves), 2.0)
    assert l1_error(solution, lambda x: drop(x, 2), np.linspace(-2, 2, 999)[:, None]) < 2e-3
    assert solution["a"].density_at([0.8]) < 1e-4 and solution["b"].density_at([0.1]) < 1e-4


@pytest.mark.parallel
def test_a_kernel_of_another_species_pulls_towards_that():
    def blob(centre):
        return lambda x: np.exp(-((x[0] - centre) ** 2) / 0.2) / np.sqrt(0.2 * np.pi)

    chaser = lf.Entropy(0.1) + lf.Interaction(lf.kernels.PowerLaw(2), of="b")
    flow = lf.Mixture(
        interval(-3, 3, 200),
        {"a": lf.Species(blob(-1), chaser), "b": lf.Species(blob(1), lf.Entropy(0.01))},
    )
    x = np.linspace(-3, 3, 601)
    density = balanced_solve(flow, 1.0)["a"].density_at(x)
    assert density @ x / density.sum() == pytest.approx(1 - 2 / np.e, abs=0.01)


@pytest.mark.parallel
def test_a_large_mixture_is_solved_by_splitting_and_multigrid(monkeypatch):
    flow, found = electrolyte(rectangle((-1, 0), (1, 0.5), 0.05), 0.1), []
    for least in (np.inf, 0):
        monkeypatch.setitem(choice._MULTIGRID_FROM, 2, least)
        with lf.Stepper(flow, steps=lf.FixedSteps(0.02)) as stepper:
            found.append([stepper.step() for _ in range(3)][-1]["p"].density_at([[-0.9, 0.2]]))
            kind, iterations = stepper.snes.getKSP().getPC().getType(), stepper.snes.getKSP().its
    assert kind == "fieldsplit" and iterations < 20
    assert found[1] == pytest.approx(found[0], rel=1e-3)


def test_ill_posed_cross_diffusion():
    def flow(strength, growth):
        return lf.Mixture(
            interval(0, 1, 10),
            {
                "a": lf.Species(
                    1, lf.Entropy() + lf.Potential(lambda b: strength * b), growth=growth
                ),
                "b": lf.Species(1, lf.Entropy() + lf.Potential(lambda a: strength * a)),
            },
        )

    with pytest.raises(lf.InputError, match="cross-diffusion is ill-posed"):
        flow(2, 0)
    with pytest.raises(lf.SolverError, match="cross-diffusion is ill-posed") as caught:
        lf.solve(flow(0.5, 1), 3.0)
    assert caught.value.solution.t == pytest.approx(np.log(4), abs=0.1)


def test_bad_mixtures():
    mesh, plain = interval(0, 1, 10), lf.Species(1, lf.Entropy())
    with pytest.raises(lf.InputError, match="of 'b', but the species are a"):
        lf.Mixture(mesh, {"a": lf.Species(1, lf.Interaction(lf.kernels.PowerLaw(2), of="b"))})
    with pytest.raises(lf.InputError, match="clashes"):
        lf.Mixture(mesh, {"a": plain}, fields={"a": lf.Field()})
    with pytest.raises(lf.InputError, match="moving mesh cannot carry a Mixture"):
        lf.solve(lf.Mixture(mesh, {"a": plain}), 1.0, motion="moving")
    with pytest.raises(lf.InputError, match="no species or field 'b'"):
        lf.solve(lf.Mixture(mesh, {"a": plain}), 1.0)["b"]
