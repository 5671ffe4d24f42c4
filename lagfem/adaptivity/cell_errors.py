"""Each cell's share of the relative L¹ error of each unknown. All is collective."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from lagfem.adaptivity import error_sources as sources
from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import Comm, total
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.time.state import ENTERED, ERROR, FIELDS, MAP, VALUES, State

# A map changes the density by up to so many times its shift, as a share of the extent.
_SQUEEZE_PER_SHIFT = 100.0


class CellErrors:
    """The errors of one state, by the name of the unknown.

    Attributes:
        sizes: What the errors of each count against.
    """

    def __init__(self, equation: Equation, state: State) -> None:
        self._equation = equation
        self._state = state
        self._parts = parts = equation.parts(state, recovered=True)
        self._carried_count = len(equation.species_names) or 1
        least = state.sizes.least(len(parts))
        self.sizes = {
            name: max(parts[name].size, floor) for name, floor in zip(parts, least, strict=True)
        }
        self._distortions: dict[str, Floats] = {}
        if isinstance(equation, DensityEquation):
            self._distortions = sources.distortions(equation, state)

    def shown(self) -> dict[str, Floats]:
        """Return the errors with which the cells show the solution."""
        equation, state, parts = self._equation, self._state, self._parts
        body = state.body
        errors = {name: part.errors() for name, part in parts.items()}
        if body.layout.degree == 1 < body.layout.dim and len(body.walls.facets):
            gaps = sources.wall_gaps(state)
            for name, part in parts.items():
                errors[name] += gaps * np.abs(part.nodal).mean(axis=1)
        if isinstance(equation, DensityEquation):
            for name, at_walls in sources.wall_errors(equation, state).items():
                errors[name] += at_walls
            for name, shares in sources.pinning_errors(equation, state).items():
                errors[name] += shares * parts[name].size
            for name, factors in self._distortions.items():
                errors[name] *= factors
            for name, shares in sources.field_errors(equation, state).items():
                errors[name] = np.maximum(errors[name], shares * parts[name].size)
            errors[next(iter(parts))] += sources.front_errors(equation, state)
        return {name: errors[name] / self.sizes[name] for name in parts}

    def carried(self) -> float | None:
        """Return the greatest relative size of the error that the steps carry along, if they do."""
        state = self._state
        if ERROR not in state.unknowns:
            return None
        layout = state.body.layout
        table = layout.basis.values(layout.points)
        at_points = np.abs(table @ state.now[ERROR][layout.cell_nodes])
        integrals = total(layout.comm, layout.volumes @ (layout.weights @ at_points))
        return max(each / size for each, size in zip(integrals, self.sizes.values(), strict=False))

    @cached_property
    def changes(self) -> dict[str, Floats]:
        """The last step's change at the nodes. A moving density has that of its map."""
        state = self._state
        now, before = state.now, state.level(1)
        changes = [] if state.is_held else [now[MAP] - before[MAP]] * self._carried_count
        for kind in (kind for kind in (VALUES, FIELDS) if kind in now):
            changes.extend((now[kind] - before[kind]).T[:, :, None])
        return dict(zip(self._parts, changes, strict=False))

    def of_the_rates(self) -> dict[str, Floats]:
        """Return the errors of the rates of change."""
        state, parts = self._state, self._parts
        now, past = state.now, state.past
        changes = self.changes
        rates = {
            name: part.rate_errors(changes[name]) * self._distortions.get(name, 1.0)
            for name, part in parts.items()
        }
        if isinstance(self._equation, DensityEquation):
            rates[next(iter(parts))] += sources.slip_errors(self._equation, state)
        if len(parts) == 1 and ENTERED not in now:
            return rates
        # What hardly changes, or changes only by round-off, puts nothing behind in time.
        whole_shift = np.full(len(state.x), state.body.extent / _SQUEEZE_PER_SHIFT)
        values = [] if state.is_held else [whole_shift] * self._carried_count
        values += [column for kind in (VALUES, FIELDS) if kind in now for column in now[kind].T]
        for name, own in zip(parts, values, strict=False):
            sums = [np.abs(each[: state.body.layout.owned]).sum() for each in (changes[name], own)]
            moved, size = total(state.body.layout.comm, sums)
            moved *= parts[name].size / self.sizes[name]
            rates[name] *= moved / max(size * past.change * past.dt, moved, TINY)
        return rates


def worst(comm: Comm, errors: Iterable[Floats]) -> Floats:
    """Return for each cell the greatest of some errors, scaled to the greatest of their sums."""
    listed = list(errors)
    if len(listed) == 1:
        return listed[0]
    greatest = np.max(listed, axis=0)
    *sums, whole = total(comm, [each.sum() for each in (*listed, greatest)])
    return greatest * (max(sums) / (whole + TINY))
