"""One seed, ready to be given to lagfem and to be judged."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.gauntlet.applied import drawing as applied
from benchmarks.gauntlet.applied.case import AppliedCase
from benchmarks.gauntlet.cache import reference_for
from benchmarks.gauntlet.fronts import drawing as fronts
from benchmarks.gauntlet.fronts.case import FrontCase
from benchmarks.gauntlet.patterns import drawing as patterns
from benchmarks.gauntlet.patterns.case import PatternCase
from benchmarks.gauntlet.problems.drawing import Setup, draw_problem
from benchmarks.gauntlet.problems.equations import AllenCahn, Problem
from benchmarks.gauntlet.problems.systems import System
from benchmarks.gauntlet.radial import drawing as radial
from benchmarks.gauntlet.radial.case import RadialCase
from benchmarks.gauntlet.reference.ladder import Reference


@dataclass(frozen=True)
class Case:
    """`problem` and the reference are of order one; `flow()` and `t_end` are in `setup.units`."""

    seed: int
    problem: Problem
    setup: Setup

    def __str__(self) -> str:
        problem, units = self.problem, self.setup.units
        parts = [f"{problem.domain.dim}D {problem.domain.name}", problem.summary, problem.boundary]
        parts.append(f"P{self.setup.degree}")
        if units.length != 1:
            parts.append(f"x~{units.length:.0e} ρ~{units.density:.0e} t~{units.time:.0e}")
        return ", ".join(parts + ["smooth"] * problem.is_smooth)

    @property
    def is_smooth(self) -> bool:
        return self.problem.is_smooth

    @property
    def is_allen_cahn(self) -> bool:
        return isinstance(self.problem.equation, AllenCahn)

    @property
    def kind(self) -> str:
        domain, equation = self.problem.domain, self.problem.equation
        walls = "free" if domain.is_open else "periodic" if domain.periodic else "walls"
        if not isinstance(equation, System):
            return f"{domain.dim}D {'Allen–Cahn' if self.is_allen_cahn else walls}"
        if equation.is_mixture or equation.fields:
            return f"Coupled {domain.dim}D {'mixture' if equation.is_mixture else 'fields'}"
        is_open = any(species.walls for species in equation.species.values())
        return f"Driven {domain.dim}D {'open walls' if is_open else walls}"

    @property
    def t_end(self) -> float:
        return self.problem.t_end * self.setup.units.time

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for `solve` that belong to the problem."""
        equation = self.problem.equation
        if isinstance(equation, System) and equation.switches and self.setup.names_breakpoints:
            return {"breakpoints": [t * self.setup.units.time for t in equation.switches]}
        return {}

    def flow(self) -> Any:
        # Imported late, so that drawing and the references need neither lagfem nor MPI.
        from benchmarks.gauntlet.flows import flow_of
        from benchmarks.gauntlet.system_flows import system_flow_of

        if isinstance(equation := self.problem.equation, System):
            return system_flow_of(self.problem, equation, self.setup)
        return flow_of(self.problem, equation, self.setup)

    def reference(self) -> Reference:
        return reference_for(self.seed)

    def error_of(self, solution: Any) -> float:
        """The relative L¹ error of a solution at the end time, in its worst species or field."""
        reference, units, equation = self.reference(), self.setup.units, self.problem.equation
        points = reference.points * units.length
        if isinstance(equation, System) and equation.is_mixture:
            rows = [solution[name].density_at(points) / units.density for name in equation.species]
        else:
            values = solution.density_at(points, recovered=True) / units.density
            rows = [_zero_outside(values) if self.is_allen_cahn else values]
        for name in equation.fields if isinstance(equation, System) else ():
            rows.append(_zero_outside(solution.field_at(name, points)) / units.field)
        return reference.distance(np.squeeze(rows))


def _zero_outside(values: Any) -> Any:
    """A field has no value outside the mesh, as between a chord and a curved wall."""
    return np.where(np.isnan(values), 0.0, values)


type AnyCase = Case | AppliedCase | PatternCase | RadialCase | FrontCase


def draw(seed: int) -> AnyCase:
    if seed >= fronts.FIRST_FRONT_SEED:
        return FrontCase(seed, *fronts.draw_problem(seed))
    if seed >= radial.FIRST_RADIAL_SEED:
        return RadialCase(seed, *radial.draw_problem(seed))
    if seed >= patterns.FIRST_PATTERN_SEED:
        return PatternCase(seed, *patterns.draw_problem(seed))
    if seed >= applied.FIRST_APPLIED_SEED:
        return AppliedCase(seed, *applied.draw_problem(seed))
    return Case(seed, *draw_problem(seed))
