"""An estimate of the error that the mesh causes, from the solution alone.

It has two parts. The cells cannot show the present density exactly. And they have got each
step's change a little wrong, which puts the solution ahead or behind in time. That lag matters
as much as the solution is changing: it is forgotten near a steady state, and magnified by an
instability or a blow-up.

Two more errors leave no trace in the solution, and so are remembered: data that the start has
missed, and what cells that were far too large have handed on to their pieces.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfem.adaptivity.cell_errors import CellErrors, worst
from lagfem.adaptivity.facts import NEGLIGIBLE, TermSizes
from lagfem.adaptivity.fingering import fingering_rates
from lagfem.adaptivity.growth import Growth
from lagfem.adaptivity.jumps import jumps
from lagfem.adaptivity.remnants import remnant
from lagfem.adaptivity.start import beyond_the_chords, distances
from lagfem.base.arrays import TINY, Floats
from lagfem.base.errors import format_point
from lagfem.base.parallel import Comm, all_rows, max_of, sum_of
from lagfem.body.density import at_nodes
from lagfem.body.initial import InitialData
from lagfem.flows.flow import Equation
from lagfem.time.state import Remnant, Resolution, State

# An error that is made before this share of the time fades with the root of that share.
_LASTING = 0.3
# A wrong rate of decay counts over at most so many e-folds.
_MOST_E_FOLDS = 4.0
# A carried error is taken to go on growing for so many times the time so far.
_HORIZON = 3.0
# That growth counts against what is left of the tolerance, which is at least this share.
_LEAST_ROOM = 0.25
# An instability that has magnified an error to this size may have chosen another pattern for good.
_ASTRAY = 0.5
# What merely spreads changes by less than this many times itself in the time so far.
_FASTER_THAN_DIFFUSION = 2.0
# By this exponent, even round-off has grown to the size of the solution.
_FULLY_GROWN = 40.0
# An estimate costs less than a step. It is made after at least so many, once the solution has
# changed by the share, the time has grown by the factor, or an instability by the exponent.
_STEPS = 6
_CHANGE = 0.1
_LATER = 4.0
_GROWTH = 0.5
# What has faded by less than this share does not diffuse.
_HARDLY_FADED = 1e-6
# The true error is at least this share of what the cells fail to show.
_SURE_SHARE = 1 / 3
# Where the cells can show the data, a distance that is measured is up to twice that estimated.
_MEASURED_SHARE = 1 / 2
# A pattern is a seed between these shares of its unknown. Below, it may be round-off.
_NO_SEED = 1e-9
_FAINT = 0.1

UNRESOLVED = 0.07
"""Cells that show the solution with this error no longer tell how wrong it is."""


@dataclass(frozen=True)
class Estimate:
    """Relative L¹ errors.

    Attributes:
        error: The error of the present solution.
        cells: For each cell, what smaller cells would save of it, or of errors to come.
        avoidable: The sum of those over all ranks.
        shown: The part of the error that lies in how the cells show the solution.
        traced: That part and the lag, without what is only remembered.
        lasting: The share of the error that will be left when the user next looks.
    """

    error: float
    cells: Floats
    avoidable: float
    shown: float
    traced: float
    lasting: float = 1.0

    @classmethod
    def of(cls, comm: Comm, cells: Floats) -> "Estimate":
        """Return the estimate for errors that all lie in how the cells show the solution."""
        error = sum_of(comm, cells)
        return cls(error, cells, error, error, error)


def place_of(state: State, values: Floats) -> str:
    """Return the centre of the cell with the greatest value. Collective."""
    layout = state.body.layout
    worst = np.argsort(values)[-1:]
    centres = state.x[layout.cell_nodes[worst]].mean(axis=1)
    rows = all_rows(layout.comm, np.column_stack([values[worst], centres]))
    return format_point(rows[rows[:, 0].argmax(), 1:])


def is_due(state: State, until: float) -> bool:
    """Tell whether enough has happened since the last estimate."""
    known = state.resolution
    if state.past.settled_dt:
        return False
    # Long steps could otherwise pass the last moments at which refining still helps.
    if any(known.t < share * until <= state.t for share in (_LASTING / 3, _LASTING)):
        return True
    has_grown = state.past.growth * (state.t - known.t) > _GROWTH
    has_moved_on = known.change > _CHANGE or state.t > _LATER * known.t or has_grown
    return known.steps >= _STEPS and has_moved_on


def at_start(equation: Equation, state: State, start: InitialData) -> Estimate:
    """Estimate the error of the initial data as a mesh carries it. Collective."""
    body = state.body
    density = equation.density(state, recovered=True)
    errors = np.maximum(density.errors(), start.misfits)
    if start.snap and body.layout.degree == 1 and body.layout.dim > 1:
        errors += beyond_the_chords(body, start, np.abs(at_nodes(density)))
    errors /= density.size
    if start.named:
        named = [
            each.errors() / each.size for each in equation.parts(state, recovered=True).values()
        ]
        errors = worst(body.layout.comm, [errors, *named, start.named_misfits + 0 * errors])
    comm = body.layout.comm
    for _, measured in distances(equation, state, start):
        if _MEASURED_SHARE * sum_of(comm, measured) > sum_of(comm, errors):
            errors = worst(comm, [errors, measured])
    return Estimate.of(comm, errors)


def of_the_seed(equation: Equation, state: State) -> Estimate:
    """Estimate the error of an initial state's faint patterns, against themselves. Collective.

    If the state is unstable, they are all that the solution will grow from.
    """
    comm = state.body.layout.comm
    errors = [np.zeros(state.body.layout.cells)]
    volumes = state.body.layout.volumes
    for part in equation.parts(state, recovered=True).values():
        mean = sum_of(comm, part.masses) / sum_of(comm, volumes)
        amplitude = sum_of(comm, np.abs(part.nodal - mean).mean(axis=1) * volumes)
        if _NO_SEED * part.size < amplitude < _FAINT * part.size:
            errors.append(part.errors() / amplitude)
    return Estimate.of(comm, worst(comm, errors))


def of_the_cells(equation: Equation, states: Sequence[State]) -> Estimate:
    """Estimate only how badly the cells of one mesh show some states. Collective."""
    comm = states[0].body.layout.comm
    errors = (each for state in states for each in CellErrors(equation, state).shown().values())
    return Estimate.of(comm, worst(comm, errors))


def handed_on(equation: Equation, state: State) -> Remnant:
    """Return the gross error that the pieces of a state's cells would take over. Collective."""
    errors = CellErrors(equation, state).shown()
    name = max(errors, key=lambda name: sum_of(state.body.layout.comm, errors[name]))
    return remnant(equation, state, name, errors[name], wavenumber=1.0)


def estimate(
    equation: Equation, state: State, terms: TermSizes, until: float
) -> tuple[Estimate, Resolution]:
    """Estimate the error after a step, and bring the state's record up to date. Collective.

    What is avoidable counts as far as it will last `until` the user next looks.
    """
    comm = state.body.layout.comm
    known = state.resolution
    past = state.past
    is_unstable = terms.feedback >= NEGLIGIBLE and past.growth > 0
    found = CellErrors(equation, state)
    errors = found.shown()
    shown = sum_of(comm, worst(comm, errors.values()))
    growth = Growth(equation, state, found.changes)
    rates = {
        name: each * (past.change > 0) * (1.0 if is_unstable else growth.undamped(name))
        for name, each in found.of_the_rates().items()
    }
    rates = {name: np.maximum(each, growth.tail_errors(name)) for name, each in rates.items()}
    for name, shares, smeared in jumps(equation, state, found.changes, until):
        errors[name] = np.maximum(errors[name], smeared / found.sizes[name])
        rates[name] *= 1 - shares
    cells = worst(comm, errors.values())
    rate_errors = worst(comm, rates.values())

    rate_error = sum_of(comm, rate_errors)
    lag = known.lag + (state.t - known.t) * (rate_error + (known.rate_error or rate_error)) / 2
    remnants = (known.unseen, known.inherited)
    remembered = max(each.left(state.t, past.change) for each in remnants)
    # Up to the tolerance, a remnant is what the cells show anyway, as is a jump that never fades.
    fading = [each for each in remnants if each.fading * state.t > _HARDLY_FADED]
    beyond = max((each.left(state.t, past.change, known.tolerance) for each in fading), default=0)
    accumulated = lag * past.change
    to_come = 0.0
    if (carried := found.carried()) is not None:
        # A front that advances in jerks is fast only for a moment.
        steady_change = min(past.change, known.change / (state.t - known.t + TINY))
        if steady_change * state.t > _FASTER_THAN_DIFFUSION and growth.magnifies():
            to_come = _growth_to_come(state, carried, rate_error, until)
            if min(carried, known.carried) > _ASTRAY:
                known = replace(known, unseen=Remnant(_ASTRAY, state.t))
        known = replace(known, carried=carried)
        # The edge scheme has errors of upwinding too, which only the lag knows of.
        accumulated = carried if state.is_smooth else max(carried, accumulated)
    fastest = max([0, *(max_of(comm, each) for each in fingering_rates(equation, state).values())])
    known = replace(known, fingering=known.fingering + (state.t - known.t) * fastest)
    traced = sum_of(comm, cells) + accumulated
    error = max(traced + beyond, remembered)
    known = replace(known, t=state.t, steps=0, change=0.0, rate_error=rate_error, lag=lag)
    known = replace(known, error=error, least_error=max(_SURE_SHARE * shown, remembered))

    leverage = _leverage(state, until, is_unstable, growth.e_folds_lost(found.sizes))
    cells = growth.with_what_lies_ahead(cells + rate_errors * leverage)
    cells *= max(to_come / (sum_of(comm, cells) + TINY), 1)
    # Diffusion makes an early error fade, but growth and drift carry it along.
    errors_last = terms.transport >= NEGLIGIBLE or is_unstable or equation.collapses
    lasting = 1.0
    if not errors_last and until < np.inf:
        lasting = math.sqrt(min(state.t / (_LASTING * until), 1))
    cells = cells * lasting
    return Estimate(error, cells, sum_of(comm, cells), shown, traced, lasting), known


def _growth_to_come(state: State, carried: float, rate_error: float, until: float) -> float:
    """Return what smaller cells would save of a carried error, over the room that it has left."""
    known = state.resolution
    # They save only as much of its growth as comes from their wrong rate.
    pace = (carried - known.carried) / (state.t - known.t + TINY)
    pace = min(pace, rate_error * state.past.change)
    room = max(1 - carried / known.tolerance, _LEAST_ROOM)
    return pace * min(until - state.t, _HORIZON * state.t) / room


def _leverage(state: State, until: float, is_unstable: bool, e_folds_lost: float) -> float:
    """Return the error that a wrong rate will cause, over the rate's relative error."""
    past = state.past
    if not is_unstable:
        return min(past.change * state.t, max(min(e_folds_lost, _MOST_E_FOLDS), 1))
    # However faint an instability still is, it may be fully grown when the user looks.
    grown = past.change * math.exp(min(past.growth * (until - state.t), _FULLY_GROWN))
    return min(until * min(grown, max(past.growth, past.change)), 1.0)
