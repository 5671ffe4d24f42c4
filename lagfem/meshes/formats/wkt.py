"""Triangles as well-known text. On a file that it cannot match, meshio's pattern never ends."""

import re
from pathlib import Path

import numpy as np

from lagfem.base.errors import InputError
from lagfem.meshes.formats.raw import Block, RawMesh, Shape


def read_wkt(path: Path) -> RawMesh:
    """Read a TIN, and join its triangles where they have the same corners."""
    import shapely

    # Shapely does not know the TIN, which is written just like a MULTIPOLYGON.
    text = re.sub(r"(?i)^\s*TIN", "MULTIPOLYGON", path.read_text("utf-8-sig"))
    triangles = shapely.get_parts(shapely.from_wkt(text, on_invalid="ignore"))
    if not len(triangles) or (shapely.get_num_coordinates(triangles) != 4).any():
        raise InputError("it is damaged, or is not a TIN of closed triangles.")
    rings = shapely.get_coordinates(triangles, include_z=bool(shapely.has_z(triangles).all()))
    points, nodes = np.unique(rings, axis=0, return_inverse=True)
    return RawMesh(points, [Block(Shape.TRIANGLE, nodes.reshape(-1, 4)[:, :3])])
