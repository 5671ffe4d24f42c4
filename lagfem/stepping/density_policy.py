"""When a single density moves its mesh, and when it holds it."""

from collections.abc import Callable

from lagfem.adaptivity.fitness import fills_container, is_better_held, obstacle_to_moving
from lagfem.adaptivity.held_watch import HeldWatch
from lagfem.adaptivity.moving_watch import MovingWatch
from lagfem.adaptivity.watch import Finding, Trouble, Watch
from lagfem.base.errors import InputError
from lagfem.flows.densities import DensityEquation
from lagfem.remeshing import changes
from lagfem.schemes.held.system import HeldSystem
from lagfem.schemes.system import System
from lagfem.stepping.motion import CannotGoOn, Policy
from lagfem.time.history import Row
from lagfem.time.state import State

_LET_IT_HOLD = 'A held mesh can go on: use motion="auto" with remesh=True, in a container'
# A peak that has grown by this factor, and feeds on itself, is concentrating.
_CONCENTRATED = 2.0
# A mesh is locked if a held one would change this many times as fast.
_FAR_FASTER = 5.0


class DensityPolicy(Policy):
    """Moves at fronts and where mass concentrates, and holds where a mesh would lock."""

    _equation: DensityEquation

    def watch(self, system: System, state: State) -> Watch:
        if isinstance(system, HeldSystem):
            return HeldWatch(self._equation, system.body, system.graph)
        may_remesh, may_hold = self._may_remesh(state), self._may_hold(state)
        return MovingWatch(self._equation, system, may_remesh=may_remesh, may_hold=may_hold)

    def first(self, state: State) -> State:
        equation, obstacle = self._equation, obstacle_to_moving(self._equation, state.body)
        if self._motion == "moving":
            if obstacle:
                raise InputError(f"A moving mesh cannot carry {obstacle}. Leave `motion` out.")
            return changes.move(equation, state, self._budget) if state.is_held else state
        if state.is_held:
            return state
        would_rather = (
            state.t == 0 and self._may_hold(state) and is_better_held(equation, state.body)
        )
        return self._held(state) if obstacle or would_rather or self._motion == "held" else state

    def answer(
        self,
        finding: Finding,
        state: State,
        rows: list[Row],
        change_if_held: Callable[[State], float],
    ) -> State:
        equation, holds = self._equation, self._may_hold(state) and not self._concentrates(rows)
        match finding.trouble:
            case Trouble.OPEN_WALL:
                if self._motion == "moving":
                    raise CannotGoOn(
                        f"{finding.message}, which a moving mesh cannot pass. Leave `motion` out"
                    )
                return self._held(state)
            case Trouble.CORNER | Trouble.JUMPS if holds:
                return self._held(state)
            case Trouble.CORNER if not self._may_hold(state):
                advice = "No node can pass it, so the flow round it may be far too slow"
                self._warn("corner", f"{finding.message}. {advice}. {_LET_IT_HOLD}.")
            case Trouble.TREADMILL if not self._concentrates(rows):
                answer = self._unlocked(finding, state, change_if_held)
                return changes.move(equation, state, self._budget) if answer is state else answer
            case Trouble.WEAR | Trouble.CONTACT | Trouble.TREADMILL:
                is_smooth = equation.rho.diffusive and fills_container(equation, state.body)
                if holds and (is_smooth or not self._may_remesh(state)):
                    return self._held(state)
                if self._may_remesh(state):
                    return changes.move(equation, state, self._budget, locally=finding.is_local)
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
        has_tail = not equation.rho.has_fronts(state.body.typical_density)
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
        equation, is_spill = self._equation, finding.trouble is Trouble.SPILL
        obstacle = obstacle_to_moving(equation, state.body) or (
            "an open boundary" if equation.rho.is_open else None
        )
        if self._switches and not obstacle:
            if is_spill or (
                equation.gathers and not is_better_held(equation, state.material, for_good=True)
            ):
                return changes.move(equation, state, self._budget)
            if self._may_remesh(state) and equation.is_plain:
                return self._held(state)
        if is_spill:
            advice = (
                f"A moving mesh cannot carry {obstacle}" if obstacle else 'Or use motion="auto"'
            )
            raise CannotGoOn(f"{finding.message}. {advice}")
        return state

    def _held(self, state: State) -> State:
        return changes.hold_density(
            self._equation,
            state,
            self._budget,
            may_adapt=self._switches and state.t > 0 and not self._equation.rho.is_open,
        )

    def _concentrates(self, rows: list[Row]) -> bool:
        equation = self._equation
        if len(rows) < 2 or not equation.gathers:
            return False
        first, before, peak = (rows[index].max_density for index in (0, -2, -1))
        return peak > before and (equation.collapses or peak > _CONCENTRATED * first)

    def _may_remesh(self, state: State) -> bool:
        return self._budget.may_refine and state.body.layout.dim < 3

    def _may_hold(self, state: State) -> bool:
        has_container = changes.is_container(state.user_mesh or state.body)
        return self._switches and self._equation.rho.can_be_held and has_container
