"""What the races share: timing a rung, and references that are kept on disk."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.radial import Array
from benchmarks.sampling import Sampler, scattered_points

type Result = dict[str, float]
"""The error and the seconds of one run."""

_FOLDER = Path(__file__).parents[2] / "output" / "references"
# A run is repeated up to so many times, until it has taken so many seconds in all.
_REPEATS, _LONG_ENOUGH = 3, 4.0


@dataclass(frozen=True)
class Race:
    """Two ladders, each a function and the arguments of its rungs.

    Attributes:
        errors: The errors at which the times are compared.
        extrapolates: Whether the peer's ladder is carried on to errors that it does not reach.
    """

    errors: Sequence[float]
    ours: Callable[..., Result]
    our_rungs: Sequence[tuple[Any, ...]]
    theirs: Callable[..., Result]
    their_rungs: Sequence[tuple[Any, ...]]
    peer: str = "grid"
    extrapolates: bool = False


def timed[T](solve: Callable[[], T]) -> tuple[T, float]:
    """Return the result, and the least time."""
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _LONG_ENOUGH:
        start, result = time.process_time(), solve()
        times.append(time.process_time() - start)
    return result, min(times)


def stored(name: str, compute: Callable[[], Array]) -> Array:
    """Return an array that takes minutes to compute, from the disk if it is there."""
    if not (path := _FOLDER / f"{name}.npy").exists():
        _FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(partial := path.with_suffix(".partial.npy"), compute())
        partial.replace(path)
    return np.load(path)


def relative_l1(found: Sampler, wanted: Sampler, lower: ArrayLike, upper: ArrayLike) -> float:
    """Return the relative L¹ error over a box, at the same points for every solver."""
    points = scattered_points(lower, upper)
    exact = wanted(points)
    return float(np.abs(found(points) - exact).sum() / np.abs(exact).sum())
