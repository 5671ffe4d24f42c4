"""Sinks that run dry, and reactions so stiff that a step has false roots."""

import numpy as np
import pytest
import ufl
from invariants import balanced_solve

import lagfem as lf

interval = lf.meshes.interval


@pytest.mark.parallel
def test_a_glacier_ends_where_all_its_snow_has_melted():
    flow = lf.WassersteinFlow(
        interval(0, 3, 150), 0, lf.PorousMedium(4), lf.Sliding(), source=lambda x: 1 - x[0]
    )
    solution = balanced_solve(flow, 30)
    x = np.linspace(0, 3, 1201)
    wanted = (np.maximum(2 / 3 - x**2 / 2 + x**3 / 6, 0) * (x < 2)) ** 0.25
    assert np.abs(solution.density_at(x) - wanted).sum() < 3e-3 * wanted.sum()
    assert solution.history["mass_from_sources"][-1] == pytest.approx(np.trapezoid(wanted, x), 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("as_field", [False, True])
@pytest.mark.parametrize("half_saturation", [1e-4, 1e-9])
def test_monods_uptake_is_not_taken_beyond_its_pole(half_saturation, as_field):
    """The uptake is all but constant, so a parabola falls to zero at the depth 0.4."""

    def uptake(u):
        return -12.5 * u / (u + half_saturation)

    mesh = interval(0, 1, 100)
    x = np.linspace(0, 1, 501)
    if as_field:
        food = lf.Field(initial=1, reaction=uptake, boundary={"left": lf.Value(1)})
        flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), fields={"u": food})
        found = lf.solve(flow, 50, progress=False).field_at("u", x)
    else:
        walls = {"left": lf.Value(1), "right": lf.Sliding()}
        flow = lf.WassersteinFlow(mesh, 1, lf.Entropy(), walls, source=lambda rho: uptake(rho))
        found = balanced_solve(flow, 50).density_at(x)
    assert found == pytest.approx(np.maximum(1 - x / 0.4, 0) ** 2, abs=4e-3)


def test_long_steps_do_not_overfill_a_trap():
    def net(free, trapped):
        return 1e9 * free * (100 - trapped) - 1e5 * trapped

    walls = {"left": lf.Value(1), "right": lf.Value(0)}
    free = lf.Species(0, lf.Entropy(), walls, source=lambda free, trapped: -net(free, trapped))
    trapped = lf.Species(0, lf.Entropy(), mobility=0, source=net)
    flow = lf.Mixture(interval(0, 1, 100), {"free": free, "trapped": trapped})
    history = balanced_solve(flow, 20, steps=lf.FixedSteps(0.2), remesh=False)["trapped"].history
    assert history["max_density"].max() <= 100
    assert history["mass"][-1] == pytest.approx(100 * np.sqrt(2 * 20 / 100), rel=0.02)


@pytest.mark.parametrize("switch", ["tanh", "logistic"])
def test_a_heater_with_sharp_edges_gives_its_whole_power(switch):
    def reaction(x, u):
        inside = (0.01 - abs(x[0] - 0.5)) / 1e-5
        share = (1 + ufl.tanh(inside)) / 2 if switch == "tanh" else 1 / (1 + ufl.exp(-inside))
        return 50 * share - u

    fields = {"u": lf.Field(reaction=reaction)}
    flow = lf.WassersteinFlow(interval(0, 1, 100), 1, lf.Entropy(), lf.Sliding(), fields=fields)
    history = lf.solve(flow, 1, progress=False).history
    assert history["u.integral"][-1] == pytest.approx(1 - np.exp(-1), rel=3e-3)
