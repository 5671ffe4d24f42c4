"""Functions that ask for what they need by name, and serve for both arrays and symbols."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

type Known = Mapping[str, Any]
"""The position "x", the time "t", the own density "rho", and all species and fields."""


@dataclass(frozen=True)
class Formula:
    needs: tuple[str, ...]
    evaluate: Callable[[Known], Any]

    def __call__(self, known: Known) -> Any:
        return self.evaluate(known)

    def __mul__(self, other: "Formula") -> "Formula":
        needs = tuple(dict.fromkeys(self.needs + other.needs))
        return Formula(needs, lambda known: self(known) * other(known))

    @property
    def is_static(self) -> bool:
        return set(self.needs) <= {"x"}


def formula(given: Callable[..., Any] | float | list[float]) -> Formula:
    """Wrap a constant, or a function whose parameters name what it needs."""
    if not callable(given):
        return Formula((), lambda _: given)
    needs = tuple(inspect.signature(given).parameters)
    return Formula(needs, lambda known: given(*[known[name] for name in needs]))
