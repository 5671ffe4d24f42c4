"""The monitors of a single density, on a moving mesh and on a held one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lagfem.adaptivity import places
from lagfem.adaptivity.balance import imbalance
from lagfem.adaptivity.boundaries import Contacts, OpenWalls, nearest_corner
from lagfem.adaptivity.facts import Approach, Facts, Located, Probe, Setting
from lagfem.adaptivity.monitor import Monitor, TakenStep
from lagfem.adaptivity.setting import fills_container
from lagfem.adaptivity.wear import Wear
from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import max_of, sum_of
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.density import MovedDensity
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation
from lagfem.flows.film import thinned_heights, valley_widths
from lagfem.meshes.simplices import edge_lengths
from lagfem.remeshing.peaks import fall_from_peak
from lagfem.time.history import Row
from lagfem.time.state import FILM, State

# Cells wear slowly, so they are looked at every few steps, and after one that changes much.
_STEPS_BETWEEN_LOOKS = 3
_LARGE_CHANGE = 0.05
# The descent of the energy is taken over so many meshes.
_RECENT_MESHES = 3


class MovingDensityMonitor(Monitor):
    """Looks for contacts and a lock on any mesh, and at the cells only if they can be replaced."""

    def __init__(self, equation: DensityEquation, body: Body, setting: Setting) -> None:
        self._equation = equation
        self._body = body
        self._diffusivity = float(equation.rho.diffusivity(np.array([body.typical_density]))[0])
        can_be_replaced = setting.may_remesh or setting.may_hold
        self._wear = Wear(body, has_fronts=setting.has_fronts) if can_be_replaced else None
        self._open_walls = OpenWalls(equation, body) if setting.is_open else None
        has_front = body.boundary_mesh.has_free
        self._contacts = Contacts(body, with_walls=setting.may_remesh) if has_front else None

    def at_start(self, facts: Facts, state: State, row: Row) -> Facts:
        body = self._body
        if facts.setting.has_fronts and sum_of(body.layout.comm, body.empty):
            steepness = self._equation.rho.steepness(body.typical_density)
            facts = facts._replace(empty_steepness=steepness)
        return facts._replace(
            open_wall=self._open_wall(state),
            corner=self._corner(state),
            peak_diffusivity=self._peak_diffusivity(facts.setting, row.max_density),
        )

    def after_step(self, facts: Facts, step: TakenStep) -> Facts:
        state = step.after
        past = step.after.past
        facts = facts._replace(
            open_wall=self._open_wall(state),
            folding=self._wear.folding(step.before.x, state.x) if self._wear else 1.0,
            failures=step.failures_of_the_mesh,
            has_time_doubled=step.has_time_doubled,
            pace=past.change * state.t,
            slowing=past.growth * state.t,
            diffusion_times=self._diffusivity * state.t / self._body.extent**2,
        )
        if self._contacts and (found := self._contacts.after(step.before.x, state.x)):
            facts = facts._replace(contacts=found[0], contact_depth=found[1])
        if FILM in state.now:
            facts = self._with_the_thinning(facts, state)
        is_due = len(step.rows) % _STEPS_BETWEEN_LOOKS == 0 or past.change * past.dt > _LARGE_CHANGE
        if is_due or step.failures:
            facts = self._with_slow_changes(facts, step)
        return facts

    def probe(self, facts: Facts, state: State, wanted: Probe) -> Facts:
        if wanted is Probe.IMBALANCE:
            distance = imbalance(self._equation, state)
            return facts._replace(imbalance=distance, corner=self._corner(state))
        if wanted is Probe.RECOVERED_ERROR:
            density = self._equation.density(state, recovered=True)
            error = sum_of(density.layout.comm, density.errors()) / density.size
            return facts._replace(recovered_error=error / facts.tolerance)
        return super().probe(facts, state, wanted)

    def _with_slow_changes(self, facts: Facts, step: TakenStep) -> Facts:
        """Add what need not be measured after every step."""
        setting, state = facts.setting, step.after
        facts = facts._replace(
            corner=self._corner(state),
            peak_diffusivity=self._peak_diffusivity(setting, step.row.max_density),
        )
        if not self._wear:
            return facts
        masses = state.material.masses
        facts = facts._replace(wear=self._wear.of_cells(state.x, masses))
        if setting.has_tension and setting.dim == 2:
            facts = facts._replace(bend=self._wear.bend(state.x))
        if self._body.generation >= _RECENT_MESHES and not setting.has_fronts:
            facts = facts._replace(recent_descent=self._recent_descent(step.rows))
        if setting.may_hold and setting.is_smooth:
            facts = facts._replace(jumps=_jumps(state.material, state.x) - self._initial_jumps)
        return facts

    def _with_the_thinning(self, facts: Facts, state: State) -> Facts:
        layout = self._body.layout
        heights = thinned_heights(state)
        chosen = np.isfinite(heights)
        corners = state.x[layout.cell_nodes[chosen, : layout.dim + 1]]
        found = places.greatest(self._body, -heights[chosen], corners.mean(axis=1))
        if not found:
            return facts
        spans = edge_lengths(corners).max(axis=1) / valley_widths(state)[chosen]
        return facts._replace(
            rupture=replace(found, value=-found.value), valley=max_of(layout.comm, spans)
        )

    def _open_wall(self, state: State) -> Approach | None:
        return self._open_walls.reached(state) if self._open_walls else None

    def _corner(self, state: State) -> Approach | None:
        return nearest_corner(state) if self._equation.rho.diffusive else None

    def _peak_diffusivity(self, setting: Setting, peak: float) -> float:
        if not setting.may_hold:
            return 1.0
        diffusivity = self._equation.rho.diffusivity(peak * np.linspace(0, 1, 21)[1:])
        return float(diffusivity[-1] / diffusivity.max()) if diffusivity.max() > 0 else 1.0

    def _recent_descent(self, rows: Sequence[Row]) -> float:
        generation = self._body.generation - _RECENT_MESHES
        first = next(row for row in reversed(rows) if row.remeshings <= generation)
        return (first.energy - rows[-1].energy) / (self._diffusivity * first.mass + TINY)

    @cached_property
    def _initial_jumps(self) -> float:
        return _jumps(self._body, self._body.origin)


class HeldDensityMonitor(Monitor):
    """Looks for a peak that outgrows the mesh, and for material at a boundary that is no wall."""

    def __init__(self, equation: DensityEquation, body: Body) -> None:
        self._equation = equation
        self._body = body
        self._free = body.nodes_on(FREE)
        self._initial_peak = max_of(body.layout.comm, body.nodal_values[:, 0])

    def at_start(self, facts: Facts, state: State, row: Row) -> Facts:
        return facts._replace(spill=self._spill(state.values.sum(axis=1), self._initial_peak))

    def after_step(self, facts: Facts, step: TakenStep) -> Facts:
        peak = step.row.max_density
        return facts._replace(
            spill=self._spill(step.after.values.sum(axis=1), peak),
            peak_growth_on_mesh=peak / (self._initial_peak + TINY),
        )

    def probe(self, facts: Facts, state: State, wanted: Probe) -> Facts:
        if wanted is Probe.IMBALANCE:
            return facts._replace(imbalance=imbalance(self._equation, state))
        if wanted is Probe.PEAK_FALL:
            # On a held mesh, a front may have come or gone since the mesh was made.
            fills = fills_container(self._equation, state.material)
            return facts._replace(
                setting=replace(facts.setting, fills_container=fills),
                peak_fall=fall_from_peak(self._graph, state.values[:, 0]),
            )
        return super().probe(facts, state, wanted)

    def _spill(self, density: Floats, peak: float) -> Located | None:
        if not self._body.boundary_mesh.has_free:
            return None
        shares = density[self._free] / (peak + TINY)
        return places.greatest(self._body, shares, self._body.origin[self._free])

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self._body.layout, self._body.origin)


def _jumps(body: Body, x: Floats) -> float:
    """Return the relative L¹ distance of the raw density from a continuous one."""
    raw = MovedDensity(body, x)
    return sum_of(raw.layout.comm, raw.errors()) / raw.size
