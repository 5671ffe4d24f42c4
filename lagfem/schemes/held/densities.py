"""A BDF2 step of the edge scheme, which keeps each mass and each sign."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.dual import Value, plain, slopes_of
from lagfem.base.errors import StepFailure
from lagfem.base.function import Values
from lagfem.base.parallel import largest, max_of, total
from lagfem.body.body import Body
from lagfem.flows.densities import DensityEquation
from lagfem.schemes import columns
from lagfem.schemes.branches import Branches
from lagfem.schemes.energy_law import ZERO_STABLE
from lagfem.schemes.equations import Structure
from lagfem.schemes.held.balances import Balance
from lagfem.schemes.held.bounds import DensityBounds
from lagfem.schemes.held.edge_scheme import EdgeMeasures, EdgeScheme
from lagfem.schemes.held.fronts import leeways
from lagfem.schemes.held.ledger import (
    balanced,
    no_mass,
    non_negative_target,
    nudged_slopes,
    short_of_full,
)
from lagfem.schemes.held.system import EdgeSystem
from lagfem.schemes.overshoot import overshoots
from lagfem.schemes.storage import corrected, foretold
from lagfem.schemes.system import Miss
from lagfem.terms.transport import gradients_of
from lagfem.time.history import OF_ENTERED
from lagfem.time.sizes import Sizes
from lagfem.time.state import ENTERED, State, Unknowns
from lagfem.time.step import Step

# From this leeway on, a front governs how the pace of a flow changes.
_JERKY = 3.0
# An implicit step costs about as much as so many rates, if one loop gives all flows, or if not.
_COMPILED_STAGES = 60
_OTHER_STAGES = 13
# An explicit step may make this share of a mass negative, which is then made up by the rest.
_NEGATIVE_ROUND_OFF = 1e-10


class HeldDensities(EdgeSystem):
    """Mᵢ c (uᵢ − ûᵢ) = the scheme's rate."""

    constraints: DensityBounds
    measures: EdgeMeasures

    def __init__(self, equation: DensityEquation, body: Body) -> None:
        super().__init__(equation, body)
        self.equation = equation
        self.scheme = scheme = EdgeScheme(equation, body, self.graph)
        self.matrix = scheme.new_matrix()
        self.measures = EdgeMeasures(body, scheme)
        self.structure = Structure(
            moves_the_mesh=False,
            local=all(each.is_local for each in scheme.balances) and not scheme.reservoirs,
            has_reservoirs=bool(scheme.reservoirs),
            splits=columns.splits(equation),
        )
        self.law = replace(ZERO_STABLE, descends=equation.descends)
        self._parts = self.graph.parts()
        self._branches = Branches(self.layout.comm, equation, equation.names, scheme.named)
        self.constraints = DensityBounds(scheme, self.matrix, self._parts, low=0.0)
        self._is_closed = [each.keeps_mass for each in equation.species.values()]
        has_tails = all(
            each.diffusive and not each.has_fronts(body.typical_density)
            for each in equation.species.values()
        )
        self.carries_its_error &= has_tails and not (scheme.storing or equation.collapses)
        self._known_capacities: Floats | None = None
        self._reacts_to_slopes = bool(gradients_of(equation.functions))
        self.most_stages = _most_stages(scheme)
        self._volume = self.graph.integral(np.ones(self.layout.nodes))
        # Diffusion with the coefficient 1 empties a node at no more than about this rate.
        graph = self.graph
        smallest = np.minimum(graph.volumes[graph.first], graph.volumes[graph.second])
        self._fastest = max_of(self.layout.comm, graph.whole_weights / smallest)

    def refresh(self) -> None:
        self.scheme.refresh()
        self._known_capacities = None
        self.law = replace(ZERO_STABLE, descends=self.equation.descends)

    def completed(self, state: State) -> State:
        state = super().completed(state)
        if all(self._is_closed):
            return state
        return state.including({ENTERED: np.zeros((self.scheme.count, len(OF_ENTERED)))})

    def start_from(self, state: State, *, resting: bool = False) -> None:
        super().start_from(state)
        self.constraints.resting = resting

    def packed(self, unknowns: Unknowns) -> Floats:
        return self.scheme.packed(unknowns)

    def can_extrapolate(self, step: Step) -> bool:
        if all(self._is_closed):
            return True
        # Neither may the mass be negative, nor what is left of it without the given nodes.
        return all(
            self._parts.integrals(target[:, column]).min() >= -negligible
            for target in (step.target, step.target * ~self.scheme.given)
            for column, negligible in enumerate(no_mass(self.state.sizes, self.scheme.count))
        )

    def begin(self, step: Step) -> None:
        super().begin(step)
        self.scheme.look_at(step.t)
        self._target = step.target.copy()
        if step.ratio:
            self._limit_target()
        self.constraints.begin(step.last)
        for balance in self.scheme.storing:
            balance.aim(step, foretold(self.equation, self.state, step))

    def residual(self, x: Floats) -> Floats:
        residual = self._imbalance(x)
        if not (self.constraints.resting or all(self._is_closed)):
            self.constraints.exhausted[:, : self.scheme.count] = self._unmet(x, residual) > 0
        for column in self.constraints.floating:
            # What a mesh leaves of the sum of the sources is spread evenly.
            residual[:, column] -= self.graph.shares * self._parts.means(residual[:, column])
        self.scheme.reservoirs.gather_residual(x, self.step, residual)
        return residual

    def add_jacobian(self, x: Floats) -> None:
        values = self.scheme.named(x, slopes=True)
        for balance in self.scheme.balances:
            for column, slopes in slopes_of(self._change(balance, values)).items():
                assert isinstance(column, int), "a capacity depends on the same node alone"
                self.matrix.add_at_nodes(slopes, balance.column, column)
        self.scheme.subtract_jacobian(x, self.matrix)
        columns.anchor(self.matrix, self.constraints.floating)
        self.scheme.reservoirs.gather_jacobian(x, self.step, self.matrix)
        for balance in self.scheme.storing:
            field = x[:, balance.column]
            diagonal = self.matrix.blocks[self.matrix.diagonal, balance.column, balance.column]
            balance.linearise(field, diagonal / self.step.rate - balance.storage.capacity(field))

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        return self.scheme.reservoirs.far_product(direction) - self.scheme.far_product(direction)

    def overshoots(self, old: Floats, new: Floats) -> bool:
        count = self.scheme.count
        # A given value is no guess, however far it has jumped.
        old = np.where(self.scheme.given, new, old)
        own_peaks = [
            each[:, column].max(initial=0) for each in (old, new) for column in range(count)
        ]
        peaks = largest(self.layout.comm, np.fmin(own_peaks, np.inf)).reshape(2, count)
        # A pressure that is too weak to act within the step cannot hold Newton's method up.
        negligible = self.step.rate / self._fastest
        return any(
            overshoots(species, peaks[0, column], peaks[1, column], negligible)
            for column, species in enumerate(self.equation.species.values())
        )

    def corrected(self, old: Floats, new: Floats) -> Floats:
        return corrected({each.column: each.storage for each in self.scheme.storing}, old, new)

    def on_branch(self, old: Floats, new: Floats) -> Floats:
        return self._branches.kept(old, new, self.step.rate)

    def turnovers(self, x: Floats) -> Mapping[int, float]:
        return {
            each.column: self.step.rate * np.abs(each.gained(x[:, each.column])).sum()
            for each in self.scheme.storing
        }

    def stiffness(self, trace: float) -> float:
        return np.inf if self.equation.fields else super().stiffness(trace)

    def units(self, x: Floats) -> Floats | None:
        if x.shape[1] == 1:
            return None
        return columns.units(self.layout.comm, x, self.state.sizes, self._volume)

    def miss(self, found: Unknowns, foretold: Unknowns, sizes: Sizes) -> Miss:
        x = self.packed(found)
        # No extrapolation knows that a sink stops where it has taken everything.
        expected = self.packed(foretold)
        expected = np.where(self.constraints.exhausted, np.maximum(expected, 0), expected)
        leeway = leeways(self.scheme, x, self.step.last, self.step.dt)
        gaps = self.measures.gaps(x, expected, sizes) / leeway
        return Miss(
            columns.greatest_gap(gaps, self.scheme.is_elliptic), is_jerky=leeway.max() > _JERKY
        )

    def finished(self, x: Floats) -> Unknowns:
        found = {name: u for name, u in self.state.now.items() if name == ENTERED}
        if not (self.constraints.resting or all(self._is_closed)):
            x, found[ENTERED] = self._balanced(x)
        if self.law.descends and not self.equation.fields:
            values = self.scheme.named(x)
            is_proven = all(each.flows_downhill(values) for each in self.scheme.species)
            self.law = replace(self.law, proven_for_euler=is_proven)
        return found | self.scheme.unpacked(x)

    def rates(self, x: Floats, t: float) -> tuple[Floats, Floats]:
        scheme = self.scheme
        if self.equation.forcings:
            scheme.look_at(t)
        scheme.impose(x, scheme.with_values)
        seen = x.copy()
        np.maximum(seen[:, : scheme.count], 0, out=seen[:, : scheme.count])
        gains, amounts = scheme.rate_and_supplies(seen)
        rates = self.layout.summed(gains)
        rates /= self._capacities()
        return rates, amounts

    def finished_explicitly(self, step: Step, x: Floats, amounts: Floats) -> Unknowns:
        scheme, parts, comm = self.scheme, self._parts, self.layout.comm
        self.step = step
        self.constraints.exhausted[:] = False
        scheme.look_at(step.t)
        x = x.copy()
        scheme.impose(x, scheme.with_values)
        if not np.isfinite(total(comm, x.sum())):
            raise StepFailure("an explicit step was unstable")
        for column, is_closed in enumerate(self._is_closed):
            density = x[:, column]
            masses = parts.integrals(step.last[:, column] if is_closed else density)
            lacks = parts.integrals(np.maximum(-density, 0))
            if (lacks > _NEGATIVE_ROUND_OFF * masses).any():
                raise StepFailure("an explicit step lost the sign")
            if is_closed or lacks.any():
                np.maximum(density, 0, out=density)
                density *= (masses / (parts.integrals(density) + TINY))[parts.labels]
        if all(self._is_closed):
            return scheme.unpacked(x)
        scheme.impose(x, scheme.with_values)
        amounts = total(comm, amounts)
        gained = total(comm, parts.shares @ (x - step.last)[:, : scheme.count])
        # What keeps a given value comes through the wall.
        has_values = [column in scheme.with_values for column in range(scheme.count)]
        amounts[:, -1] += has_values * (gained - amounts.sum(axis=1))
        return scheme.unpacked(x) | {ENTERED: self.state.now[ENTERED] + amounts}

    def _subtract_slopes(self, x: Floats, t: float) -> bool:
        self.scheme.look_at(t)
        self.scheme.subtract_jacobian(x, self.matrix)
        return not all(each.is_local for each in self.scheme.balances) or self._reacts_to_slopes

    def _spreading(self, x: Floats, rates: Floats) -> Floats:
        return self.equation.spreading(self.scheme.named(x), rates)

    def _own_capacities(self, x: Floats) -> Floats:
        values = self.scheme.named(x)
        own = np.stack([each.capacities(values) for each in self.scheme.balances], axis=1)
        self.scheme.reservoirs.add_capacities(self.scheme.t, own)
        return own

    def _capacities(self) -> Floats:
        if self._known_capacities is None:
            self.scheme.look_at(self.scheme.t)
            own = self._own_capacities(np.zeros(self.scheme.given.shape))
            self._known_capacities = self.layout.summed(own)
        return self._known_capacities

    def _limit_target(self) -> None:
        """Draw û back where it would make a density negative, or overfill a jammed place."""
        step, scheme = self.step, self.scheme
        for column, is_closed in enumerate(self._is_closed):
            # A given value may jump. Other nodes must not pay for its negative extrapolation.
            free = ~scheme.given[:, column]
            last = step.last[:, column] * free
            target = step.target[:, column] * free
            target = non_negative_target(self._parts, last, target, is_closed=is_closed)
            self._target[free, column] = target[free]
        if all(self._is_closed) and any(each.can_jam for each in scheme.species):
            densities = self._target[:, : scheme.count]
            last = step.last[:, : scheme.count]
            densities[:] = short_of_full(self._parts, last, densities, self._is_full)

    def _is_full(self, densities: Floats) -> Mask:
        """Mark the nodes at which no species that can jam would move."""
        scheme = self.scheme
        values = scheme.named(np.hstack([densities, self._target[:, scheme.count :]]))
        with np.errstate(invalid="ignore"):
            jammed = [each.is_jammed(values) for each in scheme.species if each.can_jam]
        return np.all(jammed, axis=0)

    def _change(self, balance: Balance, values: Values) -> Value:
        """Return the capacity times the rate of change of one column."""
        with np.errstate(over="ignore", invalid="ignore"):
            return balance.change(values, self._target[:, balance.column], self.step.rate)

    def _imbalance(self, x: Floats) -> Floats:
        """Return by how much each node changes faster than it gains."""
        values = self.scheme.named(x)
        changes = [plain(self._change(balance, values)) for balance in self.scheme.balances]
        with np.errstate(invalid="ignore"):
            return np.stack(changes, axis=1) - self.scheme.rate(x)

    def _balanced(self, x: Floats) -> tuple[Floats, Floats]:
        """Return x with just the mass that has entered, and all that has entered by each way."""
        free = ~self.scheme.given[:, : self.scheme.count]
        amounts = self._entering(x)
        slopes = partial(nudged_slopes, self._entering, x, free, amounts)
        x, amounts = balanced(self._parts, x, free, self._target, amounts, slopes, self.state.sizes)
        return x, self.state.entered_after(self.step, amounts)

    def _entering(self, x: Floats) -> Floats:
        """Return the mass that the step adds to each species by each way."""
        scheme = self.scheme
        count = scheme.count
        supplies = self._supplies(x)
        amounts = supplies.sum(axis=2)
        is_exhausted = self.constraints.exhausted[:, :count]
        if scheme.has_given_densities or largest(self.layout.comm, is_exhausted.any()):
            debts = self._imbalance(x)[:, :count]
            # What keeps a given value comes through the wall.
            amounts[:, -1] += np.where(scheme.given[:, :count], debts, 0).sum(axis=0)
            # The sinks of an empty node go without, each by its share of what they ask for.
            demands = np.maximum(-self.layout.summed(supplies.T.copy()), 0)
            shares = demands / (demands.sum(axis=1, keepdims=True) + TINY)
            amounts += np.einsum("ns,nws->sw", np.where(is_exhausted, debts, 0), shares)
        return total(self.layout.comm, amounts) / self.step.rate

    def _supplies(self, x: Floats) -> Floats:
        """Return this rank's share of what each species is given, by each way, at each node."""
        values = self.scheme.named(x)
        supplies = np.zeros((self.scheme.count, len(OF_ENTERED), len(x)))
        for balance, by_way in zip(self.scheme.species, supplies, strict=True):
            for own, supply in zip(by_way, balance.supplies(values), strict=True):
                own[:] = supply
        return supplies

    def _unmet(self, x: Floats, imbalance: Floats) -> Floats:
        """Return what the sinks of each empty node ask for beyond what reaches it."""
        count = self.scheme.count
        is_empty = (x[:, :count] == 0) & ~self.scheme.given[:, :count]
        if not largest(self.layout.comm, is_empty.any()):
            return np.zeros(is_empty.shape)
        demands = np.maximum(-self._supplies(x), 0).sum(axis=1).T
        demands, debts = (self.layout.summed(a.copy()) for a in (demands, imbalance[:, :count]))
        return np.minimum(demands, debts) * is_empty


def _most_stages(scheme: EdgeScheme) -> int:
    """Return how many explicit stages cost as much as an implicit step, or 0 if none will do."""
    equation = scheme.equation
    fields = equation.fields.values()
    has_rates = not any(field.is_elliptic or field.capacity.needs - {"x"} for field in fields)
    # Each new time of such a function needs a new rule, and an explicit step could overfill.
    has_moving_loads = any("x" in function.needs for function in equation.forcings)
    has_rates &= not equation.reservoirs
    if not has_rates or has_moving_loads or any(each.can_jam for each in scheme.species):
        return 0
    is_compiled = all(each.exchange for each in scheme.balances)
    return _COMPILED_STAGES if is_compiled else _OTHER_STAGES
