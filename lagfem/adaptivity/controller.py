"""Measuring a mesh, asking for the decision, and carrying it out."""

import math
from collections.abc import Callable
from dataclasses import replace

from lagfem.adaptivity import first_mesh, smoothness
from lagfem.adaptivity.decisions import Action, Decision, allowed_imbalance, decide
from lagfem.adaptivity.density_monitors import HeldDensityMonitor, MovingDensityMonitor
from lagfem.adaptivity.error_control import SpatialErrorControl
from lagfem.adaptivity.facts import NEGLIGIBLE, Facts, Probe, Setting
from lagfem.adaptivity.monitor import Monitor, TakenStep
from lagfem.adaptivity.options import COARSE, Foresee, Motion, Warn
from lagfem.adaptivity.phase_monitor import PhaseMonitor
from lagfem.adaptivity.setting import setting_of
from lagfem.base.arrays import TINY
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import max_of
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation, Flow
from lagfem.flows.populations import Populations
from lagfem.remeshing import changes
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.degrees import lowered
from lagfem.time.events import Event, events_unlogged, log_events
from lagfem.time.history import Row
from lagfem.time.state import State

# On edges of more decay lengths than this, a held interface is slow by several per cent, and
# soon sticks to the mesh.
_LONGEST_INTERFACE_EDGE = 2.0
# Tails and fronts form slowly, so they are looked for only every few steps.
_STEPS_BETWEEN_LOOKS = 5
# A step that passes the limit on negative mass by this factor is retried, up to so many times.
_OVERSHOOT = 3.0
_MOST_RETRIES = 6

# Beside other forces, which may be weak, only a far smaller fall of the energy is a creep.
_CREEP_OF_A_FREE_DROP = 1e-6
_CREEP_BESIDE_OTHER_FORCES = 1e-10


class CannotGoOn(Exception):
    """No mesh that the user allows is right for the flow. The message has no full stop."""


class MeshController:
    """Keeps a flow on a mesh that is right for it, within what the user allows. Collective.

    Methods that return a state return the one to go on from. If that has another body, the caller
    hands it to `adopt`.

    Args:
        equation: What is solved.
        motion: The argument of `solve`.
        budget: The cells that the user allows.
        t_end: When the run will end, if that is known. It is infinite for a steady state.
        warn: Tells the user.
        held_change: Tells how far a held state would change in as long a time again.
    """

    _setting: Setting
    _monitor: Monitor

    def __init__(
        self,
        equation: Equation,
        motion: Motion,
        budget: Budget,
        t_end: float | None,
        warn: Warn,
        held_change: Callable[[State], float],
    ) -> None:
        self._equation = equation
        self._motion = motion
        self._budget = budget
        self._t_end = None if t_end == math.inf else t_end
        self._warn = warn
        self._held_change = held_change
        self._error_control = SpatialErrorControl(
            equation, budget, warn, is_watched=t_end != math.inf
        )

    def first_state(self, flow: Flow, until: float) -> State:
        """Return a flow's state on a mesh of the right kind, which resolves any initial data.

        The user first looks `until`, which may be infinite.

        Raises:
            CannotGoOn: If the user's options do not fit the flow.
        """
        if flow.rows:
            return self.on_the_right_kind(flow.state)
        lowering = None
        if flow.state.is_smooth and (reason := self._why_not_smooth(flow.state)):
            flow = first_mesh.with_linear_cells(flow, self._budget)
            lowering = Decision(Action.LOWER, reason)
        with events_unlogged():
            state = self._first_state(flow, until, lowering)
            actions = [event.action for event in state.events]
            if Action.RAISE in actions and self._is_lost(state):
                # Smaller cells would have served better than the degree that the data was given.
                state = self._first_state(first_mesh.as_rough(flow), until, lowering)
        log_events(state.body.layout.comm, state.events)
        return state

    def for_what_comes(self, state: State, foresee: Foresee) -> State:
        """Return an initial state on a mesh that resolves what `foresee` makes of it."""
        return _recorded(*first_mesh.for_what_comes(self._equation, state, self._budget, foresee))

    def on_the_right_kind(self, state: State) -> State:
        """Return a state on the kind of mesh that its equation and the user's options ask for.

        Raises:
            CannotGoOn: If those do not fit.
        """
        self._setting = self._setting_of(state)
        return self.carry_out(self._decision(Facts(self._setting, state.t), state), state)

    def adopt(self, state: State) -> None:
        """Monitor a state's mesh from now on."""
        self._setting = self._setting_of(state)
        self._monitor = _monitor_for(self._equation, state, self._setting)

    def is_forced(self) -> bool:
        """Tell whether the user's functions change noticeably with the time."""
        return self._setting.terms.forcing >= NEGLIGIBLE

    def energy_of_creep(self) -> float:
        """Return the share of the energy that nodes may release, sliding on a front at rest.

        They do so for ever under a tension, and would carry off a drop that nothing keeps in place.
        """
        if not self._setting.must_move:
            return 0.0
        assert isinstance(self._equation, DensityEquation)
        is_alone = all(term.is_tension or term.has_pressure for term in self._equation.rho.terms)
        is_left_alone = is_alone and self._setting.terms.drive < NEGLIGIBLE
        return _CREEP_OF_A_FREE_DROP if is_left_alone else _CREEP_BESIDE_OTHER_FORCES

    def decision_at_start(self, state: State, row: Row) -> Decision:
        """Decide about the initial state."""
        facts = Facts(self._setting, state.t, tolerance=state.resolution.tolerance)
        return self._decision(self._monitor.at_start(facts, state, row), state)

    def decision_after(self, step: TakenStep) -> Decision:
        """Decide about the result of a step.

        Raises:
            StepFailure: If the step is to be taken again, shorter.
        """
        state = step.after
        peak = step.row.max_density
        if self._t_end is None and step.has_time_doubled:
            # Without an end, terms are sized up to some multiple of the time.
            self._setting = self._setting_of(state)
        facts = Facts(
            self._setting,
            state.t,
            peak_growth=peak / (step.rows[0].max_density + TINY),
            is_peak_rising=peak > step.rows[-1].max_density,
            tolerance=state.resolution.tolerance,
        )
        if state.is_smooth:
            facts = self._with_roughness(facts, step)
        decision = self._decision(self._monitor.after_step(facts, step), state)
        if decision.action is Action.RETRY:
            raise StepFailure(decision.reason)
        return decision

    def carry_out(self, decision: Decision, state: State) -> State:
        """Return the state after a decision, which is the same one if the mesh stays.

        Raises:
            CannotGoOn: If the decision is to stop.
            RemeshFailure: If no valid mesh can be made.
        """
        _raise_if_stop(decision)
        if decision.action is Action.WARN:
            self._warn("corner", decision.reason)
        if decision.action in (Action.KEEP, Action.WARN):
            return state
        if decision.action is Action.LOWER:
            return _recorded(self._lowered(state), decision)
        stays_held = decision.action is Action.REMESH and state.is_held
        if decision.action is Action.HOLD or stays_held:
            new, change_of_degree = self._held(state)
            return _recorded(new, decision, change_of_degree)
        assert isinstance(self._equation, DensityEquation)
        new = changes.move(self._equation, state, self._budget, locally=decision.is_local)
        if isinstance(self._equation, Populations):
            self._check_interfaces(self._equation, state, new)
        return _recorded(new, decision)

    def refined(self, state: State, until: float) -> State:
        """Return the state after a step, on finer cells if the estimate asks for them."""
        return _recorded(*self._error_control.after_step(state, self._setting, until))

    def is_in_equilibrium(self, state: State) -> bool:
        """Tell whether a state that hardly changes is a true steady state."""
        setting = self._setting
        # A mobility that vanishes at some density can stop a held flow short of equilibrium.
        may_saturate = setting.is_held and setting.terms.mobility_kink >= NEGLIGIBLE
        if may_saturate or not setting.has_equilibrium:
            return True
        facts = self._monitor.probe(Facts(setting, state.t), state, Probe.IMBALANCE)
        assert facts.imbalance is not None
        return facts.imbalance < allowed_imbalance(facts)

    def check_steady(self, state: State) -> None:
        """Warn if the mesh is too coarse for a steady state that has been reached."""
        self._error_control.at_rest(state, self._setting)

    def check_blow_up(self, state: State) -> None:
        """Warn if the mesh has been too coarse for the time of a blow-up that is under way."""
        self._error_control.at_blow_up(state)

    def _check_interfaces(self, equation: Populations, old: State, new: State) -> None:
        if name := equation.lost_trace(old, new):
            self._warn(
                "interface",
                f"By t = {new.t:.6g}, too little is left of the species {name!r} for the cells to "
                "follow it. From then on its mass is right, but its place only roughly.",
            )

    def _first_state(self, flow: Flow, until: float, lowering: Decision | None) -> State:
        # The kind of mesh is chosen afterwards, from the finer data.
        flow, decisions = first_mesh.for_the_data(flow, self._budget, until)
        state = _recorded(flow.state, lowering, *decisions)
        if state.is_held:
            # Such a flow has chosen for itself, and the record should say why.
            as_if_moving = replace(self._setting_of(state), is_held=False)
            decision = self._decision(Facts(as_if_moving), state)
            _raise_if_stop(decision)
            state = _recorded(state, decision)
        return self.on_the_right_kind(state)

    def _is_lost(self, state: State) -> bool:
        """Tell whether an initial state cannot keep the degree that it was raised to."""
        if state.is_smooth:
            return bool(self._why_not_smooth(state))
        return state.is_held

    def _why_not_smooth(self, state: State) -> str | None:
        """Return why a held state that has just been made cannot keep its degree above 1."""
        equation = self._equation
        degree = state.body.layout.degree
        return (
            smoothness.obstacle(equation, state, degree)
            or smoothness.jump_at_a_wall(equation, state)
            or smoothness.roughness(equation, state, degree)
        )

    def _with_roughness(self, facts: Facts, step: TakenStep) -> Facts:
        """Add why a held mesh can no longer keep its degree above 1."""
        equation, state = self._equation, step.after
        reason = smoothness.negativity(equation, state)
        if reason and step.failures < _MOST_RETRIES:
            # What a long step has taken beyond all that was there would be missing for good.
            is_overshot = bool(smoothness.negativity(equation, state, _OVERSHOOT))
            facts = facts._replace(is_overshot=is_overshot)
        reason = reason or smoothness.hidden_feature(equation, state, only_new=True)
        if not reason and len(step.rows) % _STEPS_BETWEEN_LOOKS == 0:
            reason = smoothness.roughness(equation, state, state.body.layout.degree)
        return facts._replace(roughness=reason)

    def _lowered(self, state: State) -> State:
        """Return a smooth held state on linear cells that have about as many nodes, if allowed."""
        budget, body = self._budget, state.body
        parts = max(budget.owed_parts(body), budget.parts(body, body.layout.degree))
        return lowered(self._equation, state, parts).as_rough()

    def _decision(self, facts: Facts, state: State) -> Decision:
        """Decide, and on the way measure whatever the rules ask for."""
        while isinstance(answer := decide(facts), Probe):
            if answer is Probe.HELD_CHANGE:
                facts = facts._replace(held_change=self._held_change(self._held(state)[0]))
            else:
                facts = self._monitor.probe(facts, state, answer)
        return answer

    def _held(self, state: State) -> tuple[State, Decision | None]:
        """Return the state on a held mesh, and why if that has another degree."""
        if isinstance(self._equation, DensityEquation):
            return self._held_density(self._equation, state)
        assert isinstance(self._equation, AllenCahn)
        return self._held_phases(self._equation, state)

    def _held_density(
        self, equation: DensityEquation, state: State
    ) -> tuple[State, Decision | None]:
        setting = self._setting
        degree = state.body.layout.degree
        lowering = None
        if degree > 1:
            reason = smoothness.obstacle(equation, state, degree)
            if not reason and equation.is_mixture:
                reason = "The species may have interfaces."
            if not (reason or (setting.has_container and setting.fills_container)):
                reason = "The density has a front."
            if not reason:
                smooth = changes.hold_smoothly(equation, state)
                if not (reason := self._why_not_smooth(smooth)):
                    return smooth, None
            lowering = Decision(Action.LOWER, reason)
            state = state.as_rough()
        may_adapt = (
            setting.may_switch and state.t > 0 and not (setting.is_open or setting.has_materials)
        )
        return changes.hold_density(equation, state, self._budget, may_adapt=may_adapt), lowering

    def _held_phases(self, equation: AllenCahn, state: State) -> tuple[State, Decision | None]:
        """Also warn if the held mesh cannot resolve an interface."""
        wanted = max_of(state.body.layout.comm, changes.coarseness(equation, state.body))
        is_rough = state.resolution.is_rough or smoothness.obstacle(equation, state, 2)
        state = changes.hold_phases(equation, state, self._budget, may_raise=not is_rough)
        edge = max_of(state.body.layout.comm, changes.coarseness(equation, state.body))
        if edge > _LONGEST_INTERFACE_EDGE:
            self._warn(
                COARSE,
                f"The held mesh is too coarse for epsilon = {equation.epsilon:g}: interfaces will "
                f"be slow, or stick. Make the cells there {edge:.2g} times smaller.",
            )
        if not state.is_smooth:
            return state, None
        degree = state.body.layout.degree
        reason = (
            f"The cells are {wanted:.3g} times as long as an interface takes to fall e-fold, and "
            f"the limit is 1. So they get the degree {degree}."
        )
        return state, Decision(Action.RAISE, reason, degree=degree)

    def _setting_of(self, state: State) -> Setting:
        remesh = self._budget.may_refine
        return setting_of(self._equation, state, self._motion, remesh=remesh, t_end=self._t_end)


def _raise_if_stop(decision: Decision) -> None:
    if decision.action is Action.STOP:
        raise CannotGoOn(decision.reason.removesuffix("."))


def _recorded(state: State, *decisions: Decision | None) -> State:
    """Return a state with the decisions that have led to it, if any, among its events."""
    events = [Event(float(state.t), each.action.value, each.reason) for each in decisions if each]
    if not events:
        return state
    log_events(state.body.layout.comm, events)
    return replace(state, events=(*state.events, *events))


def _monitor_for(equation: Equation, state: State, setting: Setting) -> Monitor:
    if isinstance(equation, AllenCahn) and not state.is_held:
        return PhaseMonitor(equation, state.body)
    if not isinstance(equation, DensityEquation) or not equation.is_carried:
        return Monitor()
    if state.is_held:
        return HeldDensityMonitor(equation, state.body)
    return MovingDensityMonitor(equation, state.body, setting)
