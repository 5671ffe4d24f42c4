"""How much of a field may be the round-off of sources that cancel, as the charges of ions do."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.function import Function, Values
from lagfem.base.parallel import max_of, total
from lagfem.body.body import Body
from lagfem.flows.field import FieldEquation
from lagfem.flows.film import CapillaryPressure
from lagfem.terms.transport import matrices

# Below this share of its terms, a sum has too few digits left for a step's error to show.
_NOISE = 1e-10
# The curvature of a flat film is known to this share of its height over the square of its width.
_OF_A_CURVATURE = 1e-6


def cancelling_terms(function: Function, values: Values) -> Floats:
    """Return at each node the size of the terms that may cancel in a function."""
    parts = (
        function.slope(name)(values) * values.get(name, 0.0) for name in function.needs - {"x", "t"}
    )
    return sum((np.abs(np.nan_to_num(p, posinf=0, neginf=0)) for p in parts), 0 * values["x"][0])


def noise(field: FieldEquation, values: Values, weights: Floats, body: Body) -> tuple[float, bool]:
    """Return the most that round-off adds to ∫|c|, and whether c may be nothing else. Collective.

    The first is far too large where the sources screen the field. So it must not stand in for the
    size of a field that has a source of its own anywhere, or on the boundary.
    """
    if field.is_reservoir:
        return 0.0, False
    comm = body.layout.comm
    if isinstance(field, CapillaryPressure):
        mass = total(comm, values[field.species] @ weights)
        return float(_OF_A_CURVATURE * field.strength * mass / body.extent**2), False
    terms = cancelling_terms(field.reaction, values)
    capacity = field.capacity(values)
    decay = field.reaction.slope(field.name)(values)
    spread = matrices(field.diffusion, values).max(axis=(1, 2)) / body.extent**2
    with np.errstate(all="ignore"):
        rate = np.where(capacity > 0, np.divide(capacity, values["t"]), 0) + np.abs(decay) + spread
        uncancelled = float(total(comm, np.nan_to_num(terms / rate, posinf=0) @ weights))

    without_unknowns = {name: v if name in ("x", "t") else 0.0 for name, v in values.items()}
    is_driven = np.abs(field.reaction(values)) > _NOISE * terms
    for _, function, _ in field.conditions.labelled():
        is_driven |= np.abs(function(without_unknowns)) > 0
    return _NOISE * uncancelled, not max_of(comm, is_driven) > 0
