"""Initial data gets its mass, however it lies on the mesh."""

import numpy as np
import pytest
import ufl
from hard_cases import closed, grid
from hypothesis import given, settings
from hypothesis import strategies as st
from invariants import l1_error

import lagfem as lf
from lagfem.base.parallel import sum_of


def mass(flow):
    return sum_of(flow.body.layout.comm, flow.body.masses)


def box(dim, structured=False):
    if dim == 1:
        return lf.meshes.interval(-1, 1, 37)
    return lf.meshes.rectangle(
        [-1] * dim, [1] * dim, 0.2 if dim == 2 else 0.3, structured=structured
    )


def at_start(flow, **options):
    with lf.Stepper(flow, **options) as stepper:
        return stepper.solution


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    st.integers(1, 2), st.integers(1, 4), st.floats(0.02, 0.6), st.floats(-0.3, 0.3), st.booleans()
)
def test_the_mass_of_any_top_hat(dim, degree, radius, centre, is_round):
    def hat(x):
        return 1.0 * (np.linalg.norm(x[:dim] - centre, 2 if is_round else np.inf, axis=0) < radius)

    wanted = np.pi * radius**2 if is_round and dim == 2 else (2 * radius) ** dim
    flow = closed(box(dim, structured=not is_round), hat, lf.PorousMedium(3), degree)
    assert mass(flow) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.parallel), 3])
@pytest.mark.parametrize("shape", ["peak", "peak on a plain", "layer", "jump"])
def test_the_mass_of_narrow_features(dim, shape):
    width = {1: 1e-4, 2: 5e-3, 3: 0.03}[dim]

    def peak(x):
        return np.exp(-((x[:dim] - 0.137) ** 2).sum(axis=0) / width**2) / (np.pi * width**2) ** (
            dim / 2
        )

    initial, wanted = {
        "peak": (peak, 1),
        "peak on a plain": (lambda x: 0.1 + peak(x), 1 + 0.1 * 2**dim),
        "layer": (lambda x: np.exp(-(1 + x[0]) / width) / width, 2 ** (dim - 1)),
        "jump": (lambda x: 1.0 * (x[0] < 0.137), 1.137 * 2 ** (dim - 1)),
    }[shape]
    assert mass(closed(box(dim), initial, lf.Entropy())) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("in_ufl", [False, True])
def test_a_narrow_peak_gets_cells_to_match(in_ufl):
    def peak(x, exp=np.exp):
        return exp(-(x[0] ** 2 + x[1] ** 2) / 0.02**2)

    mesh = lf.meshes.rectangle([-1, -1], [1, 1], 0.07)
    flow = closed(
        mesh, peak(ufl.SpatialCoordinate(mesh), ufl.exp) if in_ufl else peak, lf.Entropy()
    )
    start, points = at_start(flow), grid([-0.1, -0.1], [0.1, 0.1], 60)
    assert l1_error(start, peak, points) < 0.02
    assert start.history["mass"][0] == pytest.approx(np.pi * 0.02**2, rel=1e-4)
    assert at_start(flow, remesh=False).history["cells"][0] == flow.body.cell_budget


def test_a_function_that_has_changed_is_not_asked_again():
    height = [1.0]
    flow = closed(box(1), lambda x: height[0] * (abs(x[0]) < 0.1), lf.Entropy())
    height[0] = 5.0
    start = at_start(flow)
    assert start.history["cells"][0] > 37
    assert start.history["mass"][0] == pytest.approx(0.2, rel=1e-3)


def test_random_data_is_kept_as_it_was_drawn():
    random = np.random.default_rng(0)
    flow = closed(box(2), lambda x: 1 + 0.1 * random.normal(size=x.shape[1]), lf.Entropy())
    assert np.std(flow.body.initial_means) > 0.02


def test_a_small_jump_on_a_plain_is_found_whole():
    mesh = lf.meshes.rectangle([0, 0], [1, 1], 0.1)
    for centre in np.random.default_rng(1).uniform(0.3, 0.7, (12, 2, 1)):

        def spot(x, centre=centre):
            return 1 + (np.linalg.norm(x[:2] - centre, axis=0) < 0.015) / (np.pi * 0.015**2)

        assert mass(closed(mesh, spot, lf.Entropy())) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("place", np.linspace(0.31, 0.39, 9))
def test_a_jump_makes_no_new_peak(place):
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 1, 10),
        lambda x: np.where(x[0] > place, 1, 0.05),
        lf.Entropy(),
        lf.Sliding(),
    )
    with lf.Stepper(flow, motion="held", remesh=False) as stepper:
        assert stepper.solution.history["max_density"][0] < 1.02
