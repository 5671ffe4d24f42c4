"""Solve with a finer resolution each time, until two runs agree."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import shapely

from benchmarks.gauntlet.fronts.problem import Blob, Coating, Drop, Problem
from benchmarks.gauntlet.fronts.reference import conformal, differences, polynomials, shells
from benchmarks.gauntlet.reference.ladder import Reference
from benchmarks.radial import Array
from benchmarks.sampling import scattered_points

TARGET = 5e-4
_SHELLS = (50, 100, 200, 400)
_TERMS_OF_A_FILM = (12, 24, 48)
_TERMS_OF_A_BLOB = (32, 64, 128)
# In 2D, a last step by 1.5 keeps a coarse grid's error from hiding that of lagfem.
_CELLS_ALONG_A_SIDE = {1: (100, 200, 400, 800, 1600), 2: (32, 64, 96)}
_POINTS = {1: 8000, 2: 16000}
# All of a blob's error is near its outline, which needs more points.
_POINTS_ROUND_A_BLOB = 40000
_CORNERS = 1024
# Mass that is wrongly beyond a front must count, so points reach this share of the size further.
_MARGIN = 0.2


def solve(problem: Problem) -> Reference:
    """Return the densities at the end time. The error is the distance of the last two runs."""
    started = time.process_time()
    match problem:
        case Drop():
            reference = _of_drop(problem)
        case Blob():
            reference = _of_blob(problem)
        case Coating():
            reference = _of_coating(problem)
    return replace(reference, seconds=time.process_time() - started)


def _of_drop(drop: Drop) -> Reference:
    solver = polynomials if drop.stiffness else shells
    counts = _TERMS_OF_A_FILM if drop.stiffness else _SHELLS
    profile = cache(lambda count: solver.evolve(drop, count))
    lower, upper = profile(counts[0]).edges[[0, -1]]
    margin = _MARGIN * (upper - lower)
    x = _midpoints(lower - margin * drop.has_two_fronts, upper + margin * (not drop.is_confined))
    return _refined(counts, x[:, None], x**drop.power, lambda n: profile(n).densities_at(x))


def _of_blob(blob: Blob) -> Reference:
    series = cache(lambda terms: conformal.evolve(blob, terms))
    reach = (1 + _MARGIN) * np.abs(conformal.on_circle(series(_TERMS_OF_A_BLOB[0]), _CORNERS)).max()
    points = scattered_points(np.full(2, -reach), np.full(2, reach), _POINTS_ROUND_A_BLOB)

    def densities(terms: int) -> Array:
        outline = conformal.on_circle(series(terms), _CORNERS)
        region = shapely.Polygon(np.column_stack([outline.real, outline.imag]))
        return blob.density * shapely.contains_xy(region, points)[None]

    reference = _refined(_TERMS_OF_A_BLOB, points, np.ones(len(points)), densities)
    # The liquid is not quite incompressible. Its density changes by 1/m of its excess pressure, to
    # which the growth adds g R²/8 on average, and the tension 1/R in place of 1.
    radius_squared = math.exp(blob.growth * blob.t_end)
    excess = abs(blob.growth) * max(radius_squared, 1) / 8
    excess += blob.tension * abs(radius_squared**-0.5 - 1)
    # It counts once for the density and once for the area.
    return replace(reference, error=reference.error + 2 * excess / blob.m)


def _of_coating(coating: Coating) -> Reference:
    lengths = np.array(coating.lengths)
    dim = len(lengths)
    if dim == 1:
        points = _midpoints(0, lengths[0])[:, None]
    else:
        points = scattered_points(np.zeros(dim), lengths, _POINTS[dim])

    def heights(cells: int) -> Array:
        counts = [round(cells * length / lengths.max()) for length in lengths]
        return differences.heights_at(coating, counts, points)[None]

    return _refined(_CELLS_ALONG_A_SIDE[dim], points, points[:, 0] ** coating.power, heights)


def _midpoints(lower: float, upper: float) -> Array:
    return lower + (upper - lower) * (np.arange(_POINTS[1]) + 0.5) / _POINTS[1]


def _refined(
    resolutions: Sequence[int], points: Array, weights: Array, run: Callable[[int], Array]
) -> Reference:
    coarser = run(resolutions[0])
    for resolution in resolutions[1:]:
        reference = Reference(points, weights, run(resolution), math.inf, resolution, 0.0)
        error = reference.distance(coarser)
        if error < TARGET:
            break
        coarser = reference.values
    return replace(reference, error=error)
