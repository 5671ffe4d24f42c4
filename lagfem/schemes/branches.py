"""Keeping Newton's iterates on the branch of a reaction on which the solution lies."""

from collections.abc import Callable, Sequence

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.function import Function, Values
from lagfem.base.parallel import Comm, largest
from lagfem.flows.coefficients import self_gain
from lagfem.flows.densities import DensityEquation

# A node that would leave its branch goes this share of the way to its end.
_OF_THE_WAY = 0.9
# A denominator's zero is a pole if the function is this much larger so near to it.
_AT_A_POLE = 1e3
_NEAR = 1 - 1e-12
# An iterate may make a node grow e-fold so many times in the step, or this much faster than before.
_MOST_E_FOLDS = 10.0
_FASTER = 2.0


class Branches:
    """A stiff reaction has false roots: beyond a pole, as u/(u + K) has, or where it runs away.

    Args:
        comm: The ranks.
        equation: The reactions.
        names: The unknowns in the last columns of x.
        named: Returns what functions may ask for at the nodes, given x.
        only_poles: Whether a step that runs away is left for its error to reject.
    """

    def __init__(
        self,
        comm: Comm,
        equation: DensityEquation,
        names: Sequence[str],
        named: Callable[[Floats], Values],
        *,
        only_poles: bool = False,
    ) -> None:
        self._comm = comm
        self._equation = equation
        self._columns = slice(-len(names), None)
        self._named = named
        unknowns = {"rho", *equation.names}
        self._poles = [
            (name, function, denominator)
            for name in names
            for function in equation.reactions(name)
            for denominator in function.denominators
            if denominator.needs & unknowns
        ]
        self._nonlinear = [] if only_poles else list(filter(equation.has_varying_gain, names))

    def kept(self, old: Floats, new: Floats, rate: float) -> Floats:
        """Return `new` itself, or a copy with some nodes nearer to `old`. Collective."""
        if not (self._poles or self._nonlinear):
            return new
        shares = np.ones(len(new))
        with np.errstate(all="ignore"):
            for pole in self._poles:
                shares = np.fmin(shares, self._short_of_a_pole(*pole, old, new))
            for name in self._nonlinear:
                shares = np.fmin(shares, self._short_of_running_away(name, old, new, rate))
        if not largest(self._comm, (shares < 1).any()):
            return new
        return self._between(old, new, shares)

    def _short_of_a_pole(
        self, name: str, function: Function, denominator: Function, old: Floats, new: Floats
    ) -> Floats | float:
        start, end = self._seen_by(name, old), self._seen_by(name, new)
        before, after = denominator(start), denominator(end)
        is_crossed = np.sign(before) * np.sign(after) < 0
        if not np.any(is_crossed):
            return 1.0
        shares = np.where(is_crossed, before / (before - after), 1.0)
        near = function(self._seen_by(name, self._between(old, new, _NEAR * shares)))
        usual = np.maximum(np.abs(function(start)), np.abs(function(end)))
        return np.where(is_crossed & (np.abs(near) > _AT_A_POLE * usual), _OF_THE_WAY * shares, 1)

    def _short_of_running_away(self, name: str, old: Floats, new: Floats, rate: float) -> Floats:
        after = self._gain(name, new)
        if not np.any(after > _MOST_E_FOLDS * rate):
            return np.ones(len(new))
        before = self._gain(name, old)
        limit = np.maximum(_MOST_E_FOLDS * rate, _FASTER * before)
        return np.where(after > limit, _OF_THE_WAY * (limit - before) / (after - before), 1)

    def _gain(self, name: str, x: Floats) -> Floats:
        return self_gain(self._equation, name, self._named(x))

    def _seen_by(self, name: str, x: Floats) -> Values:
        return self._equation.seen_by(name, self._named(x))

    def _between(self, old: Floats, new: Floats, shares: Floats) -> Floats:
        columns = self._columns
        x = new.copy()
        x[:, columns] -= (1 - shares)[:, None] * (new - old)[:, columns]
        return x
