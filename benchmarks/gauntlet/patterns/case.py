"""One seed of the patterns, ready to be given to lagfem and to be judged."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.gauntlet.cache import hash_of, stored
from benchmarks.gauntlet.patterns.problem import Problem, Setup
from benchmarks.gauntlet.patterns.reference import solve
from benchmarks.gauntlet.reference.ladder import Reference
from benchmarks.gauntlet.scaled_case import ScaledCase
from benchmarks.spectral.equations import CahnHilliard

_HERE = Path(__file__).parent


class PatternCase(ScaledCase[Problem, Setup]):
    is_smooth = True

    def _description(self) -> list[str]:
        problem, setup = self.problem, self.setup
        parts = [f"{problem.box.dim}D {'periodic' if problem.box.is_periodic else 'walls'}"]
        parts.append(problem.summary)
        if problem.v_is_field:
            parts.append("v a field")
        parts.append(f"{problem.wavelength / setup.h:.1f} cells per wave")
        if setup.degree is not None:
            parts.append(f"P{setup.degree}")
        return parts

    @property
    def kind(self) -> str:
        return f"Patterns {self.problem.box.dim}D {self.family}"

    def flow(self) -> Any:
        # Imported late, so that drawing and the references need neither lagfem nor MPI.
        from benchmarks.gauntlet.patterns.flows import flow_of

        return flow_of(self.problem, self.setup)

    def reference(self) -> Reference:
        return stored(f"{self.seed}-{code_hash()}", Reference, lambda: solve(self.problem))

    def error_of(self, solution: Any) -> float:
        """The relative L¹ error of a solution at the end time, in its worst unknown."""
        reference = self.reference()
        points = reference.points * self.setup.units.length
        if isinstance(self.problem.equation, CahnHilliard):
            rows = [solution.density_at(points)]
        elif self.problem.v_is_field:
            rows = [solution.density_at(points, recovered=True), solution.field_at("v", points)]
        else:
            rows = [solution[name].density_at(points) for name in ("u", "v")]
        return reference.distance(np.array(rows))


@cache
def code_hash() -> str:
    """Of all that draws and solves, including what is borrowed."""
    gauntlet, benchmarks = _HERE.parents[:2]
    own = [_HERE / name for name in ("drawing.py", "problem.py", "reference.py")]
    borrowed = [gauntlet / "problems" / "dice.py", benchmarks / "sampling.py"]
    return hash_of(
        [*own, *_HERE.glob("families/*.py"), *borrowed, *benchmarks.glob("spectral/*.py")]
    )
