"""VTU files, read by VTK. Of a file with several pieces, meshio keeps only the last."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from lagfem.arrays import Floats
from lagfem.errors import InputError
from lagfem.meshes.raw import Block, RawMesh, Shape, tags_among, unsupported

# The linear, quadratic and Lagrange cell types.
_TYPES = {
    Shape.POINT: (1,),
    Shape.LINE: (3, 21, 68),
    Shape.TRIANGLE: (5, 22, 69),
    Shape.QUADRILATERAL: (8, 9, 23, 28, 70),
    Shape.TETRAHEDRON: (10, 24, 71),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_PIXEL = 8


def read_vtu(path: Path) -> RawMesh:
    """Read an unstructured grid, joining its pieces."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    grid, pieces = _load(path)
    if grid.GetNumberOfCells() == 0 or grid.GetNumberOfPoints() == 0:
        raise InputError("it has no cells.")
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    kinds = vtk_to_numpy(_cell_types(grid))
    if nodes.min() < 0 or nodes.max() >= len(points):
        raise InputError("a cell refers to a point that the file does not have.")
    if pieces > 1:
        # Each piece has its own copy of the points on a seam.
        _, first, copy = np.unique(points, axis=0, return_index=True, return_inverse=True)
        nodes = first[copy.ravel()][nodes]

    cell_fields, blocks, sizes = _scalars(grid.GetCellData()), [], np.diff(offsets)
    for kind in np.unique(kinds):
        if kind not in _SHAPES:
            raise unsupported(f"VTK's type {kind}")
        for size in np.unique(sizes[kinds == kind]):
            rows = np.flatnonzero((kinds == kind) & (sizes == size))
            columns = np.array([0, 1, 3, 2]) if kind == _PIXEL else np.arange(size)
            fields = {name: values[rows] for name, values in cell_fields.items()}
            table = nodes[offsets[rows, None] + columns]
            blocks.append(Block(_SHAPES[kind], table, tags_among(fields), fields))
    # Files converted from Gmsh keep each group's tag and dimension under its name.
    groups = _scalars(grid.GetFieldData()).items()
    names = [(int(v[1]), int(v[0]), k) for k, v in groups if len(v) == 2 and v.dtype.kind in "iu"]
    return RawMesh(points, blocks, names, _scalars(grid.GetPointData()))


def _load(path: Path) -> tuple[Any, int]:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    with path.open("rb") as file:
        head = file.read(4096)
        file.seek(max(0, path.stat().st_size - 4096))
        tail = file.read()
    if not re.search(rb"<VTKFile[^>]*type\s*=\s*.UnstructuredGrid", head):
        raise InputError("it is cut short, or is not a VTK XML unstructured grid.")
    # VTK stops reading at the data that it needs, and would not miss the rest.
    if b"</VTKFile>" not in tail:
        raise InputError("it is cut short: it does not end with </VTKFile>.")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    # VTK reports damage only by printing it, and carries on.
    window, log = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity, shown = vtkLogger.GetCurrentVerbosityCutoff(), reader.GetGlobalWarningDisplay()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    reader.SetGlobalWarningDisplay(1)
    try:
        reader.Update()
    finally:
        reader.SetGlobalWarningDisplay(shown)
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(window)
    if error := re.search(r"ERROR.*\n(?:.*?\): )?(.*)", log.GetOutput()):
        raise InputError(f"it is damaged. VTK reports: {error[1]}")
    return reader.GetOutput(), reader.GetNumberOfPieces()


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:
        # Before VTK 9.6, the array had another name.
        return grid.GetCellTypesArray()


def _scalars(data: Any) -> dict[str, Floats]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = [data.GetArray(k) for k in range(data.GetNumberOfArrays())]
    return {
        array.GetName(): vtk_to_numpy(array).copy()
        for array in arrays
        if array is not None
        and array.GetNumberOfComponents() == 1
        and not (array.GetName() or "vtk").startswith("vtk")
    }
