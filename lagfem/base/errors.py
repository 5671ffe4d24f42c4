"""The errors and the warning that lagfem raises."""

from collections.abc import Iterable
from typing import Any


class LagfemError(Exception):
    """The base of every error that lagfem raises."""


class InputError(LagfemError, ValueError):
    """The input cannot be used. The message says what to change."""


class SolverError(LagfemError):
    """The run cannot go on correctly.

    Attributes:
        solution: The last good `Solution`.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class LagfemWarning(UserWarning):
    """The run goes on, but a guarantee is lost."""


class StepFailure(Exception):
    """A step was no good, and a shorter one may be. Never reaches the user."""


class RemeshFailure(Exception):
    """No valid mesh could be made."""


def format_point(point: Iterable[float]) -> str:
    """Return a position as it is shown in messages."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"
