"""Closed surfaces of triangles: finding one from samples, and tidying one."""

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.meshes import simplices
from lagfem.meshes.simplices import components
from lagfem.meshes.supports.region import Region, Samples

# Vertices stay this fraction of a spacing from the samples, so a rough bisection is enough.
_OFF_SAMPLES = 0.05
_ROUGH_BISECTIONS = 10
# An edge is short below this fraction of its triangle's longest, which leaves an angle near 20°.
_SHORT_EDGE = 0.37
# A collapse may turn a triangle by about 45°. More would fold or dent the surface.
_LEAST_COSINE = 0.7


def contour(region: Region, samples: Samples) -> tuple[Floats, Ints]:
    """Return a closed surface with the resolution of the samples, box sides included."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkMarchingCubes

    padded = np.pad(samples.inside, 1).astype(np.float32)
    image = vtkImageData()
    cubes = vtkMarchingCubes()
    image.SetDimensions(*padded.shape)
    image.GetPointData().SetScalars(numpy_to_vtk(padded.ravel(order="F"), deep=True))
    cubes.SetInputData(image)
    cubes.SetValue(0, 0.5)
    cubes.ComputeNormalsOff()
    cubes.Update()
    # Clipping flattens the part in the padding onto the sides of the box.
    halves = vtk_to_numpy(cubes.GetOutput().GetPoints().GetData()).astype(float) - 1
    halves = halves.clip(0, np.array(samples.inside.shape) - 1)
    halves, index = np.unique(halves, axis=0, return_inverse=True)
    triangles = index.ravel()[vtk_to_numpy(cubes.GetOutput().GetPolys().GetConnectivityArray())]
    triangles = triangles.reshape(-1, 3)
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    first = samples.at(np.floor(halves).astype(int))
    second = samples.at(np.ceil(halves).astype(int))
    # Keeping off the samples avoids tiny triangles. The new vertices are projected later.
    margin = _OFF_SAMPLES * (second - first)
    crossings = region.crossings(samples, halves, _ROUGH_BISECTIONS)
    return crossings.clip(first + margin, second - margin), triangles


def without_short_edges(points: Floats, faces: Ints, walls: Mask) -> tuple[Floats, Ints]:
    """Collapse the short edges that Gmsh leaves where its patches of the surface meet.

    Args:
        points: The surface's points.
        faces: Its triangles.
        walls: For each point, the sides of the box that it must stay in.
    """
    # A vertex on the contour must stay on that too.
    front = np.isin(np.arange(len(points)), faces[~walls[faces].all(axis=1).any(axis=(1, 2))])
    walls = np.column_stack([walls.reshape(len(points), -1), front])
    pairs = simplices.edge_pairs(3)
    lengths = simplices.edge_lengths(points[faces])
    short = lengths < _SHORT_EDGE * lengths.max(axis=1, keepdims=True)
    edges = faces[:, pairs][short]
    for keep, drop in np.unique(np.concatenate([edges, edges[:, ::-1]]), axis=0):
        kept = (faces == keep).any(axis=1)
        moved = (faces == drop).any(axis=1)
        # With more neighbours in common than the two beside the edge, the surface would pinch.
        common = np.intersect1d(faces[kept], faces[moved])
        if (kept & moved).sum() != 2 or len(common) != 4 or (walls[drop] & ~walls[keep]).any():
            continue
        merged = np.where(faces == drop, keep, faces)
        old, new = (area_normals(points[f[moved & ~kept]]) for f in (faces, merged))
        sizes = np.linalg.norm(old, axis=1) * np.linalg.norm(new, axis=1)
        if (np.sum(old * new, axis=1) > _LEAST_COSINE * sizes).all():
            faces = merged[~(kept & moved)]
    used, faces = np.unique(faces, return_inverse=True)
    return points[used], faces.reshape(-1, 3)


def shells(triangles: Ints) -> Ints:
    """Number the connected surfaces, and return each vertex's."""
    return components(triangles, triangles.max() + 1)


def area_normals(corners: Floats) -> Floats:
    """Return the normals of triangles, each as long as twice its area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
