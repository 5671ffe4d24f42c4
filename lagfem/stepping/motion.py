"""Which kind of mesh a flow is on, and what is done when that is no longer right."""

from collections.abc import Callable
from typing import Any, Literal

from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.flow import Equation
from lagfem.flows.wasserstein import Wasserstein
from lagfem.remeshing import changes
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.held_watch import HeldWatch
from lagfem.remeshing.moving_watch import MovingWatch, fills_container
from lagfem.remeshing.phase_watch import PhaseWatch
from lagfem.remeshing.watch import Finding, Trouble, Watch
from lagfem.schemes.held.system import HeldSystem
from lagfem.schemes.system import System
from lagfem.time.history import Row
from lagfem.time.state import State

type Motion = Literal["auto", "moving", "held"]
type Warn = Callable[[str, str], None]
"""Takes a topic and a message, and warns unless it has warned of that topic before."""

MOTIONS = ("auto", "moving", "held")
COARSE = "coarse"
"""The topic of all warnings that the mesh is too coarse, of which a run gives only one."""

_LET_IT_HOLD = 'A held mesh can go on: use motion="auto" with remesh=True, in a container'
# A peak that has grown by this factor, and feeds on itself, is concentrating.
_CONCENTRATED = 2.0
# A mesh is locked if a held one would change this many times as fast.
_FAR_FASTER = 5.0
# On edges of more decay lengths than this, a held interface is slow by several per cent, and
# soon sticks to the mesh.
_TOO_COARSE = 2.0


class CannotGoOn(Exception):
    """No mesh that the user allows is right for the flow."""


def checked_motion(motion: Any) -> Motion:
    """Return the argument, or refuse it."""
    if not isinstance(motion, str) or motion not in MOTIONS:
        raise InputError(f'motion must be "auto", "moving" or "held", not {motion!r}.')
    return motion  # type: ignore[return-value]


class Policy:
    """The answers to what a watch finds, within what the user allows. All is collective."""

    def __init__(self, equation: Any, motion: Motion, budget: Budget, warn: Warn) -> None:
        self._equation, self._motion, self._budget, self._warn = equation, motion, budget, warn
        self._switches = motion == "auto" and budget.may_refine

    def watch(self, system: System, state: State) -> Watch:
        """Return the watch for a system's mesh."""
        raise NotImplementedError

    def first(self, state: State) -> State:
        """Return a state on the kind of mesh that the user's options ask for."""
        raise NotImplementedError

    def answer(
        self,
        finding: Finding,
        state: State,
        rows: list[Row],
        change_if_held: Callable[[State], float],
    ) -> State:
        """Return the state to go on from, which may be the same one.

        Args:
            finding: What is wrong.
            state: The state in which it is.
            rows: The history, up to that state.
            change_if_held: Tells how far a held state would change in as long a time again.

        Raises:
            CannotGoOn: If nothing helps.
        """
        raise NotImplementedError


class DensityPolicy(Policy):
    """Moves at fronts and where mass concentrates, and holds where a mesh would lock."""

    _equation: Wasserstein

    def watch(self, system: System, state: State) -> Watch:
        if isinstance(system, HeldSystem):
            return HeldWatch(self._equation, system.body, system.graph)
        may_remesh, may_hold = self._may_remesh(state), self._may_hold(state)
        return MovingWatch(self._equation, system, may_remesh=may_remesh, may_hold=may_hold)

    def first(self, state: State) -> State:
        if self._motion == "moving" and state.is_held:
            return changes.move(self._equation, state)
        return self._held(state) if self._motion == "held" and not state.is_held else state

    def answer(
        self,
        finding: Finding,
        state: State,
        rows: list[Row],
        change_if_held: Callable[[State], float],
    ) -> State:
        equation, holds = self._equation, self._may_hold(state) and not self._concentrates(rows)
        match finding.trouble:
            case Trouble.CORNER | Trouble.JUMPS if holds:
                return self._held(state)
            case Trouble.CORNER if not self._may_hold(state):
                advice = "No node can pass it, so the flow round it may be far too slow"
                self._warn("corner", f"{finding.message}. {advice}. {_LET_IT_HOLD}.")
            case Trouble.TREADMILL if not self._concentrates(rows):
                answer = self._unlocked(finding, state, change_if_held)
                return changes.move(equation, state) if answer is state else answer
            case Trouble.WEAR | Trouble.CONTACT | Trouble.TREADMILL:
                is_smooth = equation.diffusive and fills_container(equation, state.body)
                if holds and (is_smooth or not self._may_remesh(state)):
                    return self._held(state)
                if self._may_remesh(state):
                    return changes.move(equation, state)
                if finding.trouble is Trouble.CONTACT:
                    raise CannotGoOn(finding.message)
            case Trouble.LOCK:
                return self._unlocked(finding, state, change_if_held)
            case Trouble.PEAK | Trouble.SPILL:
                return self._released(finding, state)
        return state

    def _unlocked(
        self, finding: Finding, state: State, change_if_held: Callable[[State], float]
    ) -> State:
        equation, held = self._equation, self._held(state)
        # Without a container, a tail that has come to rest can stand in for the walls.
        has_tail = not equation.has_fronts(state.body.typical_density)
        if self._switches and (has_tail or fills_container(equation, state.body)):
            return held
        # A flow may be slow in truth, so ask the held mesh how far it would go.
        own_change = state.past.change * state.t if finding.trouble is Trouble.LOCK else 0.0
        if change_if_held(held) < max(finding.allowance, _FAR_FASTER * own_change):
            return state
        if self._may_hold(state):
            return held
        raise CannotGoOn(f"{finding.message}. {_LET_IT_HOLD}")

    def _released(self, finding: Finding, state: State) -> State:
        if self._switches:
            if finding.trouble is Trouble.SPILL or self._equation.acts_on_itself:
                return changes.move(self._equation, state)
            if self._may_remesh(state):
                return self._held(state)
        if finding.trouble is Trouble.SPILL:
            raise CannotGoOn(finding.message)
        return state

    def _held(self, state: State) -> State:
        return changes.hold_density(
            self._equation, state, self._budget, may_adapt=self._switches and state.t > 0
        )

    def _concentrates(self, rows: list[Row]) -> bool:
        equation = self._equation
        if len(rows) < 2 or not equation.acts_on_itself:
            return False
        first, before, peak = (rows[index].max_density for index in (0, -2, -1))
        return peak > before and (equation.collapses or peak > _CONCENTRATED * first)

    def _may_remesh(self, state: State) -> bool:
        return self._budget.may_refine and state.body.layout.dim < 3

    def _may_hold(self, state: State) -> bool:
        has_container = changes.is_container(state.home or state.body)
        return self._switches and self._equation.can_be_held and has_container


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


def policy_for(equation: Equation, motion: Motion, budget: Budget, warn: Warn) -> Policy:
    """Return the policy for an equation."""
    kind = PhasePolicy if isinstance(equation, AllenCahn) else DensityPolicy
    return kind(equation, motion, budget, warn)
