"""The names of species and fields, which Python may spell otherwise than the user."""

import unicodedata
from collections.abc import Collection


def read_alike(name: str, known: Collection[str]) -> list[str]:
    """Return the known names that are the same identifier as `name`.

    Python normalises identifiers but not strings. So in `lambda µ: ...` the micro sign becomes a
    Greek mu, while it stays in `{"µ": ...}`.
    """
    normal = unicodedata.normalize("NFKC", name)
    return [each for each in known if unicodedata.normalize("NFKC", each) == normal]


def meant(name: str, known: Collection[str]) -> str:
    """Return the known name that `name` stands for, or else `name`."""
    if name in known or not isinstance(name, str):
        return name
    alike = read_alike(name, known)
    return alike[0] if len(alike) == 1 else name
