"""What measures the facts about one mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lagfem.adaptivity.facts import Facts, Probe
from lagfem.time.history import Row
from lagfem.time.state import State


@dataclass(frozen=True)
class TakenStep:
    """A step whose equations have been solved.

    Attributes:
        before: The state before it.
        after: The state after it.
        rows: The history up to `before`.
        row: The row of `after`.
        failures: How many attempts at it ended with an inverted cell or the like.
    """

    before: State
    after: State
    rows: Sequence[Row]
    row: Row
    failures: int

    @property
    def has_time_doubled(self) -> bool:
        """Whether the step passed a power of two."""
        return math.frexp(self.after.t)[1] > math.frexp(self.before.t)[1]

    @property
    def failures_of_the_mesh(self) -> int:
        """The failures, unless the step had too short a history for a good first guess."""
        return self.failures if len(self.before.steps) == 2 else 0


class Monitor:
    """Adds to the facts what it measures. All is collective.

    A monitor depends on nothing but its mesh and its arguments, so that a resumed run decides as
    an unbroken one. This class itself measures nothing.
    """

    def at_start(self, facts: Facts, state: State, row: Row) -> Facts:
        """Look at the initial state."""
        return facts

    def after_step(self, facts: Facts, step: TakenStep) -> Facts:
        """Look at a step."""
        return facts

    def probe(self, facts: Facts, state: State, wanted: Probe) -> Facts:
        """Measure a costly fact that a decision has asked for."""
        raise NotImplementedError(wanted)
