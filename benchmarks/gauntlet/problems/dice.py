"""Random draws that are the same on every machine."""

import math
import random
from collections.abc import Mapping


def rounded(value: float) -> float:
    """Keep three digits, so that no problem depends on a machine's last bit."""
    return float(f"{value:.3g}")


class Dice:
    """Built on `random()` alone, the only stream that Python promises to keep."""

    def __init__(self, seed: int) -> None:
        self._next = random.Random(seed).random

    def chance(self, probability: float) -> bool:
        return self._next() < probability

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def integer(self, low: int, high: int) -> int:
        """Draw from low to high, both included."""
        return low + int(self._next() * (high - low + 1))

    def uniform(self, low: float, high: float) -> float:
        return rounded(low + (high - low) * self._next())

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(low * math.pow(high / low, self._next()))

    def pick[T](self, weights: Mapping[T, float]) -> T:
        left = self._next() * sum(weights.values())
        possible = [option for option, weight in weights.items() if weight > 0]
        for option in possible:
            left -= weights[option]
            if left < 0:
                return option
        return possible[-1]

    def direction(self, dim: int) -> list[float]:
        while True:
            vector = [self.uniform(-1, 1) for _ in range(dim)]
            if 0.1 < (length := math.hypot(*vector)) <= 1:
                return [rounded(component / length) for component in vector]
