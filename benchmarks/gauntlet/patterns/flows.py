"""A pattern as a lagfem flow, rescaled exactly to the setup's units."""

import math
from typing import Any

import lagfem as lf
from benchmarks.cases import Field
from benchmarks.gauntlet.patterns.problem import Problem, Setup
from benchmarks.spectral.equations import CahnHilliard, Law, ReactionDiffusion


def flow_of(problem: Problem, setup: Setup) -> Any:
    equation = problem.equation
    if isinstance(equation, CahnHilliard):
        return _phase_field(problem, equation, setup)
    if problem.v_is_field:
        return _species_and_field(problem, equation, setup)
    return _two_species(problem, equation, setup)


def _phase_field(problem: Problem, equation: CahnHilliard, setup: Setup) -> Any:
    mobility = _in_units(equation.mobility, setup)
    share = equation.mobility_share
    return lf.CahnHilliardFlow(
        _mesh(problem, setup),
        _initial(problem, 0, setup),
        equation.epsilon * setup.units.length,
        mobility if share is None else lambda rho: mobility * share(rho),
        well=equation.well,
        boundary=_walls(problem),
        **_degree(setup),
    )


def _species_and_field(problem: Problem, equation: ReactionDiffusion, setup: Setup) -> Any:
    reaction_u, reaction_v = equation.reactions
    time = setup.units.time
    v = lf.Field(
        initial=_initial(problem, 1, setup),
        diffusion=_in_units(equation.diffusivities[1], setup),
        reaction=lambda rho, v: reaction_v(rho, v) / time,
    )
    return lf.WassersteinFlow(
        _mesh(problem, setup),
        _initial(problem, 0, setup),
        lf.Entropy(_in_units(equation.diffusivities[0], setup)),
        _walls(problem),
        source=lambda rho, v: reaction_u(rho, v) / time,
        fields={"v": v},
        **_degree(setup),
    )


def _two_species(problem: Problem, equation: ReactionDiffusion, setup: Setup) -> Any:
    def species(row: int, diffusivity: float, reaction: Law) -> lf.Species:
        return lf.Species(
            _initial(problem, row, setup),
            lf.Entropy(_in_units(diffusivity, setup)) if diffusivity else lf.Entropy(),
            _walls(problem),
            mobility=None if diffusivity else 0.0,
            source=lambda u, v: reaction(u, v) / setup.units.time,
        )

    u, v = map(species, (0, 1), equation.diffusivities, equation.reactions)
    return lf.Mixture(_mesh(problem, setup), {"u": u, "v": v}, **_degree(setup))


def _mesh(problem: Problem, setup: Setup) -> Any:
    box, unit = problem.box, setup.units.length
    upper = [length * unit for length in box.lengths]
    if box.dim == 1:
        return lf.meshes.interval(0, upper[0], math.ceil(box.lengths[0] / setup.h))
    return lf.meshes.rectangle([0] * box.dim, upper, setup.h * unit, structured=setup.is_structured)


def _initial(problem: Problem, row: int, setup: Setup) -> Field:
    return lambda x: problem.initial(x[: problem.box.dim] / setup.units.length)[row]


def _in_units(diffusivity: float, setup: Setup) -> float:
    return diffusivity * setup.units.length**2 / setup.units.time


def _walls(problem: Problem) -> Any:
    return lf.Periodic() if problem.box.is_periodic else lf.Sliding()


def _degree(setup: Setup) -> dict[str, Any]:
    return {} if setup.degree is None else {"degree": setup.degree}
