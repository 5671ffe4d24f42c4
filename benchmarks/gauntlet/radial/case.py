"""One radial seed, ready to be given to lagfem and to be judged."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.gauntlet.cache import hash_of, stored
from benchmarks.gauntlet.radial.problem import Problem, Setup
from benchmarks.gauntlet.radial.reference import solve
from benchmarks.gauntlet.reference.ladder import Reference
from benchmarks.gauntlet.scaled_case import ScaledCase

_HERE = Path(__file__).parent
_BODIES = ("slab", "cylinder", "ball")
# Points across a strip, or round a half disk, follow this irrational step.
_GOLDEN = (5**0.5 - 1) / 2


class RadialCase(ScaledCase[Problem, Setup]):
    is_smooth = False

    def _description(self) -> list[str]:
        problem, setup = self.problem, self.setup
        parts = [f"{_BODIES[problem.power]} on a {setup.shape}", problem.summary]
        parts += ["free" if problem.support else "walls", f"P{setup.degree}"]
        return parts

    @property
    def kind(self) -> str:
        return f"Radial {1 if self.setup.shape == 'line' else 2}D {self.family}"

    def flow(self) -> Any:
        # Imported late, so that drawing and the references need neither lagfem nor MPI.
        from benchmarks.gauntlet.radial.flows import Statement

        return Statement(self.problem, self.setup).flow()

    def reference(self) -> Reference:
        return stored(f"{self.seed}-{code_hash()}", Reference, lambda: solve(self.problem))

    def error_of(self, solution: Any) -> float:
        """The relative L¹ error of a solution at the end time, in its worst unknown."""
        from benchmarks.gauntlet.radial.flows import STRIP_WIDTH

        reference = self.reference()
        r = reference.points[:, 0]
        shares = (_GOLDEN * np.arange(1, len(r) + 1)) % 1
        heights = 2 * shares - 1
        columns = {
            "line": [r],
            "strip": [r, STRIP_WIDTH * shares],
            "half disk": [r * np.sqrt(1 - heights**2), r * heights],
        }
        points = np.column_stack(columns[self.setup.shape]) * self.setup.units.length
        rows = [solution.density_at(points)]
        if self.problem.signal:
            rows.append(np.nan_to_num(solution.field_at("c", points)))
        return reference.distance(np.array(rows))


@cache
def code_hash() -> str:
    """Of all that draws and solves, including what is borrowed."""
    own = [_HERE / name for name in ("drawing.py", "problem.py", "reference.py")]
    return hash_of([*own, _HERE.parent / "problems" / "dice.py"])
