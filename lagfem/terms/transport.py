"""What acts on a density beside its energy: the mobility, a drift, growth and a source."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base.function import Function, Shape, Values, composed
from lagfem.base.scope import Scope
from lagfem.base.spatial import gradient_name

type Tensor = tuple[Function, ...]
"""One function for a scalar, or those of a matrix row by row."""

# Entries that should be equal may differ by this share of the greatest.
_ROUND_OFF = 1e-10
# A value at which no formula is likely to vanish.
_ARBITRARY = 0.3719


@dataclass(frozen=True)
class Transport:
    """K, b, g and s in ρ_t = ∇·(ρ K ∇ δE/δρ) − ∇·(ρ b) + ρ g + s. What is absent is empty."""

    mobility: Tensor = ()
    drift: tuple[Function, ...] = ()
    growth: Function | None = None
    source: Function | None = None

    @classmethod
    def of(cls, scope: Scope, mobility: Any, drift: Any, growth: Any, source: Any) -> "Transport":
        """Record the user's constants and functions."""
        is_one = mobility is None or (type(mobility) in (int, float) and mobility == 1)
        components = velocity(scope, "drift", drift)
        rates = (
            None if given is None or (rate := scope.scalar(name, given)).is_zero else rate
            for name, given in (("growth", growth), ("source", source))
        )
        return cls(
            () if is_one else tensor(scope, "mobility", mobility),
            components,
            *rates,
        )

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Transport":
        """Rebuild it from its `to_data`."""
        found: dict[str, Any] = {n: tuple(map(Function.from_data, f)) for n, f in data.items()}
        return cls(**found | {n: found[n][0] for n in ("growth", "source") if n in found})

    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""
        data: dict[str, Any] = {}
        for name, function in self.labelled():
            data.setdefault(name, []).append(function.to_data())
        return data

    def mobility_for(self, density: np.ndarray) -> np.ndarray:
        """Return how the mobility varies with the density, at an arbitrary place and time."""
        if "rho" not in (needs := needs_of(self.mobility)):
            return np.ones(len(density))
        values: dict[str, Any] = dict.fromkeys(needs, _ARBITRARY)
        values |= {"x": [np.full(len(density), _ARBITRARY)] * 3, "rho": density}
        return np.abs(np.nan_to_num(matrices(self.mobility, values))).max(axis=(1, 2))

    def labelled(self) -> Iterator[tuple[str, Function]]:
        """Yield each function, with the name of its argument."""
        yield from (("mobility", entry) for entry in self.mobility)
        yield from (("drift", component) for component in self.drift)
        yield from ((n, f) for n, f in (("growth", self.growth), ("source", self.source)) if f)


def tensor(scope: Scope, label: str, given: Any) -> Tensor:
    """Record a scalar or a matrix."""
    dim = scope.dim
    return scope.components(label, given, {(): "a scalar", (dim, dim): f"a {dim} × {dim} matrix"})


def velocity(scope: Scope, label: str, given: Any) -> tuple[Function, ...]:
    """Record a vector. One that is None or zero has no components."""
    if given is None:
        return ()
    shape: Shape = (scope.dim,)
    description = f"a vector of length {scope.dim}, like the mesh's positions"
    components = scope.components(label, given, {shape: description})
    return () if all(component.is_zero for component in components) else components


def gradients_of(functions: Sequence[Function]) -> dict[str, tuple[str, int]]:
    """Return the `gradients` of all of some functions."""
    return {name: parts for each in functions for name, parts in each.gradients.items()}


def potential_of(drift: Sequence[Function]) -> Function | None:
    """Return V with b = −∇V, if a drift is a sum of unknowns' gradients times plain numbers."""
    gradients = gradients_of(drift)
    unknowns = sorted({unknown for unknown, _ in gradients.values()})
    numbers = (number for component in drift for number in component.expression.numbers)
    if not unknowns or any(isinstance(number, np.ndarray) for number in numbers):
        return None
    names = [gradient_name(each, axis) for each in unknowns for axis in range(len(drift))]
    slopes = [component.slope(name) for name in names for component in drift]
    others = [each.slope(name) for each in drift for name in ("t", *unknowns, *range(len(drift)))]
    is_linear = not needs_of(slopes) and all(each.is_zero for each in others)
    if not is_linear or needs_of(drift) - {*names, *unknowns} or any(each({}) for each in drift):
        return None
    factors = np.reshape([slope({}) for slope in slopes], (-1, len(drift), len(drift)))
    if (factors != factors[:, :1, :1] * np.eye(len(drift))).any():
        return None
    values = [Function.named(name) for name in unknowns]
    pulls = factors[:, 0, 0].tolist()
    return composed(lambda *each: -sum(map(operator.mul, pulls, each)), values, len(drift))


def needs_of(functions: Sequence[Function]) -> frozenset[str]:
    """Return the names of what any of some functions depend on."""
    return frozenset().union(*(function.needs for function in functions))


def matrices(entries: Tensor, values: Values) -> np.ndarray:
    """Return a tensor at some points, as (points, n, n), with n = 1 for a scalar."""
    size = round(len(entries) ** 0.5)
    found = np.broadcast_arrays(values["x"][0], *(entry(values) for entry in entries))[1:]
    return np.stack(found, axis=-1).reshape(-1, size, size).astype(float)


def least_eigenvalues(found: np.ndarray) -> np.ndarray:
    """Return those of what `matrices` gives."""
    return found[:, 0, 0] if found.shape[1] == 1 else np.linalg.eigvalsh(found)[:, 0]


def tensor_fault(label: str, entries: Tensor, values: Values, allowed: float) -> str | None:
    """Say where a tensor is not symmetric, or is more negative than is `allowed`."""
    found = np.nan_to_num(matrices(entries, values), posinf=0, neginf=0)
    skew = np.abs(found - found.mT).max(axis=(1, 2), initial=0)
    if (is_bad := skew > _ROUND_OFF * np.abs(found).max(axis=(1, 2), initial=0)).any():
        return f"{label} is not symmetric at {entries[0].place(values, is_bad)}"
    least = least_eigenvalues(found)
    if (is_bad := least < -allowed).any():
        what = "is negative" if len(entries) == 1 else "has a negative eigenvalue"
        return f"{label} {what}, {least[is_bad][0]:.3g}, at {entries[0].place(values, is_bad)}"
    return None
