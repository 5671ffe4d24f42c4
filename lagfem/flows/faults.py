"""What can make an equation meaningless in some state. All is collective."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.errors import format_point
from lagfem.base.function import Function, Values
from lagfem.base.parallel import largest, max_of, min_of, total
from lagfem.body.body import Body
from lagfem.body.conditions import facet_pieces, tagged
from lagfem.fem.loads import Load
from lagfem.flows.field import FieldEquation
from lagfem.flows.noise import cancelling_terms
from lagfem.flows.species import SpeciesEquation
from lagfem.meshes.simplices import edge_lengths
from lagfem.terms.functions import NEGLIGIBLE_DENSITY
from lagfem.terms.transport import Tensor, matrices, needs_of, tensor_fault

# A coefficient may be negative by the first share of its greatest, which is round-off. One of the
# unknowns may be by the second, because they may pass the value at which it vanishes by a little.
_ROUND_OFF = 1e-10
_OVERSHOOT = 2e-2
# The sources of a field with no flux may miss a zero sum by this share, as a mesh makes them.
_IMBALANCE = 5e-3
# A double eigenvalue is known only to the root of the round-off.
_EIGENVALUE_ERROR = 1e-6


@dataclass(frozen=True)
class Inspection:
    """A look at the nodes.

    Attributes:
        values: What functions may ask for, at each node.
        weights: This rank's share of the volume that each node stands for.
        unsettled: The elliptic fields that have yet to be solved for.
        thorough: Whether to look for values that are not finite, too.
    """

    body: Body
    values: Values
    weights: Floats
    unsettled: frozenset[str]
    thorough: bool

    def faults(
        self, species: Mapping[str, SpeciesEquation], fields: Mapping[str, FieldEquation]
    ) -> Iterator[str | None]:
        """Yield what this rank finds in each check."""
        for name, substance in species.items():
            # The schemes show no function a density of quite 0, for which U may have only a limit.
            least = NEGLIGIBLE_DENSITY * self.body.typical_density
            values = {**self.values, "rho": np.maximum(self.values[name], least)}
            suffix = "" if name == "rho" else f" of {name}"
            yield from self._of_functions(substance, suffix, values)
            yield self._of_tensor(f"The mobility{suffix}", substance.transport.mobility, values)
            yield from (term.fault(partial(self._reach, substance)) for term in substance.terms)
        for name, field in fields.items():
            yield from self._of_functions(field, f" of {name}", self.values)
            yield self._of_tensor(f"The diffusion of {name}", field.diffusion, self.values)
            capacity = dict(field.labelled())["capacity"]
            yield self._of_tensor(f"The capacity of {name}", (capacity,), self.values)
            yield self._of_balance(field)
        yield self._of_diffusion(species)

    def _of_functions(
        self, owner: SpeciesEquation | FieldEquation, suffix: str, values: Values
    ) -> Iterator[str | None]:
        for label, function in owner.labelled():
            if self._is_suspect(function):
                yield function.fault(f"The function {label}{suffix}", values)
        for label, function, tags in owner.conditions.labelled():
            is_density = label == "A Value" and isinstance(owner, SpeciesEquation)
            if self._is_suspect(function) or (is_density and not function.needs & self.unsettled):
                there = _restricted(values, self.body.nodes_of(tagged(self.body, tags)))
                yield function.fault(label + suffix, there)
                yield self._of_tensor(label + suffix, (function,) * is_density, there)

    def _is_suspect(self, function: Function) -> bool:
        is_known = not function.needs & self.unsettled
        return is_known and (self.thorough or bool(function.expression.tables))

    def _of_tensor(self, label: str, entries: Tensor, values: Values) -> str | None:
        needs = needs_of(entries)
        if not entries or needs & self.unsettled or not (needs or values["t"] == 0):
            return None
        share = _OVERSHOOT if needs - {"x", "t"} else _ROUND_OFF
        # A mobility may be all but zero everywhere once the density has saturated.
        empty = {**values, **dict.fromkeys(needs - {"x", "t"}, 0.0)}
        sizes = [
            np.nan_to_num(matrices(entries, v), posinf=0).max(initial=0) for v in (values, empty)
        ]
        return tensor_fault(label, entries, values, share * max_of(self.body.layout.comm, sizes))

    def _of_balance(self, field: FieldEquation) -> str | None:
        """Say if a field that is fixed only up to a constant has sources that do not cancel."""
        body = self.body
        layout = self.body.layout
        x = np.transpose(self.values["x"])
        sources = [(field.reaction, None), *((f, tags) for tags, f in field.conditions.fluxes)]
        if not field.floats or needs_of([function for function, _ in sources]) & self.unsettled:
            return None
        sums = np.zeros(2)
        for function, tags in sources:
            cells = layout.pieces().reshape(-1, layout.dim + 1)
            simplices = cells if tags is None else facet_pieces(body, tags)
            load = Load(function, layout, x, simplices)
            load.begin(self.values, body.typical_density)
            amounts = load(self.values)
            # A moving mesh has its mass in the cells, and these weights keep it.
            amounts = (
                amounts if tags or "x" in function.needs else function(self.values) * self.weights
            )
            sums += [
                amounts.sum(),
                np.abs(amounts).sum() + cancelling_terms(function, self.values) @ load.shares,
            ]
        net, size = total(layout.comm, sums)
        if abs(net) <= _IMBALANCE * size:
            return None
        return (
            f"The elliptic field {field.name} has no solution: with no Value on the boundary and "
            f"no term in {field.name}, its reaction and fluxes must add up to 0, not {net:.3g}"
        )

    def _of_diffusion(self, species: Mapping[str, SpeciesEquation]) -> str | None:
        """Look for an eigenvalue of the matrix of diffusivities whose real part is negative."""
        # A gradient energy damps the short waves that would grow.
        species = {name: each for name, each in species.items() if not each.capillarity}
        names = list(species)
        nodes = len(self.weights)
        functions = [
            f for each in species.values() for t in each.terms for f in t.functions.values()
        ]
        is_coupled = bool(needs_of(functions) & {"rho", *names})
        if not is_coupled or needs_of(functions) & self.unsettled:
            return None
        matrix = np.zeros((nodes, len(names), len(names)))
        for row, (name, substance) in enumerate(species.items()):
            density = np.maximum(self.values[name], NEGLIGIBLE_DENSITY * self.body.typical_density)
            values = {**self.values, "rho": density}
            matrix[:, row, row] = substance.diffusivity(density)
            for potential in substance.potentials:
                for other in potential.needs & {"rho", *names}:
                    column = row if other == "rho" else names.index(other)
                    matrix[:, row, column] += density * potential.slope(other)(values)
            if mobility := substance.transport.mobility:
                matrix[:, row] *= np.abs(matrices(mobility, values)).max(axis=(1, 2))[:, None]
        matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
        share = max(_EIGENVALUE_ERROR, *(each.slack for each in species.values()))
        allowed = share * max_of(self.body.layout.comm, np.abs(matrix)) + TINY
        least = np.linalg.eigvals(matrix).real.min(axis=1)
        if not (least < -allowed).any():
            return None
        node = least.argmin()
        densities = ", ".join(f"{name} = {self.values[name][node]:.4g}" for name in names)
        return (
            f"The {'cross-' * (len(names) > 1)}diffusion is ill-posed at "
            f"{format_point(x[node] for x in self.values['x'])}, where {densities}: it runs "
            f"backwards, with the coefficient {least[node]:.3g}"
        )

    def _reach(self, substance: SpeciesEquation) -> tuple[float, float]:
        layout = self.body.layout
        x = np.transpose(self.values["x"])
        shortest = min_of(layout.comm, edge_lengths(x[layout.cell_nodes[:, : layout.dim + 1]]))
        # Across periodic sides, no distance is over half a period.
        x = x / np.where(self.body.walls.axes_of(substance.conditions.periodic), 2, 1)
        if layout.symmetry:
            x = np.vstack([x, -x])
        # The widest extent in some directions is a little less than the diameter.
        directions = np.indices((7,) * layout.dim).reshape(layout.dim, -1) - 3.0
        along = x @ (directions / np.maximum(np.linalg.norm(directions, axis=0), 1))
        ends = largest(layout.comm, np.stack([along, -along]).max(axis=1, initial=-np.inf))
        return shortest, float(ends.sum(axis=0).max())


def _restricted(values: Values, chosen: Mask) -> dict[str, Any]:
    found: dict[str, Any] = {n: v[chosen] for n, v in values.items() if n not in ("x", "t")}
    return found | {"x": [column[chosen] for column in values["x"]], "t": values["t"]}
