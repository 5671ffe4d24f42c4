"""Densities and fields on a held mesh as ordinary differential equations, apart from any step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.dual import Value, slopes_of
from lagfem.base.function import Values
from lagfem.body.body import Body
from lagfem.fem.edge_matrix import EdgeMatrix
from lagfem.fem.gradients import Spread
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import FieldEquation
from lagfem.schemes.held.balances import Balance, FieldBalance, SpeciesBalance, StoringBalance
from lagfem.schemes.held.bounds import HeldColumns
from lagfem.schemes.held.film import FilmBalance, PressureBalance
from lagfem.schemes.held.measures import ColumnMeasures
from lagfem.terms.transport import gradients_of
from lagfem.time.history import OF_ENTERED
from lagfem.time.state import Unknowns


class _FarSlope(NamedTuple):
    """How the flows of one row depend on something that reaches beyond their own two nodes.

    Attributes:
        response: Takes a change of the unknown to the change of that thing.
        end: At which end of each edge it is taken, or None if it belongs to the edges.
    """

    row: int
    response: Callable[[Floats], Floats]
    end: int | None
    slopes: Floats


class EdgeScheme(HeldColumns):
    """Mᵢ duᵢ/dt = Σⱼ Fᵢⱼ + supplies, with a column of u for each species and then each field.

    Methods are collective, and give this rank's share.
    """

    def __init__(self, equation: DensityEquation, body: Body, graph: Graph) -> None:
        super().__init__(equation, body, graph.layout)
        self.graph = graph
        self._body = body
        self._far: list[_FarSlope] = []
        self.refresh()

    def refresh(self) -> None:
        """Take up new values of the user's Constants."""
        equation = self.equation
        body = self._body
        graph = self.graph
        self.species = [
            (FilmBalance if each.capillarity else SpeciesBalance)(equation, name, body, graph)
            for name, each in equation.species.items()
        ]
        fields = [
            _kind_of(each)(equation, name, body, graph) for name, each in equation.fields.items()
        ]
        self.storing = [each for each in fields if isinstance(each, StoringBalance)]
        self.balances: list[Balance] = [*self.species, *fields]

    def look_at(self, t: float) -> None:
        """Set the time that the user's functions see."""
        self.t = t
        values = self.named(np.zeros((0, len(self.balances))))
        for balance in self.balances:
            balance.begin(values)

    def rate(self, u: Floats) -> Floats:
        """Return what each node gains per time."""
        return self.rate_and_supplies(u)[0]

    def rate_and_supplies(self, u: Floats) -> tuple[Floats, Floats]:
        """Return that, and what each species is given in all by each way."""
        values = self.named(u)
        gains = np.empty(u.shape)
        amounts = np.zeros((self.count, len(OF_ENTERED)))
        with np.errstate(over="ignore", invalid="ignore"):
            for balance in self.balances:
                gain = balance.gain(values)
                for way, supply in enumerate(balance.supplies(values)):
                    if np.ndim(supply):
                        gain += supply
                        if balance.column < self.count:
                            amounts[balance.column, way] = supply.sum()
                gains[:, balance.column] = gain
        return gains, amounts

    def new_matrix(self) -> EdgeMatrix:
        """Return a matrix with room for the derivative of `rate`."""
        transports: list[Any] = [each.transport for each in self.equation.species.values()]
        tensors = [each.mobility for each in transports]
        tensors += [field.diffusion for field in self.equation.fields.values()]
        is_uneven = any(len(each) > 1 or (each and "x" in each[0].needs) for each in tensors)
        drifts = [each.drift for each in (*transports, *self.equation.fields.values())]
        all_edges = is_uneven or any(drifts) or bool(gradients_of(self.equation.functions))
        return EdgeMatrix(self.graph, len(self.balances), all_edges=all_edges)

    def subtract_jacobian(self, u: Floats, matrix: EdgeMatrix) -> None:
        """Subtract the derivative of `rate`, but for what `far_product` applies from now on."""
        values = self.named(u, slopes=True)
        self._far = []
        for row, balance in enumerate(self.balances):
            with np.errstate(over="ignore", invalid="ignore"):
                supplies = sum(balance.supplies(values))
                flows = balance.flows(values) * self.graph.portions
                shared = balance.shared(values)
            key: Any
            for key, slopes in slopes_of(supplies).items():
                if isinstance(key, Spread):
                    factors = slopes[self.graph.pieces, None]
                    matrix.add_in_pieces(-factors * key.slopes, row, key.column)
                else:
                    matrix.add_at_nodes(-slopes, row, key)
            self._subtract_gain(flows, matrix, row, is_shared=False)
            if shared is not None:
                self._subtract_gain(shared * self.graph.portions, matrix, row, is_shared=True)

    def _subtract_gain(
        self, flows: Value, matrix: EdgeMatrix, row: int, *, is_shared: bool
    ) -> None:
        key: Any
        for key, slopes in slopes_of(flows).items():
            source, end = key
            if isinstance(source, Spread):
                matrix.subtract_spread_gain(source, slopes, row, is_shared=is_shared)
            elif callable(source):
                self._far.append(_FarSlope(row, source, end, slopes))
            else:
                matrix.subtract_gain(slopes, end, row, source, is_shared=is_shared)

    def far_product(self, direction: Floats) -> Floats:
        """Return the rest of the derivative of `rate`, times a direction."""
        graph = self.graph
        responses = {each: each(direction) for each in dict.fromkeys(f.response for f in self._far)}
        flows = np.zeros((direction.shape[1], len(graph.first)))
        for row, response, end, slopes in self._far:
            edges = slice(None) if end is None else (graph.first, graph.second)[end]
            flows[row] += slopes * responses[response][edges]
        return np.stack([graph.gain(each) for each in flows], axis=1)


def _kind_of(field: FieldEquation) -> type[FieldBalance]:
    if field.is_hidden:
        return PressureBalance
    return StoringBalance if field.has_own_capacity else FieldBalance


class EdgeMeasures(ColumnMeasures):
    """The measures of densities and their fields, with the energy of the edge scheme."""

    def __init__(self, body: Body, scheme: EdgeScheme) -> None:
        super().__init__(body, scheme.graph, scheme)
        self._scheme = scheme

    def energy_scale(self, t: float, unknowns: Unknowns) -> float:
        values = self._named(t, unknowns)
        return sum(balance.energy_scale(values) for balance in self._scheme.species)

    def _energies(self, t: float, unknowns: Unknowns) -> list[float]:
        values = self._named(t, unknowns)
        return [balance.energy(values) for balance in self._scheme.balances]

    def _named(self, t: float, unknowns: Unknowns) -> Values:
        scheme = self._scheme
        scheme.look_at(t)
        return scheme.named(scheme.packed(unknowns))
