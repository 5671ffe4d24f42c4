"""The tables of a case, from its own text or from a file of columns."""

import math
from pathlib import Path

import numpy as np

import lagfem as lf
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.cli.cases.columns import Rows, read_rows
from lagfem.cli.cases.readers import Section


def load(name: str, given: Section, *, progress: bool = False) -> lf.Table:
    """Return the table that a case describes. With `progress`, say what was read from a file."""
    try:
        if "file" not in given:
            return lf.Table(given["axes"], given["values"])
        rows = read_rows(Path(given["file"]), given["decimal"], given["header_lines"])
        if progress:
            print(f"tables.{name}: read {len(rows):,} rows, from line {rows.first_line} on.")
        axes, values = _on_grid(rows)
        del rows  # They are several times the size of the values.
        return lf.Table(axes, values)
    except InputError as error:
        raise InputError(f"In tables.{name}: {error}") from None


def _on_grid(rows: Rows) -> tuple[list[Floats], Floats]:
    """Return the axes and values of rows that each give the coordinates and value of a point."""
    axes = [
        np.unique(np.concatenate([np.unique(block[:, column]) for block in rows.blocks]))
        for column in range(rows.blocks[0].shape[1] - 1)
    ]
    shape = tuple(map(len, axes))
    if math.prod(shape) == len(rows):
        values = np.full(shape, np.nan)
        for block in rows.blocks:
            indices = tuple(np.searchsorted(axis, block[:, i]) for i, axis in enumerate(axes))
            values[indices] = block[:, -1]
        if not np.isnan(values).any():
            return axes, values
    raise InputError(
        f"The {len(rows)} rows from line {rows.first_line} on must give each point of a grid once, "
        f"but their coordinates make a grid of {' × '.join(map(str, shape))}. Every column but the "
        "last is a coordinate. If the first row is a heading, skip it with header_lines."
    )
