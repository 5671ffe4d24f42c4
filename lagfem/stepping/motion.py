"""Which kind of mesh a flow is on, and what is done when that is no longer right."""

from collections.abc import Callable
from typing import Any, Literal

from lagfem.adaptivity.watch import Finding, Watch
from lagfem.base.errors import InputError
from lagfem.remeshing.budget import Budget
from lagfem.schemes.system import System
from lagfem.time.history import Row
from lagfem.time.state import State

type Motion = Literal["auto", "moving", "held"]
type Warn = Callable[[str, str], None]
"""Takes a topic and a message, and warns unless it has warned of that topic before."""

MOTIONS = ("auto", "moving", "held")
COARSE = "coarse"
"""The topic of all warnings that the mesh is too coarse, of which a run gives only one."""


class CannotGoOn(Exception):
    """No mesh that the user allows is right for the flow."""


def checked_motion(motion: Any) -> Motion:
    """Return the argument, or refuse it."""
    if not isinstance(motion, str) or motion not in MOTIONS:
        raise InputError(f'motion must be "auto", "moving" or "held", not {motion!r}.')
    return motion  # type: ignore[return-value]


class Policy:
    """The answers to what a watch finds, within what the user allows. All is collective."""

    def __init__(self, equation: Any, motion: Motion, budget: Budget, warn: Warn) -> None:
        self._equation, self._motion, self._budget, self._warn = equation, motion, budget, warn
        self._switches = motion == "auto" and budget.may_refine

    def watch(self, system: System, state: State) -> Watch:
        """Return the watch for a system's mesh."""
        raise NotImplementedError

    def first(self, state: State) -> State:
        """Return a state on the kind of mesh that the user's options ask for."""
        raise NotImplementedError

    def answer(
        self,
        finding: Finding,
        state: State,
        rows: list[Row],
        change_if_held: Callable[[State], float],
    ) -> State:
        """Return the state to go on from, which may be the same one.

        Args:
            finding: What is wrong.
            state: The state in which it is.
            rows: The history, up to that state.
            change_if_held: Tells how far a held state would change in as long a time again.

        Raises:
            CannotGoOn: If nothing helps.
        """
        raise NotImplementedError
