"""What the errors of species and fields count against, where those may be next to nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfem.base.arrays import Floats, Mask

# Errors count against the size of an unknown. While it grows from nothing, they count against at
# least the first share of what it will be, and as it dies out the second of what it has been.
_OF_THE_EXPECTED = 1e-6
_OF_THE_GREATEST = 1e-12
# What a source brings counts against at least this share of what it is about to bring.
_OF_THE_DUE = 0.1
# What has just appeared is taken to grow no faster than this power of the time.
_STEEPEST_START = 4


@dataclass(frozen=True)
class Sizes:
    """How large each species and field is apart from now, as the integral of its absolute value.

    Attributes:
        greatest: The greatest so far.
        foreseen: For one that has yet to grow from nothing, a guess of how large it will be.
        expected: As much of that as its growth so far bears out, up to when the user next looks.
        noise: For a field, the size up to which the round-off of its sources may show in it.
        is_faint: Whether a field may be nothing but that round-off.
        due: What its source would add to a population at its present rate, by that time.
    """

    greatest: Sequence[float] = ()
    foreseen: Sequence[float] = ()
    expected: Sequence[float] = ()
    noise: Sequence[float] = ()
    is_faint: Sequence[bool] = ()
    due: Sequence[float] = ()

    @property
    def is_guessed(self) -> bool:
        """Whether some unknown has yet to show its own size."""
        return any(self.foreseen) or not all(self.greatest)

    def least(self, count: int) -> Floats:
        """Return the least size against which the errors of each count."""
        greatest, expected, noise, is_faint, due = (
            _padded(each, count)
            for each in (self.greatest, self.expected, self.noise, self.is_faint, self.due)
        )
        floors = [_OF_THE_GREATEST * greatest, _OF_THE_EXPECTED * expected, _OF_THE_DUE * due]
        return np.max([*floors, noise * is_faint], axis=0)

    def seen(self, sizes: Floats, noise: Floats, is_faint: Mask) -> "Sizes":
        """Return the record after a step to these sizes."""
        count = len(sizes)
        foreseen = _padded(self.foreseen, count)
        is_growing = sizes < _OF_THE_EXPECTED * foreseen
        return Sizes(
            np.maximum(_padded(self.greatest, count), sizes).tolist(),
            (foreseen * is_growing).tolist(),
            (_padded(self.expected, count) * is_growing).tolist(),
            noise.tolist(),
            is_faint.tolist(),
            self.due,
        )

    def borne_out(self, later: "Sizes", steps_to_look: float, steps_to_end: float) -> "Sizes":
        """Return the record with its guesses cut down to where a step's growth can lead.

        A guess that is too large would switch an unknown's error control off.

        Args:
            later: The record after that step.
            steps_to_look: How many such steps are left until the user next looks.
            steps_to_end: How many until the end.
        """
        old = np.array(self.greatest)
        new = np.array(later.greatest)
        foreseen = _padded(self.foreseen, len(old))
        with np.errstate(all="ignore"):
            at_end, at_look = (new * (new / old) ** n for n in (steps_to_end, steps_to_look))
            first_guess = new * np.float64(1 + steps_to_look) ** _STEEPEST_START
        foreseen = np.where(old > 0, np.minimum(foreseen, at_end), foreseen)
        # Far below what it will be, an unknown matters as little as one that has died out.
        at_look = np.maximum(at_look, _OF_THE_GREATEST / _OF_THE_EXPECTED * foreseen)
        expected = np.select(
            [new == 0, old > 0, foreseen > 0],
            [foreseen, np.minimum(foreseen, at_look), np.minimum(foreseen, first_guess)],
            first_guess,
        )
        return replace(self, foreseen=foreseen.tolist(), expected=expected.tolist())


def _padded(numbers: Sequence[float], count: int) -> Floats:
    """Return so many numbers, which are zeros if none are known yet."""
    return np.array(numbers, dtype=float) if len(numbers) == count else np.resize(numbers, count)
