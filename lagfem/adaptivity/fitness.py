"""What a moving mesh cannot carry, or carries worse than a held one. All is collective."""

import numpy as np
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats
from lagfem.base.errors import format_point
from lagfem.base.function import Function
from lagfem.base.parallel import all_rows, sum_of
from lagfem.body.body import Body
from lagfem.flows.densities import DensityEquation
from lagfem.flows.species import VACUUM
from lagfem.meshes.simplices import edge_lengths
from lagfem.terms.transport import needs_of
from lagfem.time.state import State


def obstacle_to_moving(equation: DensityEquation, body: Body) -> str | None:
    """Name what no moving mesh can carry, wherever the material is."""
    conditions, fields = equation.rho.conditions, equation.fields.values()
    acts_across = equation.fields or any(term.acts_on_itself for term in equation.rho.terms)
    obstacles = {
        "a source": equation.rho.transport.source,
        "a boundary through which mass enters": not all(
            _is_passive(function) for _, function, _ in conditions.labelled()
        ),
        "an open or periodic boundary that diffusion reaches at once": equation.rho.is_open
        and not equation.rho.has_fronts(body.typical_density),
        "a kernel or a field that acts across periodic sides": conditions.periodic and acts_across,
        "a potential that asks for rho": "rho" in needs_of(equation.rho.potentials),
        "a field whose Value asks for rho": any(
            "rho" in function.needs for each in fields for _, function in each.conditions.values
        ),
        "a field whose condition changes along a wall": any(
            each.conditions.differ_on_a_wall(body) for each in fields
        ),
    }
    return next((name for name, applies in obstacles.items() if applies), None)


def _is_passive(function: Function) -> bool:
    """Tell whether a Value or a Flux leaves a vacuum empty."""
    return function.needs <= {"rho"} and bool(function({"rho": 0.0}) == 0)


def is_better_held(equation: DensityEquation, body: Body, *, for_good: bool = False) -> bool:
    """Tell whether a flow in a container should be held: at first, or even if a peak forms."""
    mobility, fills = equation.rho.transport.mobility, fills_container(equation, body)
    # Cells cannot follow a kink that stays in place, nor stop at a greatest density.
    has_kinks = "rho" in needs_of(mobility) or any(entry.jumps_in_space for entry in mobility)
    # A field needs good cells in the vacuum too, where a front would crush them.
    if has_kinks or (equation.fields and not fills):
        return True
    return not for_good and fills and equation.rho.diffusive and not equation.settles


def fills_container(equation: DensityEquation, body: Body) -> bool:
    """Tell whether a body has no front, neither as its boundary nor within it."""
    has_vacuum = sum_of(body.layout.comm, body.empty) > 0
    has_inner_front = has_vacuum and equation.rho.has_fronts(body.typical_density)
    return not (body.boundary_mesh.has_free or has_inner_front)


class OpenWalls:
    """The walls that material could pass, which it must not reach on a moving mesh."""

    def __init__(self, equation: DensityEquation, body: Body) -> None:
        walls, conditions = body.walls, equation.rho.conditions
        corners = walls.points[
            walls.facets[np.isin(walls.tag, [*conditions.open_tags, *conditions.periodic])]
        ]
        self._tree = KDTree(corners.mean(axis=1))
        self._radii = np.linalg.norm(corners - self._tree.data[:, None], axis=2).max(axis=1)

    def reached(self, state: State) -> str | None:
        """Return a place at which material is within a cell of them."""
        body, layout = state.material, state.body.layout
        is_filled = body.masses / layout.deformed_volumes(state.x) > VACUUM * self._typical(state)
        corners = state.x[layout.cell_nodes[is_filled, : layout.dim + 1]]
        distances, nearest = self._tree.query(corners)
        reach = self._radii[nearest] + edge_lengths(corners).min(axis=1, keepdims=True)
        found = all_rows(layout.comm, nearest[distances < reach])
        return format_point(self._tree.data[found.min()]) if len(found) else None

    def _typical(self, state: State) -> float:
        masses, layout = state.material.masses, state.body.layout
        densities: Floats = masses / layout.deformed_volumes(state.x)
        return sum_of(layout.comm, densities * masses) / sum_of(layout.comm, masses)
