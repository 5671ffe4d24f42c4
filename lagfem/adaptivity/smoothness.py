"""Whether a flow is smooth enough for elements above degree 1. All is collective.

Such elements keep the mass, but not the sign. They are also accurate only beside the peak of a
density, and not beside its far tail. Each function here returns why they will not do, or None.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lagfem.base.arrays import TINY, Mask
from lagfem.base.expression import Expression
from lagfem.base.function import Function, Values
from lagfem.base.parallel import largest, max_of, range_of, sum_of, total
from lagfem.body.conditions import tagged
from lagfem.fem.graph import Graph
from lagfem.fem.loads import Load
from lagfem.fem.reference import barycentric
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.coefficients import diffusivity, positive_values, self_gain
from lagfem.flows.densities import DensityEquation, just_after
from lagfem.flows.flow import Equation
from lagfem.flows.species import VACUUM
from lagfem.schemes.held.bounds import HeldColumns
from lagfem.terms.transport import needs_of
from lagfem.time.state import State

# A density may be negative by this share of the tolerance. Results show it cut off at 0.
_NEGATIVE_SHARE = 0.01
# The points of the cells may miss this share of a function of the position.
_MISSED_SHARE = 5e-3
# A wall's `Value` is a jump if it differs from the data by this share of the peak.
_JUMP_AT_A_WALL = 0.05
# A tail lies below the first share of the peak, and is round-off below the second.
_TAIL = 1e-2
_NOISE = 1e-12
# Below this share of its peak, a film has a contact line that polynomials would overshoot.
_THIN_FILM = 0.02
# Each cell of a tail may be off by this share of the tolerance, since the errors add up.
_TAIL_SHARE = 1 / 8


def obstacle(equation: Equation, state: State, degree: int) -> str | None:
    """Look at the equation, for cells like a state's at some degree."""
    if isinstance(equation, AllenCahn):
        mobilities = equation.mobility(np.linspace(*equation.bounds_on(state.body)))
        share = float(np.nan_to_num(mobilities).min() / np.nanmax(mobilities))
        if share < VACUUM:
            return _front("The mobility", share)
    if not isinstance(equation, DensityEquation):
        return None
    return next(filter(None, _of_the_terms(equation, state, degree)), None)


def roughness(equation: Equation, state: State, degree: int) -> str | None:
    """Look at the solution, as elements of some degree would have to carry it."""
    if not isinstance(equation, DensityEquation):
        return None
    values = positive_values(equation, state)
    findings = (
        look(equation, state, name, values, degree)
        for look in (_vanishing_diffusion, _unresolved_tail)
        for name in equation.names
    )
    return negativity(equation, state) or next(filter(None, findings), None)


def negativity(equation: Equation, state: State, leeway: float = 1.0) -> str | None:
    """Look for a density that is negative by `leeway` times the limit, which is cheap."""
    if not (isinstance(equation, DensityEquation) and state.is_smooth):
        return None
    layout = state.body.layout
    limit = leeway * _NEGATIVE_SHARE * state.resolution.tolerance
    floors = state.sizes.least(len(equation.names))
    for name, density, floor in zip(equation.species, state.values.T, floors, strict=False):
        least, greatest = range_of(layout.comm, density)
        if least > _TAIL * greatest:
            continue
        at_points = density[layout.cell_nodes] @ layout.basis.values(layout.points).T
        parts = [np.maximum(sign * at_points, 0) @ layout.weights for sign in (-1, 1)]
        negative, positive = total(layout.comm, parts @ layout.volumes)
        if (share := negative / max(positive, floor, TINY)) > limit:
            return (
                f"{_called(name)} would be negative by {share:.2g} of its mass, and the limit is "
                f"{limit:.2g}."
            )
    return None


def jump_at_a_wall(equation: Equation, state: State) -> str | None:
    """Look for a `Value` that is far from the data of a density, in a held initial state."""
    if not isinstance(equation, DensityEquation):
        return None
    body = state.body
    held = HeldColumns(equation, body, body.layout)
    held.t = just_after(state.t)
    x = held.packed(state.now).copy()
    held.impose(x, range(held.count))
    for name, data, given in zip(equation.species, state.values.T, x.T, strict=False):
        jump, peak = (max_of(body.layout.comm, np.abs(each)) for each in (given - data, given))
        if jump > _JUMP_AT_A_WALL * peak:
            return (
                f"{_called(name)} jumps to its Value on a wall by {jump / (peak + TINY):.3g} of "
                f"its peak, and the limit is {_JUMP_AT_A_WALL:g}."
            )
    return None


def hidden_feature(equation: Equation, state: State, *, only_new: bool = False) -> str | None:
    """Look for a narrow peak or barrier of a function, between the points of the cells.

    If `only_new` ones count, functions that do not change with the time are left out.
    """
    if not isinstance(equation, DensityEquation):
        return None
    for label, function in _placed_functions(equation):
        if only_new and not ("t" in function.needs and _may_be_narrow(function)):
            continue
        if (share := _missed_share(function, state)) > _MISSED_SHARE:
            return (
                f"The {label} has a feature that is narrower than the cells: they miss "
                f"{share:.2%} of it, and the limit is {_MISSED_SHARE:.1%}."
            )
    return None


def _of_the_terms(equation: DensityEquation, state: State, degree: int) -> Iterator[str | None]:
    layout = state.body.layout
    edge = max_of(layout.comm, layout.mean_edges)
    for species in equation.species.values():
        yield from (term.roughness(edge, degree) for term in species.terms)
        if any(each.expression.jumps_between_cells for each in species.potentials):
            yield "A potential jumps between cells, and so will the density."
    for name, field in equation.fields.items():
        if field.has_own_capacity:
            yield f"The field {name} has a capacity of its own, and so may have fronts."
    for function in equation.functions:
        if jumps := needs_of(function.switches(kinks=False)) - {"t"}:
            yield f"One of the flow's functions jumps with {min(jumps)}."
    yield hidden_feature(equation, state)


def _placed_functions(equation: DensityEquation) -> Iterator[tuple[str, Function]]:
    """Yield the functions of the position that act within the cells, and each resistance."""
    labelled = [pair for each in equation.species.values() for pair in each.labelled()]
    labelled += [pair for each in equation.fields.values() for pair in each.labelled()]
    for label, function in labelled:
        if "x" in function.needs:
            yield label, function
    tensors = {"mobility": [each.transport.mobility for each in equation.species.values()]}
    tensors["diffusion"] = [field.diffusion for field in equation.fields.values()]
    for label, found in tensors.items():
        for scalar in (each[0] for each in found if len(each) == 1 and "x" in each[0].needs):
            tree = ["Division", ["integer", 1], scalar.expression.tree]
            yield label, Function(Expression(tree, scalar.expression.numbers), scalar.names)


def _may_be_narrow(function: Function) -> bool:
    parts: Sequence[Function] = [
        *function.switches(kinks=True),
        *function.exponents,
        *function.denominators,
    ]
    return "x" in needs_of(parts) or bool(function.expression.tables)


def _missed_share(function: Function, state: State) -> float:
    """Compare the moments of the cells' own rule with those of one that adapts to the function."""
    body, layout = state.body, state.body.layout
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    typical = dict.fromkeys(function.needs, body.typical_density) | {"t": just_after(state.t)}
    hats = barycentric(layout.points)
    load = Load(function, layout, body.origin, vertices)
    with np.errstate(all="ignore"):
        load.begin(typical, body.typical_density)
        resolved = load(typical)
        points = list(np.moveaxis(hats @ body.origin[vertices], 2, 0))
        moments = (function(typical | {"x": points}) * layout.point_shares) @ hats
    seen = np.bincount(vertices.ravel(), (moments * load.sizes[:, None]).ravel(), layout.nodes)
    gap, size = total(layout.comm, [np.abs(seen - resolved).sum(), np.abs(resolved).sum()])
    return float(np.nan_to_num(gap / (size + TINY), nan=1.0))


def _vanishing_diffusion(
    equation: DensityEquation, state: State, name: str, values: Values, degree: int
) -> str | None:
    """A diffusion that ends at some density makes a front there."""
    species = equation.species.get(name)
    if species and species.capillarity:
        least, greatest = range_of(state.body.layout.comm, values[name])
        share = least / greatest
        return _front("The film", share, _THIN_FILM) if share < _THIN_FILM else None
    if field := equation.fields.get(name):
        is_constant = not needs_of(field.diffusion) - {"x", "t"} or field.is_elliptic
    else:
        is_constant = equation.species[name].diffuses_linearly
    if is_constant:
        return None
    least, greatest = range_of(state.body.layout.comm, diffusivity(equation, name, values))
    if least < VACUUM * greatest:
        return _front(f"The diffusion of {_called(name).lower()}", least / greatest)
    return None


def _unresolved_tail(
    equation: DensityEquation, state: State, name: str, values: Values, degree: int
) -> str | None:
    """A thin tail matters where it multiplies, and where mass has to pass through it."""
    layout = state.body.layout
    sizes = np.abs(values[name])[layout.cell_nodes]
    least, greatest = sizes.min(axis=1), sizes.max(axis=1)
    peak = max_of(layout.comm, greatest)
    # A field may pass through zero, which makes no tail.
    is_low = (greatest if name in equation.fields else least) < _TAIL * peak
    if not largest(layout.comm, is_low.any()):
        return None
    falls = np.log((greatest + TINY) / (least + TINY))
    falls[least <= _NOISE * peak] = np.inf
    limit = _steepest_fall(degree, _TAIL_SHARE * state.resolution.tolerance)
    is_unresolved = is_low & (falls > limit)
    finding = f"it falls more than e^{limit:.2g}-fold within a cell, which is the limit."
    gains = self_gain(equation, name, values)[layout.cell_nodes].min(axis=1)
    if largest(layout.comm, (is_unresolved & (gains > 0)).any()):
        return f"{_called(name)} multiplies in a tail that is too steep for the cells: {finding}"
    species = equation.species.get(name)
    if not (species and species.is_pushed and largest(layout.comm, is_unresolved.any())):
        return None
    if _is_a_barrier(equation, state, name, ~is_unresolved, ~is_low | (falls < limit / 2)):
        return f"{_called(name)} has to pass a barrier that is too steep for the cells: {finding}"
    return None


def _is_a_barrier(
    equation: DensityEquation, state: State, name: str, is_resolved: Mask, is_flat: Mask
) -> bool:
    """Tell whether the unresolved cells cut flat places off from each other, or from all exits."""
    body = state.body
    layout = body.joined(equation.periodic)
    if tags := equation.species[name].conditions.open_tags:
        exits = is_resolved[body.boundary.cell[tagged(body, tags)]]
        if not sum_of(layout.comm, exits):
            return True
    graph = Graph(layout, body.origin)
    of_pieces = np.repeat(is_resolved * 1.0, len(layout.basis.pieces))
    parts = graph.parts(graph.over_pieces(of_pieces[:, None]) > 0)
    flat_parts = np.bincount(parts.labels[layout.cell_nodes[is_flat, 0]], minlength=parts.count)
    return int(np.count_nonzero(total(layout.comm, flat_parts))) > graph.parts().count


def _steepest_fall(degree: int, error: float) -> float:
    """Return the λ for which elements carry e^(λx) across a cell with a relative error.

    They do so by Padé's approximation, whose error is about λ^(2k+1) k!² / ((2k)! (2k+1)!).
    """
    order = 2 * degree + 1
    factor = math.factorial(degree) ** 2 / (math.factorial(order - 1) * math.factorial(order))
    return float((error / factor) ** (1 / order))


def _front(what: str, share: float, limit: float = VACUUM) -> str:
    return (
        f"{what} falls to {max(share, 0):.2g} of its greatest, which makes a front; the limit is "
        f"{limit:g}."
    )


def _called(name: str) -> str:
    return "The density" if name == "rho" else f"The unknown {name}"
