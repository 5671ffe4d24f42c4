"""Densities and their fields on a held mesh, where mass passes along the edges."""

import weakref
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.dual import Value, plain, slopes_of
from lagfem.base.errors import StepFailure, format_point
from lagfem.base.function import Values
from lagfem.base.parallel import all_rows, largest, total
from lagfem.body.body import Body
from lagfem.fem.edge_matrix import EdgeMatrix
from lagfem.flows.densities import DensityEquation
from lagfem.schemes import columns
from lagfem.schemes.held.balances import Balance, FieldBalance, SpeciesBalance
from lagfem.schemes.held.ledger import balanced, non_negative_target, short_of_full
from lagfem.schemes.held.system import HeldSystem, Range
from lagfem.time.history import OF_ENTERED, Row
from lagfem.time.state import ENTERED, FIELDS, VALUES, State, Unknowns
from lagfem.time.step import Step

# A sink may take this share of all supplies from an empty node, which is their round-off.
_OVERDRAFT = 1e-9
# A mass counts as none below this share of the greatest that its species has had.
_NO_MASS = 1e-13


class HeldDensities(HeldSystem):
    """Mᵢ c (uᵢ − ûᵢ) = Σⱼ Fᵢⱼ + supplies, with a column for each species and then each field."""

    constraints: "_Bounds"

    def __init__(self, equation: DensityEquation, body: Body) -> None:
        super().__init__(equation, body)
        self.equation, self.parts, self.count = equation, self.graph.parts(), len(equation.species)
        transports = [each.transport for each in equation.species.values()]
        tensors = [t.mobility for t in transports] + [f.diffusion for f in equation.fields.values()]
        all_edges = any(t.drift for t in transports) or any(
            len(each) > 1 or any("x" in entry.needs for entry in each) for each in tensors
        )
        self.matrix = EdgeMatrix(self.graph, len(equation.names), all_edges=all_edges)
        self.splits = tuple((i,) for i in range(self.matrix.width))
        self.is_closed = [each.keeps_mass for each in equation.species.values()]
        self._is_elliptic = np.array(
            [False] * self.count + [f.is_elliptic for f in equation.fields.values()]
        )
        if not (equation.is_plain and equation.settles):
            self.euler_descends = False if equation.descends else None
        self.refresh()
        self._given = np.stack([each.given.nodes for each in self.balances], axis=1)
        self.constraints = _Bounds(self, self._given)
        self.local = all(each.is_local for each in self._species)
        self.resting, self._t = False, 0.0

    def refresh(self) -> None:
        equation, body, graph = self.equation, self.body, self.graph
        self._species = [SpeciesBalance(equation, name, body, graph) for name in equation.species]
        fields = [FieldBalance(equation, name, body, graph) for name in equation.fields]
        self.balances: list[Balance] = [*self._species, *fields]

    def completed(self, state: State) -> State:
        ledger = {} if all(self.is_closed) else {ENTERED: np.zeros((self.count, len(OF_ENTERED)))}
        return super().completed(state).including(ledger)

    def start_from(self, state: State, *, resting: bool = False) -> None:
        super().start_from(state)
        self.resting = resting
        self.constraints.pinned = self._given | (resting & ~self._is_elliptic)

    def packed(self, unknowns: Unknowns) -> Floats:
        values = unknowns[VALUES]
        return np.hstack([values, unknowns[FIELDS]]) if self.equation.fields else values

    def density(self, x: Floats) -> Floats:
        return x[:, : self.count].sum(axis=1)

    def named(self, x: Floats, *, slopes: bool = False) -> Values:
        """Return what functions may ask for."""
        first = 0 if slopes else None
        return columns.named(self.equation.names, x, self.body.origin, self._t, first)

    def can_extrapolate(self, step: Step) -> bool:
        if all(self.is_closed):
            return True
        least = -_NO_MASS * np.resize(self.state.sizes.greatest, self.count)
        return all(
            self.parts.integrals(step.target[:, i]).min() >= least[i] for i in range(self.count)
        )

    def begin(self, step: Step) -> None:
        super().begin(step)
        self._look_at(step.t)
        self._target = step.target.copy()
        for i, is_closed in enumerate(self.is_closed if step.ratio else ()):
            # A given value may jump. Other nodes must not pay for its negative extrapolation.
            free = ~self._given[:, i]
            last, target = step.last[:, i] * free, step.target[:, i] * free
            target = non_negative_target(self.parts, last, target, is_closed=is_closed)
            self._target[free, i] = target[free]
        if step.ratio and all(self.is_closed) and any(each.can_jam for each in self._species):
            densities = self._target[:, : self.count]
            densities[:] = short_of_full(
                self.parts, step.last[:, : self.count], densities, self._is_full
            )
        self.constraints.begin(step.last)

    def residual(self, x: Floats) -> Floats:
        values = self.named(x)
        residual = np.stack([self._residual(each, values) for each in self.balances], axis=1)
        for column in self.constraints.floating:
            # What a mesh leaves of the sum of the sources is spread evenly.
            residual[:, column] -= self.graph.shares * self.parts.means(residual[:, column])
        return residual

    def add_jacobian(self, x: Floats) -> None:
        values, matrix = self.named(x, slopes=True), self.matrix
        self._far: list[tuple[int, Callable[[Floats], Floats], int | None, Floats]] = []
        for row, balance in enumerate(self.balances):
            with np.errstate(over="ignore", invalid="ignore"):
                at_nodes, flows = self._at_nodes(balance, values), balance.flows(values)
            key: Any
            for key, slopes in slopes_of(at_nodes).items():
                matrix.add_at_nodes(slopes, row, key)
            for key, slopes in slopes_of(flows * self.graph.portions).items():
                if callable(key[0]):
                    self._far.append((row, key[0], key[1], slopes))
                else:
                    matrix.subtract_gain(slopes, key[1], row, key[0])
        columns.anchor(matrix, self.constraints.floating)

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        graph, product, responses = self.graph, np.zeros(x.shape), {}
        for row, response, end, slopes in self._far:
            if response not in responses:
                responses[response] = response(direction)
            edges = slice(None) if end is None else (graph.first, graph.second)[end]
            product[:, row] -= graph.gain(slopes * responses[response][edges])
        return product

    def stiffness(self, trace: float) -> float:
        return np.inf if self.equation.fields else super().stiffness(trace)

    def units(self, x: Floats) -> Floats | None:
        if x.shape[1] == 1:
            return None
        return columns.units(self.layout.comm, x, self.state.sizes, self.volume)

    def finished(self, x: Floats) -> Unknowns:
        found = {}
        if self.resting or all(self.is_closed):
            found = {name: u for name, u in self.state.now.items() if name == ENTERED}
        else:
            self._check_sinks(x)
            targets = total(self.layout.comm, self.graph.shares @ self._target[:, : self.count])
            free = ~self._given[:, : self.count]
            x, amounts = balanced(self.graph, x, free, targets, self._entering)
            last, before = (self.state.level(index)[ENTERED] for index in (0, 1))
            found[ENTERED] = replace(self.step, last=last, before=before).target + amounts
        if not self.equation.fields:
            return found | {VALUES: x}
        return found | {VALUES: x[:, : self.count].copy(), FIELDS: x[:, self.count :].copy()}

    def row(self, t: float, unknowns: Unknowns, dt: float) -> Row:
        self._look_at(t)
        row, comm, shares = super().row(t, unknowns, dt), self.layout.comm, self.graph.shares
        entered = unknowns.get(ENTERED, np.zeros((self.count, len(OF_ENTERED))))
        named: dict[str, float] = {}
        for name, its_entered in zip(self.equation.species_names, entered, strict=False):
            values, balance = (
                self.named(self.packed(unknowns)),
                self.balances[self.equation.names.index(name)],
            )
            masses = shares * values[name]
            sums = total(comm, [balance.energy(values), masses.sum(), masses @ self.squares])
            own = dict(zip(("energy", "mass", "second_moment"), sums.tolist(), strict=True))
            own["max_density"] = float(largest(comm, values[name].max(initial=0)))
            own |= columns.entered_columns(its_entered)
            named |= {f"{name}.{kind}": value for kind, value in own.items()}
        if self.equation.fields:
            named |= columns.field_columns(
                comm, self.equation.field_names, unknowns[FIELDS], shares
            )
        return row._replace(named=named, **columns.entered_columns(entered))

    def energy(self, x: Floats) -> float:
        values = self.named(x)
        return sum(balance.energy(values) for balance in self.balances)

    def energy_scale(self, x: Floats) -> float:
        values = self.named(x)
        return sum(balance.energy_scale(values) for balance in self._species)

    def distance(self, x: Floats, other: Floats) -> float:
        """Return the greatest relative L¹ distance of any species, or field with a capacity."""
        counted, shares = ~(self._given | self._is_elliptic), self.graph.shares
        return float(
            columns.gaps(self.layout.comm, x, other, shares, counted, self.state.sizes).max()
        )

    def _is_full(self, densities: Floats) -> Mask:
        values = self.named(np.hstack([densities, self._target[:, self.count :]]))
        with np.errstate(invalid="ignore"):
            return np.all(
                [each.is_jammed(values) for each in self._species if each.can_jam], axis=0
            )

    def _look_at(self, t: float) -> None:
        self._t = t
        values = self.named(np.zeros((0, len(self.balances))))
        for balance in self.balances:
            balance.begin(values)

    def _at_nodes(self, balance: Balance, values: Values) -> Value:
        change = (values[balance.name] - self._target[:, balance.column]) * self.step.rate
        return change * balance.capacity(values) - sum(balance.supplies(values))

    def _residual(self, balance: Balance, values: Values) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            gain = self.graph.gain(balance.flows(values) * self.graph.portions)
            return plain(self._at_nodes(balance, values)) - gain

    def _entering(self, x: Floats) -> Floats:
        """Return the mass that the step adds to each species by each way."""
        values, amounts = self.named(x), np.zeros((self.count, len(OF_ENTERED)))
        for balance, own in zip(self._species, amounts, strict=True):
            own[:] = [np.sum(supply) for supply in balance.supplies(values)]
            if balance.given:
                own[-1] += self._residual(balance, values)[balance.given.nodes].sum()
        return total(self.layout.comm, amounts) / self.step.rate

    def _check_sinks(self, x: Floats) -> None:
        """Refuse a step in which an empty node still owes something."""
        values, layout = self.named(x), self.layout
        for balance in self._species:
            supplies = sum(balance.supplies(values), 0 * self.graph.shares)
            is_empty = (values[balance.name] == 0) & ~balance.given.nodes
            allowed = _OVERDRAFT * total(layout.comm, np.abs(supplies).sum()) + TINY
            is_drained = is_empty & (layout.summed(supplies) < -allowed)
            if not largest(layout.comm, is_drained.any()):
                continue
            owes = is_drained & (layout.summed(self._residual(balance, values)) > allowed)
            if len(places := all_rows(layout.comm, self.body.origin[owes])):
                what = "the density" if balance.name == "rho" else balance.name
                place = format_point(places[np.lexsort(places.T)[0]])
                raise StepFailure(f"a sink would make {what} negative at {place}")


class _Bounds(Range):
    """Non-negative densities, with the given values, and the right mass where none enters.

    The equations conserve it, but an inexact linear solve or the round-off of a long step
    would not.
    """

    def __init__(self, system: HeldDensities, pinned: Floats) -> None:
        super().__init__(system.matrix, 0.0, np.inf, pinned)
        self._system, fields = weakref.proxy(system), system.equation.fields.values()
        self.floating = [system.count + i for i, field in enumerate(fields) if field.floats]

    def begin(self, last: Floats) -> None:
        """Take the masses to keep."""
        system = self._system
        closed = np.flatnonzero(system.is_closed).tolist()
        self._masses = (
            {} if system.resting else {i: system.parts.integrals(last[:, i]) for i in closed}
        )

    def retract(self, x: Floats) -> Floats:
        system, parts, x = self._system, self._system.parts, x.copy()
        densities = x[:, : system.count]
        np.maximum(densities, 0, out=densities)
        for column in self.floating:
            x[:, column] -= parts.means(x[:, column] * system.graph.shares)
        for column, masses in self._masses.items():
            x[:, column] *= (masses / (parts.integrals(x[:, column]) + TINY))[parts.labels]
        for balance in self._imposed():
            balance.given.impose(x[:, balance.column], balance.own(system.named(x)))
        np.maximum(densities, 0, out=densities)
        return x

    def _ties(self, x: Floats) -> Iterable[tuple[int, int, Floats]]:
        for balance in self._imposed():
            yield from balance.given.ties(
                balance.column, balance.own(self._system.named(x, slopes=True))
            )

    def _imposed(self) -> list[Balance]:
        system, fields = self._system, self._system.equation.fields
        return [
            each
            for each in system.balances
            if each.given
            and (not system.resting or (each.name in fields and fields[each.name].is_elliptic))
        ]
