"""Solve with ever more modes and steps, until two runs agree."""

import math
import time
from dataclasses import replace

import numpy as np

from benchmarks.gauntlet.patterns.problem import Problem
from benchmarks.gauntlet.reference.ladder import Reference
from benchmarks.radial import Array
from benchmarks.sampling import scattered_points
from benchmarks.spectral.basis import Basis
from benchmarks.spectral.stepping import advance

TARGET = 1e-3
_POINTS = {1: 4000, 2: 16000, 3: 16000}
_MOST_RUNS = 5
# On the first run, which takes one step in each reaction time.
_MODES_PER_WAVELENGTH = 10
# From one run to the next.
_MORE_MODES = 1.4
_MORE_STEPS = 2


def solve(problem: Problem, target: float = TARGET) -> Reference:
    """The estimated error is the distance from the run before, which is far less accurate."""
    started = time.process_time()
    box = problem.box
    points = scattered_points(np.zeros(box.dim), box.lengths, _POINTS[box.dim])
    weights = np.full(len(points), math.prod(box.lengths) / len(points))
    coarser, _ = _run(problem, 0, points)
    for level in range(1, _MOST_RUNS):
        values, modes = _run(problem, level, points)
        reference = Reference(points, weights, values, math.inf, modes, 0.0)
        error = float(np.nan_to_num(reference.distance(coarser), nan=math.inf, posinf=math.inf))
        if error < target:
            break
        coarser = values
    return replace(reference, error=error, seconds=time.process_time() - started)


def _run(problem: Problem, level: int, points: Array) -> tuple[Array, int]:
    """Return the values at the points, which are NaN if it was unstable, and the modes' number."""
    modes_per_length = _MODES_PER_WAVELENGTH * _MORE_MODES**level / problem.wavelength
    # Periodic sides need an odd number.
    counts = [2 * round(modes_per_length * length / 2) + 1 for length in problem.box.lengths]
    basis = Basis(problem.box, counts)
    steps = math.ceil(problem.t_end / problem.reaction_time) * _MORE_STEPS**level
    with np.errstate(all="ignore"):
        start = basis.project(problem.initial)
        final = advance(problem.equation, basis, start, problem.t_end, steps)
        return basis.evaluate(final, points.T), math.prod(counts)
