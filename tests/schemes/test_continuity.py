"""A term that is all but zero changes next to nothing: no result, and no check of the energy."""

import numpy as np
import pytest
from small_runs import cap

import lagfem as lf
from lagfem.schemes.measures import Measures

pytestmark = pytest.mark.filterwarnings("ignore:.*estimated error")

SMALL = 1e-9
AXIS = np.linspace(-1.5, 1.5, 13)
BOWL = lf.Potential(lambda x: 3 * x[0] ** 2 + x[0])
ENERGIES = {
    "porous": lf.PorousMedium(2),
    "porous in a bowl": lf.PorousMedium(3) + BOWL,
    "heat in a bowl": lf.Entropy(0.05) + BOWL,
    "no pressure": lf.Interaction(lf.kernels.Gaussian(-2, 0.5)),
}
EXTRAS = {
    "mobility": {"mobility": 1.000001},
    "varying mobility": {"mobility": lambda x, rho: 1 + SMALL * (rho + x[0])},
    "growth": {"growth": SMALL},
    "source": {"source": SMALL},
    "field": {"fields": {"c": lf.Field(initial=1.0)}},
    "inflow": {"boundary": lf.Flux(SMALL)},
    "time": {"term": lf.Potential(lambda x, t: SMALL * t * x[0])},
    "crowd": {"term": lf.Potential(lambda x, rho: SMALL * rho)},
    "entropy": {"term": lf.Entropy(SMALL)},
    "pressure": {"term": lf.InternalEnergy(lambda rho: SMALL * rho**3)},
    "kernel": {"term": lf.Interaction(lf.kernels.Gaussian(SMALL, 0.3))},
    "table": {"term": lf.Potential(lambda x: SMALL * lf.Table(AXIS, np.sin(AXIS))(x[0]))},
}


def drop(x):
    return np.maximum(1 - 4 * (x[0] - 0.3) ** 2 - 4 * x[1] ** 2, 0)


def held_values(mesh, energy, term=None, boundary=None, **arguments):
    energy = energy if term is None else energy + term
    flow = lf.WassersteinFlow(mesh, drop, energy, boundary or lf.Sliding(), **arguments)
    return lf.solve(flow, 0.1, motion="held", remesh=False).flow.state.values


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", ENERGIES)
def test_on_a_held_mesh(dim, name):
    mesh = lf.meshes.interval(-1, 1, 50) if dim == 1 else lf.meshes.disk(1, 0.25)
    plain = held_values(mesh, ENERGIES[name])
    gaps = {
        extra: np.abs(held_values(mesh, ENERGIES[name], **arguments) - plain).max() / plain.max()
        for extra, arguments in (EXTRAS | {"drift": {"drift": [SMALL] * dim}}).items()
    }
    assert {extra: gap for extra, gap in gaps.items() if gap >= 1e-5} == {}


WITH_A_LAW = {
    "a constant mobility": {"mobility": 1.000001},
    "a varying mobility": {"mobility": lambda x, rho: 1 + rho + x[0] / 2},
    "a mobility in time": {"mobility": lambda t: 1 + t},
    "a table": {"energy": lf.PorousMedium(2) + lf.Potential(lf.Table(AXIS, AXIS**2))},
}


def with_a_law(name):
    arguments = {"energy": lf.PorousMedium(2) + BOWL} | WITH_A_LAW[name]
    mesh = lf.meshes.interval(-1, 1, 20)
    return lf.WassersteinFlow(mesh, lambda x: 1 + drop(x), boundary=lf.Sliding(), **arguments)


@pytest.mark.parametrize("name", WITH_A_LAW)
def test_the_modified_energy_falls_with_mobilities_and_tables(name):
    steps = lf.PrescribedSteps(0.002 * 1.25 ** np.arange(25))
    history = lf.solve(with_a_law(name), 2, steps=steps, motion="moving", remesh=False).history
    assert (history["modified_energy"][1:10] > history["energy"][1:10]).all()
    assert np.diff(history["modified_energy"]).max() < 1e-13
    assert not history["rejections"].any()


@pytest.mark.parametrize(
    "mobility",
    [
        lambda t: np.maximum(1 - 3 * t, 0),
        lambda t: 1 + np.sin(60 * t),
        lambda x: np.maximum(1.2 - x[0], 0),
    ],
)
def test_a_mobility_that_falls_quickly_does_not_break_that_law(mobility):
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-1, 1, 40), cap, lf.PorousMedium(2), mobility=mobility
    )
    assert not lf.solve(flow, 0.6, steps=lf.FixedSteps(0.02)).history["rejections"].any()


@pytest.mark.parametrize("motion", ["moving", "held"])
@pytest.mark.parametrize("name", WITH_A_LAW)
def test_a_step_that_breaks_that_law_is_rejected(name, motion, monkeypatch):
    row = Measures._row

    def spoiled(self, t, unknowns, *, energy, **numbers):
        return row(self, t, unknowns, energy=energy + 10 * (t == 0.01), **numbers)

    monkeypatch.setattr(Measures, "_row", spoiled)
    settings = {"steps": lf.FixedSteps(0.01), "motion": motion, "remesh": False}
    with lf.Stepper(with_a_law(name), **settings) as stepper:
        assert stepper.step().history["rejections"][1] == 1


@pytest.mark.parametrize(
    "arguments",
    [
        {"term": lf.Potential(lambda x, t: 5 * np.sin(60 * t) * x[0] ** 2)},
        {"term": BOWL, "mobility": lambda t: 1 + np.sin(60 * t)},
    ],
)
def test_no_jacobian_is_kept_that_the_time_has_changed(arguments):
    def second_moment(term, mobility=1, **options):
        mesh = lf.meshes.interval(-1, 1, 40)
        flow = lf.WassersteinFlow(mesh, cap, lf.PorousMedium(2) + term, mobility=mobility)
        settings = {"steps": lf.FixedSteps(0.004), "remesh": False, "petsc_options": options}
        return lf.solve(flow, 0.6, **settings).history["second_moment"][-1]

    converged = second_moment(**arguments, snes_rtol=1e-9, snes_stol=1e-11)
    assert second_moment(**arguments) == pytest.approx(converged, rel=2e-5)
