"""Rows of numbers from a text file, however a spreadsheet or a person saved it."""

import csv
import math
import re
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.cli.cases.spelling import plain, shown
from lagfem.cli.cases.text import encoding_of

type Line = tuple[int, str]
"""The number of a line as an editor counts it, and its text."""

_BLOCK_LINES = 5000
_SEPARATORS = ";\t,| "
_MARK_NAMES = {".": "point", ",": "comma"}

# What a spreadsheet writes where a formula failed, in any language: #N/A, #DIV/0!, #WERT!
_FAILED = r"#(?:N/[AD]|NV|[^\sa-z,;#]+[!?]|#{2,}(?=[,;]))"
_FAILED_ROW = re.compile(rf'\s*"?{_FAILED}"?(?:\s*[,;|]|\s+"?[-+.\d#])')
_MISSING = re.compile(rf"{_FAILED}|#+|(?i:[-+]?(?:nan|inf|infinity)|n/?a|null|none)|\W*")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}([{other}' ’])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass
class Rows:
    """The numbers in a file.

    Attributes:
        blocks: Arrays of successive rows. Joining them would double the memory.
        first_line: The line on which the numbers begin.
    """

    blocks: list[Floats]
    first_line: int

    def __len__(self) -> int:
        return sum(map(len, self.blocks))


def read_rows(path: Path, decimal: str | None, header_lines: int | None) -> Rows:
    """Read a file. The decimal mark and the length of its header are found unless given."""
    try:
        with path.open("rb") as raw:
            encoding = encoding_of(raw.read(4))
        # Letters of an old code page do no harm in headings, and are refused in numbers.
        with path.open(encoding=encoding, errors="replace") as file:
            return _rows(islice(enumerate(file, 1), header_lines, None), decimal, header_lines)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _rows(lines: Iterator[Line], decimal: str | None, header_lines: int | None) -> Rows:
    """Find where the numbers begin, and read them block by block."""
    top = list(islice(_filled(lines), _BLOCK_LINES))
    start, separator = _first_row(top)
    widths = (len(_cells(text, separator)) for _, text in top[start:])
    width = statistics.mode(each for each in widths if each > 1)
    has_names = header_lines is None
    while start and (not has_names or _is_faulty_row(top, start - 1, separator, width)):
        start -= 1

    parser = _Parser(separator, width, decimal)
    blocks = [parser.by_cell(top[start:])]
    while block := list(islice(lines, _BLOCK_LINES)):
        at_once = parser.at_once(block)
        blocks.append(parser.by_cell(_filled(block)) if at_once is None else at_once)
    parser.refuse_ambiguity()

    headings = [_cells(text, separator, keep_indent=True) for _, text in top[:start]]
    if _has_row_labels(headings, blocks):
        blocks = [block[:, 1:] for block in blocks]
    return Rows(blocks, top[start][0])


def _filled(lines: Iterable[Line]) -> Iterator[Line]:
    """Yield the lines that hold something, with plain signs and without comments."""
    for number, text in lines:
        if not text.isascii():
            text = "".join(map(plain, text))
        if not _FAILED_ROW.match(text):
            text = text.partition("#")[0]
        # Old programs end a file with Ctrl-Z.
        text = text.rstrip().rstrip("\x1a")
        if text.strip(_SEPARATORS + '"'):
            yield number, text


def _cells(text: str, separator: str, *, keep_indent: bool = False) -> list[str]:
    """Split a line, and drop the empty cells that spreadsheets add at its end."""
    if separator == "," and '"' in text:
        try:
            cells = next(csv.reader([text.strip()], skipinitialspace=True))
        except csv.Error:
            return [text]
        if not any(cells[1:]):
            # A spreadsheet that took the whole line for one cell has put it in quotes.
            cells = cells[0].split(",")
    else:
        text = text.replace('"', "").rstrip(",;\t ")
        text = text if keep_indent else text.lstrip()
        cells = text.split(None if separator == " " else separator)
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells or [""]


def _readings(cell: str, separator: str) -> dict[str, float]:
    """Return the value of a cell for each decimal mark with which it is a number."""
    if separator == "," and " " in cell:
        return {}  # "1 250,5" is more likely two columns.
    readings = {}
    for mark, pattern in _NUMBER.items():
        if match := pattern.fullmatch(cell):
            digits = cell.replace(match[1], "") if match[1] else cell
            readings[mark] = float(digits.replace(mark, ".").lower().replace("d", "e"))
    return readings


def _first_row(top: list[Line]) -> tuple[int, str]:
    """Return the index of the first line of several numbers, and the sign between them."""
    for index, (_, text) in enumerate(top):
        # With a semicolon or a tab between the cells, a comma is part of a number.
        strong = [sign for sign in ";\t|" if sign in text.strip().rstrip(';\t"')]
        for separator in strong[:1] or ", ":
            cells = _cells(text, separator)
            if len(cells) > 1 and all(_readings(cell, separator) for cell in cells):
                return index, separator
    likely = next((line for line in top if re.match(r'\s*"?[-+.]?\d', line[1])), None)
    found = f" Line {likely[0]} is {shown(likely[1])}." if likely else ""
    raise InputError(
        "It needs rows of numbers and nothing else, with a column for each coordinate and a last "
        f"one of values.{found}"
    )


def _is_numbered_heading(cells: list[str]) -> bool:
    """Tell the heading that pandas gives to row labels and unnamed columns."""
    return cells == ["", *map(str, range(len(cells) - 1))]


def _is_faulty_row(top: list[Line], index: int, separator: str, width: int) -> bool:
    """Tell a row with a fault from a heading, so that it is not dropped in silence."""
    cells = _cells(top[index][1], separator)
    first = cells[0]
    if re.match(r"[-+]?[.,]?\d", first) or re.fullmatch(r"[\W\d]*\d[\W\d]*", first):
        return True
    if _FAILED_ROW.match(top[index][1]):
        return True
    if _is_numbered_heading(cells) or not any(_readings(cell, separator) for cell in cells):
        return False
    # "time,2020" is a heading only at the top of the file.
    return bool(_MISSING.fullmatch(first)) or (index > 0 and len(cells) == width)


def _has_row_labels(headings: list[list[str]], blocks: list[Floats]) -> bool:
    """Tell whether the first column has no name and numbers the rows, as pandas and R do."""
    width = blocks[0].shape[1]
    names = {cells[0] for cells in headings if len(cells) == width}
    if width < 3 or not names or not names <= {"", "Unnamed: 0"}:
        return False
    # A coordinate of a grid with several axes would repeat.
    labels = np.sort(np.concatenate([block[:, 0] for block in blocks]))
    return bool((labels[1:] > labels[:-1]).all() and (labels == labels.round()).all())


class _Parser:
    """Turns lines into numbers, and gathers the evidence of what a point or a comma means."""

    def __init__(self, separator: str, width: int, decimal: str | None) -> None:
        self._separator = separator
        self._width = width
        self._decimal = decimal
        # For each column, the decimal marks of those numbers that can be read in only one way.
        self._proven: list[set[str]] = [set() for _ in range(width)]
        # For each column, whether it has a number like 950, beside which 1.250 may be 1250.
        self._has_hundreds = np.zeros(width, dtype=bool)
        # The first number like 1,250 by its column and mark. It is read as a decimal meanwhile.
        self._doubtful: dict[tuple[int, str], Line] = {}

    def by_cell(self, lines: Iterable[Line]) -> Floats:
        """Read lines of any kind, and name the first fault."""
        rows = []
        for number, text in lines:
            cells = _cells(text, self._separator)
            if len(cells) > self._width:
                raise InputError(
                    f"Line {number} has {len(cells)} columns, but other rows have "
                    f"{self._width}. The line is {shown(text)}."
                )
            cells += [""] * (self._width - len(cells))
            rows.append([self._value(number, *each) for each in enumerate(cells)])
        return np.array(rows).reshape(-1, self._width)

    def at_once(self, lines: list[Line]) -> Floats | None:
        """Read plain lines many times faster, or return None if they need a closer look."""
        text = "".join(text for _, text in lines)
        marks = {mark for mark in ".," if mark != self._separator and mark in text}
        known = {self._decimal} if self._decimal else set().union(*self._proven)
        if not known and self._separator in ", ":
            known = {"."}
        if len(known) > 1 or not marks <= known or not text.strip():
            return None
        if "," in marks:
            text = text.replace(",", ".")
        delimiter = None if self._separator == " " else self._separator
        try:
            block = np.loadtxt(text.split("\n"), delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        if block.shape[1] != self._width or not np.isfinite(block).all():
            return None
        if not marks:
            self._has_hundreds |= (abs(block) >= 100).any(axis=0)
        return block

    def refuse_ambiguity(self) -> None:
        """Raise unless the file shows that the mark in each number like 1,250 is a decimal one."""
        in_file = set().union(*self._proven)
        for (column, mark), (number, cell) in self._doubtful.items():
            if proven := self._proven[column] or in_file:
                is_decimal = proven == {mark}
            elif mark == "." and self._separator in ", ":
                is_decimal = True
            else:
                is_usual = mark == "." or self._separator == ";"
                is_decimal = is_usual and not self._has_hundreds[column]
            if not is_decimal:
                other = "." if mark == "," else ","
                raise InputError(
                    f"The {_MARK_NAMES[mark]} in {cell} on line {number} is ambiguous. Beside "
                    f'file, give decimal = "{other}" if it means {cell.replace(mark, "")}, or '
                    f'decimal = "{mark}" if it means {float(cell.replace(mark, ".")):g}.'
                )

    def _value(self, number: int, column: int, cell: str) -> float:
        """Read one cell, and note what it shows of the decimal mark."""
        if not cell:
            raise InputError(f"Line {number} has no value in column {column + 1}.")
        readings = _readings(cell, self._separator)
        if self._decimal:
            readings = {mark: each for mark, each in readings.items() if mark == self._decimal}
        if not readings or not all(map(math.isfinite, readings.values())):
            rule = f' with decimal = "{self._decimal}"' if self._decimal else ""
            raise InputError(
                f"Line {number} has {shown(cell)} in column {column + 1}, which is not a finite "
                f"number{rule}. Mend it, or skip headings with header_lines."
            )
        if len(readings) == 1:
            self._proven[column].update(readings)
            return next(iter(readings.values()))
        if readings["."] == readings[","]:
            self._has_hundreds[column] |= abs(readings["."]) >= 100
            return readings["."]
        mark = "." if "." in cell else ","
        self._doubtful.setdefault((column, mark), (number, cell))
        return readings[mark]
