"""A solution as the objects of DOLFINx and PyVista."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import fem

from lagfem.body.density import Density, at_nodes
from lagfem.fem.layout import Layout
from lagfem.fem.reference import VARIANT
from lagfem.meshes.simplices import CELL_NAMES
from lagfem.results.frame import Frame


def deformed_mesh(layout: Layout, x: Any) -> Any:
    """Return a mesh with a layout's cells and numbering, and its nodes at x. Collective."""
    cell = layout.mesh.topology.cell_type
    mesh = fem.interpolate_geometry(
        layout.mesh, fem.coordinate_element(cell, layout.degree, VARIANT)
    )
    mesh.geometry.x[mesh.geometry.dofmaps[0], : layout.dim] = x[layout.space.dofmap.list]
    return mesh


def as_function(part: Density, mesh: Any, name: str, *, is_continuous: bool) -> Any:
    """Return it on a mesh that has its layout's cells. Collective."""
    layout = part.layout
    family = "Lagrange" if is_continuous else "DG"
    element = basix.ufl.element(family, CELL_NAMES[layout.dim], part.degree, VARIANT)
    function = fem.Function(fem.functionspace(mesh, element), name=name)
    dofs = function.function_space.dofmap.list
    if is_continuous:
        function.x.array[dofs] = at_nodes(part)[layout.space.dofmap.list]
        return function
    nodal = part.nodal
    if layout.cells:
        function.x.array[dofs[: layout.cells]] = nodal
    function.x.scatter_forward()
    return function


def as_grid(frame: Frame) -> Any:
    """Return a whole frame as a PyVista grid, with the arrays that a .vtu file has."""
    import pyvista

    kinds = pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA
    points = np.pad(frame.points, ((0, 0), (0, 3 - frame.dim)))
    grid = pyvista.UnstructuredGrid({kinds[frame.dim - 1]: frame.cells}, points)
    grid.cell_data.update({"density": frame.density, "quality": frame.quality})
    grid.point_data.update({"nodal_density": frame.nodal_density, **frame.named})
    grid.field_data["TimeValue"] = [frame.t]
    grid.set_active_scalars("nodal_density")
    return grid
