"""The weak form of a balance, storing = −∇·flux + supply, on a moving or a held mesh."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ufl import dot

from lagfem.base.function import Function, mean_from_zero
from lagfem.body.conditions import Conditions
from lagfem.flows.field import FieldEquation
from lagfem.terms.functions import FunctionSymbols


def tested(s: FunctionSymbols, u: Any, amount: Any) -> Any:
    """Return ∫ amount φ J, for the test function φ of the unknown u."""
    return amount * s.test(u) * s.det * s.dx


def outflow(s: FunctionSymbols, u: Any, flux: Any) -> Any:
    """Return ∫ (∇·flux) φ J, where none of the flux passes the boundary."""
    return -dot(flux, s.gradient(s.test(u))) * s.det * s.dx


def inflow(s: FunctionSymbols, u: Any, conditions: Conditions) -> Any:
    """Return ∮ j φ, over the walls that have a `Flux(j)`."""
    form = 0
    for tags, flux in conditions.fluxes:
        wall = s.on_boundary(tags)
        form += wall.evaluate(flux) * s.test(u) * wall.area * wall.dx
    return form


def field_form(s: FunctionSymbols, field: FieldEquation, storing: Any) -> Any:
    """Return storing + capacity · b·∇c = ∇·(D∇c) + reaction, with storing = capacity · c_t."""
    c = s.fields[field.name]
    flux = -s.tensor(field.diffusion) * s.gradient(c)
    form = outflow(s, c, flux) + tested(s, c, storing)
    if field.drift:
        form += tested(s, c, s.evaluate(field.capacity) * dot(s.vector(field.drift), s.gradient(c)))
    return form - tested(s, c, s.evaluate(field.reaction)) - inflow(s, c, field.conditions)


def field_energy(s: FunctionSymbols, field: FieldEquation, species: Sequence[str]) -> Any:
    """Return ∫ ½ ∇c·D∇c, less the work of the reaction and the fluxes without any species."""
    c = s.fields[field.name]
    no_densities = dict.fromkeys(species, s.scoped().number("zero"))

    def work(there: FunctionSymbols, supply: Function) -> Any:
        values = {**there.values, **no_densities}
        return c * mean_from_zero(partial(there.evaluate, supply), values, [field.name])

    flux = s.tensor(field.diffusion) * s.gradient(c)
    energy = (dot(flux, s.gradient(c)) / 2 - work(s, field.reaction)) * s.det * s.dx
    for tags, supply in field.conditions.fluxes:
        wall = s.on_boundary(tags)
        energy -= work(wall, supply) * wall.area * wall.dx
    return energy
