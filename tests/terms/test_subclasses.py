"""A user's subclass works, or is refused before the run."""

from dataclasses import dataclass

import numpy as np
import pytest
from dolfinx import fem
from own_terms import Crowding, Spring, Weight
from small_runs import cap, line

import lagfem as lf
from lagfem.terms.energy import Energy, LocalTerm, Term

STEPS = lf.FixedSteps(0.01)


def moment(energy, **arguments):
    flow = lf.WassersteinFlow(lf.meshes.interval(-1, 1, 16), cap, lf.PorousMedium(2) + energy)
    return lf.solve(flow, 0.05, steps=STEPS, **arguments).history["second_moment"][-1]


class Trap(lf.Potential):
    def __init__(self, depth):
        super().__init__(lambda x: depth * x[0] ** 2)


@dataclass(frozen=True)
class Weak(lf.Entropy):
    strength: float = 0.1


class Newtonian(lf.kernels.Logarithmic):
    def __init__(self):
        super().__init__(0.1)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (Trap(3), lf.Potential(lambda x: 3 * x[0] ** 2)),
        (Weak(), lf.Entropy(0.1)),
        (lf.Interaction(Newtonian()), lf.Interaction(lf.kernels.Logarithmic(0.1))),
    ],
)
def test_a_subclass_that_only_fills_in_arguments_runs_and_resumes(theirs, ours, tmp_path):
    assert moment(theirs, out=tmp_path) == moment(ours)
    assert lf.resume(tmp_path, 0.06).status == "finished"


class Doubled(lf.Potential):
    def functional(self, s, det):
        return 2 * super().functional(s, det)


class Steeper(lf.kernels.Logarithmic):
    def _derivatives(self, r):
        return r, np.ones_like(r), 0 * r


@pytest.mark.parametrize(
    "make",
    [
        lambda: Doubled(lambda x: x[0]),
        lambda: lf.Interaction(Steeper(1) + lf.kernels.PowerLaw(2)),
        type("Empty", (Term,), {}),
        type("Empty", (LocalTerm,), {}),
        type("Empty", (Energy,), {}),
    ],
)
def test_a_subclass_that_would_be_passed_over_is_refused(make):
    with pytest.raises(lf.InputError, match=r"Doubled|Steeper|Empty"):
        moment(make())


def test_a_new_term_needs_no_edit_elsewhere_but_cannot_be_stored(tmp_path):
    assert moment(Spring()) == pytest.approx(moment(Trap(3)), rel=1e-12)
    with pytest.raises(lf.InputError, match="Spring has code of its own"):
        moment(Spring(), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (Spring(), Trap(3)),
        (Crowding(), lf.PorousMedium(2)),
        (Weight(), lf.Potential(lambda x: 2 * x[0])),
    ],
)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parallel
def test_a_new_term_works_with_growth_and_fields(theirs, ours, degree):
    def run(term):
        flow = lf.WassersteinFlow(
            lf.meshes.interval(-1, 1, 16),
            cap,
            lf.PorousMedium(3) + lf.Potential(lambda c: -c) + term,
            degree=degree,
            growth=lambda x, rho, c: 5 * (1 + x[0] - rho + c),
            fields={"c": lf.Field(reaction=lambda rho, c: 9 * rho - c, boundary=lf.Value(0))},
        )
        options = {"snes_rtol": 1e-11, "snes_stol": 0}
        history = lf.solve(flow, 0.05, steps=STEPS, remesh=False, petsc_options=options).history
        return [history[name][-1] for name in ("energy", "mass", "second_moment", "c.max")]

    assert run(theirs) == pytest.approx(run(ours), rel=1e-6)


class Halved(lf.FixedSteps):
    def propose(self, t, past, remaining, ratio_bound):
        return self.dt / 2


class Short(lf.FixedSteps):
    def __init__(self):
        super().__init__(0.005)


class Viscous(lf.ImplicitBDF2):
    def __init__(self):
        super().__init__(viscosity=0.1)


def test_a_step_control_of_ones_own_is_followed_but_cannot_be_stored(tmp_path):
    assert lf.solve(line(), 0.02, steps=Halved(0.01)).history["dt"][1:] == pytest.approx(0.005)
    with pytest.raises(lf.InputError, match="Halved has code of its own"):
        lf.solve(line(), 0.02, steps=Halved(0.01), out=tmp_path)

    lf.solve(line(), 0.02, steps=Short(), scheme=Viscous(), out=tmp_path)
    with pytest.raises(lf.InputError, match="Halved has code of its own"):
        lf.resume(tmp_path, 0.04, steps=Halved(0.01))
    assert lf.resume(tmp_path, 0.04).history["dt"][1:] == pytest.approx(0.005)


def test_the_derivatives_of_a_kernel_follow_its_constant():
    width = fem.Constant(lf.meshes.interval(0, 1, 2), 1.0)
    kernel = lf.kernels.Radial(lambda r: width * r**3)
    width.value = 2.0
    assert kernel.derivatives(2.0) == pytest.approx([16, 24, 24])


@pytest.mark.parametrize(
    "make",
    [
        lambda mesh, c: lf.WassersteinFlow(
            mesh, cap, lf.PorousMedium(2) + lf.Interaction(lambda r: c * r**4)
        ),
        lambda mesh, c: lf.WassersteinFlow(mesh, cap, lf.InternalEnergy(lambda rho: c * rho**2)),
        lambda mesh, c: lf.AllenCahnFlow(mesh, cap, 0.01, lambda rho: c + rho),
        lambda mesh, c: lf.AllenCahnFlow(mesh, cap, 0.01, well=lambda rho: c * (rho**2 - 1) ** 2),
    ],
)
def test_a_changed_constant_gives_the_flow_of_its_new_value(make):
    mesh = lf.meshes.interval(-1, 1, 16)
    constant = fem.Constant(mesh, 0.5)
    with lf.Stepper(make(mesh, constant), steps=STEPS) as stepper:
        constant.value = 2.0
        found = [stepper.step() for _ in range(5)][-1]
    wanted = lf.solve(make(mesh, 2.0), 0.05, steps=STEPS)
    assert found.flow_map.x.array == pytest.approx(wanted.flow_map.x.array, abs=1e-8)
