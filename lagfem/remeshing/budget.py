"""How many cells a run may give itself."""

import math
from dataclasses import dataclass

from lagfem.body.body import Body

# Unless the user names a limit, a mesh may get this many times the cells that it came with.
_GROWTH = 4


@dataclass(frozen=True)
class Budget:
    """The user's options, and the size of the user's mesh.

    Attributes:
        own_cells: The cells of that mesh.
        pieces: The linear cells that each of them is worth, for its degree.
    """

    may_refine: bool
    max_cells: int | None
    own_cells: int
    pieces: int

    def cells(self, *, held: bool) -> int:
        """Return the most cells that a mesh may be refined to."""
        if not self.may_refine:
            return 0
        own_cells = self.own_cells * self.pieces if held else self.own_cells
        return self.max_cells or _GROWTH * own_cells

    def parts(self, body: Body, wanted: int, *, is_owed: bool = False) -> int:
        """Return into how many parts each edge of a body on one rank may be cut, to be held.

        Parts that are owed for the body's degree are no refinement, so only `max_cells` counts.
        """
        cells = body.layout.cells
        most = (self.max_cells or math.inf) if is_owed else self.cells(held=True)
        fitting = (n for n in range(wanted, 1, -1) if n**body.layout.dim * cells <= most)
        return next(fitting, 1)
