"""What passes the walls, for one density or field."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base.arrays import Ints, Mask
from lagfem.base.errors import InputError
from lagfem.base.function import Function
from lagfem.base.scope import Scope
from lagfem.body.body import Body
from lagfem.body.boundaries import SLIDING, Boundary, Flux, Periodic, Value

type ByTags = tuple[tuple[tuple[int, ...], Function], ...]
"""Functions, each with the tags of the facets on which it holds."""


@dataclass(frozen=True)
class Conditions:
    """The recorded conditions. Nothing passes a facet that none of them names.

    Attributes:
        values: Where the unknown is given.
        fluxes: Where its inward flux is.
        periodic: The tags of the periodic sides.
    """

    values: ByTags = ()
    fluxes: ByTags = ()
    periodic: tuple[int, ...] = ()

    @classmethod
    def of(cls, given: Mapping[int, Boundary | None], scope: Scope, *own: str) -> "Conditions":
        """Record the conditions of an unknown, which goes by the names `own`."""
        tags: dict[int, list[int]] = {}
        for tag, condition in given.items():
            tags.setdefault(id(condition), []).append(tag)
        values = []
        fluxes = []
        for group in tags.values():
            match given[group[0]]:
                case Value(v):
                    values.append((tuple(group), scope.pointwise("A Value", v)))
                    if asked := values[-1][1].needs.intersection(own):
                        raise InputError(f"A Value cannot depend on {min(asked)}, which it fixes.")
                case Flux(j):
                    fluxes.append((tuple(group), scope.pointwise("A Flux", j)))
        periodic = tuple(tag for tag, each in given.items() if isinstance(each, Periodic))
        return cls(tuple(values), tuple(f for f in fluxes if not f[1].is_zero), periodic)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Conditions":
        """Rebuild the conditions from their `to_data`."""
        values, fluxes = (
            tuple((tuple(tags), Function.from_data(each)) for tags, each in data[kind])
            for kind in ("values", "fluxes")
        )
        return cls(values, fluxes, tuple(data["periodic"]))

    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""
        values, fluxes = (
            [[list(tags), function.to_data()] for tags, function in kind]
            for kind in (self.values, self.fluxes)
        )
        return {"values": values, "fluxes": fluxes, "periodic": list(self.periodic)}

    @property
    def open_tags(self) -> list[int]:
        """The tags of the facets through which the amount can change."""
        return [tag for tags, _ in self.values + self.fluxes for tag in tags]

    def labelled(self) -> Iterator[tuple[str, Function, tuple[int, ...]]]:
        """Yield each function, with what a message calls it and its tags."""
        yield from (("A Value", function, tags) for tags, function in self.values)
        yield from (("A Flux", function, tags) for tags, function in self.fluxes)

    def differ_on_a_wall(self, body: Body) -> bool:
        """Tell whether nodes could slide from one condition to another."""
        walls = body.walls
        kinds = np.zeros(len(body.walls.tag), dtype=int)
        for index, (_, _, tags) in enumerate(self.labelled(), start=1):
            kinds[np.isin(walls.tag, tags)] = index
        pairs = np.unique(np.stack([walls.patch, kinds])[:, walls.kind == SLIDING], axis=1)
        return len(np.unique(pairs[0])) < pairs.shape[1]


def tagged(body: Body, tags: Sequence[int]) -> Mask:
    """Mark the boundary facets that have one of some tags."""
    return np.isin(body.boundary.tag, tags)


def facet_pieces(body: Body, tags: Sequence[int]) -> Ints:
    """Return the nodes of the straight pieces of those facets."""
    layout = body.layout
    facets = body.boundary.where(tagged(body, tags))
    pieces = layout.basis.facet_pieces[facets.side]
    return layout.cell_nodes[facets.cell[:, None, None], pieces].reshape(-1, layout.dim)
