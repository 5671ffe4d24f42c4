"""Errors of which the solution on the user's mesh shows little: thin layers and fine data."""

import re
import warnings

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from scipy.special import erfc

import lagfem as lf

interval = lf.meshes.interval
CHARGE, KT, SALT, PERMITTIVITY, STERN = 1.602e-19, 4.117e-21, 6.022e23, 6.95e-10, 0.1288


def alone(mesh, field):
    return lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), fields={"u": field})


def error(found, wanted):
    return np.abs(found - wanted).sum() / np.abs(wanted).sum()


def electrode(length, voltage, period=None):
    def ion(sign):
        energy = lf.Entropy(1e-9) + lf.Potential(lambda phi: sign * 1e-9 * CHARGE / KT * phi)
        return lf.Species(SALT, energy, {"left": lf.Sliding(), "right": lf.Value(SALT)})

    def charge(t, phi):
        return STERN * (voltage * ufl.conditional(t < period, 1, 0) - phi)

    steady = lf.Flux(lambda phi: STERN * (voltage - phi))
    walls = {"left": lf.Flux(charge) if period else steady, "right": lf.Value(0)}
    phi = lf.Field(
        capacity=0, diffusion=PERMITTIVITY, reaction=lambda p, n: CHARGE * (p - n), boundary=walls
    )
    return lf.Mixture(interval(0, length, 200), {"p": ion(1), "n": ion(-1)}, fields={"phi": phi})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "voltage", "accuracy"),
    [
        (1e-4, -0.3, 1e-2),
        pytest.param(1e-4, -0.3, None, marks=pytest.mark.parallel),
        (3e-6, 0.05, None),
    ],
)
def test_the_double_layer_of_gouy_chapman_and_stern(length, voltage, accuracy):
    def excess(phi):
        charge = np.sqrt(8 * PERMITTIVITY * KT * SALT) * np.sinh(CHARGE * phi / (2 * KT))
        return charge - STERN * (voltage - phi)

    solution = lf.solve(electrode(length, voltage), 100, accuracy=accuracy, progress=False)
    assert solution.field_at("phi", [0.0])[0] == pytest.approx(brentq(excess, -1, 1), rel=0.01)


@pytest.mark.parametrize("period", [None, 1.0])
def test_the_steps_follow_a_charge_that_is_a_millionth_of_the_salt(period):
    """The electrolyte is a resistor, and its layer a capacitor in series with Stern's."""
    length, voltage = 1e-4, 2e-3
    debye = np.sqrt(PERMITTIVITY * KT / (2 * CHARGE**2 * SALT))
    resistance = length * debye**2 / (1e-9 * PERMITTIVITY)
    time = resistance / (1 / STERN + debye / PERMITTIVITY)
    flow = electrode(length, voltage, period and period * time)
    solution = lf.solve(flow, 3 * time, progress=False)
    current = np.exp(-3) - (np.exp(period - 3) if period else 0)
    found = solution.field_at("phi", [length / 2])[0]
    assert found == pytest.approx(voltage / 2 * current, rel=0.03)
    assert len(solution.history["t"]) < 150


def skin(as_field, thickness):
    mesh = interval(0, 1, 100)
    if as_field:
        return alone(mesh, lf.Field(diffusion=thickness**2, boundary={"left": lf.Value(1)}))
    walls = {"left": lf.Value(1), "right": lf.Sliding()}
    return lf.WassersteinFlow(mesh, 0, lf.Entropy(thickness**2), walls)


def skin_error(solution, thickness):
    depths = np.linspace(0, 30, 601)
    x = thickness * depths * np.sqrt(solution.t)
    found = solution.field_at("u", x) if solution.names else solution.density_at(x)
    return error(found, erfc(depths / 2))


@pytest.mark.slow
@pytest.mark.parametrize("thickness", [3e-3, 1e-5])
@pytest.mark.parametrize("as_field", [True, False])
def test_a_skin_gets_its_cells_before_the_first_output(as_field, thickness):
    seen = lf.Recorder([0.01, 1.0])
    solution = lf.solve(skin(as_field, thickness), 1.0, observers=[seen], progress=False)
    assert max(skin_error(each, thickness) for each in seen.solutions) < 0.03
    assert any("rough forecast" in event.reason for event in solution.events if not event.t)


def test_a_skin_that_inherits_from_large_cells_is_warned_of_without_a_figure():
    """This stepper knows of no time ahead for which it could prepare."""
    with (
        lf.Stepper(skin(False, 1e-4), steps=lf.FixedSteps(0.01)) as stepper,
        pytest.warns(lf.LagfemWarning, match="cannot show the solution") as caught,
    ):
        while stepper.t < 1:
            solution = stepper.step(1.0)
    assert solution.history["cells"][-1] > 100 and skin_error(solution, 1e-4) > 1
    assert "%" not in str(caught[0].message)


def test_an_elliptic_layer_gets_its_cells_before_the_first_step():
    phi = lf.Field(capacity=0, reaction=lambda u: -1e8 * u, boundary={"left": lf.Flux(1e4)})
    with lf.Stepper(alone(interval(0, 1, 50), phi)) as stepper:
        x = np.linspace(0, 1e-3, 201)
        assert error(stepper.solution.field_at("u", x), np.exp(-1e4 * x)) < 0.02


def waves(cells, periods, as_field=False):
    def initial(x):
        return 1 + np.cos(2 * np.pi * periods * x[0]) / 2

    mesh = interval(0, 1, cells)
    if as_field:
        return alone(mesh, lf.Field(initial=initial))
    return lf.WassersteinFlow(mesh, initial, lf.Entropy(), lf.Sliding())


def wave_error(solution, periods):
    x, number = np.linspace(0, 1, 10_007), 2 * np.pi * periods
    found = solution.field_at("u", x) if solution.names else solution.density_at(x, recovered=True)
    return error(found, 1 + np.exp(-(number**2) * solution.t) * np.cos(number * x) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("periods", "as_field"), [pytest.param(60, False, marks=pytest.mark.parallel), (120, True)]
)
def test_an_accuracy_sees_waves_that_fit_between_all_nodes(periods, as_field):
    flow = waves(10, periods, as_field)
    solution = lf.solve(flow, 0.01 / periods**2, accuracy=0.02, progress=False)
    assert wave_error(solution, periods) < min(0.02, 3 * solution.error_estimate)


def test_an_accuracy_gives_no_figure_for_trials_that_share_a_fault():
    with pytest.warns(lf.LagfemWarning, match="was not reached"):
        solution = lf.solve(waves(10, 360), 1e-7, accuracy=0.02, max_cells=100, progress=False)
    assert solution.error_estimate is None or solution.error_estimate > 0.1


@pytest.mark.parametrize("as_field", [False, True])
@pytest.mark.parametrize("periods", [50, 100, 170])
def test_waves_that_the_cells_miss_are_warned_of_while_they_last(periods, as_field):
    flow = waves(25, periods, as_field)
    with pytest.warns(lf.LagfemWarning, match="too coarse") as caught:
        solution = lf.solve(flow, 0.01 / periods**2, progress=False)
    if named := re.search(r"error is (\d+)%", str(caught[0].message)):
        assert 1 / 5 < float(named[1]) / 100 / wave_error(solution, periods) < 5
    with warnings.catch_warnings(action="error"):
        assert wave_error(lf.solve(flow, 0.1, progress=False), periods) < 0.02


@pytest.mark.parametrize("dim", [1, 2])
def test_a_field_feels_a_barrier_within_a_cell(dim):
    def diffusion(x):
        return ufl.conditional(abs(x[0] - 0.513) < 0.004, 1e-3, 1.0)

    mesh = interval(0, 1, 20) if dim == 1 else lf.meshes.rectangle((0, 0), (1, 0.2), 0.05)
    walls = {"left": lf.Value(1), "right": lf.Value(0)}
    flow = alone(mesh, lf.Field(diffusion=diffusion, capacity=0, boundary=walls))
    with warnings.catch_warnings(action="ignore"):
        solution = lf.solve(flow, 1.0, progress=False)
    drop = 1 - solution.field_at("u", [[0.4, 0.1][:dim]])[0]
    assert drop / 0.4 == pytest.approx(1 / (0.992 + 8), rel=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["box", "bell"])
def test_a_source_far_smaller_than_any_cell_is_found(shape):
    def source(x):
        squares = ((x[0] - 0.3141) ** 2 + (x[1] - 0.2718) ** 2) / 1e-4**2
        profile = ufl.conditional(squares < 1, 1.0, 0.0) if shape == "box" else ufl.exp(-squares)
        return profile / (np.pi * 1e-4**2)

    mesh = lf.meshes.rectangle((0, 0), (1, 1), 0.1)
    flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), source=source)
    solution = lf.solve(flow, 1.0, progress=False)
    assert solution.history["mass_from_sources"][-1] == pytest.approx(1, rel=2e-3)


def test_a_field_without_diffusion_is_not_taken_for_a_layer():
    root = lf.Field(initial=1, capacity=0, diffusion=0, reaction=lambda rho, u: rho - u**3)
    flow = lf.WassersteinFlow(
        interval(0, 1, 50), lambda x: 1 + x[0], lf.Entropy(), lf.Sliding(), fields={"u": root}
    )
    solution = lf.solve(flow, 0.1, motion="held", progress=False)
    x = np.linspace(0, 1, 11)
    assert solution.field_at("u", x) ** 3 == pytest.approx(solution.density_at(x), rel=1e-3)
    assert solution.history["cells"].max() == 50


@pytest.mark.slow
def test_a_sediment_does_not_creep_along_its_wall():
    mesh = lf.meshes.rectangle((0, 0), (380, 155), 6.7, structured=True)
    flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), drift=[-1, 0])
    solution = lf.solve(flow, 1000, progress=False)
    assert solution.density_at([[0, 10], [0, 75], [0, 145]]) == pytest.approx(380, rel=0.05)
