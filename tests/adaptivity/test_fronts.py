"""Fronts and jumps on a held mesh, which neither the steps nor the cells may chase."""

import re
import warnings

import numpy as np
import pytest
from invariants import balanced_solve

import lagfem as lf
from lagfem.flows.coefficients import only_exchanges

interval = lf.meshes.interval


def steps_of(solution):
    return len(solution.history["t"]) - 1


@pytest.mark.parametrize(
    ("taken", "share_gained", "is_an_exchange"),
    [
        (lambda a, b: a * (3 - b) - b, 1, True),
        (lambda a, b: a * (3 - b) - b, 2, False),
        # This keeps the mass too, but more b draws in still more, which makes patterns.
        (lambda a, b: a * b**2 - b, 1, False),
    ],
)
def test_only_an_exchange_is_taken_to_magnify_no_error(taken, share_gained, is_an_exchange):
    species = {
        "a": lf.Species(1, lf.Entropy(), source=lambda a, b: -taken(a, b)),
        "b": lf.Species(2, source=lambda a, b: share_gained * taken(a, b)),
    }
    flow = lf.solve(lf.Mixture(interval(0, 1, 4), species), 1e-6, progress=False).flow
    assert only_exchanges(flow.equation, flow.state) == is_an_exchange


@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
@pytest.mark.parametrize(
    ("cells", "mobility", "most_steps"),
    [(60, 1e-12, 800), pytest.param(300, 0, 1500, marks=pytest.mark.slow)],
)
def test_deep_traps_fill_behind_a_quasi_steady_front(cells, mobility, most_steps):
    sites = 6.338e25

    def net(free, trapped):
        return 2.572e-18 * free * (sites - trapped) - 2.5 * trapped

    walls = {"left": lf.Value(5e21), "right": lf.Value(0)}
    free = lf.Species(
        0, lf.Entropy(1.865e-8), walls, source=lambda free, trapped: -net(free, trapped)
    )
    trapped = lf.Species(0, lf.Entropy(1e-12), mobility=mobility, source=net)
    flow = lf.Mixture(interval(0, 1e-3, cells), {"free": free, "trapped": trapped})
    solution = lf.solve(flow, 2e5, progress=False)
    history = solution.history
    assert history["mass"] == pytest.approx(history["mass_from_boundary"], rel=1e-9)
    filled = solution["trapped"].history["mass"][-1] / (1e-3 * sites)
    assert filled == pytest.approx(0.767, rel=0.01)
    assert steps_of(solution) < most_steps


def test_long_steps_at_a_dissolving_front_leave_the_solid_behind_it_alone():
    def dissolving(solute, solid):
        return 2e3 * solid * (1 - solute)

    walls = {"left": lf.Sliding(), "right": lf.Value(0)}
    solute = lf.Species(1, lf.Entropy(), walls, source=dissolving)
    solid = lf.Species(
        25, lf.Entropy(), mobility=0, source=lambda solute, solid: -dissolving(solute, solid)
    )
    flow = lf.Mixture(interval(0, 1, 120), {"solute": solute, "solid": solid})
    found = lf.solve(flow, 2, progress=False)["solid"]
    assert found.density_at([0.1, 0.5]) == pytest.approx(25, rel=3e-3)
    assert 25 - found.history["mass"][-1] == pytest.approx(25 * np.sqrt(4 / (25 + 1 / 3)), rel=0.02)


def test_a_jump_in_a_solid_that_dissolves_everywhere_does_not_loosen_the_steps():
    solid = lf.Species(lambda x: 1.0 * (x[0] < 0.5), lf.Entropy(), mobility=0, growth=lambda b: -b)
    solute = lf.Species(1, lf.Entropy(100), source=lambda a, b: a * b)
    flow = lf.Mixture(interval(0, 1, 40), {"a": solid, "b": solute})
    # Well mixed, the solute's mass grows logistically.
    wanted = 1.5 / (1 + 0.5 * np.exp(-1.5))
    assert balanced_solve(flow, 1)["b"].history["mass"][-1] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [pytest.param(130, marks=pytest.mark.parallel), 400])
def test_the_nose_of_a_current_has_no_spike(cells):
    energy = lf.InternalEnergy(lambda h: 0.005 * h * h) + lf.Potential(lambda x: -x[0])
    flow = lf.WassersteinFlow(
        interval(-1, 9, cells),
        lambda x: (6 * x[0] * (1 - x[0])).clip(0),
        energy,
        lf.Sliding(),
        mobility=lambda rho: rho**2,
    )
    solution = balanced_solve(flow, 50)
    x = np.linspace(-1, 9, 2001)
    assert x[solution.density_at(x) > 0.1].max() == pytest.approx(6.96, abs=0.07)
    # Behind the nose, the height is √(x/3t).
    assert solution.history["max_density"][-1] == pytest.approx(np.sqrt(6.96 / 150), rel=0.05)
    assert steps_of(solution) < 700 and solution.history["cells"].max() < 1.5 * cells


@pytest.mark.slow
def test_refinement_does_not_chase_the_jump_between_sorted_cells():
    def pull(strength, of):
        return lf.Interaction(
            lambda r: -0.02 * strength * np.log(1 + np.exp((1 - r) / 0.02)), of=of
        )

    def species(sign, to_a, to_b):
        return lf.Species(
            lambda x: (abs(x[0]) < 1.5) * (0.2 + sign * 0.02 * np.cos(3 * x[0])),
            lf.Potential(lambda a, b: a + b) + pull(to_a, "a") + pull(to_b, "b"),
        )

    flow = lf.Mixture(interval(-3, 3, 150), {"a": species(1, 6, 3), "b": species(-1, 3, 2)})
    solution = balanced_solve(flow, 20)
    with warnings.catch_warnings(action="ignore"):
        plain = lf.solve(flow, 20, remesh=False, progress=False)
    assert steps_of(solution) < 3 * steps_of(plain)
    assert np.diff(np.unique(solution.flow.state.x)).min() > 0.04 / 40
    peaks = [each.history["max_density"][-1] for each in (solution, plain)]
    assert peaks[0] == pytest.approx(peaks[1], rel=0.03)


def pushed_rim(cells):
    def pressure(a, b):
        return (a + b) ** 5

    energy = lf.Potential(pressure)
    a = lf.Species(lambda x: 0.9 * (x[0] < 1), energy, growth=lambda a, b: 1 - pressure(a, b))
    b = lf.Species(lambda x: 0.9 * (x[0] > 1) * (x[0] < 2), energy, mobility=2)
    return lf.Mixture(interval(0, 10, cells), {"a": a, "b": b})


@pytest.mark.slow
def test_the_error_named_for_a_moving_jump_is_that_of_its_smearing():
    with pytest.warns(lf.LagfemWarning, match="too coarse") as caught:
        solution = lf.solve(pushed_rim(100), 3, remesh=False, progress=False)
    x = np.linspace(0, 10, 5001)
    a, b = (solution[name].density_at(x) for name in "ab")
    # The true species do not overlap, so where they do is the error.
    overlap = np.minimum(a, b).sum() / b.sum()
    named = float(re.search(r"error is (\d+)%", str(caught[0].message))[1]) / 100
    assert 1 / 3 < named / overlap < 3


def invasion(dim, width):
    """The exact wave of ρ_t = D Δρ² + ρ(1 − ρ), for D = width², which has the speed `width`."""
    mesh = interval(0, 1, 30) if dim == 1 else lf.meshes.rectangle((0, 0), (1, 0.1), 1 / 30)

    def exact(x, t=0.0):
        return np.maximum(1 - np.exp(np.minimum((x[0] - 0.1 - width * t) / (2 * width), 1)), 0)

    energy = lf.InternalEnergy(lambda rho: width**2 * rho**2)
    warmth = lf.Field(initial=lambda x: x[0], diffusion=1e-9)
    flow = lf.WassersteinFlow(
        mesh, exact, energy, lf.Sliding(), growth=lambda rho: 1 - rho, fields={"u": warmth}
    )
    return flow, exact


@pytest.mark.parametrize(
    "dim", [pytest.param(1, marks=pytest.mark.parallel), pytest.param(2, marks=pytest.mark.slow)]
)
def test_cells_that_a_front_has_left_behind_are_given_back(dim):
    flow, exact = invasion(dim, 0.025)
    solution = balanced_solve(flow, 30, max_cells=[120, 3000][dim - 1])
    history = solution.history
    assert "coarsen" in [event.action for event in solution.events]
    assert (np.diff(history["cells"]) < 0).any()
    assert history["max_density"].max() < 1 + 1e-3
    assert np.ptp(history["u.integral"]) < 1e-9
    x = np.linspace(0, 1, 2001)
    found = solution.density_at(np.column_stack([x, 0 * x + 0.05])[:, :dim])
    assert np.abs(found - exact([x], 30)).sum() < 0.03 * found.sum()


@pytest.mark.slow
@pytest.mark.parallel
def test_a_resumed_run_gives_cells_back_as_an_unbroken_one_does(shared_path):
    flow, _ = invasion(1, 0.025)
    whole = lf.solve(flow, 30, output_times=[8], progress=False)

    def stop(solution):
        if solution.t > 8:
            raise KeyError

    with pytest.raises(KeyError):
        lf.solve(flow, 30, output_times=[8], out=shared_path, observers=[stop], progress=False)
    resumed = lf.resume(shared_path, progress=False)
    assert any(event.action == "coarsen" and event.t > 8 for event in resumed.events)
    assert list(resumed.history["cells"]) == list(whole.history["cells"])
    assert resumed.history["mass"] == pytest.approx(whole.history["mass"], rel=1e-6)
