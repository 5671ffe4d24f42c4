"""Every format that has groups of cells gives them as tags."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dolfinx_mesh
from materials import layered_slab

import lagfem as lf

POINTS = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]], dtype=float)
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
TAGS = np.array([4, 4, 7, 7])


def places(mesh, tag):
    """The x of the centres of all ranks' cells that have a tag."""
    cells = mesh.cell_tags.find(mesh.cell_names.get(tag, tag))
    centres = dolfinx_mesh.compute_midpoints(mesh, 2, cells)[:, 0]
    return np.sort(np.concatenate(mesh.comm.allgather(centres)))


def check(path, left=4, right=7):
    mesh = lf.meshes.read(path)
    assert places(mesh, left) == pytest.approx([1 / 3, 2 / 3])
    assert places(mesh, right) == pytest.approx([4 / 3, 5 / 3])


@pytest.mark.parallel(quick=True)
def test_gmsh(shared_path):
    mesh = lf.meshes.read(layered_slab(shared_path / "slab.msh", 0.1))
    assert mesh.cell_names == {"sand": 1, "clay": 2}
    assert np.abs(places(mesh, "clay") - 0.5).max() < 0.05
    assert np.abs(places(mesh, "sand") - 0.5).min() > 0.05


@pytest.mark.parametrize(
    ("suffix", "array"),
    [
        ("vtu", "material"),
        ("vtk", "CellEntityIds"),
        ("xdmf", "name_to_read"),
        ("mesh", "medit:ref"),
        ("vol", "netgen:index"),
    ],
)
def test_cell_data(suffix, array, tmp_path):
    points = np.pad(POINTS, ((0, 0), (0, suffix in ("vtu", "vtk"))))
    mesh = meshio.Mesh(points, [("triangle", TRIANGLES)], cell_data={array: [TAGS]})
    mesh.write(tmp_path / f"a.{suffix}")
    check(tmp_path / f"a.{suffix}")


def test_the_groups_of_med(tmp_path):
    mesh = meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data={"cell_tags": [-TAGS]})
    mesh.cell_tags = {-4: ["sand", "all"], -7: ["clay", "all"]}
    mesh.write(tmp_path / "a.med")
    check(tmp_path / "a.med", "sand", "clay")
    assert "all" not in lf.meshes.read(tmp_path / "a.med").cell_names


def test_the_sets_of_abaqus_with_quadrilaterals(tmp_path):
    nodes = "".join(f"{i}, {x}, {y}\n" for i, (x, y) in enumerate(POINTS, 1))
    elements = (
        "*ELEMENT, TYPE=CPS4, ELSET=SAND\n1, 1, 2, 5, 4\n*ELEMENT, TYPE=CPS4\n2, 2, 3, 6, 5\n"
    )
    (tmp_path / "a.inp").write_text(f"*NODE\n{nodes}{elements}*ELSET, ELSET=CLAY\n2\n")
    check(tmp_path / "a.inp", "SAND", "CLAY")


def test_the_meshtags_of_dolfinx(tmp_path):
    mesh = dolfinx_mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (2, 1))
    cells = np.arange(4, dtype=np.int32)
    numbers = np.where(dolfinx_mesh.compute_midpoints(mesh, 2, cells)[:, 0] < 1, 4, 7)
    with io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        tags = dolfinx_mesh.meshtags(mesh, 2, cells, numbers.astype(np.int32))
        file.write_meshtags(tags, mesh.geometry)
    check(tmp_path / "a.xdmf")


def test_a_mesh_function_of_dolfin(tmp_path):
    meshio.write_points_cells(tmp_path / "a.xml", POINTS, [("triangle", TRIANGLES)])
    entities = "".join(f'<entity index="{i}" value="{tag}"/>' for i, tag in enumerate(TAGS))
    (tmp_path / "a_physical_region.xml").write_text(
        f'<dolfin><mesh_function type="uint" dim="2" size="4">{entities}</mesh_function></dolfin>'
    )
    check(tmp_path / "a.xml")


def test_a_graded_interval():
    x = np.sort(lf.meshes.interval(0, 1, h=lambda x: 0.01 + 0.1 * x[0]).geometry.x[:, 0])
    assert np.diff(x) == pytest.approx(0.01 + 0.05 * (x[1:] + x[:-1]), rel=0.05)
    for arguments in ({}, {"cells": 3, "h": 0.1}):
        with pytest.raises(lf.InputError, match="either"):
            lf.meshes.interval(0, 1, **arguments)
