"""A drawn problem as a lagfem flow, rescaled exactly to the setup's units."""

import operator
from functools import reduce
from typing import Any

import lagfem as lf
from benchmarks.gauntlet.meshing import mesh_of
from benchmarks.gauntlet.problems.drawing import Setup, Units
from benchmarks.gauntlet.problems.equations import (
    INTERNAL_ENERGIES,
    AllenCahn,
    Problem,
    Wasserstein,
)
from benchmarks.gauntlet.problems.kernels import Kernel


def flow_of(problem: Problem, equation: Wasserstein | AllenCahn, setup: Setup) -> Any:
    units, dim = setup.units, problem.domain.dim
    mesh, boundary = mesh_of(problem, setup), getattr(lf, problem.boundary)()

    def initial(x: Any) -> Any:
        return units.density * problem.data.values(x[:dim] / units.length)

    if isinstance(equation, AllenCahn):
        rate, dip = 1 / units.time, equation.mobility_dip
        mobility = (lambda u: rate * (1 - dip * u**2)) if dip else rate
        walls: dict[str, Any] = {} if problem.boundary == "Pinned" else {"boundary": boundary}
        return lf.AllenCahnFlow(mesh, initial, equation.epsilon * units.length, mobility, **walls)
    density = units.density if problem.data.is_flat else initial
    return lf.WassersteinFlow(mesh, density, _energy(equation, units, dim), boundary, setup.degree)


def _energy(equation: Wasserstein, units: Units, dim: int) -> Any:
    length, density = units.length, units.density
    diffusivity = length**2 / units.time
    terms: list[Any] = []
    if equation.entropy:
        terms.append(lf.Entropy(equation.entropy * diffusivity))
    if equation.m is not None:
        terms.append(lf.PorousMedium(equation.m))
    if equation.internal is not None:
        energy, _ = INTERNAL_ENERGIES[equation.internal]
        terms.append(lf.InternalEnergy(lambda u: diffusivity * density * energy(u / density)))
    if (potential := equation.potential) is not None:
        terms.append(
            lf.Potential(lambda x: diffusivity * potential([x[i] / length for i in range(dim)]))
        )
    if equation.kernel is not None:
        factor = diffusivity / (density * length**dim)
        terms.append(lf.Interaction(kernel_of(equation.kernel, factor, length)))
    return reduce(operator.add, terms)


def kernel_of(kernel: Kernel, factor: float, length: float) -> Any:
    strength, reach = factor * kernel.strength, length * kernel.length
    match kernel.name:
        case "Gaussian":
            return lf.kernels.Gaussian(-strength, reach)
        case "Morse":
            return lf.kernels.Morse(strength, reach, strength / 2, reach / 2)
        case "quadratic":
            return lf.kernels.PowerLaw(2, strength / reach**2)
        case "log":
            return lf.kernels.Logarithmic(strength)
