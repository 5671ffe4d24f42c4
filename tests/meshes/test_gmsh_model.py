"""Gmsh leaves no trace, and keeps a given boundary."""

import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import shapely

from lagfem.base.errors import InputError, LagfemError
from lagfem.meshes import ball, simplices
from lagfem.meshes.gmsh_model import generate, gmsh_model
from lagfem.meshes.triangles import Background, coarse_triangles, triangulate, without_spans

RING = shapely.Point(0, 0).buffer(1, 8).difference(shapely.Point(0.2, 0).buffer(0.3, 4))


def test_boundary_vertices_are_kept_exactly():
    region = shapely.MultiPolygon([RING, shapely.box(2, 0, 3, 0.1)])
    points, cells = triangulate(region, 0.15)
    given = list(dict.fromkeys(map(tuple, shapely.get_coordinates(region))))
    assert np.array_equal(points[: len(given)], given)
    assert len(simplices.boundary_facets(cells)) == len(given)
    assert simplices.signed_volumes(points[cells]).sum() == pytest.approx(region.area, rel=1e-13)


def test_silent_and_repeatable_in_threads(capfd):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: triangulate(RING, 0.2)[0], range(2))
    assert np.array_equal(first, second)
    assert capfd.readouterr() == ("", "")
    assert not gmsh.isInitialized()


def test_signal_handlers_and_search_path_survive():
    caught, numbers = [], (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE)
    before = [signal.signal(n, lambda number, _: caught.append(number)) for n in numbers]
    path = subprocess.check_output(["printenv", "PATH"])
    try:
        triangulate(RING, 0.5)
        for number in numbers:
            os.kill(os.getpid(), number)
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
    assert caught == list(numbers)
    assert subprocess.check_output(["printenv", "PATH"]) == path


@pytest.fixture
def users_gmsh():
    """Gmsh as a user leaves it, with two models of one name, a view, a callback and a log."""
    gmsh.initialize(interruptible=False)
    options = {"General.Terminal": 0, "Mesh.RecombineAll": 1, "Mesh.MeshSizeFactor": 2}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("mine")
    gmsh.model.add("mine")
    gmsh.model.occ.addDisk(0, 0, 0, 50, 50)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSizeCallback(lambda *_: 3.0)
    gmsh.view.add("a view")
    gmsh.logger.start()
    yield
    gmsh.logger.stop()
    gmsh.finalize()


def users_mesh():
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(2)
    return gmsh.model.mesh.getNodes()[1].tolist()


def users_state():
    options = ("Mesh.RecombineAll", "Mesh.MeshSizeMax", "Mesh.Smoothing", "General.BoundingBoxSize")
    return (
        [gmsh.option.getNumber(name) for name in options],
        (gmsh.model.list(), gmsh.model.getEntities(), gmsh.model.mesh.getNodes()[1].tolist()),
        (gmsh.view.getTags().tolist(), gmsh.logger.get(), gmsh.logger.getLastError()),
    )


def graded():
    return triangulate(RING, lambda x: 0.2 + 0.1 * x[0])[0]


def on_background():
    corners = coarse_triangles(RING)
    return triangulate(RING, Background(corners, 0.2 + 0.1 * corners[..., 0]))[0]


def solid():
    return ball(1.0, 0.5, comm=MPI.COMM_SELF).geometry.x


def error_in_gmsh():
    with pytest.raises(InputError, match="Wrong mesh element size"), gmsh_model() as own:
        own.model.occ.addDisk(0, 0, 0, 1, 1)
        own.model.occ.synchronize()
        generate(own, 2, lambda _: 0.0)
    return graded()


@pytest.mark.parametrize("make", [graded, on_background, solid, error_in_gmsh])
def test_a_users_gmsh_is_undisturbed_and_has_no_effect(make, request, capfd):
    alone = make()
    request.getfixturevalue("users_gmsh")
    assert gmsh.logger.getLastError() == ""
    nodes, state = users_mesh(), users_state()
    assert np.array_equal(make(), alone)
    assert users_state() == state
    assert gmsh.view.add("the next") == state[2][0][-1] + 1
    assert users_mesh() == nodes
    assert capfd.readouterr() == ("", "")


def test_a_users_error_is_kept_and_has_no_effect(request):
    alone = graded()
    request.getfixturevalue("users_gmsh")
    gmsh.model.mesh.setSizeCallback(lambda *_: 0.0)
    with pytest.raises(Exception, match="Wrong mesh element size"):
        users_mesh()
    assert np.array_equal(graded(), alone)
    assert "Wrong mesh element size" in gmsh.logger.getLastError()


def test_the_loss_of_gmshs_process_is_reported_and_overcome(users_gmsh):
    before = graded()
    with pytest.raises(LagfemError, match="ended unexpectedly"), gmsh_model() as own:
        own._child.process.kill()
        generate(own, 2, 0.1)
    assert np.array_equal(graded(), before)


def test_an_invalid_region_is_refused():
    with pytest.raises(InputError, match="Self-intersection"):
        triangulate(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), 0.1)


def test_edges_across_a_strip_are_halved():
    points, cells = simplices.grid(np.array([5, 1]))
    points, cells = without_spans(
        points.astype(float), simplices.oriented(points, cells), points[:0]
    )
    assert len(points) == 12 + 9
    assert simplices.signed_volumes(points[cells]).min() > 0
    assert simplices.signed_volumes(points[cells]).sum() == pytest.approx(5)
    assert len(simplices.boundary_facets(cells)) == 12
