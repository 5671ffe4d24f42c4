from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import lagfem as lf
from lagfem.body import domain
from lagfem.meshes.mesh import MeshData, distribute

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def square():
    return lf.meshes.rectangle([0, 0], [1, 1], 0.25)


def corner(value):
    """Initial data that is bad on one rank only."""
    return lambda x: np.where(x[0] + x[1] > 1.8, value, 1.0)


@pytest.mark.parallel(quick=True)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": corner(-0.1)}, "is negative at"),
        ({"initial": corner(np.nan)}, "not finite at"),
        ({"initial": corner(np.inf)}, "not finite at"),
        ({"initial": lambda x: 0 * x[0]}, "zero mass"),
        ({"initial": lambda x: x}, "n real values"),
        ({"initial": lambda x: 1j + x[0]}, "n real values"),
        ({"initial": "1 + x"}, "n real values"),
        ({"energy": lf.PorousMedium}, "must be an energy"),
        ({"energy": lf.InternalEnergy(lambda rho: -(rho**2))}, "must be convex"),
        ({"energy": lf.Potential(lambda x: x)}, "must be a scalar"),
        ({"energy": lf.Potential(lambda x: x[2])}, "as many components"),
        ({"energy": lf.Interaction(lf.kernels.PowerLaw(-2))}, "not integrable"),
        ({"boundary": {9: lf.Free()}}, "tag 9.*'left'"),
        ({"boundary": {"lft": lf.Free()}}, "tag 'lft'"),
        ({"boundary": {"left": lf.Free(), 1: lf.Pinned()}}, "two conditions"),
        ({"boundary": lf.Free}, "must be Free"),
        ({"degree": 5}, "from 1 to 4"),
        ({"mesh": "domain.msh"}, "DOLFINx Mesh"),
    ],
)
def test_flow_names_the_cause(square, change, message):
    arguments = {"mesh": square, "initial": 1.0, "energy": lf.Entropy()} | change
    with pytest.raises(lf.InputError, match=message):
        lf.WassersteinFlow(**arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lf.PorousMedium(1), "greater than 1.*Entropy"),
        (lambda: lf.PorousMedium(np.nan), "finite"),
        (lambda: lf.Potential(3), "must be a function"),
        (lambda: lf.Entropy() + 1, "added to an energy"),
        (lambda: lf.ImplicitBDF2(viscosity=-1), "viscosity"),
        (lambda: lf.FixedSteps(0), "dt"),
        (lambda: lf.PrescribedSteps([0.1, -0.1]), "dts"),
        (lambda: lf.TrajectoryControl(1, 0.1, 0.01, 1.5), "must not exceed dt_max"),
        (lambda: lf.EnergyControl(1, 0.01, 0.1, 0.9), "max_ratio"),
        (lambda: lf.ErrorControl(2), "rtol"),
    ],
)
def test_parts_name_the_cause(make, message):
    with pytest.raises(lf.InputError, match=message):
        make()


def test_unfit_meshes():
    points, cells = np.array([[0, 0], [1, 0], [2, 0], [1, 1.0]]), np.array([[0, 1, 2], [0, 2, 3]])
    flat = distribute(MPI.COMM_WORLD, MeshData(points, cells))
    quadrilaterals = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 3, 3, dolfinx.mesh.CellType.quadrilateral
    )
    for mesh, message in ((flat, r"degenerate cell.*\(1, 0\)"), (quadrilaterals, "quadrilateral")):
        with pytest.raises(lf.InputError, match=message):
            lf.WassersteinFlow(mesh, 1.0, lf.Entropy())


def test_complex_petsc(square, monkeypatch):
    monkeypatch.setattr(domain, "PETSc", SimpleNamespace(ScalarType=np.complex128))
    with pytest.raises(lf.InputError, match="real double precision, not complex128"):
        lf.WassersteinFlow(square, 1.0, lf.Entropy())


def test_an_internal_energy_cannot_use_the_position(square):
    fixed = ufl.SpatialCoordinate(square)
    with pytest.raises(lf.InputError, match="only its argument"):
        lf.WassersteinFlow(square, 1.0, lf.InternalEnergy(lambda rho: fixed[0] * rho**2))


def test_schemes_must_fit_the_flow(square):
    wasserstein = lf.WassersteinFlow(square, 1.0, lf.Entropy())
    phases = lf.AllenCahnFlow(square, lambda x: 2 * x[0] - 1, 0.1)
    for flow, scheme in (
        (wasserstein, lf.ModifiedBDF2()),
        (phases, lf.LinearBDF2()),
        (phases, lf.ModifiedBDF2()),
    ):
        with pytest.raises(lf.InputError, match=type(scheme).__name__):
            lf.solve(flow, 1, scheme=scheme)


def test_allen_cahn_input(square):
    with pytest.raises(lf.InputError, match="mobility is"):
        lf.AllenCahnFlow(square, lambda x: 2 * x[0] - 1, 0.1, lambda rho: rho)
    with pytest.raises(lf.InputError, match="constant"):
        lf.solve(lf.AllenCahnFlow(square, 1.0, 0.1), 1, motion="moving")
    with pytest.raises(lf.InputError, match="no free boundary"):
        lf.AllenCahnFlow(square, lambda x: x[0], 0.1, boundary=lf.Free())


@pytest.mark.filterwarnings("error")
def test_facets_without_a_condition_are_reported(square):
    with pytest.raises(lf.LagfemWarning, match="12 boundary facets"):
        lf.WassersteinFlow(square, 1.0, lf.Entropy(), {"left": lf.Pinned()})


def test_points_are_checked(square):
    solution = lf.solve(lf.WassersteinFlow(square, 2.0, lf.Entropy(), lf.Sliding()), 1)
    assert solution.density_at([[0, 0, 0], [1, 0.5, 0], [1.01, 0.5, 0]]) == pytest.approx([2, 2, 0])
    assert solution.density_at(np.zeros((0, 2))).shape == (0,)
    for points in ([0.5, 0.5], [[0.5, np.nan]], np.ones((2, 5))):
        with pytest.raises(lf.InputError, match="points must"):
            solution.density_at(points)
