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
    mass_from_growth: float = 0.0
    mass_from_sources: float = 0.0
    mass_from_boundary: float = 0.0
    named: Mapping[str, float] = {}
    """The columns of fields and species, such as "c.max"."""

    @classmethod
    def from_columns(cls, columns: Mapping[str, float]) -> "Row":
        """Rebuild a row from its `columns`."""
        own = {name: _KINDS[name](value) for name, value in columns.items() if name in _KINDS}
        return cls(**own, named={n: float(v) for n, v in columns.items() if n not in _KINDS})

    def columns(self) -> dict[str, float]:
        """Return all its numbers by name."""
        return {name: getattr(self, name) for name in _KINDS} | dict(self.named)

    def after_a_change(self, new: "Row") -> "Row":
        """Describe a new mesh, but keep the energies that the law speaks of."""
        return self._replace(
            mass=new.mass,
            cells=new.cells,
            remeshings=new.remeshings,
            held=new.held,
            remesh_energy_change=new.energy - self.energy,
        )

    def of(self, species: str) -> "Row":
        """Return the row with one species' numbers in the place of the mixture's."""
        own: dict[str, Any] = {name: self.named[f"{species}.{name}"] for name in OF_A_SPECIES}
        return self._replace(**own, modified_energy=own["energy"])


_KINDS = {name: kind for name, kind in Row.__annotations__.items() if name != "named"}
OF_ENTERED = ("mass_from_growth", "mass_from_sources", "mass_from_boundary")
OF_A_SPECIES = ("energy", "mass", "max_density", "second_moment", *OF_ENTERED)


class Prefix(Sequence[Row]):
    """The rows that a growing list has now, without a copy."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows
        self._count = len(rows)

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
        if name not in self.last.columns():
            raise KeyError(f"The history has no column {name!r}. It has {', '.join(self)}.")
        return np.array(
            [getattr(r, name) if name in _KINDS else r.named[name] for r in self.rows()]
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.last.columns())

    def __len__(self) -> int:
        return len(self.last.columns())
