"""An estimate of the error that the mesh causes, from the solution alone.

It has two parts. The cells cannot show the present density exactly. And they have got each
step's change a little wrong, which puts the solution ahead or behind in time. That lag matters
as much as the solution is changing: it is forgotten near a steady state, and magnified by an
instability or a blow-up.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lagfem.adaptivity import error_sources as sources
from lagfem.adaptivity.facts import NEGLIGIBLE, TermSizes
from lagfem.base.arrays import TINY, Floats
from lagfem.base.errors import format_point
from lagfem.base.parallel import Comm, all_rows, sum_of, total
from lagfem.body.body import Body
from lagfem.body.density import at_nodes
from lagfem.body.initial import InitialData
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.meshes.simplices import edge_pairs
from lagfem.time.state import FIELDS, MAP, VALUES, Resolution, State

# A step's change is rougher than the error that it leaves, by this factor where the flow damps it.
_DAMPED = 0.4
# An error that is made before this share of the time fades with the root of that share.
_LASTING = 0.3
# A map changes the density by up to so many times its shift, as a share of the extent.
_SQUEEZE_PER_SHIFT = 100.0
# On a held mesh, the change at a front is rough in every step. But the mass behind the front keeps
# it in place, so its lag adds at most this many times the error of its shape.
_LAG_OF_A_FRONT = 2.0
# By this exponent, even round-off has grown to the size of the solution.
_FULLY_GROWN = 40.0
# An estimate costs less than a step. It is made after at least so many, once the solution has
# changed by the share, the time has grown by the factor, or an instability by the exponent.
_STEPS = 6
_CHANGE = 0.1
_LATER = 4.0
_GROWTH = 0.5


@dataclass(frozen=True)
class Estimate:
    """Relative L¹ errors.

    Attributes:
        error: The error of the present solution.
        cells: For each cell, what smaller cells would save of it, or of errors to come.
        avoidable: The sum of those over all ranks.
    """

    error: float
    cells: Floats
    avoidable: float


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
        errors += _beyond_the_chords(body, start, np.abs(at_nodes(density)))
    errors /= density.size
    if start.named:
        named = [
            each.errors() / each.size for each in equation.parts(state, recovered=True).values()
        ]
        errors = _worst(body.layout.comm, [errors, *named, start.named_misfits + 0 * errors])
    error = sum_of(body.layout.comm, errors)
    return Estimate(error, errors, error)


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
    errors, rates = _errors(equation, state)
    rates = rates * (past.change > 0) * (1.0 if is_unstable else _DAMPED)
    rate_error = sum_of(comm, rates)
    lag = known.lag + (state.t - known.t) * (rate_error + (known.rate_error or rate_error)) / 2
    cells = errors + rates * _leverage(state, until, is_unstable)
    # Diffusion makes an early error fade, but growth and drift carry it along.
    errors_last = terms.transport >= NEGLIGIBLE or is_unstable or equation.collapses
    if not errors_last and until < np.inf:
        cells *= np.sqrt(min(state.t / (_LASTING * until), 1))
    shown = sum_of(comm, errors)
    behind = lag * past.change
    if state.is_held and sources.has_placed_fronts(equation, state):
        behind = min(behind, _LAG_OF_A_FRONT * shown)
    found = Estimate(shown + behind, cells, sum_of(comm, cells))
    return found, replace(
        known, t=state.t, steps=0, change=0.0, rate_error=rate_error, lag=lag, error=found.error
    )


def _errors(equation: Equation, state: State) -> tuple[Floats, Floats]:
    """Return each cell's share of the relative errors of the solution and of its rate of change."""
    named = equation.parts(state, recovered=True)
    comm = state.body.layout.comm
    parts = list(named.values())
    sizes = np.maximum([part.size for part in parts], state.sizes.least(len(parts)))
    errors = [part.errors() / size for part, size in zip(parts, sizes, strict=True)]
    if state.body.layout.degree == 1 < state.body.layout.dim and len(state.body.walls.facets):
        gaps = _wall_gaps(state)
        for own, part, size in zip(errors, parts, sizes, strict=True):
            own += gaps * np.abs(part.nodal).mean(axis=1) / size
    now = state.now
    before = state.level(1)
    changes = (
        []
        if state.is_held
        else [(now[MAP] - before[MAP], np.full(len(state.x), state.body.extent))]
    )
    for name in (name for name in (VALUES, FIELDS) if name in now):
        changes += zip((now[name] - before[name]).T[:, :, None], now[name].T, strict=True)
    rates = [part.rate_errors(change) for part, (change, _) in zip(parts, changes, strict=True)]
    if isinstance(equation, DensityEquation):
        for name, factors in sources.distortions(equation, state).items():
            index = list(named).index(name)
            errors[index], rates[index] = errors[index] * factors, rates[index] * factors
        for name, at_walls in sources.wall_errors(equation, state).items():
            index = list(named).index(name)
            errors[index] = errors[index] + at_walls / sizes[index]
        errors[0] = errors[0] + sources.front_errors(equation, state) / sizes[0]
    if len(now) > 1:
        # What hardly changes, or changes only by round-off, puts nothing behind in time.
        moved, size = total(comm, [[np.abs(each).sum() for each in pair] for pair in changes]).T
        shares = moved / (size * state.past.change * state.past.dt + TINY)
        shares *= np.array([part.size for part in parts]) / sizes
        shares[0] *= 1 if state.is_held else _SQUEEZE_PER_SHIFT
        rates = [rate * min(share, 1) for rate, share in zip(rates, shares, strict=True)]
    return _worst(comm, errors), _worst(comm, rates)


def _worst(comm: Comm, errors: list[Floats]) -> Floats:
    """Return for each cell the greatest of some errors, scaled to the greatest of their sums."""
    if len(errors) == 1:
        return errors[0]
    worst = np.max(errors, axis=0)
    *sums, whole = total(comm, [each.sum() for each in (*errors, worst)])
    return worst * (max(sums) / (whole + TINY))


def _leverage(state: State, until: float, is_unstable: bool) -> float:
    """Return the error that a wrong rate will cause, over the rate's relative error."""
    past = state.past
    if not is_unstable:
        return min(past.change * state.t, 1.0)
    # However faint an instability still is, it may be fully grown when the user looks.
    grown = past.change * math.exp(min(past.growth * (until - state.t), _FULLY_GROWN))
    return min(until * min(grown, max(past.growth, past.change)), 1.0)


def _wall_gaps(state: State) -> Floats:
    """Return for each cell the volume between its flat facets and a curved wall."""
    body = state.body
    layout = state.body.layout
    dim = state.body.layout.dim
    facets = body.boundary.where(body.boundary.patch >= 0)
    corners = state.x[facets.nodes(layout)[:, :dim]]
    gaps = np.zeros(len(facets.cell))
    for patch in np.unique(facets.patch):
        chosen = facets.patch == patch
        gaps[chosen] = body.walls.surfaces[patch].level(corners[chosen].mean(axis=1))[0]
    # A facet that cuts into an obstacle leaves none of the domain out.
    volumes = np.maximum(-gaps, 0) * _areas(corners) * dim / (dim + 1)
    return np.bincount(facets.cell, volumes, layout.cells)


def _areas(corners: Floats) -> Floats:
    sides = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(sides @ sides.mT)) / max(sides.shape[1], 1)


def _beyond_the_chords(body: Body, start: InitialData, density: Floats) -> Floats:
    """Return for each cell the mass between its flat facets and the true boundary."""
    layout = body.layout
    dim = body.layout.dim
    assert start.snap is not None
    nodes = body.boundary.nodes(layout)
    if not len(nodes):
        return np.zeros(layout.cells)
    middles, flat = (
        x[nodes[:, edge_pairs(dim)]].mean(axis=2) for x in (start.unsnapped, body.origin)
    )
    gaps = np.linalg.norm(start.snap(middles.reshape(-1, dim)).reshape(flat.shape) - flat, axis=2)
    areas = _areas(body.origin[nodes])
    masses = gaps.sum(axis=1) * 4 / (dim * (dim + 1)) * areas * density[nodes].mean(axis=1)
    return np.bincount(body.boundary.cell, masses, layout.cells)
