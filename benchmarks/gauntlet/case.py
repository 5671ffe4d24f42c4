"""One seed, ready to be given to lagfem and to be judged."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.gauntlet.cache import reference_for
from benchmarks.gauntlet.problems.drawing import Setup, draw_problem
from benchmarks.gauntlet.problems.equations import AllenCahn, Problem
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
    def is_allen_cahn(self) -> bool:
        return isinstance(self.problem.equation, AllenCahn)

    @property
    def kind(self) -> str:
        walls = "free" if self.problem.domain.is_open else "walls"
        return f"{self.problem.domain.dim}D {'Allen–Cahn' if self.is_allen_cahn else walls}"

    @property
    def t_end(self) -> float:
        return self.problem.t_end * self.setup.units.time

    def flow(self) -> Any:
        # Imported late, so that drawing and the references need neither lagfem nor MPI.
        from benchmarks.gauntlet.flows import flow_of

        return flow_of(self.problem, self.setup)

    def reference(self) -> Reference:
        return reference_for(self.seed)

    def error_of(self, solution: Any) -> float:
        """The relative L¹ error of a solution at the end time."""
        reference, units = self.reference(), self.setup.units
        values = solution.density_at(reference.points * units.length, recovered=True)
        if self.is_allen_cahn:  # Outside the mesh, as between a chord and a curved wall.
            values = np.where(np.isnan(values), 0.0, values)
        return reference.distance(values / units.density)


def draw(seed: int) -> Case:
    return Case(seed, *draw_problem(seed))
