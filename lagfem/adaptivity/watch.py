"""What can go wrong with a mesh, and the watch that each kind of mesh keeps for it."""

import enum
from dataclasses import dataclass

from lagfem.time.history import Row
from lagfem.time.state import State


class Trouble(enum.Enum):
    """Why a mesh is no longer right for its flow."""

    CONTACT = enum.auto()
    """A free boundary has run into itself or a wall."""
    WEAR = enum.auto()
    """Cells have gone flat or grown too large."""
    CORNER = enum.auto()
    """Material has reached a re-entrant corner."""
    OPEN_WALL = enum.auto()
    """Material has reached a wall through which it can pass."""
    JUMPS = enum.auto()
    """The density should be smooth, but jumps between cells that cannot change their profiles."""
    LOCK = enum.auto()
    """The mesh is coming to rest, though the density is not in balance."""
    TREADMILL = enum.auto()
    """One mesh after another wears out while the density hardly changes: a lock in disguise."""
    PHASES = enum.auto()
    """A phase field must change values that the mesh can only carry."""
    PEAK = enum.auto()
    """A peak has outgrown a held mesh."""
    SPILL = enum.auto()
    """Material has reached the free boundary of a held mesh."""


@dataclass(frozen=True)
class Finding:
    """A trouble, with a sentence for the user that has no full stop.

    Attributes:
        allowance: For a lock, the relative change that the mesh's own error could explain.
        is_local: Whether it shows in some cells, so that the others can stay.
    """

    trouble: Trouble
    message: str
    allowance: float = 0.0
    is_local: bool = False


class Watch:
    """The tests for one mesh. They are collective, and give the same answer on all ranks.

    They depend on nothing but their arguments, so that a resumed run decides as an unbroken one.
    This class itself finds nothing.
    """

    def at_start(self, state: State) -> Finding | None:
        """Look at the initial state."""
        return None

    def after_step(
        self, before: State, after: State, rows: list[Row], failures: int
    ) -> Finding | None:
        """Look at a step.

        Args:
            before: The state before it.
            after: The state after it.
            rows: The history up to `before`.
            failures: How many attempts at it ended with an inverted cell or the like.

        Raises:
            StepFailure: If the step went too far for its trouble to be mended.
        """
        return None

    def is_in_balance(self, state: State) -> bool:
        """Tell whether a state that hardly changes is a true steady state."""
        return True
