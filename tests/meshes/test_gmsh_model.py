"""Gmsh leaves no trace, and keeps a given boundary."""

import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import gmsh
import numpy as np
import pytest
import shapely

from lagfem.base.errors import InputError
from lagfem.meshes import simplices
from lagfem.meshes.triangles import triangulate, without_spans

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


def test_a_users_session_is_undisturbed_and_has_no_effect():
    def own_mesh():
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
        return gmsh.model.mesh.getNodes()[1].copy()

    alone, _ = triangulate(RING, 0.2)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 50, 50)
        gmsh.model.occ.synchronize()
        gmsh.model.add("other")
        gmsh.model.setCurrent("mine")
        options = {"General.Terminal": 0, "Mesh.RecombineAll": 1, "Mesh.MeshSizeFactor": 2}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        models, nodes = gmsh.model.list(), own_mesh()
        assert np.array_equal(triangulate(RING, 0.2)[0], alone)
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
        assert {name: gmsh.option.getNumber(name) for name in options} == options
        assert np.array_equal(gmsh.model.mesh.getNodes()[1], nodes)
        assert np.array_equal(own_mesh(), nodes)
    finally:
        gmsh.finalize()


def test_an_invalid_region_is_refused():
    with pytest.raises(InputError, match="Self-intersection"):
        triangulate(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), 0.1)


def test_edges_across_a_strip_are_halved():
    points, cells = simplices.grid(np.array([5, 1]))
    points, cells = without_spans(points.astype(float), simplices.oriented(points, cells))
    assert len(points) == 12 + 9
    assert simplices.signed_volumes(points[cells]).min() > 0
    assert simplices.signed_volumes(points[cells]).sum() == pytest.approx(5)
    assert len(simplices.boundary_facets(cells)) == 12
