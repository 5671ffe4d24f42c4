"""The watch on a held mesh that holds a density."""

import numpy as np

from lagfem.adaptivity.balance import imbalance
from lagfem.adaptivity.watch import Finding, Trouble, Watch
from lagfem.base.arrays import Floats
from lagfem.base.errors import format_point
from lagfem.base.parallel import all_rows, max_of
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation
from lagfem.flows.species import VACUUM
from lagfem.remeshing.peaks import is_too_sharp
from lagfem.terms.transport import needs_of
from lagfem.time.history import Row
from lagfem.time.state import State

# A peak that was as sharp when the mesh was made must first grow by this factor.
_GROWTH = 1.3
# Steady states are exact on a held mesh, so it may be held to this distance from balance.
_IMBALANCE = 1e-3


class HeldWatch(Watch):
    """Looks for a peak that outgrows the mesh, and for material at a boundary that is no wall."""

    def __init__(self, equation: DensityEquation, body: Body, graph: Graph) -> None:
        self._equation, self._body, self._graph = equation, body, graph
        self._free = body.nodes_on(FREE)
        initial = body.nodal_values[:, 0]
        self._initial_peak = max_of(body.layout.comm, initial)

    def at_start(self, state: State) -> Finding | None:
        return self._spill(state.values[:, 0], self._initial_peak)

    def after_step(
        self, before: State, after: State, rows: list[Row], failures: int
    ) -> Finding | None:
        density = after.values[:, 0]
        peak = max_of(self._body.layout.comm, density)
        if finding := self._spill(density, peak):
            return finding
        if peak > _GROWTH * self._initial_peak and is_too_sharp(
            self._equation, self._graph, density
        ):
            return Finding(Trouble.PEAK, "A peak has become too sharp for the held mesh")
        return None

    def is_in_balance(self, state: State) -> bool:
        equation = self._equation
        if not (equation.rho.diffusive and equation.settles) or "rho" in needs_of(
            equation.rho.transport.mobility
        ):
            return True
        return imbalance(equation, state) < _IMBALANCE

    def _spill(self, density: Floats, peak: float) -> Finding | None:
        if not self._body.boundary_mesh.has_free:
            return None
        wet = self._free & (density > VACUUM * peak)
        if not max_of(self._body.layout.comm, wet) > 0:
            return None
        message = (
            f"There is material on the free boundary at {self._place(wet)}, which a held mesh "
            "cannot follow. Mesh a larger region, or make the boundary Sliding()"
        )
        return Finding(Trouble.SPILL, message)

    def _place(self, chosen: Floats) -> str:
        points = all_rows(self._body.layout.comm, self._body.origin[chosen])
        return format_point(points[np.lexsort(points.T)[0]])
