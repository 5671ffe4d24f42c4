import numpy as np
import pytest
from invariants import checked_solve, front, l1_error, rates, scattered, volume_and_mass

import lagfem as lf
from benchmarks import cases, radial


def heat(x, t=0.05):
    return 1 + 0.5 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]) * np.exp(-2 * np.pi**2 * t)


def order(runs, errors):
    cells = [run.history["cells"][0] for run in runs]
    return rates(errors, np.sqrt(np.divide(cells[1:], cells[:-1]))).min()


def bump(h, degree, steps):
    flow = lf.WassersteinFlow(lf.meshes.disk(1, h), cases.bump(), lf.PorousMedium(2), degree=degree)
    return checked_solve(flow, 0.25, steps=lf.FixedSteps(0.25 / steps))


@pytest.mark.parametrize(
    ("degree", "sizes", "steps", "least"),
    [
        (1, (0.2, 0.1), 50, 0.9),
        (2, (0.2, 0.1), 150, 1.8),
        (3, (0.3, 0.16), 400, 2.7),
        pytest.param(4, (0.4, 0.25), 1000, 3.5, marks=pytest.mark.slow),
    ],
)
def test_order_on_the_bump(degree, sizes, steps, least):
    runs = [bump(h, degree, steps) for h in sizes]
    assert order(runs, [radial.l1_error(run.density_at, radial.bump()) for run in runs]) >= least


@pytest.mark.parametrize(
    ("degree", "sizes", "least"), [(2, (0.125, 0.0625), 1.8), (3, (0.25, 0.125), 2.7)]
)
def test_order_on_heat_in_a_square(degree, sizes, least):
    meshes = [lf.meshes.rectangle([0, 0], [1, 1], h) for h in sizes]
    flows = [
        lf.WassersteinFlow(m, lambda x: heat(x, 0), lf.Entropy(), lf.Sliding(), degree)
        for m in meshes
    ]
    runs = [checked_solve(flow, 0.05, steps=lf.FixedSteps(2.5e-4)) for flow in flows]
    assert order(runs, [l1_error(run, heat, scattered([0, 0], [1, 1])) for run in runs]) >= least


def test_recovered_density_converges_faster_and_keeps_mass_and_sign():
    runs = [bump(h, 1, 100) for h in (0.1, 0.05)]
    errors = [
        radial.l1_error(lambda p, r=run: r.density_at(p, recovered=True), radial.bump())
        for run in runs
    ]
    assert order(runs, errors) > 1.8
    assert (
        errors[-1]
        < radial.l1_error(lambda p: runs[-1].density_at(p, recovered=False), radial.bump()) / 5
    )
    frame = runs[-1].frame(recovered=True)
    assert frame.nodal_density.min() >= 0
    nodal_mass = frame.nodal_density[frame.cells].mean(axis=1) @ frame.volumes
    assert nodal_mass == pytest.approx(runs[-1].history["mass"][0], rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_curved_cells_fill_the_disk_and_files_keep_the_mass(degree, shared_path):
    from lagfem.results.vtk import read_frame

    seen = lf.Recorder([0])
    flow = lf.WassersteinFlow(
        lf.meshes.disk(1, 0.4), cases.bump(), lf.PorousMedium(2), degree=degree
    )
    solution = checked_solve(flow, 0.25, observers=[seen])
    assert volume_and_mass(seen.solutions[0])[0] == pytest.approx(np.pi, rel=10.0 ** -(degree + 2))
    assert front(solution) == pytest.approx(1.4750, rel=2e-3)
    solution.save(shared_path / "final.vtu")
    frame = read_frame(shared_path / "final.vtu")
    assert frame.density @ frame.volumes == pytest.approx(solution.history["mass"][0], rel=1e-12)
    exact = radial.bump()(np.linalg.norm(frame.points, axis=1))
    assert np.abs(frame.nodal_density - exact).mean() < 3e-3


@pytest.mark.parametrize(("dim", "degree"), [(1, 4), (3, 2)])
def test_other_dimensions(dim, degree):
    mesh = lf.meshes.interval(-1, 1, 3) if dim == 1 else lf.meshes.ball(1, 0.6)
    flow = lf.WassersteinFlow(
        mesh, lambda x: np.maximum(1 - (x**2).sum(axis=0), 0), lf.PorousMedium(2), degree=degree
    )
    solution = checked_solve(flow, 0.1)
    radius = (1 + 4 * (dim + 2) * 0.1) ** (1 / (dim + 2))
    assert front(solution) == pytest.approx(radius, rel=2e-3)
    assert solution.density_at(np.zeros((1, dim))) == pytest.approx(radius**-dim, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_mesh_with_curved_geometry_of_its_own(degree):
    from mpi4py import MPI

    import basix.ufl
    import dolfinx

    # The triangle with corners (0, 0), (1, 0) and (0, 1), whose long side bulges.
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]], dtype=float)
    count = int(MPI.COMM_WORLD.rank == 0)
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    cells = np.arange(6).reshape(1, 6)[:count]
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, element, points[: 6 * count])
    solution = checked_solve(lf.WassersteinFlow(mesh, 1.0, lf.PorousMedium(2), degree=degree), 1e-3)
    assert solution.history["mass"][0] == pytest.approx(0.5 if degree == 1 else 0.5 + 0.4 / 3)


def test_every_point_is_found_in_sheared_curved_cells():
    mesh = lf.meshes.rectangle([0, 0], [1, 1], 0.07)
    flow = lf.WassersteinFlow(mesh, lambda x: heat(x, 0), lf.Entropy(), lf.Pinned(), 2)
    assert lf.solve(flow, 0.09, remesh=False).density_at(scattered([0, 0], [1, 1])).min() > 0.3
