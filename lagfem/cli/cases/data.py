"""The tables of a case, from its own text or from a file of columns."""

import re
from pathlib import Path

import numpy as np

import lagfem as lf
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.cli.cases.readers import Section


def load(name: str, given: Section) -> lf.Table:
    """Return the table that a case describes."""
    try:
        if "file" not in given:
            return lf.Table(given["axes"], given["values"])
        return _on_grid(_columns(Path(given["file"])))
    except InputError as error:
        raise InputError(f"In tables.{name}: {error}") from None


def _columns(path: Path) -> Floats:
    """Read rows of numbers, after a heading if there is one. A # starts a comment."""
    try:
        lines = [
            line.partition("#")[0].strip() for line in path.read_text("utf-8-sig").splitlines()
        ]
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {path} as text: {error}.") from None
    # Spreadsheets add quotes, and empty cells at the ends of rows and in whole rows.
    lines = [kept for line in lines if (kept := line.replace('"', "").rstrip(",;\t "))]
    if lines and not re.match(r"[-+]?\.?\d", lines[0]):
        del lines[0]
    # Where semicolons or tabs part the columns, a comma is a decimal point.
    separator = next((sign for sign in ";\t," if lines and sign in lines[0]), None)
    lines = lines if separator == "," else [line.replace(",", ".") for line in lines]
    try:
        columns = np.loadtxt(lines, delimiter=separator, ndmin=2).T if lines else np.zeros((0, 0))
    except ValueError as error:
        raise InputError(f"{path} must hold rows of numbers: {error}") from None
    if len(columns) < 2:
        raise InputError(f"{path} needs a column for each coordinate, and a last one of values.")
    return columns


def _on_grid(columns: Floats) -> lf.Table:
    """Make a table of rows that each give the coordinates and the value of a grid's point."""
    axes, indices = zip(
        *(np.unique(each, return_inverse=True) for each in columns[:-1]), strict=True
    )
    shape = tuple(map(len, axes))
    rows = columns.shape[1]
    if np.prod(shape, dtype=float) != rows or len(np.unique(indices, axis=1).T) != rows:
        raise InputError(
            f"The {rows} rows must give each point of a grid once, but their coordinates make a "
            f"grid of {' × '.join(map(str, shape))}."
        )
    values = np.zeros(shape)
    values[indices] = columns[-1]
    return lf.Table(axes, values)
