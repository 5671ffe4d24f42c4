"""The further unknowns of a density with a `GradientEnergy`."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats
from lagfem.base.function import ZERO, Function, composed
from lagfem.base.parallel import max_of, total
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.conditions import Conditions
from lagfem.body.density import MovedDensity, at_nodes
from lagfem.body.gathered import straightened
from lagfem.body.populations import population_masses
from lagfem.body.profile import Profile
from lagfem.fem.graph import Graph
from lagfem.flows.field import FieldEquation
from lagfem.flows.species import SpeciesEquation
from lagfem.terms.held_symbols import pressure_name
from lagfem.time.state import FILM, MAP, State

# Within a cell, a height stays above this share of its greatest, so that all of it has friction.
_LEAST_HEIGHT = 1e-4
# Where it does not, the nodes are raised by this share of that, in up to so many rounds.
_RAISE = 0.01
_MOST_ROUNDS = 100
# A film can rupture where it has fallen to this share of what it had when the mesh was made.
_THINNED = 0.5


@dataclass(frozen=True)
class CapillaryPressure(FieldEquation):
    """μ = −κΔρ, for a film on a held mesh. It is an elliptic field that the user does not see.

    Elements of a higher degree add U′(ρ) to it.

    Attributes:
        species: The name of ρ.
        strength: κ.
    """

    species: str = "rho"
    strength: float = 0.0

    is_hidden = True

    @classmethod
    def of_species(cls, name: str, species: SpeciesEquation) -> "CapillaryPressure":
        """Return that of a species with a `GradientEnergy`."""
        own = pressure_name(name)
        decay = composed(operator.neg, [Function.named(own)], 0)
        conditions = Conditions(periodic=species.conditions.periodic)
        return cls(own, (ZERO,), decay, ZERO, conditions, (), name, species.capillarity)

    @classmethod
    def from_data(cls, name: str, data: dict[str, Any]) -> "CapillaryPressure":
        local = super().from_data(name, data)
        assert isinstance(local, cls)
        return replace(local, species=data["species"], strength=data["strength"])

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {"species": self.species, "strength": self.strength}

    @property
    def may_jump(self) -> bool:
        """It has two derivatives of the density, and so all of its roughness."""
        return True


def with_a_height(state: State) -> State:
    """Return a moving state on a new mesh, whose mass is exactly a continuous height. Collective.

    Any misfit of the two would make the first step jump, however short it is.
    """
    old = state.material
    is_cut = FILM in state.now
    heights = state.now[FILM][:, 0] if is_cut else at_nodes(MovedDensity(old, state.x))
    body = replace(old, origin=state.x)
    heights = _positive(body, heights)
    if body.shares is not None:
        body = replace(body, shares=body.shares / body.shares.sum(axis=2, keepdims=True))
    heights = _with_the_masses_of(old, body, heights)
    nodal = {**state.nodal, FILM: np.column_stack([heights, 0 * heights])}
    body, carried = straightened(_of(body, heights), list(nodal.values()))
    nodal = dict(zip(nodal, carried, strict=True)) | {MAP: body.origin}
    return replace(
        state.on(body, nodal),
        past=state.past,
        tracers=state.positions_of(state.tracers),
        markers=state.positions_of(state.markers),
    )


def thinned_heights(state: State) -> Floats:
    """Return each cell's least height over the peak where a film has thinned, and else inf.

    It is thin anyway at its front, and may have been thin from the start. Collective.
    """
    body = state.body
    heights = state.now[FILM][body.layout.cell_nodes, 0]
    now, first = (u / max_of(body.layout.comm, u) for u in (heights, body.profile.coefficients))
    has_thinned = (now < _THINNED * first) & ~body.cells_at_the_front[:, None]
    return np.where(has_thinned, now, np.inf).min(axis=1)


def valley_widths(state: State) -> Floats:
    """Return for each cell the least 1/√(Δ ln h), over which a film is near its least. Collective.

    It drains through such a place ever faster, which cells that are much wider cannot follow.
    """
    body, heights = state.body, state.now[FILM][:, 0]
    graph = Graph(body.layout, state.x)
    logarithms = np.log(np.maximum(heights, _LEAST_HEIGHT * max_of(body.layout.comm, heights)))
    bends = body.layout.summed(graph.gain(graph.weights * graph.rise(logarithms))) / graph.volumes
    greatest = bends[body.layout.cell_nodes].max(axis=1) * ~body.cells_at_the_front
    return np.maximum(greatest, TINY) ** -0.5


def _with_the_masses_of(old: Body, body: Body, heights: Floats) -> Floats:
    """Return heights that give each drop its old mass, and then each population."""
    layout = body.layout
    parts = Graph(layout, body.origin).parts()
    part = parts.labels[layout.cell_nodes[:, 0]]
    masses = [np.bincount(part, each.masses, parts.count) for each in (old, _of(body, heights))]
    wanted, found = total(layout.comm, masses)
    heights = heights * (wanted / found)[parts.labels]
    if body.shares is None:
        return heights
    shares = layout.means_at_nodes(body.shares.mean(axis=1, keepdims=True))
    bodies = [old, _of(body, heights), *(_of(body, heights * (1 + each)) for each in shares.T)]
    wanted, found, *raised = total(layout.comm, [population_masses(b).sum(axis=0) for b in bodies])
    changes = np.linalg.lstsq((raised - found).T, wanted - found)[0]
    return heights * (1 + shares @ changes)


def _of(body: Body, heights: Floats) -> Body:
    layout = body.layout
    return replace(body, profile=Profile(layout.dim, layout.degree, heights[layout.cell_nodes]))


def _positive(body: Body, heights: Floats) -> Floats:
    """Return heights that vanish on the front, and are positive at the points of each cell."""
    layout = body.layout
    is_inside = ~body.nodes_on(FREE)
    heights = np.maximum(heights, 0) * is_inside
    table = layout.basis.values(layout.points).T
    floor = _LEAST_HEIGHT**2 * max_of(layout.comm, heights)
    for _ in range(_MOST_ROUNDS):
        nodal = heights[layout.cell_nodes]
        greatest = nodal.max(axis=1, keepdims=True) + floor
        is_low = (nodal @ table).min(axis=1, keepdims=True) < _LEAST_HEIGHT * greatest
        if not max_of(layout.comm, is_low) > 0:
            break
        # Raising a cell's highest nodes would only deepen the dip beside them.
        heights = heights + is_inside * layout.to_nodes(_RAISE * is_low * (greatest - nodal))
    return heights
