"""Which terms of a film's energy go into its pressure, on elements of a higher degree.

In a drop, U′(ρ) all but cancels −κΔρ. If only one of the two were projected onto the elements,
the misfit would drive a false flow.
"""

import operator
from collections.abc import Collection
from typing import NamedTuple

from lagfem.base.function import Function, composed, with_fixed
from lagfem.body.body import Body
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.energy import Term
from lagfem.terms.potential import Potential


class Forces(NamedTuple):
    """What moves a species.

    Attributes:
        terms: The terms that act by their own `force`.
        in_the_pressure: The δE/δρ of the others, which a film adds to −κΔρ.
    """

    terms: list[Term]
    in_the_pressure: list[Function]


def forces_of(species: SpeciesEquation, densities: Collection[str], body: Body) -> Forces:
    """Share out the terms of a species, given the names of all species."""
    forces = Forces([], [])
    dim = body.layout.dim
    typical = dict.fromkeys(["rho", *densities], body.typical_density)
    for term in species.terms:
        potential = term.local_potential
        if not (species.capillarity and potential and potential.needs & typical.keys()):
            forces.terms.append(term)
        elif species.conditions.periodic and "x" in potential.needs:
            # The pressure is periodic, so a part that may rise across the period stays outside.
            outside = with_fixed(potential, typical, dim)
            forces.terms.append(Potential(outside))
            forces.in_the_pressure.append(composed(operator.sub, [potential, outside], dim))
        else:
            forces.in_the_pressure.append(potential)
    return forces
