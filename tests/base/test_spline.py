"""The interpolant of a table: its range, its accuracy and its memory."""

import tracemalloc

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import lagfem as lf
from lagfem.base import spline


def test_a_large_table_needs_little_more_than_its_coefficients():
    axis = np.linspace(0, 1, 1000)
    values = np.add.outer(axis, axis**2)
    tracemalloc.start()
    try:
        spline.Spline(spline.encoded([axis, axis], values))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 9 * values.nbytes


def test_batches_of_lines_make_one_spline(monkeypatch):
    monkeypatch.setattr(spline, "_BATCH", 100)
    axes = tuple(np.linspace(1, 2, count) for count in (5, 7, 6))
    x, y, z = np.meshgrid(*axes, indexing="ij")
    table = lf.Table(axes, x**3 * y + y**2 * z**3)
    x, y, z = np.random.default_rng(0).uniform(1, 2, (3, 200))
    assert table(x, y, z) == pytest.approx(x**3 * y + y**2 * z**3, rel=1e-12)


def sampled(axes, values):
    """Return a table's values at several points in each cell of its grid."""
    fine = [np.linspace(axis[:-1], axis[1:], 7).T.ravel() for axis in axes]
    return lf.Table(tuple(axes), values)(*np.meshgrid(*fine, indexing="ij"))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("thickness", [1, 2, 3])
@pytest.mark.parametrize("inside", [1e-3, 1e3, -5])
@pytest.mark.parametrize("stretch", [1, 2])
def test_a_thin_layer_or_lens_stays_in_the_range_of_its_data(dim, thickness, inside, stretch):
    axes = [np.arange(8.0) ** stretch] * dim
    for thin_axes in range(1, dim + 1):
        values = np.ones((8,) * dim)
        values[(slice(3, 3 + thickness),) * thin_axes] = inside
        found = sampled(axes, values)
        assert [found.min(), found.max()] == pytest.approx(sorted([1, inside]), rel=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_rough_positive_data_on_an_uneven_grid(dim, seed):
    rng = np.random.default_rng(seed)
    count = {1: 200, 2: 20, 3: 8}[dim]
    axes = np.cumsum(10 ** rng.uniform(-2, 0, (dim, count)), axis=1)
    values = 10 ** rng.uniform(-6, 0, (count,) * dim)
    by_cell = sampled(axes, values).reshape((count - 1, 7) * dim)
    within = tuple(range(1, 2 * dim, 2))
    # The room at an extreme depends on the next ring of data.
    ring = sliding_window_view(np.pad(values, 1, mode="edge"), (4,) * dim)
    corners = sliding_window_view(values, (2,) * dim)
    window = tuple(range(dim, 2 * dim))
    assert (by_cell.min(axis=within) >= corners.min(axis=window) / 2**dim).all()
    assert (by_cell.max(axis=within) <= ring.max(axis=window) * 1.5**dim).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_smooth_data_is_met_to_fourth_order(dim):
    def hills(*x):
        return 1.1 + np.prod([np.cos(5 * each + 0.4) for each in x], axis=0)

    points = np.random.default_rng(0).uniform(0, 2, (dim, 20_000))
    for count in (17, 33, 65):
        axes = (np.linspace(0, 2, count),) * dim
        table = lf.Table(axes, hills(*np.meshgrid(*axes, indexing="ij")))
        # The bound of a spline that is not limited at all.
        assert abs(table(*points) - hills(*points)).max() < dim * 0.03 * (10 / (count - 1)) ** 4
