"""The numbers recorded at each step."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lagfem.base.arrays import Floats


class Row(NamedTuple):
    """One line of the history. `docs/files.md` says what each column means."""

    t: float
    dt: float
    energy: float
    modified_energy: float
    mass: float
    min_det: float
    max_density: float
    second_moment: float
    newton_iterations: int
    rejections: int
    cells: int
    remeshings: int
    remesh_energy_change: float
    held: int = 0


class History(Mapping[str, Floats]):
    """Columns by name, with a row for t = 0 and one for each accepted step."""

    def __init__(self, rows: Sequence[Row]) -> None:
        # The list only ever grows, so its length fixes this history without a copy.
        self._rows, self._count = rows, len(rows)

    @property
    def last(self) -> Row:
        """The newest row."""
        return self._rows[self._count - 1]

    def rows(self, start: int = 0) -> Sequence[Row]:
        """Return the rows from `start` on."""
        return self._rows[start : self._count]

    def __getitem__(self, name: str) -> Floats:
        if name not in Row._fields:
            raise KeyError(f"The history has no column {name!r}. It has {', '.join(self)}.")
        return np.array([getattr(row, name) for row in self.rows()])

    def __iter__(self) -> Iterator[str]:
        return iter(Row._fields)

    def __len__(self) -> int:
        return len(Row._fields)
