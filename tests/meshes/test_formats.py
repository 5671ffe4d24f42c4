"""The formats besides Gmsh's, and the rarer parts of all formats."""

import gzip
import re
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from vtkmodules.vtkIOLegacy import vtkDataSetWriter

import lagfem
from lagfem.base.errors import InputError, LagfemWarning
from lagfem.base.parallel import on_root
from lagfem.meshes import read, simplices

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
# A 2 × 1 plate with a point in its middle. The first two edges are its left and right sides.
POINTS = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [1, 0.5, 0]])
TRIANGLES = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
EDGES = np.array([[3, 0], [1, 2]])
CORNER = (np.vstack([np.zeros(3), np.eye(3)]), [("tetra", np.array([[0, 1, 2, 3]]))])


def written(path, text):
    on_root(MPI.COMM_WORLD, lambda: path.write_text(text))
    return path


def x_of(result, tag):
    return set(result.side(tag)[..., 0].ravel())


def is_x(field):
    return np.allclose(field.x.array, field.function_space.tabulate_dof_coordinates()[:, 0])


PLANE = "vtk inp xml mesh meshb avs bdf dat med obj off ply stl post vol vol.gz wkt mdpa hmf"


@pytest.mark.parametrize("suffix", [*PLANE.split(), "node", "f3grid", "su2", "b8.ugrid", "msh"])
def test_whatever_meshio_writes(suffix, tmp_path, whole, capfd):
    plane = suffix in PLANE.split()
    path = tmp_path / f"a.{suffix}"
    meshio.Mesh(*((POINTS, [("triangle", TRIANGLES)]) if plane else CORNER)).write(path)
    capfd.readouterr()
    assert whole(read(path)).volume == pytest.approx(2 if plane else 1 / 6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "suffix", ["vtk", "xml", "mesh", "ply", "off", "node", "wkt", "msh", "vol.gz", "f3grid"]
)
def test_a_file_cut_in_half_does_not_hang_exit_or_print(suffix, tmp_path, capfd):
    path = tmp_path / f"a.{suffix}"
    is_solid = suffix in ("node", "f3grid")
    meshio.Mesh(*(CORNER if is_solid else (POINTS, [("triangle", TRIANGLES)]))).write(path)
    capfd.readouterr()
    content = path.read_bytes()
    for cut in range(0, len(content) // 2, 3):
        path.write_bytes(content[:cut])
        with pytest.raises(InputError, match=path.name):
            read(path)
    assert capfd.readouterr() == ("", "")


def test_the_package_uses_no_private_part_of_meshio():
    for path in Path(lagfem.__file__).parent.rglob("*.py"):
        assert not re.search(r"meshio[\w.]*\._|unittest", path.read_text()), path


@pytest.mark.parametrize("colours", ["", "1"])
def test_a_remark_of_meshio_becomes_one_warning(colours, tmp_path, capfd, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", colours)
    monkeypatch.setenv("COLUMNS", "30")
    text = "NDIME= 2\nwhat is this\nNPOIN= 3\n0 0\n1 0\n0 1\nNELEM= 1\n5 0 1 2\n"
    remark = r"meshio says: meshio could not parse line what is this skipping\.+$"
    with pytest.warns(LagfemWarning, match=remark):
        read(written(tmp_path / "a.su2", text))
    assert capfd.readouterr() == ("", "")


def test_meshios_exit_becomes_an_error_with_its_reason(tmp_path, capfd):
    with pytest.raises(InputError, match="Unknown keyword 'Nonsense'"):
        read(written(tmp_path / "a.mesh", "MeshVersionFormatted 2\nNonsense\n"))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("suffix", "mark"), [("node", b"#"), ("f3grid", b"*"), ("mesh", b"#")])
def test_a_comment_in_another_encoding(suffix, mark, tmp_path, whole):
    path = tmp_path / f"a.{suffix}"
    meshio.Mesh(*CORNER).write(path)
    path.write_bytes(mark + " maillé\n".encode("latin-1") + path.read_bytes())
    assert whole(read(path)).volume == pytest.approx(1 / 6)


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", ["vtk", "mesh", "meshb", "avs", "vol"])
def test_numbered_facets(suffix, shared_path, whole):
    cells, path = [("line", EDGES), ("triangle", TRIANGLES)], shared_path / f"a.{suffix}"
    source = meshio.Mesh(POINTS, cells, cell_data={"marker": [[5, 6], [1] * 4]})
    on_root(MPI.COMM_WORLD, lambda: source.write(path))
    result = whole(read(path))
    assert (x_of(result, 5), x_of(result, 6)) == ({0}, {2})


def test_med_groups(tmp_path, whole):
    cells = [("line", EDGES), ("triangle", TRIANGLES)]
    source = meshio.Mesh(POINTS, cells, {"x": POINTS[:, 0]}, {"cell_tags": [[-1, -2], [-3] * 4]})
    source.cell_tags = {-1: ["in", "left"], -2: ["out"], -3: ["plate"]}
    source.write(tmp_path / "a.med")
    mesh = read(tmp_path / "a.med")
    sides = {name: x_of(whole(mesh), tag) for name, tag in mesh.facet_names.items()}
    assert sides == {"in": {0}, "left": {0}, "out": {2}} and is_x(mesh.fields["x"])


def test_netgen_boundaries_that_share_a_name(tmp_path, whole):
    cells, path = [("line", EDGES), ("triangle", TRIANGLES)], tmp_path / "a.vol"
    meshio.Mesh(POINTS[:, :2], cells, cell_data={"index": [[1, 2], [1] * 4]}).write(path)
    path.write_text(path.read_text().replace("cd1_1", "ends").replace("cd1_2", "ends"))
    with pytest.warns(LagfemWarning, match="several groups are called 'ends'"):
        mesh = read(path)
    assert x_of(whole(mesh), mesh.facet_names["ends"]) == {0, 2}


def test_medit_keeps_its_digits_and_misses_its_end(tmp_path, whole):
    text = "MeshVersionFormatted 1\nDimension 2\nVertices\n3\n0 0 1\n0.1 0 1\n0 2 1\n"
    with pytest.warns(LagfemWarning, match="cut short"):
        mesh = read(written(tmp_path / "a.mesh", text + "Triangles\n1\n1 2 3 0\n"))
    assert whole(mesh).volume == pytest.approx(0.1, rel=1e-14)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.dat", "ZONE N=3\nZONE N=3\n", "several zones"),
        ("a.bdf", "BEGIN BULK\nCORD2R,7\nGRID,1,7,0.,0.,0.\n", "local coordinate"),
        ("a.inp", "*Part, name=a\n*Part, name=b\n", "several parts"),
        ("a.inp", "*Node\n1,0,0\n*NGEN\n1,5\n", "NGEN"),
        ("a.inp", "*Node\n1,0,0\n*Element, type=C3D8R\n", "hexahedra"),
        ("a.inp", "*INCLUDE, INPUT=a.inp\n", "includes itself"),
        ("a.su2", "NDIME= 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNELEM= 2\n5 0 1 2\n", "2 elements"),
        ("a.xml", "<html></html>", "no <mesh>"),
    ],
)
def test_the_reason_for_a_refusal(name, text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(written(tmp_path / name, text))


ABAQUS = """*Heading
*Part, name=Plate
*Node
 10, 0., 0.
** A comment does not end the list.
 20, 2., 0.
*INCLUDE, INPUT=more.inp
*Element, type=DC2D3
1, 10, 20, 50
2, 20, 30, 50
*Element, type=cpe3h
3, 30, 40,
50
4, 50, 40, 10
*Elset, elset=all, generate
1, 4, 1
*Nset, nset=all
10, 20, 30, 40, 50
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
1., 0., 0.
0., 0., 0., 0., 0., 1., 180.
*End Instance
*Node
10, 9., 9., 9.
*Nset, nset="Far end", instance=Plate-1
20, 30
*Elset, elset=_Inlet_S2, internal, instance=Plate-1
4,
*Surface, type=ELEMENT, name=Inlet
_INLET_S2, S2
*End Assembly
"""


@pytest.mark.parallel
def test_abaqus_assembly(shared_path, whole):
    written(shared_path / "more.inp", "*Node\n30, 2., 1.\n40, 0., 1.\n50, 1., .5")
    mesh = read(written(shared_path / "a.inp", ABAQUS))
    result = whole(mesh)
    assert result.volume == pytest.approx(2) and mesh.facet_names == {"Inlet": 1, "Far end": 2}
    assert np.allclose(result.side(1)[..., 0], -1) and np.allclose(result.side(2)[..., 0], -3)
    assert sorted(result.tags) == [0, 0, 1, 2]


@pytest.mark.parametrize(("face", "axis"), [("S1", 2), ("S2", 1), ("S4", 0)])
def test_abaqus_faces_of_a_tetrahedron(face, axis, tmp_path, whole):
    text = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n*ELEMENT,TYPE=C3D4\n7,1,2,3,4\n"
    mesh = read(written(tmp_path / "a.inp", f"{text}*SURFACE,NAME=wall\n7,{face}\n"))
    assert whole(mesh).side(1)[..., axis].tolist() == [[0, 0, 0]]


ABAQUS_PLATE = """*Node
1, 0., 0.
2, 2.D0, 0.
3, 0.2d+1, 10.D-1
4, 0., 1.
5, 1., .5
*Element,
 type=CPS3, elset=right
2, 2, 3, 5
*Element, type=CPS3,
1, 1, 2, 5
3, 3, 4, 5
4, 4, 1, 5
*Element, type=T2D2
9, 2, 3
"""


def test_abaqus_continued_keywords_and_fortran_numbers(tmp_path, whole):
    sets = "*Nset,\n nset=left,\n generate\n1, 4, 3\n*Nset, nset=again,\nleft\n"
    mesh = read(written(tmp_path / "a.inp", ABAQUS_PLATE + sets))
    assert whole(mesh).volume == pytest.approx(2) and mesh.facet_names == {"left": 1, "again": 1}
    assert x_of(whole(mesh), 1) == {0}


def test_abaqus_refuses_a_word_among_the_elements(tmp_path):
    with pytest.raises(InputError, match=r"damaged.*'x'"):
        read(written(tmp_path / "a.inp", ABAQUS_PLATE.replace("3, 3, 4, 5", "x, 3, 4, 5")))


@pytest.mark.parametrize(
    "cards",
    [
        "*Surface, name=end\nright,\n",
        "*Elset, elset=edge, internal\n9\n*Nset, nset=end, elset=edge\n",
        "*Nset, nset=end\nP-1.2, P-1.3, 1, RP\n",
    ],
)
def test_abaqus_sets_that_are_made_from_others(cards, tmp_path, whole):
    part = f"*Part, name=P\n{ABAQUS_PLATE}*End Part\n"
    instance = (
        "*Instance, name=P-1, part=P\n1.D0, 0., 0.\n*End Instance\n*Node, nset=RP\n1, 9., 9.\n"
    )
    listed = "*Nset, nset=left, instance=P-1\n1, 4\n"
    mesh = read(written(tmp_path / "a.inp", part + instance + cards + listed))
    result = whole(mesh)
    assert mesh.facet_names == {"left": 1, "end": 2} and sorted(result.tags) == [0, 0, 1, 2]
    assert (x_of(result, 1), x_of(result, 2)) == ({1}, {3})


def test_abaqus_free_faces_of_tetrahedra(tmp_path, whole):
    nodes = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n5,1,1,1\n"
    text = f"{nodes}*ELEMENT,TYPE=C3D4\n7,1,2,3,4\n8,2,3,4,5\n*SURFACE,NAME=wall\n7\n"
    faces = whole(read(written(tmp_path / "a.inp", text))).side(1)
    assert len(faces) == 3 and (faces == 0).all(axis=1).any(axis=1).all()


def xml_list(tag, heading, child, rows):
    lines = (" ".join(f'{key}="{value}"' for key, value in row.items()) for row in rows)
    body = "".join(f"<{child} {line}/>" for line in lines)
    return f'<{tag} {heading} size="{len(rows)}">{body}</{tag}>'


def dolfin_mesh(kind, points, cells, domains=""):
    vertices = [dict(zip(("index", *"xy"), (k, *p), strict=False)) for k, p in enumerate(points)]
    rows = [{"index": k} | {f"v{i}": v for i, v in enumerate(c)} for k, c in enumerate(cells)]
    lists = xml_list("vertices", "", "vertex", vertices) + xml_list("cells", "", kind, rows)
    heading = f'celltype="{kind}" dim="{points.shape[1]}"'
    return f"<dolfin><mesh {heading}>{lists}<domains>{domains}</domains></mesh></dolfin>"


def dolfin_function(dim, values, kind="uint"):
    rows = [{"index": k, "value": value} for k, value in enumerate(values)]
    heading = f'type="{kind}" dim="{dim}"'
    return f"<dolfin>{xml_list('mesh_function', heading, 'entity', rows)}</dolfin>"


@pytest.mark.parametrize("dim", [1, 2])
def test_dolfin_markers_in_the_mesh_file(dim, tmp_path, whole):
    marker = {"cell_index": 1, "local_entity": dim, "value": 6}
    domains = xml_list("mesh_value_collection", f'type="uint" dim="{dim - 1}"', "value", [marker])
    line = ("interval", np.array([[0], [1], [2]]), [[0, 1], [2, 1]])
    text = dolfin_mesh(*(line if dim == 1 else ("triangle", POINTS[:, :2], TRIANGLES)), domains)
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress(text.encode()))
    assert x_of(whole(read(tmp_path / "a.xml.gz")), 6) == {2}


@pytest.mark.parametrize("markers", [[0, 5, 0, 6, 0, 0, 0, 0], [0, 0, 0, 0, 6, 0, 0, 5]])
def test_dolfin_markers_beside_the_mesh_file(markers, tmp_path, whole):
    written(tmp_path / "a_facet_region.xml", dolfin_function(1, markers))
    written(tmp_path / "a_x.xml", dolfin_function(2, POINTS[TRIANGLES, 0].mean(axis=1), "double"))
    path = written(tmp_path / "a.xml", dolfin_mesh("triangle", POINTS[:, :2], TRIANGLES))
    result = whole(read(path))
    assert (x_of(result, 5), x_of(result, 6)) == ({0}, {2}) and is_x(read(path).fields["x"])
    written(tmp_path / "a_facet_region.xml", dolfin_function(1, range(8)))
    with pytest.warns(LagfemWarning, match="cannot be recovered"):
        assert len(read(path).facet_tags.values) == 0


def save_vtk(data, path, style):
    if style == "xml":
        data.cast_to_unstructured_grid().save(path.with_suffix(".vtu"))
        return path.with_suffix(".vtu")
    writer = vtkDataSetWriter()
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    writer.SetFileVersion(42 if "old" in style else 51)
    writer.SetFileType(2 if "binary" in style else 1)
    writer.Write()
    return path


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize("style", ["xml", "text", "binary", "old text", "old binary"])
def test_vtk_strips_polygons_and_polylines(style, grid, tmp_path, whole):
    # A concave polygon with a straight angle at (0, 1), and a strip in its notch.
    points = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 1), (2, 2)]
    data = pyvista.PolyData(
        np.pad(np.array(points, float), ((0, 0), (0, 1))),
        lines=[3, 5, 6, 0],
        faces=[7, 0, 1, 2, 3, 4, 5, 6],
        strips=[5, 3, 2, 4, 7, 7],
    )
    data.cell_data["marker"] = [9, 1, 2]
    data.point_data["my x"] = data.points[:, 0]
    data.point_data.set_vectors(data.points, "v")
    data.field_data["note"] = ["two words", "x" * 100]
    data.field_data["resolution"] = [9, 1]
    data.GetPoints().GetData().GetRange(-1)  # Makes VTK write METADATA.
    data = data.cast_to_unstructured_grid() if grid else data
    mesh = read(save_vtk(data, tmp_path / "a.vtk", style))
    result = whole(mesh)
    assert result.volume == pytest.approx(4) and len(result.facets) == 7
    assert result.side(9)[..., 0].tolist() == [[0, 0], [0, 0]] and mesh.facet_names == {}
    centres = mesh.fields["marker"].function_space.tabulate_dof_coordinates()[:, :2]
    assert np.array_equal(mesh.fields["marker"].x.array, 1 + (centres > 1).all(axis=1))
    assert set(mesh.fields) == {"marker", "my x"} and is_x(mesh.fields["my x"])


@pytest.mark.parametrize("style", ["xml", "text"])
def test_only_gmshs_groups_give_names_in_vtk(style, tmp_path):
    data = pyvista.UnstructuredGrid({3: EDGES, 5: TRIANGLES}, POINTS)
    data.cell_data["gmsh:physical"] = [5, 6, 7, 7, 7, 7]
    data.field_data.update({"inlet": [5, 1], "plate": [7, 2], "cycle": [7, 1]})
    assert read(save_vtk(data, tmp_path / "a.vtk", style)).facet_names == {"inlet": 5}


@pytest.mark.parametrize("cast", ["copy", "cast_to_rectilinear_grid", "cast_to_structured_grid"])
def test_a_structured_vtk_grid(cast, tmp_path, whole):
    image = pyvista.ImageData(dimensions=(4, 3, 1), spacing=(2, 0.5, 1), origin=(1, 0, 0))
    data = getattr(image, cast)()
    data["x"] = data.points[:, 0]
    mesh = read(save_vtk(data, tmp_path / "a.vtk", "text"))
    assert whole(mesh).volume == pytest.approx(6) and is_x(mesh.fields["x"])


def test_bezier_control_points_are_not_taken_for_nodes(tmp_path):
    points = np.vstack([POINTS[:3], [[1, -1, 0], [2, 0.5, 0], [1, 0.5, 0]]])
    pyvista.UnstructuredGrid([6, *range(6)], [76], points).save(tmp_path / "a.vtu")
    with pytest.warns(LagfemWarning, match="only the corners"):
        assert read(tmp_path / "a.vtu").snap is None


@pytest.mark.parametrize(
    ("cell", "volume"), [("triangle", 1 / 2), ("quadrilateral", 1), ("tetrahedron", 1 / 6)]
)
def test_cubic_xdmf_from_dolfinx(cell, volume, tmp_path, whole):
    kind = ("Lagrange", cell, 3, basix.LagrangeVariant.equispaced)
    points = basix.ufl.element(*kind).basix_element.points
    domain = ufl.Mesh(basix.ufl.element(*kind, shape=points.shape[1:]))
    source = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(len(points))[None], domain, points)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(source)
    with pytest.warns(LagfemWarning, match="order 3"):
        assert whole(read(tmp_path / "a.xdmf")).volume == pytest.approx(volume)


def test_polygons_in_xdmf(tmp_path, whole):
    text = """<Xdmf><Domain><Grid><Topology TopologyType="Mixed">
    <DataItem DataType="Int" Dimensions="12">3 5 0 1 2 3 4 3 3 3 0 4</DataItem></Topology>
    <Geometry GeometryType="XY"><DataItem Dimensions="5 2">0 0 2 0 2 1 0 1 1 .5</DataItem>
    </Geometry></Grid></Domain></Xdmf>"""
    cells = whole(read(written(tmp_path / "a.xdmf", text))).cells
    assert simplices.signed_volumes(cells) == pytest.approx([0.5] * 4)
