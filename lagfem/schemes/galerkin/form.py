"""The equations of a smooth flow on a held mesh, in UFL."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ufl import dot, max_value, min_value

from lagfem.base.expression import Expression
from lagfem.base.function import Function
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.cahn_hilliard import CahnHilliard
from lagfem.flows.field import FieldEquation
from lagfem.flows.film import CapillaryPressure
from lagfem.flows.phases import PhaseEquation
from lagfem.flows.species import SpeciesEquation
from lagfem.schemes.galerkin.film import Forces
from lagfem.schemes.weak_form import field_form, inflow, outflow, tested
from lagfem.terms.held_symbols import HeldSymbols


class Balance(NamedTuple):
    """∫ capacity · u_t φ + rest = the sum of the supplies.

    Attributes:
        supplies: For a species, what growth, its source and the boundary add.
    """

    capacity: Any
    rest: Any
    supplies: tuple[Any, ...] = ()


def species_balance(s: HeldSymbols, species: SpeciesEquation, forces: Forces) -> Balance:
    """ρ_t = ∇·(K ρ∇ δE/δρ) − ∇·(ρ b) + ρ g + s, for symbols that are `seen_by` the species."""
    rho = s.rho
    transport = species.transport
    mobility = s.tensor(transport.mobility)
    fluxes = [mobility * term.force(s) for term in forces.terms]
    fluxes.append(rho * s.vector(transport.drift))
    growth = tested(s, rho, rho * s.evaluate(transport.growth)) if transport.growth else 0
    source = tested(s, rho, s.evaluate(transport.source)) if transport.source else 0
    rest = sum(outflow(s, rho, flux) for flux in fluxes)
    return Balance(1, rest, (growth, source, inflow(s, rho, species.conditions)))


def field_balance(s: HeldSymbols, field: FieldEquation, forces: Mapping[str, Forces]) -> Balance:
    """The form of a moving mesh, with x at rest."""
    rest = field_form(s, field, storing=0)
    if isinstance(field, CapillaryPressure):
        rest += _film_pressure(s.seen_by(field.species), field.strength, forces[field.species])
    return Balance(s.evaluate(field.capacity), rest)


def _film_pressure(s: HeldSymbols, strength: float, forces: Forces) -> Any:
    """Return the rest of μ = −κΔρ + U′, for symbols that are `seen_by` the film."""
    mu = s.capillary_pressure
    own = s.scoped()
    slope = own.number("strength") * s.gradient(s.rho)
    own.set(strength=strength)
    local = sum(tested(s, mu, s.evaluate(each)) for each in forces.in_the_pressure)
    return outflow(s, mu, slope) - local


def allen_cahn_balance(s: HeldSymbols, equation: AllenCahn) -> Balance:
    """ρ_t / M = ϵ²Δρ − G′."""
    rho = s.fields["rho"]
    at, excess = _within_bounds(s)
    slope = at(equation.well_slope) + at(equation.well_bend) * excess
    rest = outflow(s, rho, -_tension(s, equation) * s.gradient(rho)) + tested(s, rho, slope)
    return Balance(1 / at(equation.mobility), rest)


def cahn_hilliard_balances(s: HeldSymbols, equation: CahnHilliard) -> list[Balance]:
    """ρ_t = ∇·(M∇μ), and μ = −ϵ²Δρ + G′."""
    rho, mu = s.fields.values()
    at = _evaluator(s, rho)
    mobility = at(equation.mobility)
    if equation.mobility.arguments:
        mobility = max_value(mobility, 0)
    of_mu = tested(s, mu, mu) - tested(s, mu, at(equation.well_slope))
    of_mu += outflow(s, mu, _tension(s, equation) * s.gradient(rho))
    return [Balance(1, outflow(s, rho, -mobility * s.gradient(mu))), Balance(0, of_mu)]


def phase_energy(s: HeldSymbols, equation: PhaseEquation) -> Any:
    """Return ∫ ϵ²/2 |∇ρ|² + G."""
    rho = s.fields["rho"]
    well = _evaluator(s, rho)(equation.well)
    if isinstance(equation, AllenCahn):
        at, excess = _within_bounds(s)
        beyond = excess * (at(equation.well_slope) + at(equation.well_bend) * excess / 2)
        well = at(equation.well) + beyond
    interfaces = _tension(s, equation) / 2 * dot(s.gradient(rho), s.gradient(rho))
    return interfaces * s.det * s.dx + well * s.det * s.dx


def _within_bounds(s: HeldSymbols) -> tuple[Callable[[Expression], Any], Any]:
    """Return what evaluates a function at the nearest value within the bounds, and ρ less that.

    A polynomial may pass the bounds, where the well need not exist. So it goes on as a parabola.
    """
    rho = s.fields["rho"]
    nearest = min_value(max_value(rho, s.number("low")), s.number("high"))
    return _evaluator(s, nearest), rho - nearest


def _tension(s: HeldSymbols, equation: PhaseEquation) -> Any:
    """Return ϵ², as a number that needs no new compilation."""
    tension = s.number("tension")
    s.set(tension=equation.epsilon**2)
    return tension


def _evaluator(s: HeldSymbols, value: Any) -> Callable[[Expression], Any]:
    """Return what gives a user's function of the phase field at a value."""
    return lambda function: s.evaluate(Function(function, ("rho",)), {"rho": value})
