"""Which higher degree a smooth flow should get, in the place of more cells. All is collective."""

import math

import numpy as np

from lagfem.adaptivity import smoothness
from lagfem.adaptivity.decisions import Action, Decision, decide
from lagfem.adaptivity.estimate import UNRESOLVED, Estimate
from lagfem.adaptivity.facts import Facts
from lagfem.adaptivity.options import Motion
from lagfem.adaptivity.phase_monitor import PhaseMonitor
from lagfem.adaptivity.setting import fills_container, setting_of
from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import sum_of, total
from lagfem.body.density import Density, at_nodes
from lagfem.fem.graph import Graph
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation, Flow
from lagfem.remeshing.budget import Budget
from lagfem.time.state import State

# A slope puts a fifth of the rise across five cells into each, and a jump all of it into one.
_SHARPEST_SMOOTH = 0.45
_RINGS = 2
# Across a cell at a foot, the density falls to this share.
_FOOT = 0.01
# An unknown or a foot with less than this share of the error may be as sharp as it likes.
_MINOR_SHARE = 0.01
# A degree is taken to leave at most this share of the error of the one below.
_LEFT_BY_A_DEGREE = 0.2


def may_raise(equation: Equation, state: State, degree: int) -> bool:
    """Tell whether the equation, the kind of mesh and the solution all suit a higher degree."""
    if _is_too_dear(state):
        return False
    if isinstance(equation, DensityEquation):
        species = equation.species.values()
        can_move = state.is_held or all(each.diffusive for each in species)
        is_whole = state.is_held or fills_container(equation, state.body)
        if not (can_move and is_whole) or equation.collapses or state.body.boundary_mesh.has_free:
            return False
    elif not state.is_held:
        return False
    if smoothness.obstacle(equation, state, degree):
        return False
    return not (state.is_held and smoothness.roughness(equation, state, degree))


def may_try(flow: Flow, motion: Motion, degree: int) -> bool:
    """Tell whether a trial run of a flow at a degree above 1 is likely to stay smooth.

    That may also be so for a drop, whose pressure is smooth up to its front.
    """
    equation, state = flow.equation, flow.state
    if isinstance(equation, AllenCahn) and not state.is_held:
        # While an interface can be carried, the moving mesh is the better way.
        return _will_be_held(equation, state, motion) and not smoothness.obstacle(
            equation, state, degree
        )
    if isinstance(equation, DensityEquation) and state.body.boundary_mesh.has_free:
        is_whole = not sum_of(state.body.layout.comm, state.body.empty) and motion != "held"
        is_plain = equation.rho.diffusive and not equation.gathers
        return (
            is_whole
            and is_plain
            and not (_is_too_dear(state) or smoothness.obstacle(equation, state, degree))
        )
    return may_raise(equation, state, degree)


def _is_too_dear(state: State) -> bool:
    """Tetrahedra that move cost a hundred times as much above degree 1, and more cells do not."""
    return state.body.layout.dim == 3 and not state.is_held


def _will_be_held(equation: AllenCahn, state: State, motion: Motion) -> bool:
    """Tell whether a phase field will be held from the start."""
    setting = setting_of(equation, state, motion, remesh=True, t_end=None)
    facts = Facts(setting, tolerance=state.resolution.tolerance)
    if not setting.obstacle:
        facts = facts._replace(stuck_value=PhaseMonitor(equation, state.body).stuck_value(state))
    decision = decide(facts)
    return isinstance(decision, Decision) and decision.action is Action.HOLD


def higher_degree(
    equation: Equation, state: State, budget: Budget, found: Estimate, aim: float
) -> int | None:
    """Return the least degree that is likely to leave the error `aim`, if any higher one helps."""
    layout = state.body.layout
    highest = budget.highest_degree(state.body)
    if state.resolution.is_rough or highest <= layout.degree:
        return None
    more = math.ceil(math.log(aim / found.avoidable, _LEFT_BY_A_DEGREE))
    degree = min(layout.degree + max(more, 1), highest)
    parts = equation.parts(state, recovered=True).values()
    weighted, errors = np.transpose([_sharpness(part, found.cells) for part in parts])
    if ((weighted > _SHARPEST_SMOOTH * errors) & (errors > _MINOR_SHARE * errors.sum())).any():
        return None
    # Later than the start, a polynomial can only be fitted to what the cells still show.
    if state.t and found.shown > UNRESOLVED:
        return None
    if state.t and state.is_held and not equation.is_signed and _has_a_foot(state, found.cells):
        return None
    return degree if may_raise(equation, state, degree) else None


def _has_a_foot(state: State, errors: Floats) -> bool:
    """Tell whether a density falls to nothing so abruptly that a polynomial would pass zero."""
    layout = state.body.layout
    nodal = state.values[layout.cell_nodes]
    is_abrupt = (nodal.min(axis=1) < _FOOT * nodal.max(axis=1)).any(axis=1)
    at_feet, whole = total(layout.comm, [errors @ is_abrupt, errors.sum()])
    return bool(at_feet > _MINOR_SHARE * whole)


def _sharpness(part: Density, errors: Floats) -> Floats:
    """Return each cell's share of the rise round it, summed with its error, and the errors' sum."""
    layout = part.layout
    graph = Graph(layout, part.x)
    values = at_nodes(part)
    highs, lows = values, -values
    for _ in range(_RINGS * layout.degree):
        highs, lows = graph.greatest_around(highs), graph.greatest_around(lows)
    around = highs[layout.cell_nodes].max(axis=1) + lows[layout.cell_nodes].max(axis=1)
    shares = np.ptp(values[layout.cell_nodes], axis=1) / (around + TINY)
    weights = np.minimum(errors, part.errors() / part.size)
    return total(layout.comm, [weights @ shares, weights.sum()])
