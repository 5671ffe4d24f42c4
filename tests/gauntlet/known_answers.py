"""What the tests of the references share."""

from benchmarks.gauntlet.problems.data import Data
from benchmarks.gauntlet.problems.equations import Problem

SMALL_BUDGET = 2e8


def problem_of(domain, initial, equation, t_end, smooth=True, boundary="Sliding"):
    return Problem(domain, Data("", initial, 1.0, smooth), equation, t_end, boundary, smooth)


def assert_exact(reference, exact, bound):
    """The true error is small, and the reference does not flatter itself."""
    error = reference.distance(exact(reference.points.T))
    assert error < 2 * reference.error < 2 * bound


def squared(x):
    return (x**2).sum(axis=0)
