"""The numbers recorded at each step."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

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


class Prefix(Sequence[Row]):
    """The rows that a growing list has now, without a copy."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows, self._count = rows, len(rows)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._count)[index]
        return self._rows[chosen] if isinstance(chosen, int) else [self._rows[i] for i in chosen]

    def __len__(self) -> int:
        return self._count


class History(Mapping[str, Floats]):
    """Columns by name, with a row for t = 0 and one for each accepted step."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows

    @property
    def last(self) -> Row:
        """The newest row."""
        return self._rows[-1]

    def rows(self, start: int = 0) -> Sequence[Row]:
        """Return the rows from `start` on."""
        return self._rows[start:]

    def __getitem__(self, name: str) -> Floats:
        if name not in Row._fields:
            raise KeyError(f"The history has no column {name!r}. It has {', '.join(self)}.")
        return np.array([getattr(row, name) for row in self.rows()])

    def __iter__(self) -> Iterator[str]:
        return iter(Row._fields)

    def __len__(self) -> int:
        return len(Row._fields)
