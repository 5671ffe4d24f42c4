"""A part of a DOLFINx mesh, which does not know in what order its cells were given."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh as dolfinx_mesh
from small_runs import COMM, interrupted

import lagfem as lf

pytestmark = pytest.mark.parallel


def left_part(width):
    whole = dolfinx_mesh.create_unit_square(COMM, 8, 8)
    cells = dolfinx_mesh.locate_entities(whole, 2, lambda x: x[0] < width + 0.01)
    return dolfinx_mesh.create_submesh(whole, 2, cells)[0]


def diffusion(mesh):
    return lf.WassersteinFlow(mesh, lambda x: 1 + x[1] ** 2, lf.Entropy(), lf.Sliding())


@pytest.mark.parametrize("width", [0.5, 0.125])
def test_a_submesh_is_refined_like_a_mesh_of_the_same_cells(width):
    corners = [np.zeros(2), np.array([width, 1])]
    same = dolfinx_mesh.create_rectangle(COMM, corners, [round(8 * width), 8])
    found, wanted = (lf.solve(diffusion(m), 0.05, accuracy=3e-3) for m in (left_part(width), same))
    points = [[width / 3, y] for y in (0.1, 0.6, 0.9)]
    nodes = [each.flow_map.function_space.dofmap.index_map.size_global for each in (found, wanted)]
    assert nodes[0] == nodes[1] > 9 * (8 * width + 1)
    assert found.density_at(points) == pytest.approx(wanted.density_at(points), rel=1e-3)


def test_a_run_on_a_submesh_changes_its_mesh_and_resumes(shared_path):
    def flow():
        return lf.WassersteinFlow(left_part(0.5), lambda x: 1 + x[1], lf.Entropy(), lf.Sliding())

    interrupted(flow(), 1, after=2, out=shared_path)
    resumed = lf.resume(shared_path)
    assert resumed.status == "finished"
    assert resumed.events
    assert resumed.density_at([[0.2, 0.1], [0.4, 0.9]]) == pytest.approx(1.5, rel=2e-3)
