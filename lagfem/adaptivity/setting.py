"""Reading the `Setting` of a decision from an equation and its mesh. All is collective."""

from collections.abc import Sequence
from dataclasses import replace

from lagfem.adaptivity.facts import Setting
from lagfem.adaptivity.options import Motion
from lagfem.adaptivity.term_sizes import term_sizes
from lagfem.base.function import Function
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body
from lagfem.flows.coefficients import hidden_resistance
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.flows.populations import PARTING, Populations
from lagfem.remeshing.changes import is_container
from lagfem.terms.transport import gradients_of, needs_of
from lagfem.time.state import State


def setting_of(
    equation: Equation, state: State, motion: Motion, *, remesh: bool, t_end: float | None
) -> Setting:
    """Return the setting of a state's mesh, in a run with these arguments."""
    body = state.body
    setting = Setting(
        motion=motion,
        remesh=remesh,
        dim=body.layout.dim,
        degree=body.layout.degree,
        is_held=state.is_held,
        terms=term_sizes(equation, state, t_end),
    )
    if not isinstance(equation, DensityEquation):
        obstacle = _obstacle_to_carrying_values(equation, state)
        return replace(setting, is_phase_field=True, has_container=True, obstacle=obstacle)
    if not equation.is_carried:
        return replace(setting, obstacle="a Mixture")
    return replace(
        setting,
        obstacle=_obstacle_to_sharing(equation, state)
        or _obstacle_to_carrying_mass(equation, body),
        has_tension=equation.rho.has_tension,
        can_be_held=equation.rho.can_be_held and not equation.is_mixture,
        has_container=is_container(state.user_mesh or body),
        fills_container=fills_container(equation, body),
        is_open=equation.rho.is_open,
        diffuses=equation.rho.diffusive,
        has_fronts=equation.rho.has_fronts(body.typical_density),
        has_fields=bool(equation.fields),
        has_own_capacity=any(field.has_own_capacity for field in equation.fields.values()),
        hidden_resistance=0.0 if state.t else hidden_resistance(equation, state),
        has_materials=_jumps_between_cells(equation.functions),
        gathers=equation.gathers,
        collapses=equation.collapses,
    )


def fills_container(equation: DensityEquation, body: Body) -> bool:
    """Tell whether a body has no front, neither as its boundary nor within it."""
    has_vacuum = sum_of(body.layout.comm, body.empty) > 0
    has_inner_front = has_vacuum and equation.rho.has_fronts(body.typical_density)
    return not (body.boundary_mesh.has_free or has_inner_front)


def _obstacle_to_sharing(equation: DensityEquation, state: State) -> str | None:
    """Name what keeps populations off one moving mesh."""
    if not isinstance(equation, Populations):
        return None
    if equation.obstacle or not state.is_held:
        return equation.obstacle
    return "species that have been held" if equation.has_one_mobility else PARTING


def _obstacle_to_carrying_mass(equation: DensityEquation, body: Body) -> str | None:
    """Name what no moving mesh can carry, wherever the material is."""
    density = equation.rho
    conditions = density.conditions
    fields = equation.fields.values()
    lets_mass_in = not all(_is_passive(function) for _, function, _ in conditions.labelled())
    has_tail = not density.has_fronts(body.typical_density)
    acts_across = equation.fields or any(term.acts_on_itself for term in density.terms)
    field_values = [function for each in fields for _, function in each.conditions.values]
    changes_on_a_wall = any(each.conditions.differ_on_a_wall(body) for each in fields)
    gradients = gradients_of(equation.functions).values()
    densities = {"rho", *equation.species}
    obstacles = {
        "a film that has no free boundary": equation.is_held_film,
        "a source": density.transport.source,
        "a boundary through which mass enters": lets_mass_in,
        "an open or periodic boundary that diffusion reaches at once": density.is_open and has_tail,
        "a kernel or a field that acts across periodic sides": conditions.periodic and acts_across,
        "a potential that asks for rho": "rho" in needs_of(density.potentials),
        "a potential that jumps between cells": _jumps_between_cells(density.potentials),
        "a function of the gradient of rho": any(unknown in densities for unknown, _ in gradients),
        "a field with a capacity of its own, and a drift or a symmetry": any(
            each.has_own_capacity and (each.drift or body.layout.symmetry) for each in fields
        ),
        "a field whose Value asks for rho": densities & needs_of(field_values),
        "a field whose condition changes along a wall": changes_on_a_wall,
    }
    return next((name for name, applies in obstacles.items() if applies), None)


def _obstacle_to_carrying_values(equation: Equation, state: State) -> str | None:
    """Name what keeps a phase field off a moving mesh."""
    if equation.has_mass:
        return "a Cahn–Hilliard flow"
    low, high = state.body.profile.bounds
    obstacles = {
        "above degree 1": state.body.layout.degree > 1,
        "in 3D": state.body.layout.dim == 3,
        "with periodic sides": bool(equation.periodic),
        "of constant data": low == high,
        "that has been held": state.is_held,
    }
    names = (name for name, applies in obstacles.items() if applies)
    return next((f"an Allen–Cahn flow {name}" for name in names), None)


def _is_passive(function: Function) -> bool:
    """Tell whether a Value or a Flux leaves a vacuum empty."""
    return function.needs <= {"rho"} and bool(function({"rho": 0.0}) == 0)


def _jumps_between_cells(functions: Sequence[Function]) -> bool:
    return any(each.expression.jumps_between_cells for each in functions)
