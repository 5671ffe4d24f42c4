import numpy as np
import pytest

from lagfem.geometry.boxes import meeting


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("count", [0, 1, 700])
@pytest.mark.parametrize("digits", [1, 12])
def test_the_sweep_finds_each_pair_once(dim, count, digits):
    random = np.random.default_rng(dim + count)
    low, other_low = (random.normal(size=(n, dim)).round(digits) for n in (300, count))
    high, other_high = (
        each + (random.random(each.shape) ** 4).round(digits) for each in (low, other_low)
    )
    meet = ((other_low <= high[:, None]) & (other_high >= low[:, None])).all(axis=2)
    wanted = np.argwhere(meet & (other_low[:, 0] >= low[:, :1]))
    found = np.stack(meeting(low, high, other_low, other_high), axis=1)
    assert sorted(found.tolist()) == wanted.tolist()
