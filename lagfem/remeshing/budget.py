"""How many cells a run may give itself."""

import math
from dataclasses import dataclass

from lagfem.base.parallel import sum_of
from lagfem.body.body import Body

# Unless the user names a limit, a mesh may get this many times the cells that it came with.
_GROWTH = 4
# A higher degree may go beyond that, as long as the mesh is worth no more linear cells than this.
_AFFORDABLE = {1: 20_000, 2: 80_000, 3: 80_000}
HIGHEST_DEGREE = {1: 4, 2: 4, 3: 3}


@dataclass(frozen=True)
class Budget:
    """The user's options, and the size of the user's mesh.

    A cell of degree k is worth k^dim linear ones, since it has as many nodes.

    Attributes:
        own_cells: The cells of that mesh.
        own_degree: Its degree.
    """

    may_refine: bool
    max_cells: int | None
    own_cells: int
    own_degree: int
    dim: int

    def cells(self, degree: int) -> int:
        """Return the most cells that a mesh of some degree may be refined to."""
        if not self.may_refine:
            return 0
        if degree > self.own_degree:
            return min(self.max_cells or _GROWTH * self.own_cells, self._worth // degree**self.dim)
        return self.max_cells or _GROWTH * self.own_cells * (self.own_degree // degree) ** self.dim

    def highest_degree(self, body: Body) -> int:
        """Return the highest degree that the cells of a body may get. Collective."""
        layout = body.layout
        cells = sum_of(layout.comm, layout.cells)
        degrees = range(HIGHEST_DEGREE[self.dim], layout.degree, -1)
        fitting = (degree for degree in degrees if cells <= self.cells(degree))
        return next(fitting, layout.degree)

    def parts(self, body: Body, wanted: int, degree: int = 1) -> int:
        """Return into how many parts each edge of a body may be cut, at a degree. Collective."""
        return _fitting_parts(body, wanted, self.cells(degree))

    def owed_parts(self, body: Body) -> int:
        """Return the parts that stand in for the user's degree. They are no refinement."""
        return _fitting_parts(body, self.own_degree, self.max_cells or math.inf)

    @property
    def _worth(self) -> int:
        """The most linear cells that a mesh of a raised degree may be worth."""
        own = self.own_cells * self.own_degree**self.dim
        return self.max_cells or max(_GROWTH * own, _AFFORDABLE[self.dim])


def _fitting_parts(body: Body, wanted: int, most: float) -> int:
    layout = body.layout
    cells = sum_of(layout.comm, layout.cells)
    return next((n for n in range(wanted, 1, -1) if n**layout.dim * cells <= most), 1)
