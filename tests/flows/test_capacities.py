"""Fields whose capacity depends on the field itself: latent heat, and water in soil."""

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from scipy.special import erf, erfc

import lagfem as lf
from lagfem.fem.graph import Graph
from lagfem.remeshing import changes
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.refining import all_cells, refined

# Copper, in SI units.
DENSITY, SPECIFIC_HEAT, LATENT_HEAT, CONDUCTIVITY, MELTING = 8200, 400, 2.05e5, 300, 1356


def alone(mesh, field):
    return lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), fields={"u": field})


def copper(width, **others):
    def capacity(u):
        peak = ufl.exp(-((u - MELTING) ** 2) / (2 * width**2)) / (width * np.sqrt(2 * np.pi))
        return DENSITY * (SPECIFIC_HEAT + LATENT_HEAT * peak)

    return lf.Field(**{"initial": 1500, "diffusion": CONDUCTIVITY} | others, capacity=capacity)


def enthalpy(state, width):
    u = state.now["fields"][:, 0]
    molten = (1 + erf((u - MELTING) / (width * np.sqrt(2)))) / 2
    return Graph(state.body.layout, state.x).integral(SPECIFIC_HEAT * u + LATENT_HEAT * molten)


def neumanns_front(t, liquid=1.0):
    """The liquid conducts so many times as well as the solid."""

    def excess(speed):
        ahead = speed / np.sqrt(liquid)
        drawn = (MELTING - 700) * np.exp(-(speed**2)) / erf(speed)
        brought = (1500 - MELTING) * np.sqrt(liquid) * np.exp(-(ahead**2)) / erfc(ahead)
        return drawn - brought - speed * np.sqrt(np.pi) * LATENT_HEAT / SPECIFIC_HEAT

    return 2 * brentq(excess, 0.01, 2) * np.sqrt(CONDUCTIVITY / (DENSITY * SPECIFIC_HEAT) * t)


def front_of(solution):
    x = np.linspace(0, 0.3, 6001)
    return np.interp(MELTING, solution.field_at("u", x), x)


@pytest.mark.parametrize(
    ("width", "motion"),
    [
        (1.0, "auto"),
        pytest.param(1e-4, "auto", marks=pytest.mark.parallel),
        pytest.param(0.1, "moving", marks=pytest.mark.slow),
    ],
)
def test_no_step_jumps_a_latent_heat(width, motion):
    heat = copper(width, boundary={"left": lf.Value(700)})
    flow = alone(lf.meshes.interval(0, 0.3, 300), heat)
    solution = lf.solve(flow, 20, motion=motion, progress=False)
    assert front_of(solution) == pytest.approx(neumanns_front(20), rel=0.01)


def test_a_conductivity_may_change_with_the_phase():
    def conductivity(u):
        return CONDUCTIVITY * (0.65 - 0.35 * ufl.tanh((u - MELTING) / 0.05))

    heat = copper(0.05, diffusion=conductivity, boundary={"left": lf.Value(700)})
    solution = lf.solve(alone(lf.meshes.interval(0, 0.3, 400), heat), 20, progress=False)
    assert front_of(solution) == pytest.approx(neumanns_front(20, liquid=0.3), rel=0.01)
    assert len(solution.history["t"]) < 400


def closed_bar(energy):
    heat = copper(0.01, initial=lambda x: 1000 + 600 * x[0] / 0.3)
    mesh = lf.meshes.interval(0, 0.3, 31)
    return lf.WassersteinFlow(mesh, 1, energy, lf.Sliding(), fields={"u": heat})


@pytest.mark.parallel
@pytest.mark.parametrize("motion", ["held", "moving"])
def test_a_closed_body_keeps_its_enthalpy(motion):
    flow = closed_bar(lf.Entropy(1e-4) + lf.Potential(lambda x: 3e-4 * x[0]))
    first = enthalpy(flow.state, 0.01)
    solution = lf.solve(flow, 100, motion=motion, remesh=False, progress=False)
    assert solution.history["u.min"][-1] > 1100
    # On a moving mesh, the even part of the capacity keeps it only as well as the steps are short.
    tolerance = 1e-6 if motion == "held" else 5e-5
    assert enthalpy(solution.flow.state, 0.01) == pytest.approx(first, rel=tolerance)


@pytest.mark.parallel
@pytest.mark.parametrize("change", ["refine", "remesh", "hold"])
def test_a_change_of_mesh_keeps_the_enthalpy_and_the_range(change):
    flow = closed_bar(lf.Entropy(1e-4) + lf.Potential(lambda x: 3e-4 * x[0]))
    old = lf.solve(flow, 50, motion="moving", remesh=False, progress=False).flow.state
    equation, budget = flow.equation, Budget(True, None, 31, 1, 1)
    new = {
        "refine": lambda: refined(equation, old, all_cells(3)),
        "remesh": lambda: changes.move(equation, old, budget),
        "hold": lambda: changes.hold_density(equation, old, budget, may_adapt=False),
    }[change]()
    assert new.body is not old.body
    assert enthalpy(new, 0.01) == pytest.approx(enthalpy(old, 0.01), rel=1e-10)
    comm = old.body.layout.comm
    before, after = (np.concatenate(comm.allgather(s.now["fields"])) for s in (old, new))
    assert before.min() - 1e-9 <= after.min() and after.max() <= before.max() + 1e-9


@pytest.mark.parametrize("cells", [100, 180, pytest.param(300, marks=pytest.mark.slow)])
def test_dry_soil_gains_the_rain_that_falls_on_it(cells):
    def suction(head, height):
        return np.maximum(0.2 * (height - head), 0)

    def conductivity(x, u):
        s = suction(u, x[0])
        return 1e-3 * (1 - s / np.sqrt(1 + s * s)) * (1 + s * s) ** -0.25

    def capacity(x, u):
        return 0.08 * suction(u, x[0]) * (1 + suction(u, x[0]) ** 2) ** -1.5

    def water(head):
        return np.trapezoid(0.4 / np.sqrt(1 + suction(head, heights) ** 2), heights)

    heights = np.linspace(0, 50, 5001)
    walls = {"left": lf.Value(0), "right": lf.Flux(1e-4)}
    head = lf.Field(diffusion=conductivity, capacity=capacity, boundary=walls)
    solution = lf.solve(alone(lf.meshes.interval(0, 50, cells), head), 2e4, progress=False)
    assert water(solution.field_at("u", heights)) - water(0) == pytest.approx(2, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "end"), [(0.51, 0.54), (0.49, 0.51)])
def test_a_latent_heat_may_lie_within_one_cell(start, end):
    def capacity(x, u):
        peak = ufl.exp(-(((u - 20) / 0.1) ** 2)) / (0.1 * np.sqrt(np.pi))
        return 1 + 500 * peak * ufl.conditional(ufl.And(x[0] > start, x[0] < end), 1, 0)

    heat = lf.Field(diffusion=1e3, capacity=capacity, boundary={"left": lf.Flux(50)})
    history = lf.solve(alone(lf.meshes.interval(0, 1, 20), heat), 1, progress=False).history
    assert history["u.integral"][-1] == pytest.approx(50 - 500 * (end - start), rel=1e-3)
