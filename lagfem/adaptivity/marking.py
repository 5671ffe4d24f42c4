"""From an estimate to the decision to refine, and to the cells that are cut. All is collective."""

from collections.abc import Callable
from dataclasses import replace

from lagfem.adaptivity.decisions import Action, Decision, decide
from lagfem.adaptivity.estimate import UNRESOLVED, Estimate
from lagfem.adaptivity.facts import Facts, Probe, Setting, SpatialError
from lagfem.base.parallel import sum_of
from lagfem.flows.flow import Equation
from lagfem.remeshing.refining import Cutter, worst_cells
from lagfem.time.state import State

# Refining aims at this share of the tolerance, so that it is not needed again at once.
_AIM = 0.6


def refinement(
    setting: Setting,
    state: State,
    found: Estimate,
    tolerance: float,
    most_cells: int,
    *,
    is_foreseen: bool = False,
    degree_for: Callable[[Estimate, float], int | None] | None = None,
) -> Decision | None:
    """Return the decision to refine or to raise the degree, if an estimate leads to one.

    Given the estimate and the error to aim at, `degree_for` tells which degree would reach it.
    """
    layout = state.body.layout
    cells = int(sum_of(layout.comm, layout.cells))
    # What is avoidable counts only as far as it lasts, which puts off refining for an early error.
    # A gross one must not wait, since the pieces would inherit it. So it is weighed alike.
    present = found.traced * (found.lasting if found.shown > UNRESOLVED else 1.0)
    error = SpatialError(present, found.avoidable, tolerance, cells, most_cells, is_foreseen, None)
    decision = decide(Facts(setting, state.t, error=error))
    if decision is Probe.HIGHER_DEGREE:
        degree = degree_for(found, _AIM * tolerance) if degree_for else None
        error = replace(error, higher_degree=degree or 0)
        decision = decide(Facts(setting, state.t, error=error))
    is_wanted = isinstance(decision, Decision) and decision.action in (Action.REFINE, Action.RAISE)
    return decision if isinstance(decision, Decision) and is_wanted else None


def cutter(
    equation: Equation, state: State, found: Estimate, tolerance: float, most_cells: int
) -> Cutter:
    """Return what cuts the worst cells, until the error is well within the tolerance."""
    excess = found.avoidable - _AIM * tolerance
    return worst_cells(equation, state.body, found.cells, excess, most_cells)
