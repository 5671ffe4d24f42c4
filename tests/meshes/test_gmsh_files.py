"""The rarer files that Gmsh writes."""

import numpy as np
import pytest

from lagfem.base.errors import InputError, LagfemWarning
from lagfem.meshes import read
from lagfem.meshes.formats.msh_parts import element_type
from lagfem.meshes.gmsh_model import gmsh_model

pytestmark = pytest.mark.filterwarnings("error::lagfem.LagfemWarning")


def save(path, dim=2, **options):
    """Save a box of volume 2 whose side x = 0 is the group "inlet"."""
    with gmsh_model() as gmsh:
        for name, value in ({"MeshSizeMax": 0.6} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model = gmsh.model
        model.occ.addRectangle(0, 0, 0, 2, 1) if dim == 2 else model.occ.addBox(0, 0, 0, 2, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(dim - 1, [4 if dim == 2 else 1], 11, "inlet")
        model.addPhysicalGroup(dim, [1], 12, "body")
        model.mesh.generate(dim)
        gmsh.write(str(path))
    return path


def check(mesh, whole, tag=None):
    result = whole(mesh)
    assert result.volume == pytest.approx(2)
    on_inlet = (result.facets[..., 0] == 0).all(axis=1)
    assert np.array_equal(result.tags == (tag or mesh.facet_names["inlet"]), on_inlet)


@pytest.mark.parametrize("name", ["a.txt", "a", "a.vtu", "a.msh2", "a.mesh"])
def test_a_gmsh_file_is_known_by_its_content(name, tmp_path, whole):
    check(read(save(tmp_path / "a.msh", Binary=1).rename(tmp_path / name)), whole)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 1)])
def test_parametric_nodes(version, binary, dim, tmp_path, whole):
    path = save(tmp_path / "a.msh", dim, MshFileVersion=version, Binary=binary, SaveParametric=1)
    check(read(path), whole)


@pytest.mark.parametrize(("dim", "quads"), [(2, 0), (2, 1), (3, 0)])
@pytest.mark.parametrize(("order", "incomplete"), [(3, 1), (4, 1), (6, 0)])
def test_high_orders(order, incomplete, dim, quads, tmp_path, whole):
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, "RecombineAll": quads}
    with pytest.warns(LagfemWarning, match="order 3 or more"):
        check(read(save(tmp_path / "a.msh", dim, MeshSizeMax=2, **options)), whole)


def test_the_table_of_types_is_gmshs():
    known = 0
    with gmsh_model() as gmsh:
        for kind in range(1, 141):
            try:
                shape, nodes = element_type(kind)
            except InputError:
                continue
            name, _, _, count, _, _ = gmsh.model.mesh.getElementProperties(kind)
            assert (name.split()[0].upper(), count) == (shape.name, nodes)
            known += 1
    assert known == 66


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("suffix", "options", "tag"),
    [
        ("inp", {}, None),
        ("inp", {"ElementOrder": 2, "SaveGroupsOfNodes": 1}, None),
        ("su2", {}, None),
        ("vtk", {}, 11),
        ("vtk", {"Binary": 1, "ElementOrder": 2}, 11),
        ("mesh", {"SaveElementTagType": 2}, 11),
    ],
)
def test_other_formats(suffix, options, tag, dim, tmp_path, whole):
    mesh = read(save(tmp_path / f"a.{suffix}", dim, **options))
    check(mesh, whole, tag)
    assert mesh.snap is None


def test_data_split_over_sections(tmp_path):
    def view(kind, step, values):
        rows = "".join(f"{number} {value}\n" for number, value in values.items())
        return f'${kind}\n1\n"{kind}"\n1\n{step}\n3\n{step}\n1\n{len(values)}\n{rows}$End{kind}\n'

    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    text += "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    text += "$Elements\n2\n1 2 0 1 2 3\n2 2 0 1 3 4\n$EndElements\n"
    text += view("NodeData", 0, {1: 9, 2: 9}) + view("NodeData", 1, {2: 1, 1: 0})
    text += view("NodeData", 0, {3: 9, 4: 9}) + view("NodeData", 1, {2: 1, 3: 1, 4: 0})
    text += view("ElementData", 0, {2: 1}) + view("ElementData", 0, {1: 0})
    (tmp_path / "a.msh").write_text(text)
    mesh = read(tmp_path / "a.msh")
    x = mesh.fields["NodeData"]
    assert np.allclose(x.x.array, x.function_space.tabulate_dof_coordinates()[:, 0])
    assert np.array_equal(mesh.fields["ElementData"].x.array, mesh.topology.original_cell_index)
