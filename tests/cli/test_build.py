"""A case builds the objects that it names."""

import tomllib

from mpi4py import MPI

import meshio
import numpy as np
import pytest

import lagfem as lf
from lagfem.base.errors import InputError
from lagfem.cli.cases import build, catalogue, schema
from lagfem.cli.cases.case import read_case

COMM = MPI.COMM_WORLD
CASE = """
t_end = 1
mesh = { shape = "rectangle", lower = [0, 0], upper = [1, 1], h = 0.5 }
[flow]
kind = "wasserstein"
initial = "max(1 - r^2, 0)"
energy = { kind = "porous-medium", m = 2 }
"""


def resolve(top="", flow=""):
    tables = tomllib.loads(CASE) | tomllib.loads(top)
    tables["flow"] |= tomllib.loads(flow)
    return schema.resolve(tables)


@pytest.fixture
def arguments_of(monkeypatch):
    """A function that returns the arguments with which a case would make its flow."""
    for name in ("WassersteinFlow", "AllenCahnFlow", "CahnHilliardFlow", "Mixture"):
        monkeypatch.setattr(lf, name, lambda mesh, **others: {"mesh": mesh, **others})
    return lambda case: build.problem(case, COMM)["flow"]


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ('scheme = { kind = "implicit-bdf2", viscosity = 0.5, log_det = 0.25 }', "ImplicitBDF2"),
        ('scheme = { kind = "linear-bdf2", viscosity = 0.5 }', "LinearBDF2"),
        ('scheme = { kind = "modified-bdf2", log_det = 0.25 }', "ModifiedBDF2"),
        ('steps = { kind = "fixed", dt = 0.1 }', "FixedSteps"),
        ('steps = { kind = "prescribed", dts = [0.5, 0.5] }', "PrescribedSteps"),
        ('steps = { kind = "error", rtol = 0.01, dt_max = 0.5 }', "ErrorControl"),
        (
            'steps = { kind = "trajectory", gamma = 3, dt_min = 0.1, dt_max = 1, max_ratio = 1.5 }',
            "TrajectoryControl",
        ),
        (
            'steps = { kind = "energy", beta = 3, dt_min = 0.1, dt_max = 1, max_ratio = 1.5 }',
            "EnergyControl",
        ),
    ],
)
def test_schemes_and_step_controls(text, kind):
    [(name, table)] = tomllib.loads(text).items()
    made = build.settings(resolve(text))[name]
    assert type(made) is getattr(lf, kind)
    for key in table.keys() - {"kind"}:
        assert np.array_equal(getattr(made, key), table[key])


@pytest.mark.parametrize(
    ("keys", "lower", "upper"),
    [
        ('shape = "interval", a = "-pi", b = 0, cells = 3', [-np.pi], [0]),
        ('shape = "rectangle", lower = [0, 0, 0], upper = [1, 2, 3], h = 2', [0] * 3, [1, 2, 3]),
        ('shape = "disk", radius = 1, center = [2, 0], h = "0.2*x"', [1, -1], [3, 1]),
        ('shape = "ball", radius = 1, h = 1', [-1] * 3, [1] * 3),
        ('shape = "polygon", points = [[0, 0], [2, 0], [0, 1]], h = 1', [0, 0], [2, 1]),
        ('shape = "support", lower = [-2, -2], upper = [2, 2], h = 0.3', [-1, -1], [1, 1]),
    ],
)
def test_shapes(arguments_of, keys, lower, upper):
    mesh = arguments_of(resolve(f"mesh = {{ {keys} }}"))["mesh"]
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    assert points.min(axis=0) == pytest.approx(lower, abs=0.05)
    assert points.max(axis=0) == pytest.approx(upper, abs=0.05)


def test_kernels_are_summed(arguments_of, monkeypatch):
    monkeypatch.setattr(lf, "Interaction", lambda kernel, of: kernel)
    energy = """
    [energy]
    kind = "interaction"
    kernel = [
      { kind = "logarithmic", strength = 2 },
      { kind = "power-law", exponent = 3 },
      { kind = "gaussian", strength = 5, width = 2 },
      {kind = "morse", attraction = 1, attraction_length = 2, repulsion = 3, repulsion_length = 4},
      { kind = "radial", function = "1 / (1 + r)" },
    ]
    """
    kernel = arguments_of(resolve(flow=energy))["energy"]
    expected = 2 * np.log(2) + 8 / 3 + 5 * np.exp(-0.5) - np.exp(-1) + 3 * np.exp(-0.5) + 1 / 3
    assert kernel.derivatives([2.0])[0] == pytest.approx([expected])


def test_boundaries_by_name_and_tag(arguments_of):
    case = resolve(flow='boundary = { left = "pinned", 2 = "sliding", default = "free" }')
    kinds = {key: type(value) for key, value in arguments_of(case)["boundary"].items()}
    assert kinds == {"left": lf.Pinned, 2: lf.Sliding, "default": lf.Free}


def test_allen_cahn_formulas(arguments_of):
    tables = tomllib.loads(catalogue.examples()["allen-cahn"])
    tables["flow"] |= {"mobility": "1 - rho^2", "well": "rho^4"}
    arguments = arguments_of(schema.resolve(tables))
    assert arguments["mobility"](np.array([0.5])) == 0.75
    assert arguments["well"](np.array([0.5])) == 0.0625


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ('initial = "1 + z"', "flow.initial uses z"),
        ('energy = { kind = "potential", V = "z" }', r"flow.energy\[1\].*V uses z"),
        ('energy = { kind = "porous-medium", m = 1 }', r"flow.energy\[1\].*m must be greater"),
    ],
)
def test_faults_show_before_meshing(monkeypatch, flow, message):
    monkeypatch.setattr(build, "_mesh", lambda *_: pytest.fail("The mesh was made."))
    with pytest.raises(InputError, match=message):
        build.problem(resolve(flow=flow), COMM)["flow"]


@pytest.mark.parallel
def test_a_mesh_file_beside_the_case_with_its_field(shared_path, arguments_of):
    if COMM.rank == 0:
        points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
        cells = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]
        (shared_path / "meshes").mkdir()
        mesh = meshio.Mesh(points, cells, point_data={"density": 1 + points[:, 0]})
        mesh.write(shared_path / "meshes" / "carré.vtu")
        text = CASE.replace('"max(1 - r^2, 0)"', '{ field = "density" }').splitlines()
        text[2] = r"mesh.file = 'meshes\carré.vtu'"
        (shared_path / "case.toml").write_text("\n".join(text), encoding="utf-8")
    case = read_case(shared_path / "case.toml", COMM)
    initial = arguments_of(case)["initial"]
    x = initial.function_space.tabulate_dof_coordinates()[:, 0]
    assert initial.x.array == pytest.approx(1 + x)
    for wrong, message in [({"field": "densty"}, "Did you mean 'density'"), ("z", "mesh is 2D")]:
        case["flow"]["initial"] = wrong
        with pytest.raises(InputError, match=message):
            arguments_of(case)


@pytest.mark.parametrize("name", catalogue.examples())
def test_examples_build(arguments_of, name):
    case = schema.resolve(tomllib.loads(catalogue.examples()[name]))
    build.settings(case)
    arguments = arguments_of(case)
    data = [each.initial for each in arguments.get("species", {}).values()] or [
        arguments["initial"]
    ]
    assert all(np.isfinite(initial(arguments["mesh"].geometry.x.T)).all() for initial in data)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
@pytest.mark.parametrize("name", catalogue.examples())
def test_examples_run_without_a_warning(name):
    case = schema.resolve(tomllib.loads(catalogue.examples()[name]))
    solution = lf.solve(build.problem(case, MPI.COMM_WORLD)["flow"], **build.settings(case))
    assert solution.status in ("finished", "steady", "blow-up")
