"""What is solved: the equations, and a problem made of one."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from benchmarks.gauntlet.problems.data import Data, Field
from benchmarks.gauntlet.problems.domains import Domain
from benchmarks.gauntlet.problems.kernels import Kernel
from benchmarks.gauntlet.problems.systems import System

# An internal energy U, and its pressure ρU′ − U. Each pressure is convex.
INTERNAL_ENERGIES: dict[str, tuple[Field, Field]] = {
    "ρ²/2 + ρ⁴/6": (lambda u: u**2 / 2 + u**4 / 6, lambda u: (u * u + (u * u) ** 2) / 2),
    "ρ ln(1+ρ)": (lambda u: u * np.log(1 + u), lambda u: u * u / (1 + u)),
    "ρ³/2": (lambda u: u**3 / 2, lambda u: u * u * u),
}


@dataclass(frozen=True)
class Wasserstein:
    """ρ_t = Δ(entropy ρ + ρᵐ + the internal energy's pressure) + ∇·(ρ∇(V + W∗ρ))."""

    entropy: float = 0.0
    m: float | None = None
    internal: str | None = None
    potential: Field | None = None
    kernel: Kernel | None = None

    @property
    def is_linear_diffusion(self) -> bool:
        return self.m is None and self.internal is None

    @property
    def has_kernel(self) -> bool:
        return self.kernel is not None

    @property
    def has_drift(self) -> bool:
        return self.potential is not None or self.kernel is not None

    def nonlinear_pressure(self, density: Any) -> Any:
        if self.m is not None:
            return density**self.m
        return INTERNAL_ENERGIES[self.internal][1](density) if self.internal else 0 * density


@dataclass(frozen=True)
class AllenCahn:
    """ρ_t = (1 − mobility_dip ρ²)(ϵ²Δρ + ρ − ρ³)."""

    epsilon: float
    mobility_dip: float = 0.0


@dataclass(frozen=True)
class Problem:
    """An initial value problem.

    Pinned walls keep an Allen–Cahn field's values. Other walls let nothing through, unless a
    system opens them. The data of a system is that of its first species.
    """

    domain: Domain
    data: Data
    equation: Wasserstein | AllenCahn | System
    t_end: float
    boundary: Literal["Free", "Pinned", "Sliding"] = "Sliding"
    is_smooth: bool = False
    summary: str = ""
