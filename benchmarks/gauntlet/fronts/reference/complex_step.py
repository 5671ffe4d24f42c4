"""Derivatives of analytic formulas, with no cancellation."""

import numpy as np

from benchmarks.gauntlet.fronts.problem import Formula
from benchmarks.radial import Array

_STEP = 1e-30


def derivative(function: Formula, at: Array, direction: Array | float = 1.0) -> Array:
    return np.imag(function(at + 1j * _STEP * direction)) / _STEP
