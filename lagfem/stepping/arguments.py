"""What a stepper makes of the user's arguments."""

import sys
from dataclasses import replace

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.flows.flow import Flow
from lagfem.remeshing.budget import Budget
from lagfem.schemes.choices import Scheme, default_scheme
from lagfem.time.control import ErrorControl, StepControl


def with_budget(flow: Flow, remesh: bool, max_cells: int | None) -> tuple[Flow, Budget]:
    """Return a flow that remembers the size of the user's mesh, and what that allows."""
    state, body = flow.state, flow.body
    own_cells = state.resolution.own_cells or body.cell_budget
    if max_cells is not None:
        max_cells = checks.whole("max_cells", max_cells, 1, sys.maxsize)
    degree = state.resolution.own_degree or (state.user_mesh or body.layout).degree
    known = replace(state.resolution, own_cells=own_cells, own_degree=degree)
    state = replace(state, resolution=known)
    budget = Budget(bool(remesh), max_cells, own_cells, degree, body.layout.dim)
    return Flow(flow.equation, state, flow.rows, flow.start, flow.warnings), budget


def checked_method(
    flow: Flow, scheme: Scheme | None, steps: StepControl | None
) -> tuple[Scheme, StepControl]:
    """Fill in the defaults, and refuse what does not go together."""
    if not isinstance(flow, Flow):
        raise InputError(
            "flow must be a WassersteinFlow, a Mixture, an AllenCahnFlow or a CahnHilliardFlow, "
            f"not {flow!r}."
        )
    scheme = default_scheme(flow.equation, flow.body) if scheme is None else scheme
    steps = ErrorControl() if steps is None else steps
    if not isinstance(scheme, Scheme):
        raise InputError(f"scheme must be a scheme, such as ImplicitBDF2(), not {scheme!r}.")
    if not isinstance(steps, StepControl):
        raise InputError(f"steps must be a step control, such as FixedSteps(0.01), not {steps!r}.")
    scheme.check(flow.equation, flow.body)
    return scheme, steps
