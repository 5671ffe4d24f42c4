"""Interaction kernels."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from benchmarks.gauntlet.problems.domains import Array


@dataclass(frozen=True)
class Kernel:
    """An interaction kernel. With a positive strength it attracts from afar."""

    name: Literal["Gaussian", "Morse", "quadratic", "log"]
    strength: float
    length: float = 1.0

    def __call__(self, r: Array) -> Array:
        s = r / self.length
        match self.name:
            case "Gaussian":
                return -self.strength * np.exp(-(s**2) / 2)
            case "Morse":
                return self.strength * (np.exp(-2 * s) / 2 - np.exp(-s))
            case "quadratic":
                return self.strength * s**2 / 2
            case "log":
                return self.strength * np.log(s)
