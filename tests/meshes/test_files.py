"""Reading files as other programs write them."""

import re

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from lagfem.base.errors import InputError, LagfemWarning
from lagfem.base.parallel import on_root
from lagfem.meshes import read, rectangle
from lagfem.meshes.gmsh_model import gmsh_model

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
COMM = MPI.COMM_WORLD
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
HALVES = [("triangle", [[0, 1, 2], [0, 3, 2]])]
FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]


def save_gmsh(path, build, version=4.1, binary=0, **options):
    """Save the model that `build` makes, with gaps in its node numbers."""
    settings = {"MshFileVersion": version, "Binary": binary, "MeshSizeMax": 0.4} | options

    def write():
        with gmsh_model() as gmsh:
            for name, value in settings.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            build(gmsh.model)
            gmsh.model.mesh.generate(3)
            old = gmsh.model.mesh.getNodes()[0]
            gmsh.model.mesh.renumberNodes(old, 1000 + 3 * old[::-1])
            gmsh.write(str(path))

    on_root(COMM, write)
    return path


def plate(model):
    model.occ.addRectangle(0, 0, 5, 2, 1)
    model.occ.synchronize()
    model.addPhysicalGroup(1, [4], 11, "inlet side")
    model.addPhysicalGroup(1, [1, 3], 12)
    model.addPhysicalGroup(2, [1], 11, "plate")
    model.addPhysicalGroup(2, [1], 20, "again")


def save_meshio(path, points, cells, **data):
    on_root(COMM, lambda: meshio.Mesh(points, cells, **data).write(path))
    return path


@pytest.mark.parallel
@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("quads", [0, 1])
def test_gmsh(version, binary, quads, shared_path, whole):
    mesh = read(save_gmsh(shared_path / "a.msh", plate, version, binary, RecombineAll=quads))
    result = whole(mesh)
    assert result.volume == pytest.approx(2)
    assert (mesh.facet_names, mesh.snap) == ({"inlet side": 11}, None)
    x = result.facets.mean(axis=1)[:, 0]
    assert np.array_equal(result.tags, np.select([x == 0, x == 2], [11, 0], 12))


def test_gmsh_with_all_elements_saved(tmp_path, whole):
    result = whole(read(save_gmsh(tmp_path / "a.msh", plate, SaveAll=1, SaveParametric=1)))
    assert result.volume == pytest.approx(2) and set(result.tags) == {0, 11, 12}


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_gmsh_fields(version, binary, tmp_path):
    with gmsh_model() as gmsh:
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("PostProcessing.Binary", binary)
        gmsh.model.addDiscreteEntity(2)
        gmsh.model.mesh.addNodes(2, 1, [1, 2, 3, 4], SQUARE.ravel())
        gmsh.model.mesh.addElementsByType(1, 2, [1, 2], [1, 2, 3, 1, 3, 4])
        name, x, k = gmsh.model.getCurrent(), gmsh.view.add("x"), gmsh.view.add("k")
        gmsh.view.addHomogeneousModelData(x, 0, name, "NodeData", [4, 3, 2, 1], [0, 1, 1, 0])
        gmsh.view.addHomogeneousModelData(k, 0, name, "ElementData", [2, 1], [1, 0])
        gmsh.view.write(x, str(tmp_path / "a.msh"))
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
        gmsh.view.write(k, str(tmp_path / "a.msh"), append=True)
    mesh = read(tmp_path / "a.msh")
    x = mesh.fields["x"]
    assert np.allclose(x.x.array, x.function_space.tabulate_dof_coordinates()[:, 0])
    assert np.array_equal(mesh.fields["k"].x.array, mesh.topology.original_cell_index)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_facet_in_two_groups_is_reported(version, tmp_path, whole):
    def build(model):
        plate(model)
        model.addPhysicalGroup(1, [1, 2, 3, 4], 1, "all")

    with pytest.warns(LagfemWarning, match="'all'"):
        mesh = read(save_gmsh(tmp_path / "a.msh", build, version))
    assert (whole(mesh).side(11)[..., 0] == 0).all() and len(whole(mesh).side(11)) == 3


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "quads"), [(2, 0), (2, 1), (3, 0)])
def test_second_order_cells_give_a_snap(dim, quads, shared_path, whole):
    def build(model):
        model.occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()

    mesh = read(save_gmsh(shared_path / "a.msh", build, ElementOrder=2, RecombineAll=quads))
    points = np.array([0.3, 0.7] if dim == 2 else [0.2, 0.3, 0.5]) @ whole(mesh).facets
    assert np.abs(np.linalg.norm(mesh.snap(points), axis=1) - 1).max() < 2e-3
    assert np.abs(np.linalg.norm(points, axis=1) - 1).max() > 1e-2


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_xdmf_from_dolfinx(dim, shared_path, whole):
    source = rectangle((0,) * dim, (1,) * dim, 0.5)
    functions = []
    for name, element in (("p", ("Lagrange", 1)), ("c", ("DG", 0))):
        functions.append(
            dolfinx.fem.Function(dolfinx.fem.functionspace(source, element), name=name)
        )
    with dolfinx.io.XDMFFile(COMM, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(source)
        file.write_meshtags(source.facet_tags, source.geometry)
        for t in (0, 1):
            for function in functions:
                function.interpolate(lambda x, t=t: x[0] + t)
                file.write_function(function, t)
    mesh = read(shared_path / "a.xdmf")
    result = whole(mesh)
    assert result.volume == pytest.approx(1)
    assert sorted(result.tags) == sorted(whole(source).tags) and (result.side(2)[..., 0] == 1).all()
    for field in (mesh.fields["p"], mesh.fields["c"]):
        assert np.allclose(field.x.array, field.function_space.tabulate_dof_coordinates()[:, 0] + 1)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_mixed_cells_with_tags_and_fields(name, shared_path, whole):
    # The quadrilateral is concave, and the last point is unused.
    points = np.array([[0, 0], [2, 0], [0.5, 0.5], [0, 2], [2, 2], [np.nan, 9]])
    points = np.pad(points, ((0, 0), (0, 1)))
    cells = [("quad", [[1, 2, 3, 0]]), ("line", [[1, 0]]), ("triangle", [[1, 2, 4]])]
    data = {"point_data": {"x": points[:, 0]}, "cell_data": {"marker": [[3], [8], [4]]}}
    mesh = read(save_meshio(shared_path / name, points, cells, **data))
    result = whole(mesh)
    assert result.volume == pytest.approx(2.5) and (result.side(8)[..., 1] == 0).sum() == 2
    x, marker = mesh.fields["x"], mesh.fields["marker"]
    assert np.allclose(x.x.array, x.function_space.tabulate_dof_coordinates()[:, 0])
    centres = marker.function_space.tabulate_dof_coordinates()
    assert np.array_equal(marker.x.array, np.where(centres[:, 0] > 1, 4, 3))


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
def test_vtu_from_vtk(mode, compressor, tmp_path, whole):
    grid = pyvista.ImageData(dimensions=(40, 31, 1)).cast_to_unstructured_grid()
    grid["x"] = grid.points[:, 0]
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "a.vtu"))
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(mode != "Raw")
    writer.SetHeaderType(64 if compressor == "ZLib" else 32)
    writer.SetByteOrder(mode != "Binary")
    writer.Write()
    mesh = read(tmp_path / "a.vtu")
    assert whole(mesh).volume == pytest.approx(39 * 30)
    x = mesh.fields["x"]
    assert np.allclose(x.x.array, x.function_space.tabulate_dof_coordinates()[:, 0])


def test_vtu_in_pieces(tmp_path, whole):
    pieces = []
    for shift in (0, 1):
        meshio.Mesh(SQUARE + np.array([shift, 0, 0]), HALVES).write(tmp_path / "a.vtu")
        text = (tmp_path / "a.vtu").read_text()
        pieces.append(re.search("<Piece.*</Piece>", text, re.DOTALL)[0])
    (tmp_path / "a.vtu").write_text(text.replace(pieces[1], "".join(pieces)))
    result = whole(read(tmp_path / "a.vtu"))
    assert result.volume == pytest.approx(2) and len(result.facets) == 6


def test_a_seam_is_reported(tmp_path):
    cells = [("triangle", [[0, 1, 2], [4, 6, 7]])]
    with pytest.warns(LagfemWarning, match="not joined"):
        read(save_meshio(tmp_path / "a.vtu", np.vstack([SQUARE, SQUARE]), cells))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE[:, [0, 2, 1]], HALVES, "not in the xy plane"),
        (SQUARE, [("line", [[0, 1], [1, 2]])], "physical group"),
        (SQUARE * [1, 0, 0], HALVES, "degenerate"),
        (SQUARE + np.array([np.inf, 0, 0]), HALVES, "not finite"),
        (SQUARE, [("triangle", [[0, 1, 2], [0, 1, 3]])], "folded"),
        (SQUARE, [("triangle", [[0, 1, 7]])], "refers to"),
        (SQUARE, [("quad", [[0, 2, 1, 3]])], "crosses itself"),
        (SQUARE, [("vertex", [[0]])], "no cells"),
        ([*SQUARE, [2, 0, 0]], [("triangle", [[0, 2, 1], [0, 2, 3], [0, 2, 4]])], "manifold"),
        ([*SQUARE, [0, 0, 1]], [("pyramid", [[0, 1, 2, 3, 4]])], "pyramids"),
    ],
)
def test_unsuitable_meshes(points, cells, cause, shared_path):
    with pytest.raises(InputError, match=rf"bad\.vtu.*{cause}"):
        read(save_meshio(shared_path / "bad.vtu", points, cells))


@pytest.mark.parallel
def test_files_that_are_not_meshes(shared_path):
    script = f'Printf("ran") > "{shared_path}/ran";\n'
    on_root(COMM, lambda: [(shared_path / name).write_text(script) for name in ("a.msh", "a.geo")])
    for name, cause in [("a.msh", "MeshFormat"), ("a.geo", "must end in"), ("b.msh", "not exist")]:
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read(shared_path / name)
    assert not (shared_path / "ran").exists()


@pytest.mark.parametrize("kind", [*FORMATS, "a.vtu", "a.xdmf", "a.h5"])
def test_truncated_files(kind, tmp_path, capfd):
    if kind in FORMATS:
        path = victim = save_gmsh(tmp_path / "a.msh", plate, *kind)
    else:
        victim = tmp_path / kind
        path = save_meshio(tmp_path / kind.replace("h5", "xdmf"), SQUARE, HALVES)
    content = victim.read_bytes()
    end = len(content.rstrip())
    for cut in [*range(0, end, end // 200), *range(end - 20, end)]:
        victim.write_bytes(content[:cut])
        with pytest.raises(InputError, match=path.name):
            read(path)
    assert capfd.readouterr() == ("", "")


def test_damage_inside_a_vtu_file(tmp_path, capfd):
    path = save_meshio(tmp_path / "a.vtu", SQUARE, HALVES)
    path.write_text(path.read_text().replace('NumberOfPoints="4"', 'NumberOfPoints="5"'))
    with pytest.raises(InputError, match="damaged"):
        read(path)
    assert capfd.readouterr() == ("", "")
