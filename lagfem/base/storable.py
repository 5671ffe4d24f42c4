"""Objects that a checkpoint stores by their class's name, and users' subclasses of them."""

from dataclasses import fields, is_dataclass
from typing import Any, Self

from lagfem.base.errors import InputError


class Storable:
    """A dataclass that a checkpoint holds as data. A checkpoint never holds code."""

    def to_data(self) -> dict[str, Any]:
        """Return the name of the class, as `kind`, and its arguments."""
        kind = library_class(self)
        values = {f.name: getattr(self, f.name) for f in fields(kind)} if is_dataclass(kind) else {}
        return {"kind": kind.__name__, **{name: plain(value) for name, value in values.items()}}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Rebuild an object of this class, or of a subclass, from its `to_data`."""
        arguments = dict(data)
        name = arguments.pop("kind")
        for kind in _subclasses(cls):
            if kind.__name__ == name and _is_ours(kind):
                return kind.from_arguments(arguments)
        raise InputError(f"{name!r} is no kind of {cls.__name__}.")

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Self:
        """Make an object from its stored arguments."""
        return cls(**arguments)

    def check_storable(self) -> None:
        """Refuse an object whose behaviour a checkpoint would lose."""
        if own_methods(self) or not is_dataclass(library_class(self)):
            raise InputError(
                f"{type(self).__name__} has code of its own, which a checkpoint cannot hold. "
                "Run without `out` and save the results from an observer, or use a class of "
                "lagfem's."
            )


def library_class(item: object) -> type:
    """Return the class of an object, or for a user's subclass the nearest one of lagfem's."""
    return next(filter(_is_ours, type(item).__mro__))


def own_methods(item: object) -> list[str]:
    """Return the names of the methods of lagfem's that a user's subclass replaces."""
    kind = library_class(item)
    arguments = {field.name for field in fields(kind)} if is_dataclass(kind) else set()
    theirs = {name for base in type(item).__mro__ if not _is_ours(base) for name in vars(base)}
    return sorted(
        name
        for name in theirs - arguments
        if not name.startswith(("__", "_abc_"))
        and hasattr(kind, name)
        and getattr(type(item), name) is not getattr(kind, name)
    )


def plain(value: Any) -> Any:
    """Return a value in a form that JSON can hold."""
    if hasattr(value, "to_data"):
        return value.to_data()
    return value.tolist() if hasattr(value, "tolist") else value


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("lagfem.")


def _subclasses(kind: Any) -> list[Any]:
    return [kind, *(other for child in kind.__subclasses__() for other in _subclasses(child))]
