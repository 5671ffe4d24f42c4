"""Keeping the mesh fine enough for the flow, or saying that it is not."""

import math
from dataclasses import replace

from lagfem.adaptivity import estimate
from lagfem.adaptivity.estimate import Estimate, place_of
from lagfem.base.parallel import sum_of
from lagfem.flows.flow import Flow
from lagfem.remeshing.budget import Budget
from lagfem.remeshing.refining import Cutter, refined, refined_start, worst_cells
from lagfem.stepping.motion import COARSE, Warn
from lagfem.time.state import Resolution, State

# The user is told of an error above the first share, and of a blow-up that is off by the second.
_GROSS_ERROR, _GROSS_LAG = 0.025, 0.05
# Refining aims at this share of the tolerance, so that it is not needed again at once.
_AIM = 0.6
# Sharp initial data is often smoothed at once, so it gets only this share of the spare cells.
_AT_START = 0.5
_MOST_LEVELS = 30
# With fewer spare cells than this share of the mesh, refining is not worth a new start.
_WORTHWHILE = 0.1
# Nor is it if less than this share of the error can still be avoided, as late in a blow-up.
_TOO_LATE = 0.5
# At a stop, an estimate still holds if the solution has changed by less than this since.
_HARDLY_CHANGED = 0.02


class Resolver:
    """Estimates the error now and then, and refines within a budget. All is collective."""

    def __init__(self, flow: Flow, budget: Budget, warn: Warn) -> None:
        self._equation, self._budget, self._warn = flow.equation, budget, warn

    def at_start(self, flow: Flow) -> Flow:
        """Return the flow on a mesh that resolves its initial data."""
        cells = flow.body.cell_budget
        most = cells + int(_AT_START * (self._budget.cells(held=False) - cells))
        # The error at a jump falls only with the root of what it does elsewhere.
        tolerance = math.sqrt(flow.state.resolution.tolerance * Resolution().tolerance)
        for _ in range(_MOST_LEVELS if flow.start and most > cells else 0):
            assert flow.start is not None
            found = estimate.at_start(self._equation, flow.state, flow.start)
            cutter = self._cutter(flow.state, found, tolerance, most)
            if not cutter or (finer := refined_start(flow, cutter)) is flow:
                break
            flow = finer
        return flow

    def after_step(self, state: State, until: float) -> State:
        """Return the state to go on from, given the next time at which the user will look."""
        known, past, is_shown = state.resolution, state.past, state.t == until
        known = replace(known, steps=known.steps + 1, change=known.change + past.change * past.dt)
        state = replace(state, resolution=known)
        is_stale = known.change > _HARDLY_CHANGED or not known.t or known.error > _GROSS_ERROR
        if not (known.waits or estimate.is_due(state, until) or (is_shown and is_stale)):
            return state
        found, known = estimate.estimate(self._equation, state, until)
        if is_shown or until == math.inf:
            self._judge(state, found)
        cutter = self._cutter(state, found, known.tolerance, self._budget.cells(held=state.is_held))
        # The user should see the result of a step and not of a fresh cut, unless all are shown.
        waits = bool(cutter) and is_shown and not known.waits
        state = replace(state, resolution=replace(known, waits=waits))
        return refined(self._equation, state, cutter) if cutter and not waits else state

    def at_rest(self, state: State) -> None:
        """Warn if a steady state is too coarsely drawn."""
        self._judge(state, estimate.estimate(self._equation, state, state.t)[0])

    def at_blow_up(self, state: State) -> None:
        """Warn if the time of a blow-up cannot be trusted."""
        if (share := state.resolution.lag / state.t) > _GROSS_LAG:
            place = place_of(state, self._equation.density(state, recovered=True).nodal.max(axis=1))
            self._warn(
                COARSE,
                f"The mesh is too coarse: the estimated error of the time of the blow-up near "
                f"{place}, t = {state.t:.6g}, is {share:.0%}. {self._advice()}",
            )

    def _judge(self, state: State, found: Estimate) -> None:
        if found.error > _GROSS_ERROR:
            self._warn(
                COARSE,
                f"The mesh is too coarse: the estimated error is {found.error:.0%} of the solution "
                f"at t = {state.t:.6g}, most of it near {place_of(state, found.cells)}. "
                f"{self._advice()}",
            )

    def _cutter(self, state: State, found: Estimate, tolerance: float, most: int) -> Cutter | None:
        body = state.body
        cells = sum_of(body.layout.comm, body.layout.cells)
        if (
            found.avoidable <= max(tolerance, _TOO_LATE * found.error)
            or most < (1 + _WORTHWHILE) * cells
        ):
            return None
        return worst_cells(
            self._equation, body, found.cells, found.avoidable - _AIM * tolerance, most
        )

    def _advice(self) -> str:
        allow = "raise max_cells" if self._budget.may_refine else "allow remesh=True"
        return f"Refine the mesh there, {allow}, or ask for an accuracy, such as accuracy=1e-2."
