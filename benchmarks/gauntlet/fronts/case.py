"""One seed of the fronts, ready to be given to lagfem and to be judged."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.gauntlet.cache import hash_of, stored
from benchmarks.gauntlet.fronts.problem import Blob, Coating, Drop, Problem, Setup
from benchmarks.gauntlet.fronts.reference.ladder import solve
from benchmarks.gauntlet.reference.ladder import Reference
from benchmarks.gauntlet.scaled_case import ScaledCase
from benchmarks.radial import Array
from benchmarks.sampling import scattered_points

_HERE = Path(__file__).parent
_BODIES = ("slab", "cylinder", "ball")


class FrontCase(ScaledCase[Problem, Setup]):
    is_smooth = False

    def _description(self) -> list[str]:
        problem, setup = self.problem, self.setup
        parts = [setup.shape, problem.summary]
        if not isinstance(problem, Blob) and setup.shape != "rectangle":
            parts[0] = f"{_BODIES[problem.power]} on a {setup.shape}"
        if isinstance(problem, Coating) and problem.is_periodic:
            parts.append("periodic")
        if isinstance(problem, Drop) and len(problem.edges) > 2:
            parts.append("a fitted mesh" if setup.is_fitted else "interfaces within cells")
        parts.append(f"h = {setup.h:.2g}")
        if setup.degree is not None:
            parts.append(f"P{setup.degree}")
        return parts

    @property
    def kind(self) -> str:
        return f"Fronts {1 if self.setup.shape == 'line' else 2}D {self.family}"

    def flow(self) -> Any:
        # Imported late, so that drawing and the references need neither lagfem nor MPI.
        from benchmarks.gauntlet.fronts.flows import flow_of

        return flow_of(self.problem, self.setup)

    def reference(self) -> Reference:
        return stored(f"{self.seed}-{code_hash()}", Reference, lambda: solve(self.problem))

    def error_of(self, solution: Any) -> float:
        """The relative L¹ error of a solution at the end time, in its worst population."""
        reference, units = self.reference(), self.setup.units
        points = self._placed(reference.points) * units.length
        parts = [solution]
        if isinstance(self.problem, Drop) and len(self.problem.populations) > 1:
            parts = [solution[name] for name in self.problem.populations]
        rows = [part.density_at(points) for part in parts]
        return reference.distance(np.array(rows) / units.density)

    def _placed(self, points: Array) -> Array:
        """Spread radii over all directions, or mirror points onto the half that is meshed."""
        first = points[:, 0]
        shares = scattered_points([0], [1], len(points))[:, 0]
        match self.setup.shape:
            case "disk":
                angles = 2 * np.pi * shares
                return np.column_stack([first * np.cos(angles), first * np.sin(angles)])
            case "half disk":
                heights = 2 * shares - 1
                return np.column_stack([first * np.sqrt(1 - heights**2), first * heights])
            case "half blob":
                return np.column_stack([first, np.abs(points[:, 1])])
        return points


@cache
def code_hash() -> str:
    """Of all that draws and solves, including what is borrowed."""
    gauntlet, benchmarks = _HERE.parents[:2]
    own = [_HERE / "drawing.py", _HERE / "problem.py", *_HERE.glob("*/*.py")]
    return hash_of([*own, gauntlet / "problems" / "dice.py", benchmarks / "sampling.py"])
