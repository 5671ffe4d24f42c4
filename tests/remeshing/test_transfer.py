import numpy as np
import pytest
from invariants import rates

import lagfem as lf
from lagfem.body.profile import flattened
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.transfer import transfer


def smooth(x):
    return 2 + np.sin(3 * x[0] + 2 * x[1])


def flow(dim, h, initial, degree=1):
    if dim == 1:
        return lf.WassersteinFlow(
            lf.meshes.interval(0, 1, round(1 / h)), initial, lf.Entropy(), degree=degree
        )
    return lf.WassersteinFlow(
        lf.meshes.rectangle([0, 0], [1, 1], h), initial, lf.Entropy(), degree=degree
    )


def transferred(dim, h, initial, degree):
    old, new = flow(dim, h, initial, degree), flow(dim, 0.83 * h, 1.0, degree).body
    density = OldDensity.of(old.equation, old.state)
    values = transfer(density, new.layout, new.origin, new.boundary).at(new.layout.points)
    weights = new.layout.volumes[:, None] * new.layout.weights
    assert (values * weights).sum() == pytest.approx(old.body.masses.sum(), rel=1e-12)
    return values, weights, new.layout.positions(new.origin, new.layout.points)


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 3)])
def test_transfer_is_second_order_and_keeps_the_mass(dim, degree):
    errors = []
    for h in (0.1, 0.05):
        values, weights, points = transferred(dim, h, smooth, degree)
        exact = smooth(np.pad(points, ((0, 0), (0, 0), (0, 1))).transpose(2, 0, 1))
        errors.append((np.abs(values - exact) * weights).sum())
    assert rates(errors)[0] > 1.85


@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_gives_no_negative_density_that_clipping_would_turn_into_mass(degree):
    values, _, points = transferred(2, 0.1, lambda x: 1.0 * (x[0] > 0.43), degree)
    assert values.min() >= 0
    assert values[points[:, :, 0] > 0.8] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("dim", [1, 2])
def test_transfer_is_second_order_where_its_limiter_acts(dim, monkeypatch):
    # At a front the projection would be negative, and the density has a kink.
    def drop(x):
        return np.maximum(0.16 - (x[0] - 0.5) ** 2 - (x[1] - 0.5 * (dim - 1)) ** 2, 0)

    limited, errors = [], []

    def counted(nodal, *arguments):
        result = flattened(nodal, *arguments)
        limited.append(np.abs(result - nodal).max())
        return result

    monkeypatch.setattr("lagfem.remeshing.transfer.flattened", counted)
    # Where the kink falls within a cell scatters the errors, most of all in 1D.
    sizes = 0.08 / 2.0 ** np.arange(3 if dim == 2 else 8)
    for h in sizes:
        values, weights, points = transferred(dim, h, drop, 1)
        exact = drop(np.pad(points, ((0, 0), (0, 0), (0, 1))).transpose(2, 0, 1))
        errors.append((np.abs(values - exact) * weights).sum())
    # It has nothing to do only where the front happens to lie on a node.
    assert (np.array(limited) > 1e-3 * sizes).mean() > 0.7
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] > 1.85
