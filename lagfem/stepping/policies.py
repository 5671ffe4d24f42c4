"""The policies for phase fields and mixtures, and the choice among all."""

from collections.abc import Callable

from lagfem.adaptivity.phase_watch import PhaseWatch
from lagfem.adaptivity.watch import Finding, Watch
from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.flow import Equation
from lagfem.remeshing import changes
from lagfem.remeshing.budget import Budget
from lagfem.schemes.system import System
from lagfem.stepping.density_policy import DensityPolicy
from lagfem.stepping.motion import COARSE, CannotGoOn, Motion, Policy, Warn
from lagfem.time.history import Row
from lagfem.time.state import State

# On edges of more decay lengths than this, a held interface is slow by several per cent, and
# soon sticks to the mesh.
_TOO_COARSE = 2.0


class PhasePolicy(Policy):
    """Carries the values for as long as that can follow the flow, and holds from then on."""

    _equation: AllenCahn

    def watch(self, system: System, state: State) -> Watch:
        if state.is_held:
            return Watch()
        return PhaseWatch(self._equation, state.body, may_hold=self._switches)

    def first(self, state: State) -> State:
        low, high = state.body.profile.bounds
        obstacles = {
            "in 3D": state.body.layout.dim == 3,
            "with periodic sides": bool(self._equation.periodic),
            "of constant data": low == high,
            "that has been held": state.is_held,
        }
        obstacle = next((name for name, holds in obstacles.items() if holds), None)
        if obstacle and self._motion == "moving":
            raise InputError(f"A moving mesh cannot carry an Allen–Cahn flow {obstacle}.")
        must_hold = obstacle or self._motion == "held"
        return self._held(state) if must_hold and not state.is_held else state

    def answer(
        self,
        finding: Finding,
        state: State,
        rows: list[Row],
        change_if_held: Callable[[State], float],
    ) -> State:
        if self._switches:
            return self._held(state)
        if state.t == 0:
            return state  # The first step raises the error, with a solution to go with it.
        raise CannotGoOn(
            f'{finding.message}. A held mesh can go on: use motion="auto" with remesh=True'
        )

    def _held(self, state: State) -> State:
        equation = self._equation
        state = changes.hold_phases(equation, state, self._budget)
        coarseness = max_of(state.body.layout.comm, changes.coarseness(equation, state.body))
        if coarseness > _TOO_COARSE:
            self._warn(
                COARSE,
                f"The held mesh is too coarse for epsilon = {equation.epsilon:g}: interfaces will "
                f"be slow, or stick. Make the cells there {coarseness:.2g} times smaller.",
            )
        return state


class MixturePolicy(Policy):
    """Each species would need its own moving mesh, so they share a held one."""

    def watch(self, system: System, state: State) -> Watch:
        return Watch()

    def first(self, state: State) -> State:
        if self._motion == "moving":
            raise InputError("A moving mesh cannot carry a Mixture. Leave `motion` out.")
        return state


def policy_for(equation: Equation, motion: Motion, budget: Budget, warn: Warn) -> Policy:
    """Return the policy for an equation."""
    kind: type[Policy] = MixturePolicy if equation.species_names else DensityPolicy
    if isinstance(equation, AllenCahn):
        kind = PhasePolicy
    return kind(equation, motion, budget, warn)
