"""What the groups share whose problems are of order one, and are posed in drawn units."""

from dataclasses import dataclass
from typing import Any, Protocol

from benchmarks.gauntlet.problems.drawing import Units


class _Timed(Protocol):
    @property
    def t_end(self) -> float: ...


class _Scaled(Protocol):
    @property
    def units(self) -> Units: ...


@dataclass(frozen=True)
class ScaledCase[Problem: _Timed, Setup: _Scaled]:
    """`problem` and the reference have their own units. `flow()` and `t_end` have the setup's."""

    seed: int
    family: str
    problem: Problem
    setup: Setup

    def __str__(self) -> str:
        units, parts = self.setup.units, self._description()
        if units.length != 1:
            density = f" ρ~{units.density:.0e}" if units.density != 1 else ""
            parts.append(f"x~{units.length:.0e}{density} t~{units.time:.0e}")
        return ", ".join(parts)

    @property
    def t_end(self) -> float:
        return self.problem.t_end * self.setup.units.time

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for `solve` that belong to the problem."""
        return {}

    def _description(self) -> list[str]:
        """Return the phrases that come before the units."""
        raise NotImplementedError
