"""What a flow with a tension needs of its mesh, its data and its mobility. All is collective."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of, sum_of
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, Boundaries, Free
from lagfem.body.density import MovedDensity, at_nodes
from lagfem.body.domain import check_mesh
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.energy import Energy
from lagfem.time.events import Event

# The data of a film may have this share of its peak on the front, which straight facets miss.
_ON_THE_FRONT = 0.05
# The power with which a mobility vanishes is read between these shares of the typical density.
_THIN = np.array([1e-13, 1e-12])
# From this power on, the friction at a moving contact line is infinite.
_NO_SLIP = 1.999


def degree_for(
    energies: Sequence[Any], degree: int, mesh: Any, boundary: Boundaries
) -> tuple[int, tuple[Event, ...]]:
    """Return the degree at which a flow is run, and the event that says so if it is another."""
    terms = [term for each in energies if isinstance(each, Energy) for term in each.terms]
    tensions = [term for term in terms if term.is_tension]
    if not tensions or degree > 1:
        return degree, ()
    check_mesh(mesh)
    conditions = boundary.values() if isinstance(boundary, Mapping) else [boundary]
    is_free = any(isinstance(each, Free) for each in conditions)
    degree = 2
    reason = "Cells of degree 1 lock under a tension."
    if all(term.capillarity for term in tensions):
        reason = "Cells of degree 1 are of first order for a film."
        if is_free and mesh.topology.dim < 3:
            degree = 3
            reason = "A film with no contact angle ends in a parabola, which takes up degree 2."
    return degree, (Event(0.0, "raise", f"{reason} So the cells get the degree {degree}."),)


def check_held(species: SpeciesEquation) -> None:
    """Refuse a term that acts on a free boundary, for a density that has none."""
    for term in species.terms:
        if term.is_tension and not term.can_be_held:
            raise InputError(
                f"{type(term).__name__} acts on a free boundary, and this density has none. Mesh "
                "only the material, as lagfem.meshes.support does, and give it a Free() boundary."
            )


def check_tension(species: SpeciesEquation, body: Body) -> None:
    """Refuse a body on which the tensions of a density have no meaning."""
    if not species.has_tension:
        return
    if not body.boundary_mesh.has_free:
        return check_held(species)
    if sum_of(body.layout.comm, body.masses <= 0):
        raise InputError(
            "A tension acts on the boundary of the mesh, but the initial density ends before "
            "that. Mesh only its support, as lagfem.meshes.support does."
        )
    if species.capillarity:
        _check_contact_line(species, body)
    elif not species.diffusive:
        raise InputError(
            "A tension would crush a density that has no pressure. Add one, such as "
            "PorousMedium(200) for a liquid, or a GradientEnergy()."
        )
    return None


def _check_contact_line(species: SpeciesEquation, body: Body) -> None:
    comm = body.layout.comm
    heights = at_nodes(MovedDensity(body, body.origin))
    share = max_of(comm, heights[body.nodes_on(FREE)]) / max_of(comm, heights)
    if share > _ON_THE_FRONT:
        raise InputError(
            f"With a GradientEnergy the density must vanish on the free boundary, but it has "
            f"{share:.0%} of its peak there. For a film between walls, use Sliding()."
        )
    thinner, thin = species.transport.mobility_for(_THIN * body.typical_density)
    if thinner * (_THIN[1] / _THIN[0]) ** _NO_SLIP <= thin:
        raise InputError(
            "A mobility that vanishes like rho**2, or faster, has no slip, and so no moving "
            "contact line: its friction there is infinite. Add a slip length b, as in "
            "lambda rho: rho**2 + b * rho, or put a precursor film in a container."
        )
