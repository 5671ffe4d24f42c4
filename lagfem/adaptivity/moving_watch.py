"""The watch on a moving mesh that carries a density."""

import math
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from lagfem.adaptivity.balance import imbalance
from lagfem.adaptivity.fitness import OpenWalls, fills_container
from lagfem.adaptivity.watch import Finding, Trouble, Watch
from lagfem.adaptivity.wear import Wear
from lagfem.base.arrays import Floats
from lagfem.base.errors import format_point
from lagfem.base.parallel import all_rows, max_of, sum_of
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.density import MovedDensity
from lagfem.flows.densities import DensityEquation
from lagfem.flows.species import VACUUM
from lagfem.geometry.overlap import OverlapTest
from lagfem.schemes.system import System
from lagfem.time.history import Row
from lagfem.time.state import State

# Cells wear slowly, so they are looked at every few steps, and after one that changes this much.
_INTERVAL, _LARGE_CHANGE = 3, 0.05
# After so many failed attempts at one step, it is the mesh that is at fault and not the step.
_MANY_FAILURES = 3
# A flow is coming to rest when, at its present rate, it would change by less than the first of
# these in its whole time so far. It is far from its mesh after a change of the second.
_AT_REST, _FAR = 0.06, 0.05
# Jumps between cells are an error of the first order. By this share of the mass they have grown
# beyond the error of a held mesh.
_JUMPS = 0.02
# They are harmless while the recovered density is within this share of the tolerance.
_NOTICEABLE = 0.5
# Where the diffusivity has fallen to this share as the density rose, a cell no longer resists
# being squeezed, and its neighbours' errors make false peaks in it.
_SLACK = 0.01
# A lock is looked for only while the rate of change falls faster than t to this power, and once
# diffusion has had this share of the time that it needs to cross the mesh.
_SLOWING, _DIFFUSION_TIME = -0.3, 3e-3
# The distance from balance that the error of a moving mesh can explain. Where holding is free
# of risk, or a corner is known to be in the way, the second is reason enough.
_IMBALANCE, _SLIGHT_IMBALANCE = 0.03, 5e-3
# So many meshes in a row are idle if the energy falls by less than this share of the pressure's.
_MESHES, _LITTLE_ENERGY = 3, 0.05

_LOCKED = (
    "The mesh has locked by t = {:.6g}: mass still has to pass a barrier, a corner or a narrow "
    "place, and none can cross the face of a moving cell"
)


class MovingWatch(Watch):
    """Looks for contact and a lock on any mesh, and for the rest only where it can be mended."""

    def __init__(
        self, equation: DensityEquation, system: System, *, may_remesh: bool, may_hold: bool
    ) -> None:
        self._equation, self._system, self._body = equation, system, system.body
        body, boundary = self._body, self._body.boundary_mesh
        self._may_remesh, self._may_hold = may_remesh, may_hold
        self._wear = Wear(equation, body) if may_remesh or may_hold else None
        self._open_walls = OpenWalls(equation, body) if equation.rho.is_open else None
        self._overlap = None
        if boundary.has_free:
            free = boundary.labels.kind == FREE
            self._overlap = OverlapTest(boundary.points(body.origin), boundary.facets, free)
        self._prefers_holding = (
            may_hold and equation.rho.diffusive and fills_container(equation, body)
        )

    def at_start(self, state: State) -> Finding | None:
        equation, body = self._equation, self._body
        if finding := self._open_wall(state) or self._corner(state) or self._slack(state):
            return finding
        is_stiff = (
            self._may_remesh and equation.rho.is_stiff(body.typical_density) and not equation.fields
        )
        if (
            is_stiff
            and equation.rho.has_fronts(body.typical_density)
            and sum_of(body.layout.comm, body.empty)
        ):
            return Finding(Trouble.WEAR, "A stiff front would crush the empty cells")
        return None

    def after_step(
        self, before: State, after: State, rows: list[Row], failures: int
    ) -> Finding | None:
        contact = self._contact(before, after)
        if finding := self._open_wall(after) or contact or self._lock(before, after):
            return finding
        past, folds = after.past, bool(self._wear and self._wear.is_folding(before.x, after.x))
        is_due = len(rows) % _INTERVAL == 0 or past.change * past.dt > _LARGE_CHANGE
        if not (failures or folds or is_due):
            return None
        if finding := self._corner(after) or self._slack(after):
            return finding
        is_local = folds or bool(self._wear and self._wear.is_worn(after.x, after.material.masses))
        has_failed = failures >= _MANY_FAILURES and len(before.steps) == 2
        is_worn = self._wear and (is_local or has_failed or self._has_settled_far(after))
        if is_worn and self._treads(after, rows):
            return Finding(Trouble.TREADMILL, _LOCKED.format(after.t), self._allowance(after))
        if is_worn:
            return Finding(Trouble.WEAR, "The cells have worn out", is_local=is_local)
        if self._prefers_holding and self._jumps_matter(after):
            return Finding(Trouble.JUMPS, "The density jumps between cells")
        return None

    def is_in_balance(self, state: State) -> bool:
        has_balance = self._equation.rho.diffusive and self._equation.settles
        return not has_balance or self._imbalance(state) < self._allowance(state)

    def _open_wall(self, state: State) -> Finding | None:
        if place := self._open_walls and self._open_walls.reached(state):
            return Finding(Trouble.OPEN_WALL, f"Material has reached the open boundary at {place}")
        return None

    def _allowance(self, state: State) -> float:
        is_suspect = self._prefers_holding or self._corner(state)
        return _SLIGHT_IMBALANCE if is_suspect else _IMBALANCE

    def _contact(self, before: State, after: State) -> Finding | None:
        if self._overlap is None:
            return None
        points = self._body.boundary_mesh.points(after.x)
        contacts = self._overlap.contacts(points)
        if self._wear and self._may_remesh:
            if self._wear.has_touched(before.x, points, contacts):
                return Finding(
                    Trouble.CONTACT, "The free boundary has hit something", is_local=True
                )
        elif len(contacts):
            message = (
                f"The free boundary runs into itself near {format_point(contacts[0])} by "
                f"t = {after.t:.6g}. Remeshing, for 1D and 2D Wasserstein flows, gets past this. "
                "So does a mesh of a container round the material, with Sliding() walls"
            )
            return Finding(Trouble.CONTACT, message)
        return None

    def _corner(self, state: State) -> Finding | None:
        """Look for material on a wall, less than one facet from a re-entrant corner."""
        body, layout = self._body, self._body.layout
        corners = body.walls.reentrant_corners
        if not len(corners) or not self._equation.rho.diffusive:
            return None
        on_wall = body.boundary.where(body.boundary.kind != FREE)
        density = state.material.masses / layout.deformed_volumes(state.x)
        filled = on_wall.where(density[on_wall.cell] > VACUUM * body.typical_density)
        ends = state.x[filled.nodes(layout)[:, : layout.dim]]
        distances, nearest = KDTree(corners).query(ends.mean(axis=1))
        reached = nearest[distances < np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)]
        if not len(reached := all_rows(layout.comm, reached)):
            return None
        place = format_point(corners[reached.min()])
        return Finding(Trouble.CORNER, f"Material has reached the re-entrant corner at {place}")

    def _slack(self, state: State) -> Finding | None:
        if not self._may_hold:
            return None
        peak = max_of(self._body.layout.comm, self._system.peak(self._system.packed(state.now)))
        diffusivity = self._equation.rho.diffusivity(peak * np.linspace(0, 1, 21)[1:])
        if diffusivity[-1] < _SLACK * diffusivity.max():
            return Finding(Trouble.JUMPS, "The pressure has stopped rising with the density")
        return None

    def _lock(self, before: State, after: State) -> Finding | None:
        """Look, each time that t doubles, for a mesh that slows down far from balance."""
        equation, body, past, t = self._equation, self._body, after.past, after.t
        is_due = equation.rho.can_be_held and math.frexp(t)[1] > math.frexp(before.t)[1]
        is_slow = past.change * t < _AT_REST and (past.growth * t < _SLOWING or not past.change)
        if not (is_due and is_slow):
            return None
        diffusivity = equation.rho.diffusivity(np.array([body.typical_density]))[0]
        if diffusivity * t < _DIFFUSION_TIME * body.extent**2 or self.is_in_balance(after):
            return None
        return Finding(Trouble.LOCK, _LOCKED.format(t), self._allowance(after))

    def _treads(self, state: State, rows: list[Row]) -> bool:
        """Tell whether the last few meshes have hardly lowered the energy, far from balance."""
        equation, body = self._equation, self._body
        if body.generation < _MESHES or equation.rho.has_fronts(body.typical_density):
            return False
        first = next(row for row in reversed(rows) if row.remeshings <= body.generation - _MESHES)
        diffusivity = equation.rho.diffusivity(np.array([body.typical_density]))[0]
        is_idle = first.energy - rows[-1].energy < _LITTLE_ENERGY * diffusivity * first.mass
        return is_idle and not self.is_in_balance(state)

    def _imbalance(self, state: State) -> float:
        return imbalance(self._equation, state) if self._equation.rho.can_be_held else 0.0

    def _has_settled_far(self, state: State) -> bool:
        """Tell whether a remeshed run has come to rest far from where its mesh was made.

        The cells still hold the slopes and the noise of that time, and only a new mesh clears them.
        """
        if not self._body.generation or state.past.change * state.t > _AT_REST:
            return False
        return self._system.distance(state.x, self._body.origin) > _FAR

    def _jumps_matter(self, state: State) -> bool:
        if self._jumps(state.material, state.x) <= self._initial_jumps + _JUMPS:
            return False
        density = self._equation.density(state, recovered=True)
        return (
            sum_of(density.layout.comm, density.errors())
            > _NOTICEABLE * state.resolution.tolerance * density.size
        )

    @cached_property
    def _initial_jumps(self) -> float:
        return self._jumps(self._body, self._body.origin)

    def _jumps(self, body: Body, x: Floats) -> float:
        """Return the relative L¹ distance of the raw density from a continuous one."""
        raw = MovedDensity(body, x)
        return sum_of(raw.layout.comm, raw.errors()) / raw.size
