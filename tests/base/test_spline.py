"""The interpolant of a table: its range, its accuracy and its memory."""

import tracemalloc

import numpy as np
import pytest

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
