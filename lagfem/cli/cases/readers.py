"""Readers of TOML values. Each checks one, and returns it as plain data with its defaults."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.cli.cases import formula
from lagfem.cli.cases.spelling import same_word, shown, suggestion

type Reader = Callable[[str, Any], Any]
"""Takes the dotted name of a key, and its value."""

type Keys = Mapping[str, Reader]
type Section = dict[str, Any]
"""The keys of one part of a case file, which TOML calls a table."""


@dataclass(frozen=True)
class Default:
    """A key that may be left out. Without a value of its own, the choice is the library's."""

    reader: Reader
    value: Any = None

    def __call__(self, name: str, value: Any) -> Any:
        return self.reader(name, value)


class UnknownKey(InputError):
    """A table has a key that it should not have.

    Attributes:
        key: The key, without the names of its tables.
    """

    key = ""


def number(name: str, value: Any) -> float:
    """Read a number, which may be written as a formula such as "2*pi"."""
    if isinstance(value, str):
        return formula.constant(name, value)
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError(f"{name} is too large for a whole number. Write it like 1e20.")
    return checks.finite(name, value)


def positive(name: str, value: Any) -> float:
    """Read a number greater than zero."""
    return checks.positive(name, number(name, value))


def non_negative(name: str, value: Any) -> float:
    """Read a number that is zero or more."""
    return checks.non_negative(name, number(name, value))


def count(name: str, value: Any) -> int:
    """Read a whole number, from 1 up. Like any number, it may be written as a formula."""
    if isinstance(value, str) and (exact := formula.constant(name, value)).is_integer():
        value = int(exact)
    return checks.whole(name, value, 1)


def flag(name: str, value: Any) -> bool:
    """Read true or false."""
    return expect(name, value, bool, "true or false, without quotes")


def text(name: str, value: Any) -> str:
    """Read a string."""
    return expect(name, value, str, "text in quotes")


def expect[T](name: str, value: Any, kind: type[T], wanted: str) -> T:
    """Return `value` if it is of the given type."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not {shown(value)}.")
    return value


def one_of(*choices: str) -> Reader:
    """Return a reader of one of several words, in any case and with any hyphens or spaces."""

    def read(name: str, value: Any) -> str:
        word = same_word(value, choices) if isinstance(value, str) else None
        if word is None:
            raise InputError(f"{name} cannot be {shown(value)}. {suggestion(str(value), choices)}")
        return word

    return read


def list_of(reader: Reader, least: int = 1, most: int | None = None) -> Reader:
    """Return a reader of a list. Messages count its entries from 1."""

    def read(name: str, value: Any) -> list[Any]:
        length = len(expect(name, value, list, "a list in square brackets"))
        if not least <= length <= (most or length):
            span = f"{least} to {most}" if most else f"{least} or more"
            raise InputError(
                f"{name} must have {least if least == most else span} entries, not {length}."
            )
        return [reader(f"{name}[{i}]", item) for i, item in enumerate(value, 1)]

    return read


def one_or_more(reader: Reader) -> Reader:
    """Return a reader of a list of tables, or of one table in its place."""
    several = list_of(reader)
    return lambda name, value: (
        several(name, value) if isinstance(value, list) else [reader(name, value)]
    )


def table(keys: Keys) -> Reader:
    """Return a reader of a table with the given keys."""

    def read(name: str, value: Any) -> Section:
        given = expect(name, value, dict, "a table")
        _refuse_unknown(name, given, keys)
        prefix = f"{name}." if name else ""
        result = {}
        for key, reader in keys.items():
            if key in given:
                result[key] = reader(prefix + key, given[key])
            elif isinstance(reader, Default):
                result[key] = None if reader.value is None else reader(prefix + key, reader.value)
        # Last, as a key that seems missing has often strayed into one of the other tables.
        if missing := [prefix + key for key in keys if key not in result]:
            raise InputError(f"The case must give {', '.join(missing)}.")
        return result

    return read


def by_name(reader: Reader) -> Reader:
    """Return a reader of a table whose keys are names of the user's choice."""
    return lambda name, value: {
        key: reader(f"{name}.{key}", each)
        for key, each in expect(name, value, dict, "a table").items()
    }


def variants(kinds: Mapping[str, Keys], selector: str = "kind") -> Reader:
    """Return a reader of a table whose keys depend on the word under `selector`."""

    def read(name: str, value: Any) -> Section:
        given = expect(name, value, dict, f"a table with a key {selector!r}")
        if selector not in given:
            every = {key: reader for keys in kinds.values() for key, reader in keys.items()}
            _refuse_unknown(name, given, {selector: text, **every})
            raise InputError(f"The case must give {name}.{selector}: one of {', '.join(kinds)}.")
        kind = one_of(*kinds)(f"{name}.{selector}", given[selector])
        for key in given:
            owners = [repr(other) for other, keys in kinds.items() if key in keys]
            if owners and key not in kinds[kind]:
                raise InputError(
                    f"{name}.{key} belongs to the {selector} {' or '.join(owners)}, not to "
                    f"{kind!r}. {suggestion(key, [selector, *kinds[kind]])}"
                )
        return table({selector: text, **kinds[kind]})(name, given | {selector: kind})

    return read


def _refuse_unknown(name: str, given: Section, keys: Keys) -> None:
    """Raise at the first key that is not known, and suggest the nearest one."""
    for key in given:
        if key not in keys:
            place = f"in {name}" if name else "at the top of the case"
            error = UnknownKey(f"Unknown key {shown(key)} {place}. {suggestion(key, keys)}")
            error.key = key
            raise error
