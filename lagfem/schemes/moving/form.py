"""One step of a density on a moving mesh, in UFL. `docs/method.md` shows this same text."""

from collections.abc import Mapping
from typing import Any

from ufl import as_vector, dot

from lagfem.flows.densities import DensityEquation
from lagfem.schemes.moving.step_symbols import StepSymbols, variation
from lagfem.schemes.weak_form import field_form
from lagfem.terms.material import Material


def step_form(
    s: Material,
    step: StepSymbols,
    equation: DensityEquation,
    energy: Any,
    friction: Any,
    capacities: Mapping[str, Any],
) -> dict[Any, Any]:
    """Return the weak equation of each unknown: the map x, the gain θ and each field c.

    Args:
        s: The unknowns, the mass q = q₀e^θ, and J as `det`.
        step: Rates of change along the material, and the regularisers.
        equation: The user's functions.
        energy: E, the sum of the terms' integrals.
        friction: K⁻¹, the inverse of the mobility.
        capacities: By name, the capacity of each field.
    """
    transport = equation.rho.transport
    velocity = step.rate(s.x)

    # The map: friction against the drift balances the force of the energy.
    slip = velocity - s.vector(transport.drift)
    equations = {s.x: s.mass * dot(friction * slip, s.v) * s.dx}
    equations[s.x] += variation(energy + step.regularisers, s.x, s.v)
    for c in s.fields.values():
        # A field stays where it is in space, so mass that moves meets other values of it.
        equations[s.x] += variation(energy, c, dot(s.gradient(c), s.v))

    # A film: its height and its pressure make the energy stationary.
    for unknown in s.film:
        equations[unknown] = variation(energy, unknown, s.test(unknown))

    # The gain in mass: dθ/dt = g along the material.
    there = s.pressed
    if transport.growth:
        excess = step.rate(s.gain) - there.evaluate(transport.growth)
        equations[s.gain] = excess * s.test(s.gain) * there.gain_weight * there.dx

    # Populations have an amount w each in the place of e^θ: dw/dt = w g + source · J/q₀.
    if s.grows and s.amounts:
        species = [(there.seen_by(n), each.transport) for n, each in equation.species.items()]
        rates = [own.growth(each.growth) + own.source(each.source) for own, each in species]
        excess = step.rate(s.inner) - as_vector(rates)
        equations[s.inner] = dot(excess, s.test(s.inner)) * there.gain_weight * there.dx

    # Each field: capacity · c_t = ∇·(D∇c) + reaction, with a flux through some walls.
    for name, field in equation.fields.items():
        c = s.fields[name]
        change = step.rate(c) - dot(velocity, s.gradient(c))
        equations[c] = field_form(s, field, capacities[name] * change)
    return equations
