"""Other spellings of known words and signs, and help with those that are not known."""

import difflib
import re
import reprlib
import unicodedata
from collections.abc import Collection

# What word processors and PDF files put in place of a plain sign.
_SIGNS = {
    "-": "\N{MINUS SIGN}\N{HYPHEN}\N{NON-BREAKING HYPHEN}\N{FIGURE DASH}\N{EN DASH}\N{EM DASH}",
    "*": "×·\N{DOT OPERATOR}\N{BULLET OPERATOR}\N{ASTERISK OPERATOR}\N{INVISIBLE TIMES}",
    "/": "÷\N{DIVISION SLASH}",
    "^": "\N{MODIFIER LETTER CIRCUMFLEX ACCENT}",
    "": "\N{ZERO WIDTH SPACE}\N{WORD JOINER}\N{ZERO WIDTH NO-BREAK SPACE}"
    "\N{LEFT-TO-RIGHT MARK}\N{FUNCTION APPLICATION}",
}
_PLAIN = {sign: ascii_sign for ascii_sign, signs in _SIGNS.items() for sign in signs}


def plain(character: str) -> str:
    """Return the usual form of a typographic character, or nothing for an invisible one."""
    if character.isascii():
        return character
    # Unicode would also turn ² into 2, which changes the meaning.
    if unicodedata.decomposition(character).startswith(("<wide>", "<small>", "<font>")):
        character = unicodedata.normalize("NFKC", character)
    return " " if character.isspace() else _PLAIN.get(character, character)


def same_word(word: str, known: Collection[str]) -> str | None:
    """Return the known word that differs from `word` only in case, hyphens and spaces."""

    def letters(text: str) -> str:
        return re.sub(r"[-_\s]", "", "".join(map(plain, text))).casefold()

    return {letters(name): name for name in known}.get(letters(word))


def nearest(word: str, known: Collection[str]) -> str | None:
    """Return the known word that `word` is most likely a misspelling of."""
    folded = {name.lower(): name for name in known}
    matches = difflib.get_close_matches(word[:100].lower(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggestion(word: str, known: Collection[str]) -> str:
    """Return sentences that offer the nearest known word, and then all of them."""
    guess = nearest(word, known)
    question = f"Did you mean {guess!r}? " if guess else ""
    return f"{question}The choices are: {', '.join(known)}."


def shown(value: object) -> str:
    """Quote a value, cut to a length that suits a message."""
    return reprlib.Repr(maxstring=70, maxother=70, maxlevel=2).repr(value)
