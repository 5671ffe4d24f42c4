"""Reading a TOML file, however the editor saved it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from lagfem.base.errors import InputError
from lagfem.cli.cases.spelling import plain, shown

MAX_BYTES = 2_000_000

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = "\N{REPLACEMENT CHARACTER}"

# Strings and comments come first, so that nothing in them is taken for one of the other pieces.
_PIECES = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?|#[^\n]*'''
    r"""|'''.*?(?:'{3,5}|\Z)|'[^'\n]*+'?)"""
    r"""|[“”„](?P<double>[^"“”„\n]*+)["“”]|[‘’‚](?P<single>[^'‘’‚\n]*+)['‘’]"""
    r"|(?<==)(?P<flag>[^\S\n]*+(?i:true|false))\b|(?P<sign>[^\x00-\x7f])",
    re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's tables."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"The case file cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"A case file may hold at most {MAX_BYTES:,} bytes. Is this one?")
    text = _PIECES.sub(_as_toml, _decoded(data))
    try:
        tables = tomllib.loads(text)
        _refuse_undecoded(tables)
    except RecursionError:
        raise InputError("Lists or tables are nested too deeply.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"This is not valid TOML: {error}.{_advice(text, str(error))}") from None
    return tables


def encoding_of(data: bytes) -> str:
    """Return the encoding of a file that begins with these bytes."""
    # Without a mark, UTF-16 shows by the zero byte in the first character, which is ASCII.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0), "utf-8")
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)


def _decoded(data: bytes) -> str:
    """Return the text of a file in UTF-8 or UTF-16, with Unix line ends."""
    # Accents in an old code page do no harm in comments, and are refused anywhere else.
    text = data.decode(encoding_of(data), errors="replace").lstrip("\ufeff")
    return re.sub(r"\r\n?", "\n", text)


def _as_toml(piece: re.Match[str]) -> str:
    """Respell typographic quotes, signs and spaces, and True. Valid TOML has none of them."""
    match piece.lastgroup:
        case "double":
            return f'"{piece["double"]}"'
        case "single":
            return f"'{piece['single']}'"
        case "flag":
            return " " + piece[0].strip().lower()
        case "sign" if plain(piece[0]) in ("-", " ", ""):
            return plain(piece[0])
    return piece[0]


def _refuse_undecoded(value: Any) -> None:
    """Raise if any key or value, at any depth, has a letter that could not be decoded."""
    if isinstance(value, str) and _UNDECODED in value:
        raise InputError(f"The letters in {shown(value)} cannot be read. Save the file as UTF-8.")
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _refuse_undecoded(item)


def _advice(text: str, message: str) -> str:
    """Quote the line that the parser names, and guess what is wrong with it."""
    place = re.search(r"at line (\d+)", message)
    lines = text.split("\n")
    line = lines[int(place[1]) - 1 if place else -1].strip(" \t")
    code = line.partition("#")[0]
    causes = {
        "[“”‘’]": "Use straight quotes.",
        r"[^\x00-\x7f]": "It has a character that TOML allows only in quotes or comments.",
        r"\\": "Write paths with /, or put them in single quotes.",
        r"=\s*-?\d+,\d": "Write decimals with a point.",
        r"^\[flow\.energy\]": "Begin each energy with [[flow.energy]].",
        r"""=\s*[^"'\[{\s][^"']*$""": "Words and formulas need quotes; numbers look like 0.5.",
    }
    cause = next((cause for pattern, cause in causes.items() if re.search(pattern, code[:500])), "")
    return f" The line is {shown(line)}. {cause}".rstrip() if line else ""
