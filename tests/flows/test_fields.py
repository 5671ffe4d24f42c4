"""A density that is coupled to fields."""

import warnings

import numpy as np
import pytest
import ufl
from invariants import balanced_solve, distance, rates, volume_and_mass
from tumours import tumour

import lagfem as lf
from lagfem.meshes import disk, interval, rectangle
from lagfem.solvers import choice

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def attracted(mesh, initial, strength=1.0, **field):
    energy = lf.Entropy() + lf.Potential(lambda c: -strength * c)
    return lf.WassersteinFlow(mesh, initial, energy, lf.Sliding(), fields={"c": lf.Field(**field)})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("capacity", "wanted"), [(0, [3.868, 7.296, 1.224]), (1, [3.384, 4.361, 1.644])]
)
@pytest.mark.long
def test_chemotaxis(capacity, wanted):
    def initial(x):
        return 1 + 20 * np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2) / 0.02)

    flow = attracted(
        rectangle((0, 0), (1, 1), 0.05),
        initial,
        4,
        reaction=lambda rho, c: rho - c,
        capacity=capacity,
    )
    solution = balanced_solve(flow, 0.1, steps=lf.ErrorControl(4e-3))
    assert solution.density_at([[0.3, 0.3], [0.1, 0.1], [0.7, 0.6]]) == pytest.approx(
        wanted, rel=0.01
    )
    history = solution.history
    assert history["cells"].max() <= 10_000
    assert (
        history["energy"][1:] < (history["energy"] + history["remesh_energy_change"])[:-1]
    ).all()
    assert history["c.integral"][-1] == pytest.approx(
        history["mass"][0] * (1 - capacity * np.exp(-0.1)), rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.long
def test_keller_segel_with_an_elliptic_field_blows_up_on_time():
    flow = attracted(
        disk(4, lambda x: 0.06 + 0.12 * np.hypot(x[0], x[1])),
        lambda x: 5 * np.pi * np.exp(-(x[0] ** 2) - x[1] ** 2),
        reaction=lambda rho: rho,
        capacity=0,
        boundary=lf.Value(0),
    )
    solution = balanced_solve(flow, 0.3, max_density=1e5)
    assert solution.status == "blow-up" and solution.t == pytest.approx(0.1686, rel=0.02)


@pytest.mark.parallel
@pytest.mark.long
def test_a_mass_of_six_pi_collapses_into_a_corner():
    def initial(x):
        return 156 * np.exp(-((x[0] - 0.1) ** 2 + (x[1] - 0.1) ** 2) / 0.075)

    mesh = rectangle((0, 0), (1, 1), lambda x: 0.04 + 0.12 * np.hypot(x[0], x[1]))
    flow = attracted(mesh, initial, reaction=lambda rho, c: rho - c, capacity=0)
    solution = balanced_solve(flow, 1.0, max_density=1e5, steps=lf.ErrorControl(4e-3))
    assert 4 * np.pi < solution.history["mass"][0] < 8 * np.pi
    assert solution.status == "blow-up" and solution.density_at([[0, 0]]) > 5e4


@pytest.mark.parallel
@pytest.mark.long
def test_nutrient():
    oxygen = lf.Field(reaction=lambda rho, c: -4 * rho * c, capacity=0, boundary=lf.Value(1))
    solution = balanced_solve(
        tumour(disk(1, 0.1), 20, growth=lambda c: c, fields={"c": oxygen}), 2.0
    )
    volume, mass = volume_and_mass(solution)
    assert [mass, np.sqrt(volume / np.pi)] == pytest.approx([8.96, 1.792], rel=5e-3)
    assert not solution.history["held"].any()
    assert np.isnan(solution.field_at("c", [[2, 0]]))


def stirred(dim, degree, motion, **field):
    """A density that moves its mesh about, with a field that does not care."""
    mesh = (
        rectangle([0] * dim, [1, 0.3, 0.3][:dim], 0.05 * degree * max(dim - 1, 1))
        if dim > 1
        else interval(0, 1, 20)
    )
    flow = lf.WassersteinFlow(
        mesh,
        lambda x: 1.5 + np.cos(np.pi * x[0]),
        lf.Entropy(),
        lf.Sliding(),
        degree,
        fields={"c": lf.Field(**field)},
    )
    solution = lf.solve(flow, 0.1, motion=motion, progress=False)
    x = np.linspace(0, 1, 21)
    return x, solution.field_at("c", np.column_stack([x, *[np.full(21, 0.1)] * (dim - 1)]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "degree", "motion"),
    [(1, 3, "moving"), (2, 1, "moving"), (2, 1, "held"), (3, 1, "moving")],
)
def test_fields_with_exact_solutions(dim, degree, motion):
    x, found = stirred(dim, degree, motion, initial=lambda x: 1 + np.cos(np.pi * x[0]), capacity=2)
    assert found == pytest.approx(1 + np.cos(np.pi * x) * np.exp(-(np.pi**2) / 20), abs=0.012)
    robin = {"left": lf.Value(lambda t: 10 * t), "right": lf.Flux(lambda c: -2 * c)}
    x, found = stirred(dim, degree, motion, capacity=0, diffusion=2, boundary=robin)
    assert found == pytest.approx(1 - x / 2, abs=1e-4)
    x, found = stirred(
        dim, degree, motion, capacity=0, reaction=lambda x: np.pi**2 * np.cos(np.pi * x[0])
    )
    assert found == pytest.approx(np.cos(np.pi * x), abs=0.025)


def test_the_coupling_is_of_second_order_in_time():
    flow = attracted(
        interval(0, 1, 30), lambda x: 2 + np.cos(np.pi * x[0]), 3, reaction=lambda rho, c: rho - c
    )
    runs = [
        lf.solve(flow, 0.2, steps=lf.FixedSteps(0.2 / n), motion="moving", remesh=False)
        for n in (20, 40, 80)
    ]
    assert rates([distance(runs[0], runs[1]), distance(runs[1], runs[2])]) > 1.85


@pytest.mark.parallel
def test_a_field_survives_a_merger():
    def drops(x):
        return (0.25 - (abs(x[0]) - 0.6) ** 2).clip(0)

    mesh = lf.meshes.support(drops, (-1.2,), (1.2,), 0.02)
    clock = lf.Field(
        initial=lambda x: 1 + x[0], reaction=1, boundary=lf.Value(lambda x, t: 1 + x[0] + t)
    )
    solution = balanced_solve(
        lf.WassersteinFlow(mesh, drops, lf.PorousMedium(2), fields={"c": clock}), 0.5
    )
    assert solution.history["remeshings"][-1] > 0
    assert solution.field_at("c", [-1, 0, 0.4]) == pytest.approx([0.5, 1.5, 1.9], abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"t": lf.Field()}, "clashes"),
        ({"exp": lf.Field()}, "clashes"),
        ({"c": lf.Field(reaction=lambda d: d)}, "asks for 'd'"),
        ({"c": lf.Field(reaction=lambda rho: rho, capacity=0)}, "has no solution"),
        (
            {"c": lf.Field(reaction=lambda c: 50 * np.exp(c), capacity=0, boundary=lf.Value(0))},
            "No solution",
        ),
        ({"c": lf.Field(diffusion=-1)}, "diffusion of c is negative"),
    ],
)
def test_bad_fields(fields, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(
            lf.WassersteinFlow(interval(0, 1, 10), 1, lf.Entropy(), lf.Sliding(), fields=fields),
            1.0,
        )


@pytest.mark.parametrize("motion", ["moving", "held"])
def test_a_value_may_jump_at_the_start_and_later(motion):
    field = lf.Field(boundary=lf.Value(lambda t: 1 + (t > 0.1)))
    flow = lf.WassersteinFlow(
        interval(0, 1, 60), 2, lf.Entropy(), lf.Sliding(), fields={"c": field}
    )
    wanted = 2 - 4 / np.pi * (np.exp(-0.1 * np.pi**2) + np.exp(-0.2 * np.pi**2))
    assert lf.solve(flow, 0.2, motion=motion).field_at("c", [0.5]) == pytest.approx(
        wanted, rel=0.01
    )


def test_a_field_that_changes_evenly_needs_no_cells():
    flow = lf.WassersteinFlow(
        interval(0, 1, 40), 2, lf.Entropy(), lf.Sliding(), fields={"c": lf.Field(reaction=1)}
    )
    assert lf.solve(flow, 1.0).history["cells"].max() == 40


def test_a_field_that_becomes_infinite_is_named():
    field = lf.Field(initial=1, reaction=lambda c: c * c)
    flow = lf.Mixture(interval(0, 1, 2), {"a": lf.Species(1, lf.Entropy())}, fields={"c": field})
    with pytest.raises(lf.SolverError, match="c grows without bound"):
        lf.solve(flow, 2.0, steps=lf.ErrorControl(0.1), progress=False)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize("motion", ["moving", "held"])
def test_more_ranks_than_cells(motion):
    flow = lf.WassersteinFlow(
        interval(0, 1, 2),
        1,
        lf.Entropy(),
        lf.Sliding()
        if motion == "moving"
        else {"left": lf.Flux(lambda x: x[0]), "right": lf.Flux(0)},
        mobility=lambda x, rho: rho + (x[0] > 0.3),
        drift=lambda t: 1e-9 * t,
        growth=lambda rho, c: 1 + 0 * rho * c,
        fields={
            "c": lf.Field(
                capacity=0,
                reaction=lambda rho, x: rho * x[0],
                boundary={"left": lf.Value(0), "right": lf.Flux(1)},
            )
        },
    )
    with warnings.catch_warnings(action="ignore", category=lf.LagfemWarning):
        solution = balanced_solve(flow, 0.1, motion=motion, remesh=False)
    assert solution.history["mass"][-1] == pytest.approx(np.exp(0.1), rel=1e-3)


@pytest.mark.parallel
def test_a_large_moving_mesh_with_a_field_is_solved_by_splitting(monkeypatch):
    flow = attracted(
        rectangle((0, 0), (1, 1), 0.1),
        lambda x: 2 + x[0],
        reaction=lambda rho, c: rho - c,
        capacity=0,
    )
    found = []
    for least in (np.inf, 0):
        monkeypatch.setitem(choice._MULTIGRID_FROM, 2, least)
        with lf.Stepper(flow, steps=lf.FixedSteps(0.002), motion="moving") as stepper:
            found.append([stepper.step() for _ in range(3)][-1].density_at([[0.1, 0.2]]))
            kind = stepper.snes.getKSP().getPC().getType()
    assert kind == "fieldsplit" and found[1] == pytest.approx(found[0], rel=1e-4)


def test_a_derivative_by_the_position_works():
    def peak(drift):
        flow = lf.WassersteinFlow(interval(0, 1, 20), 1, lf.Entropy(), lf.Sliding(), drift=drift)
        return lf.solve(flow, 0.1).history["max_density"][-1]

    assert peak(lambda x: ufl.diff(x[0] ** 2, x)) == pytest.approx(peak(lambda x: 2 * x), rel=1e-12)
