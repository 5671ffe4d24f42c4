"""Making the mesh fit for the start of a run. Each function also says why, if it cuts cells.

All is collective.
"""

import math
from dataclasses import replace
from functools import partial

from lagfem.adaptivity import estimate
from lagfem.adaptivity.decisions import Action, Decision
from lagfem.adaptivity.degrees import higher_degree
from lagfem.adaptivity.facts import Setting
from lagfem.adaptivity.marking import cutter, refinement
from lagfem.adaptivity.options import Foresee
from lagfem.adaptivity.start import unseen
from lagfem.flows.flow import Equation, Flow
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.degrees import lowered
from lagfem.remeshing.refining import all_cells, refined, refined_start
from lagfem.time.state import Resolution, State

# Sharp initial data is often smoothed at once, so it first gets only this share of the spare cells.
_SHARE_AT_START = 0.5
_MOST_LEVELS = 30


def for_the_data(flow: Flow, budget: Budget, until: float) -> tuple[Flow, list[Decision]]:
    """Return a flow on a mesh that resolves as much of its data as lasts `until` then."""
    if flow.start is None:
        return flow, []
    flow, raising = _for_its_seed(flow, budget)
    flow, decisions = _fitted(flow, budget, _SHARE_AT_START)
    if raising:
        decisions = {raising.action: raising} | decisions
    known = flow.state.resolution
    # Cells that are cut later can only take over what these have seen.
    is_gross = known.unseen.size > estimate.UNRESOLVED
    if is_gross and known.unseen.left(until, 0.0) > known.tolerance:
        flow, later_decisions = _fitted(flow, budget, 1.0)
        decisions = later_decisions | decisions
    return flow, list(decisions.values())


def for_what_comes(
    equation: Equation, state: State, budget: Budget, foresee: Foresee
) -> tuple[State, Decision | None]:
    """Return an initial state on a mesh that resolves a rough forecast.

    Cells that are cut later take over what the large ones held. That is beyond repair where a layer
    is thinner than they are, because they have then let in the wrong amount.
    """
    most = budget.cells(state.body.layout.degree)
    tolerance = state.resolution.tolerance
    first_decision = None
    for _ in range(_MOST_LEVELS if most else 0):
        if not (futures := foresee(state)):
            break
        found = estimate.of_the_cells(equation, futures)
        decision = refinement(Setting(), state, found, tolerance, most, is_foreseen=True)
        if not decision:
            break
        finer = refined(equation, state, cutter(equation, state, found, tolerance, most))
        if finer is state:
            break
        state = replace(finer, body=replace(finer.body, generation=0), past=state.past)
        first_decision = first_decision or decision
    return state, first_decision


def _for_its_seed(flow: Flow, budget: Budget) -> tuple[Flow, Decision | None]:
    """Return the flow at a degree that resolves what an instability would magnify."""
    equation, state = flow.equation, flow.state
    if not (budget.may_refine and equation.may_magnify and state.is_held and _has_formulas(flow)):
        return flow, None
    found = estimate.of_the_seed(equation, state)
    degree_for = partial(higher_degree, equation, state, budget)
    tolerance = state.resolution.tolerance
    decision = refinement(Setting(), state, found, tolerance, 0, degree_for=degree_for)
    return (refined_start(flow, all_cells(1), decision.degree) if decision else flow), decision


def _fitted(flow: Flow, budget: Budget, share: float) -> tuple[Flow, dict[Action, Decision]]:
    """Return the flow with a share of the spare cells, and a record of what it misses of its data.

    Of each kind of decision, one is given too.
    """
    equation = flow.equation
    cells = flow.body.cell_budget
    # The error at a jump falls only with the root of what it does elsewhere.
    tolerance = math.sqrt(flow.state.resolution.tolerance * Resolution().tolerance)
    decisions: dict[Action, Decision] = {}
    for _ in range(_MOST_LEVELS if budget.may_refine else 0):
        assert flow.start is not None
        state = flow.state
        most = cells + int(share * (budget.cells(flow.body.layout.degree) - cells))
        found = estimate.at_start(equation, state, flow.start)
        degree_for = partial(higher_degree, equation, state, budget)
        decision = refinement(Setting(), state, found, tolerance, most, degree_for=degree_for)
        if not decision:
            break
        if decision.degree:
            finer = refined_start(flow, all_cells(1), decision.degree)
            decisions[decision.action] = decision
        else:
            finer = refined_start(flow, cutter(equation, state, found, tolerance, most))
        if finer is flow:
            break
        flow = finer
        decisions.setdefault(decision.action, decision)
    assert flow.start is not None
    known = replace(flow.state.resolution, unseen=unseen(equation, flow.state, flow.start))
    return Flow(equation, replace(flow.state, resolution=known), start=flow.start), decisions


def with_linear_cells(flow: Flow, budget: Budget) -> Flow:
    """Return a held flow at t = 0 for the edge scheme, with as many nodes as its degree gave it."""
    parts = budget.owed_parts(flow.body)
    if flow.start and _has_formulas(flow):
        flow = refined_start(flow, all_cells(parts), degree=1)
    else:
        flow = Flow(flow.equation, lowered(flow.equation, flow.state, parts))
    return as_rough(flow)


def as_rough(flow: Flow) -> Flow:
    """Return a flow at t = 0 whose degree will never be raised."""
    return Flow(flow.equation, flow.state.as_rough(), start=flow.start)


def _has_formulas(flow: Flow) -> bool:
    assert flow.start is not None
    formulas = [flow.start.named.get(name) for name in flow.equation.species_names]
    formulas = formulas if flow.equation.is_mixture else [flow.start.formula]
    return all(each and each.is_unchanged() for each in formulas)
