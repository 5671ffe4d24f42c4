"""What the user gives on their own mesh: `fem.Function`s, and dicts by cell tag."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np
import ufl
from dolfinx import fem

from lagfem.base import cellwise
from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError, format_point
from lagfem.base.parallel import all_rows
from lagfem.body.boundaries import UNTAGGED
from lagfem.fem.reference import barycentric, simplex
from lagfem.meshes.mesh import cell_numbers
from lagfem.meshes.simplices import CELL_NAMES

# A function is sampled this share of the way from its nodes to the centre of their cell.
_INSIDE = 0.05


class GivenOnMesh:
    """Copies such data, with its cells, to every rank. All is collective.

    Attributes:
        tags: The tag of each of this rank's cells.
    """

    def __init__(self, mesh: Any, cell_tags: Any = None) -> None:
        self._mesh = mesh
        self._dim = dim = mesh.topology.dim
        cells = mesh.topology.index_map(dim)
        tags = np.full(cells.size_local + cells.num_ghosts, UNTAGGED)
        cell_tags = getattr(mesh, "cell_tags", None) if cell_tags is None else cell_tags
        if cell_tags is not None:
            if getattr(cell_tags, "dim", None) != dim:
                raise InputError(f"cell_tags must be MeshTags of dimension {dim}.")
            if cell_tags.topology is not mesh.topology._cpp_object:
                raise InputError("cell_tags belong to another mesh.")
            tags[cell_tags.indices] = cell_tags.values
        self.tags: Ints = tags[: cells.size_local]
        self._known: dict[Any, Sequence[str]] = {}

    def check_mesh(self, label: str, terminal: Any) -> None:
        """Refuse a function or a coordinate of another mesh."""
        domain = ufl.domain.extract_unique_domain(terminal)
        if domain.ufl_cargo() is not self._mesh._cpp_object:
            raise InputError(
                f"{label} holds a {type(terminal).__name__} on another mesh. Interpolate it onto "
                "the flow's mesh first."
            )

    def of_function(self, label: str, function: Any) -> Sequence[str]:
        """Return each component of a `fem.Function`, as it is now."""
        if not isinstance(function, fem.Function) or function.ufl_element().is_mixed:
            raise InputError(
                f"{label} holds a function of a mixed space, or one that has no values. Take the "
                "part that you mean, as with w.sub(0).collapse()."
            )
        if function.ufl_element().is_quadrature:
            raise InputError(f"{label} holds a function that has values only at quadrature points.")
        if function not in self._known:
            self._known[function] = self._sampled(label, function)
        return self._known[function]

    def by_tag(self, label: str, given: Mapping[Any, Any]) -> tuple[str, Sequence[Any]]:
        """Return for each cell which of a dict's values holds there, and those values."""
        numbers, values, outside = self.choices(label, given)
        centres = self._corners.mean(axis=1, keepdims=True)
        chosen = self._of_all(numbers)[:, None] * 1.0
        text = cellwise.encoded(self._corners, centres, chosen, 0, jumps=True, outside=outside)
        return text, values

    def choices(self, label: str, given: Mapping[Any, Any]) -> tuple[Ints, list[Any], float]:
        """Return that number for this rank's cells, the values, and the default's number or NaN."""
        every = set(all_rows(self._mesh.comm, np.unique(self.tags)).tolist())
        present = every - {UNTAGGED}
        names = {
            n: tag for n, tag in getattr(self._mesh, "cell_names", {}).items() if tag in present
        }
        numbers: dict[int, int] = {}
        default = np.nan
        for number, key in enumerate(given):
            tag = names.get(key, key)
            if tag == "default":
                default = number
            elif tag not in present:
                known = ", ".join([*map(str, sorted(present)), *map(repr, names)])
                advice = f"Use one of {known}." if known else "The mesh has none; pass cell_tags."
                raise InputError(f"In {label}, no cell has the tag {key!r}. {advice}")
            elif numbers.setdefault(tag, number) != number:
                raise InputError(f"In {label}, the cell tag {tag} is given by number and by name.")
        if np.isnan(default) and (missing := every - numbers.keys()):
            cells = "with no tag" if min(missing) == UNTAGGED else f"with the tag {min(missing)}"
            raise InputError(f'{label} has no value for the cells {cells}. Add a "default" entry.')
        tags = sorted(every)
        by_tag = np.array([numbers.get(tag, default) for tag in tags], dtype=int)
        return by_tag[np.searchsorted(tags, self.tags)], list(given.values()), default

    def _sampled(self, label: str, function: Any) -> Sequence[str]:
        element = function.ufl_element()
        degree = element.embedded_superdegree
        centre = np.full((1, self._dim), 1 / (self._dim + 1))
        nodes = simplex(self._dim, degree).nodes if degree else centre
        points = geometry_at(self._mesh, nodes + _INSIDE * (centre - nodes))
        padded = np.pad(points.reshape(-1, self._dim), ((0, 0), (0, 3 - self._dim)))
        cells = np.arange(len(points), dtype=np.int32).repeat(len(nodes))
        # A solver may have left the copies of other ranks' values behind.
        function.x.scatter_forward()
        values = np.zeros((len(points), len(nodes), int(np.prod(function.ufl_shape))))
        if len(points):
            values[:] = function.eval(padded, cells).reshape(values.shape)
        points, values = self._of_all(points), self._of_all(values)
        if (is_bad := ~np.isfinite(values).all(axis=2)).any():
            place = format_point(points[is_bad][0])
            raise InputError(f"{label} holds a fem.Function that is not finite at {place}.")
        jumps = element.sobolev_space != ufl.H1
        return [
            cellwise.encoded(self._corners, points, each, degree, jumps=jumps, outside=np.nan)
            for each in np.moveaxis(values, 2, 0)
        ]

    @cached_property
    def _corners(self) -> Floats:
        return self._of_all(geometry_at(self._mesh, simplex(self._dim, 1).nodes))

    def _of_all(self, per_cell: Any) -> Any:
        """Return the rows of all ranks, in an order that does not depend on their number."""
        comm = self._mesh.comm
        return all_rows(comm, per_cell)[np.argsort(all_rows(comm, cell_numbers(self._mesh)))]


@dataclass(frozen=True)
class Labels:
    """What the user calls the parts of their mesh.

    Attributes:
        facet_names: The tag that each name of a boundary stands for.
        data: The mesh itself with its cell tags, unless the flow comes from a file or a pickle.
    """

    facet_names: Mapping[str, int] = field(default_factory=dict)
    data: GivenOnMesh | None = None


def geometry_at(mesh: Any, points: Floats) -> Floats:
    """Return the images of reference points in this rank's cells, under a mesh's own geometry."""
    dim = mesh.topology.dim
    cmap = mesh.geometry.cmaps[0]
    table = barycentric(points)
    if cmap.degree > 1:
        cell = basix.CellType[CELL_NAMES[dim]]
        variant = basix.LagrangeVariant(cmap.variant)
        element = basix.create_element(basix.ElementFamily.P, cell, cmap.degree, variant)
        table = element.tabulate(0, points)[0, :, :, 0]
    cells = mesh.topology.index_map(dim).size_local
    return table @ mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0][:cells]]
