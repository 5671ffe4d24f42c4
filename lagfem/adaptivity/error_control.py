"""Keeping the mesh fine enough for the flow, or saying that it is not."""

import math
from dataclasses import replace
from functools import partial

from lagfem.adaptivity import estimate
from lagfem.adaptivity.decisions import Action, Decision
from lagfem.adaptivity.degrees import higher_degree
from lagfem.adaptivity.estimate import UNRESOLVED, Estimate, place_of
from lagfem.adaptivity.facts import Setting
from lagfem.adaptivity.fingering import fingering_rates
from lagfem.adaptivity.marking import cutter, refinement
from lagfem.adaptivity.options import COARSE, Warn
from lagfem.base.parallel import max_of, sum_of, total
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.changes import is_container
from lagfem.remeshing.coarsening import coarsened
from lagfem.remeshing.degrees import raised
from lagfem.remeshing.refining import refined
from lagfem.time.state import State

# The user is told of an error above this share, and of a time of blow-up that is off by the next.
_GROSS_ERROR = 0.025
_GROSS_LAG = 0.05
# So are waves on an interface that have grown by this many e-folds.
_GROSS_FINGERING = math.log(10)
# At a stop, an estimate still holds if the solution has changed by less than this since.
_HARDLY_CHANGED = 0.02
# A steady state is taken to come at these multiples of the time, as the flow settles and before.
_UNTIL_REST = 3.0
_LONG_BEFORE_REST = 1e6
# Cells are given back if this share of them can go, at the cost of the next share of the tolerance.
_NEEDLESS = 0.2
_SHARE_FOR_COARSENING = 0.15
# A look for such cells costs a new mesh, so it waits until the cells and the time have grown so.
_GROWN = 1.5
_LATER_FOR_COARSENING = 1.2


class SpatialErrorControl:
    """Estimates the error now and then, and refines within a budget. All is collective."""

    def __init__(self, equation: Equation, budget: Budget, warn: Warn, *, is_watched: bool) -> None:
        """In a run that `is_watched`, the user may look after any step that has no stop ahead."""
        self._is_watched = is_watched
        self._equation = equation
        self._budget = budget
        self._warn = warn

    def after_step(
        self, state: State, setting: Setting, until: float
    ) -> tuple[State, Decision | None]:
        """Return the state to go on from, and why if its mesh is new. The user looks `until`."""
        known, past = state.resolution, state.past
        known = replace(known, steps=known.steps + 1, change=known.change + past.change * past.dt)
        if known.inherited.size and past.change > known.inherited.change:
            known = replace(known, inherited=replace(known.inherited, change=past.change))
        state = replace(state, resolution=known)
        is_shown = state.t == until
        is_stale = known.change > _HARDLY_CHANGED or not known.t or known.error > _GROSS_ERROR
        if not (known.waits or estimate.is_due(state, until) or (is_shown and is_stale)):
            return state, None

        looked_at = until
        if until == math.inf and not self._is_watched:
            is_settling = past.change * state.t < _HARDLY_CHANGED
            looked_at = state.t * (_UNTIL_REST if is_settling else _LONG_BEFORE_REST)
        found, known = estimate.estimate(self._equation, state, setting.terms, looked_at)
        if known.fingering > _GROSS_FINGERING >= state.resolution.fingering:
            self._tell_of_fingers(state)
        if is_shown or (until == math.inf and self._is_watched):
            self._judge(state, found)
        most = self._budget.cells(state.body.layout.degree)
        degree_for = partial(higher_degree, self._equation, state, self._budget)
        decision = refinement(setting, state, found, known.tolerance, most, degree_for=degree_for)
        # The user should see the result of a step and not of a fresh cut, unless all are shown.
        waits = bool(decision) and is_shown and not known.waits
        state = replace(state, resolution=replace(known, waits=waits))
        if not is_shown and self._may_coarsen(state):
            state = replace(
                state, resolution=replace(state.resolution, coarsening_tried_at=state.t)
            )
            if coarser := self._coarsened(state, found):
                return coarser
        if not decision or waits:
            return state, None
        if decision.degree:
            finer = raised(self._equation, state, decision.degree)
        else:
            cuts = cutter(self._equation, state, found, known.tolerance, most)
            finer = refined(self._equation, state, cuts)
        if finer is state:
            return state, None
        if found.shown > max(UNRESOLVED, _inherited(state)):
            inherited = estimate.handed_on(self._equation, state)
            finer = replace(finer, resolution=replace(finer.resolution, inherited=inherited))
        return finer, decision

    def at_rest(self, state: State, setting: Setting) -> None:
        """Warn if a steady state is too coarsely drawn."""
        found, _ = estimate.estimate(self._equation, state, setting.terms, state.t)
        self._judge(state, found)

    def at_blow_up(self, state: State) -> None:
        """Warn if the time of a blow-up cannot be trusted."""
        if (share := state.resolution.lag / state.t) > _GROSS_LAG:
            place = place_of(state, self._equation.density(state, recovered=True).nodal.max(axis=1))
            self._warn(
                COARSE,
                f"The mesh is too coarse: the estimated error of the time of the blow-up near "
                f"{place}, t = {state.t:.6g}, is {share:.0%}. {self._advice()}",
            )

    def _may_coarsen(self, state: State) -> bool:
        """Tell whether enough cells have been cut, and time has passed, to be worth a look."""
        equation, user_mesh = self._equation, state.user_mesh
        is_allowed = self._budget.may_refine and equation.has_mass and not equation.collapses
        is_due = state.t >= _LATER_FOR_COARSENING * state.resolution.coarsening_tried_at
        is_linear = state.is_held and not (state.is_smooth or equation.is_signed)
        if not (is_linear and user_mesh and is_allowed and is_due):
            return False
        layout = state.body.layout
        cells, first = total(layout.comm, [layout.cells, len(user_mesh.cell_nodes)])
        first *= self._budget.own_degree**layout.dim
        return is_container(user_mesh) and cells > _GROWN * first

    def _coarsened(self, state: State, found: Estimate) -> tuple[State, Decision] | None:
        assert isinstance(self._equation, DensityEquation)
        layout = state.body.layout
        cells = sum_of(layout.comm, layout.cells)
        allowed = _SHARE_FOR_COARSENING * state.resolution.tolerance
        most = int((1 - _NEEDLESS) * cells)
        errors = found.cells / found.lasting
        coarser = coarsened(self._equation, state, self._budget, errors, allowed, most)
        if coarser is state:
            return None
        share = 1 - sum_of(layout.comm, coarser.body.layout.cells) / cells
        reason = f"{share:.0%} of the cells are no longer needed, and the limit is {_NEEDLESS:.0%}."
        return coarser, Decision(Action.COARSEN, reason)

    def _judge(self, state: State, found: Estimate) -> None:
        if found.error <= _GROSS_ERROR:
            return
        when = f"at t = {state.t:.6g}"
        where = f"near {place_of(state, found.cells)}"
        share = f"{found.error:.0%} of the solution"
        finding = f"the estimated error is {share} {when}, most of it {where}"
        if max(found.shown, _inherited(state)) > UNRESOLVED:
            finding = (
                f"it cannot show the solution {where}, so the estimated error {when} has no bound"
            )
        self._warn(COARSE, f"The mesh is too coarse: {finding}. {self._advice()}")

    def _tell_of_fingers(self, state: State) -> None:
        rates = fingering_rates(self._equation, state)
        cause = max(rates, key=lambda cause: max_of(state.body.layout.comm, rates[cause]))
        self._warn(
            "fingering",
            f"The flow is unstable near {place_of(state, rates[cause])}, where {cause}. By t = "
            f"{state.t:.6g}, it would have magnified waves as short as the cells over tenfold. "
            "Shorter waves grow faster still, so any fingers depend on the mesh, however fine.",
        )

    def _advice(self) -> str:
        allow = "raise max_cells" if self._budget.may_refine else "allow remesh=True"
        return f"Refine the mesh there, {allow}, or ask for an accuracy, such as accuracy=1e-2."


def _inherited(state: State) -> float:
    return state.resolution.inherited.left(state.t, state.past.change)
