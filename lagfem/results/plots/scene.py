"""The surfaces and lines that show a frame: all of it in 2D, and cut open in 3D."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.results.frame import Frame
from lagfem.results.plots.render import polydata
from lagfem.results.plots.skeleton import among, boundary, faces, parent_faces


@dataclass(frozen=True)
class Scene:
    """PyVista data sets. The surfaces carry the arrays `density` and `quality`."""

    surfaces: list[Any]
    lines: list[Any]


def flat(frame: Frame, edges: bool) -> Scene:
    """Show a 2D frame."""
    surface = polydata(frame.points, frame.cells)
    surface.point_data["density"] = frame.nodal_density
    surface.cell_data["quality"] = frame.quality
    lines = [polydata(frame.points, parent_faces(frame.cells, frame.parent, 2))] if edges else []
    return Scene([surface], lines)


def carved(frame: Frame, corner: Floats, edges: bool) -> Scene:
    """Leave out whole cells where x > corner[0] and y < corner[1], so that their shapes show."""
    parent = np.unique(frame.parent, return_inverse=True)[1]
    centres = frame.points[frame.cells].mean(axis=1)
    x, y = (np.bincount(parent, centres[:, axis]) / np.bincount(parent) for axis in (0, 1))
    kept = ~((x > corner[0]) & (y < corner[1]))[parent]
    return _skin(frame, np.flatnonzero(kept) if kept.any() else np.arange(len(kept)), edges)


def sliced(frame: Frame, corner: Floats, edges: bool) -> Scene:
    """Cut the same wedge away along two planes, which shows a smooth field best."""
    import pyvista

    def half(data: Any, axis: int, below: bool) -> Any:
        if not data.n_cells:
            return data
        return data.clip(normal="xy"[axis], origin=corner, invert=below)

    def outside(data: Any) -> list[Any]:
        return [half(data, 0, True), half(half(data, 0, False), 1, False)]

    def walls(data: Any) -> list[Any]:
        first, second = (data.slice(normal=axis, origin=corner) for axis in "xy")
        return [half(first, 1, True), half(second, 0, False)]

    solid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: frame.cells}, frame.points)
    solid.point_data["density"] = frame.nodal_density
    skin = _skin(frame, np.arange(len(frame.cells)), edges)
    lines = []
    if edges:
        sides = polydata(frame.points, parent_faces(frame.cells, frame.parent, 3))
        lines = outside(skin.lines[0]) + walls(sides)
    return Scene(outside(skin.surfaces[0]) + walls(solid), lines)


def _skin(frame: Frame, kept: Ints, edges: bool) -> Scene:
    """Return the surface of some cells of a solid, with the edges of the mesh on it."""
    cells = frame.cells[kept]
    triangles, owners = boundary(cells)
    surface = polydata(frame.points, triangles)
    surface.point_data["density"] = frame.nodal_density
    surface.cell_data["quality"] = frame.quality[kept[owners]]
    if not edges:
        return Scene([surface], [])
    lines = parent_faces(cells, frame.parent[kept], 2)
    return Scene([surface], [polydata(frame.points, lines[among(lines, faces(triangles, 2))])])
