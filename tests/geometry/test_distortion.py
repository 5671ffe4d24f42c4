import numpy as np
import pytest

import lagfem as lf
from lagfem.geometry.quality import distortion

REGULAR = np.array([[[0, 0], [1, 0], [0.5, 0.75**0.5]]])


def test_a_regular_cell_is_distorted_by_the_mean_of_the_eigenvalues_over_their_geometric_one():
    assert distortion(REGULAR, np.array([[[5.0, 4], [4, 5]]])) == pytest.approx(5 / 3)
    assert distortion(REGULAR, np.array([7 * np.eye(2)])) == pytest.approx(1)


@pytest.mark.slow
def test_a_mesh_that_lies_across_a_mobility_is_right_or_warned_of(recwarn):
    mobility, start = np.array([[1, -0.85], [-0.85, 1]]), 0.02 * np.eye(2)

    def gaussian(x, t=0.0):
        spread = start + 2 * t * mobility
        squares = np.einsum("ip,ij,jp->p", x[:2], np.linalg.inv(spread), x[:2])
        return np.exp(-squares / 2) / np.sqrt(np.linalg.det(spread))

    mesh = lf.meshes.rectangle((-1.6, -1.6), (1.6, 1.6), 0.08, structured=True)
    flow = lf.WassersteinFlow(mesh, gaussian, lf.Entropy(), lf.Sliding(), mobility=mobility)
    solution = lf.solve(flow, 0.06, motion="held", progress=False)
    points = np.random.default_rng(0).uniform(-1.6, 1.6, (20_000, 2))
    exact = gaussian(points.T, 0.06)
    error = np.abs(solution.density_at(points) - exact).sum() / exact.sum()
    assert error < 0.03 or any("too coarse" in str(each.message) for each in recwarn)
