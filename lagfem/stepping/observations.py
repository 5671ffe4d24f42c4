"""What the user wants to have followed through a run. All is collective."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lagfem.base.errors import InputError, format_point
from lagfem.flows.flow import Equation, Flow
from lagfem.geometry.carrying import carried
from lagfem.results.integrals import Integrals, integrand
from lagfem.results.points import same_points
from lagfem.time.history import Row
from lagfem.time.state import State

# Straight cells miss a sliver of a curved domain, so a tracer may be this share of one outside.
_OUTSIDE = 0.25


def observed(flow: Flow, record: Any, tracers: Any) -> Flow:
    """Return a flow whose state knows of the arguments of `solve`, or refuse those."""
    state = flow.state
    if record is not None:
        state = replace(state, integrands=_integrands(flow, record))
    if tracers is not None:
        state = replace(state, tracers=_tracers(flow, tracers))
    return Flow(flow.equation, state, flow.rows, flow.start, flow.warnings)


def with_integrals(row: Row, equation: Equation, state: State) -> Row:
    """Return a row of the history with the columns that the user records."""
    if not state.integrands:
        return row
    integrals = Integrals(equation, state)
    columns = {
        name: integrals.over_the_cells(_label(name), function)
        for name, function in state.integrands.items()
    }
    return row._replace(named={**row.named, **columns})


def _label(name: str) -> str:
    return f"The recorded function {name}"


def _integrands(flow: Flow, record: Any) -> dict[str, Any]:
    if not isinstance(record, Mapping):
        raise InputError(f"record must be a dict from names to functions, not {record!r}.")
    if flow.rows and set(record) != set(flow.state.integrands):
        raise InputError("A flow that has taken steps goes on with the columns that it has.")
    equation = flow.equation
    owners = (*equation.species_names, *equation.field_names)
    for name in record:
        if not (isinstance(name, str) and name.isprintable() and name) or set(name) & set(',"'):
            raise InputError(f"{name!r} in record cannot be the heading of a column.")
        owner, dot, _ = name.partition(".")
        if name in (*Row._fields, *equation.reservoir_names) or (dot and owner in owners):
            raise InputError(
                f"The history already has a column like {name!r}. Choose another name."
            )
    return {name: integrand(_label(name), f, equation, flow.state) for name, f in record.items()}


def _tracers(flow: Flow, given: Any) -> Any:
    equation, state = flow.equation, flow.state
    layout = state.body.layout
    if equation.is_signed or (equation.is_mixture and not equation.species_names):
        raise InputError("tracers go with the mass of a density, and this flow has none.")
    points = same_points(layout.comm, given, layout.dim, "tracers must be")
    sources = carried(layout, state.x, state.body.origin, points, _OUTSIDE)
    if (is_outside := np.isnan(sources[:, 0])).any():
        raise InputError(
            f"The tracer at {format_point(points[is_outside][0])} is outside the mesh."
        )
    return sources
