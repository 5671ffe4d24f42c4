"""The references of the patterns, and the measure of error that the races share."""

import numpy as np
import pytest

from benchmarks import patterns
from benchmarks.sampling import bilinear, scattered_points


def test_spots_has_the_computed_values():
    points, values = patterns.SPOTS_VALUES
    assert patterns.spots_reference()(np.transpose(points)) == pytest.approx(values, abs=6e-5)


def test_coarsening_has_the_computed_mean():
    centres = (np.indices((128, 128)).reshape(2, -1) + 0.5) / 128
    mean = patterns.coarsening_reference()(centres).mean()
    assert mean == pytest.approx(patterns.COARSENING_MEAN, abs=1e-5)


def test_spinodal_has_the_computed_energies():
    times = [20, 50, 100, 200]
    wanted = [patterns.SPINODAL_ENERGIES[t] for t in times]
    assert patterns.spinodal_energies(times) == pytest.approx(wanted, abs=0.01)


def test_a_grid_that_is_exact_at_its_centres_still_has_the_error_of_interpolation():
    cells = 32
    centres = (np.indices((cells, cells)) + 0.5) / cells
    found = bilinear(np.cos(np.pi * centres[0]), (0, 0), 1 / cells, "wall")
    points = scattered_points((0, 0), (1, 1))
    exact = np.cos(np.pi * points[:, 0])
    error = np.abs(found(points) - exact).sum() / np.abs(exact).sum()
    assert error == pytest.approx((np.pi / cells) ** 2 / 12, rel=0.01)
