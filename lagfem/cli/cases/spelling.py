"""Help with words that are not among the known ones."""

import difflib
import reprlib
from collections.abc import Collection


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
