"""Runs with no end time."""

import json
import math

import numpy as np
import pytest

import lagfem as lf

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def rest(flow, **arguments):
    solution = lf.solve(flow, math.inf, progress=False, **arguments)
    assert solution.status == "steady"
    return solution


def slab(length=1.0, left=1.0, **arguments):
    walls = {"left": lf.Value(left), "right": lf.Value(0)}
    mesh = lf.meshes.interval(0, length, 20)
    return lf.WassersteinFlow(mesh, 0, lf.Entropy(), walls, **arguments)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("length", [1e-5, 1e4])
def test_it_is_reached_in_any_units(length):
    assert rest(slab(length)).density_at([length / 4]) == pytest.approx(0.75, rel=1e-6)


def test_a_glacier_ends_where_it_melts():
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 3, 150),
        0,
        lf.PorousMedium(4),
        lf.Sliding(),
        source=lambda x: 1 - x[0],
    )
    solution = rest(flow)
    x = np.linspace(0, 3, 601)
    exact = np.where(x < 2, np.abs(2 / 3 - x**2 / 2 + x**3 / 6) ** 0.25, 0)
    assert np.abs(solution.density_at(x) - exact).sum() < 0.01 * exact.sum()
    assert solution.front() == pytest.approx(2, abs=0.03)


def test_a_free_drop_settles_in_its_trap():
    energy = lf.PorousMedium(2) + lf.Potential(lambda x: x[0] ** 2)
    flow = lf.WassersteinFlow(lf.meshes.interval(0, 2, 60), lambda x: 1 - (x[0] - 1) ** 2, energy)
    solution = rest(flow)
    assert solution.front()[:, 0] == pytest.approx([-(2 ** (1 / 3)), 2 ** (1 / 3)], rel=5e-3)


def test_a_barrier_is_not_taken_for_rest():
    def landscape(x):
        return (x[0] ** 2 - 1) ** 2 + x[0] / 4

    flow = lf.WassersteinFlow(
        lf.meshes.interval(-2, 2, 200),
        lambda x: np.exp(-((x[0] - 1) ** 2) / 0.1),
        lf.Entropy(0.04) + lf.Potential(landscape),
        lf.Sliding(),
    )
    solution = rest(flow)
    share = solution.integral(lambda x, rho: rho * (x[0] < 0)) / solution.history["mass"][-1]
    assert share > 0.999


def test_a_late_switch_and_the_output_times_are_waited_for(tmp_path):
    solution = rest(slab(left=lambda t: 1 + (t > 500)), output_times=[1e4], out=tmp_path)
    assert solution.t >= 1e4 and solution.density_at([0.5]) == pytest.approx(1, rel=1e-6)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "steady"
    assert lf.resume(tmp_path, progress=False).t == solution.t


@pytest.mark.slow
def test_an_accuracy_holds_for_the_steady_state():
    solution = rest(slab(growth=-25), accuracy=1e-4)
    x = np.linspace(0, 1, 501)
    exact = np.sinh(5 * (1 - x)) / np.sinh(5)
    assert np.abs(solution.density_at(x) - exact).sum() < 2e-4 * exact.sum()


def spreading():
    return lf.WassersteinFlow(
        lf.meshes.interval(-1, 1, 20), lambda x: 1 - x[0] ** 2, lf.PorousMedium(2)
    )


def filling():
    return lf.WassersteinFlow(lf.meshes.interval(0, 1, 20), 1, lf.Entropy(), lf.Flux(1))


def multiplying():
    return lf.WassersteinFlow(lf.meshes.interval(0, 1, 4), 1, lf.Entropy(), lf.Sliding(), growth=1)


def cycling():
    species = {
        "u": lf.Species(1.2, source=lambda u, v: 1 - 4 * u + u**2 * v),
        "v": lf.Species(3, source=lambda u, v: 3 * u - u**2 * v),
    }
    return lf.Mixture(lf.meshes.interval(0, 1, 4), species)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "reason"),
    [
        (spreading, "every scale of time"),
        (filling, "every scale of time"),
        (multiplying, "without bound"),
        (cycling, "oscillated"),
    ],
)
def test_a_flow_that_has_none_says_why(flow, reason):
    with pytest.raises(lf.SolverError, match=f"no steady state.*{reason}") as caught:
        lf.solve(flow(), math.inf, progress=False)
    assert caught.value.solution.status == "failed"


@pytest.mark.parametrize(
    "arguments",
    [{"output_times": 5}, {"observers": [lf.Recorder(5)]}, {"steps": lf.PrescribedSteps([1])}],
)
def test_what_needs_an_end_is_refused(arguments):
    with pytest.raises(lf.InputError, match="inf"):
        lf.solve(slab(), math.inf, **arguments)


def test_polynomials_come_to_rest_while_the_steps_double():
    mesh = lf.meshes.interval(0, 1, 8)
    flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Value(1), 3, source=2)
    assert lf.solve(flow, 1e3, progress=False).density_at([0.5]) == pytest.approx(1.25, abs=1e-10)
