"""All that a decision about the mesh depends on, as plain data that is equal on all ranks."""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from lagfem.adaptivity.options import Motion

NEGLIGIBLE = 1e-4
"""A term that changes the solution by less than this share has no say in a decision."""


@dataclass(frozen=True)
class TermSizes:
    """About how far each kind of term can change the solution in a run, as a share of it.

    Attributes:
        transport: Growth and drift.
        source: A source.
        forcing: The change of the user's functions with the time.
        feedback: Their change with the unknowns, and interactions.
        mobility_kink: The change of the mobility with the density, or across a jump in space.
    """

    transport: float = 0.0
    source: float = 0.0
    forcing: float = 0.0
    feedback: float = 0.0
    mobility_kink: float = 0.0

    @property
    def drive(self) -> float:
        """The size of what keeps a density from coming to rest in its energy's minimum."""
        return max(self.transport, self.source, self.forcing)


@dataclass(frozen=True)
class Setting:
    """What stays the same for as long as a mesh does: the user's options, the flow and the mesh.

    Attributes:
        motion: The argument of `solve`.
        remesh: Likewise.
        dim: The dimension.
        degree: The degree of the cells.
        is_held: Whether the mesh stands still.
        is_phase_field: Whether a moving mesh carries values, and not mass.
        obstacle: What no moving mesh can carry, if the flow has such a thing.
        has_tension: Whether the energy depends on the shape of the material, or on its slope.
        can_be_held: Whether every term has a form for a held mesh, which would blur no interface.
        has_container: Whether walls enclose the user's own mesh.
        fills_container: Whether this mesh has no front, neither as its boundary nor within it.
        is_open: Whether mass can pass the boundary.
        diffuses: Whether there is a pressure.
        has_fronts: Whether diffusion dies out with the density. If not, the density has a tail.
        has_fields: Whether the density is coupled to fields.
        has_own_capacity: Whether the capacity of a field depends on that field.
        hidden_resistance: At the start, the share of a field's resistance that lies in barriers
            within the cells.
        has_materials: Whether some function jumps between the cells of the user's mesh.
        gathers: Whether the density can draw itself together.
        collapses: Whether it may do so into a point.
        terms: The sizes of the further terms.
    """

    motion: Motion = "auto"
    remesh: bool = True
    dim: int = 2
    degree: int = 1
    is_held: bool = False
    is_phase_field: bool = False
    obstacle: str | None = None
    has_tension: bool = False
    can_be_held: bool = True
    has_container: bool = False
    fills_container: bool = False
    is_open: bool = False
    diffuses: bool = False
    has_fronts: bool = False
    has_fields: bool = False
    has_own_capacity: bool = False
    hidden_resistance: float = 0.0
    has_materials: bool = False
    gathers: bool = False
    collapses: bool = False
    terms: TermSizes = TermSizes()

    @property
    def may_switch(self) -> bool:
        """Whether the user leaves the kind of mesh open."""
        return self.motion == "auto" and self.remesh

    @property
    def may_hold(self) -> bool:
        """Whether the user's own mesh can be held in the place of this one."""
        return self.may_switch and self.can_be_held and self.has_container

    @property
    def must_move(self) -> bool:
        """Whether a tension acts on a free boundary, which a held mesh does not have."""
        return self.has_tension and not self.has_container

    @property
    def may_remesh(self) -> bool:
        """Whether a new mesh of the material can be made."""
        return self.remesh and self.dim < 3 and not self.is_phase_field

    @property
    def is_smooth(self) -> bool:
        """Whether the density diffuses and has no front, so that a held mesh loses nothing."""
        return self.diffuses and self.fills_container

    @property
    def has_equilibrium(self) -> bool:
        """Whether the density comes to rest where δE/δρ is constant, and that can be checked."""
        is_closed = not self.is_open and self.terms.drive < NEGLIGIBLE
        return self.diffuses and self.can_be_held and is_closed and not self.has_tension


@dataclass(frozen=True)
class Located:
    """A number, and the place at which it was found."""

    value: float
    place: str


@dataclass(frozen=True)
class Approach:
    """Two things that are `distance` apart near a place, and feel each other within `reach`."""

    distance: float
    reach: float
    place: str


@dataclass(frozen=True)
class CellWear:
    """How the worst moving cells compare with what they were when the mesh was made.

    Attributes:
        quality: The least share of its quality that a cell has kept, outside a tail.
        empty_volume: The least share of its volume that a nearly empty cell has kept.
        swelling: The most that a cell outdoes the mean, both in its volume and in its expansion.
        overgrowth: The most that a large cell outdoes the whole, both in gaining mass and volume.
    """

    quality: float = 1.0
    empty_volume: float = 1.0
    swelling: float = 1.0
    overgrowth: float = 1.0


@dataclass(frozen=True)
class SpatialError:
    """The estimate of the relative L¹ error that the mesh causes, and the room to lessen it.

    Attributes:
        present: The error of the present solution.
        avoidable: What smaller cells would save of it, or of errors to come.
        tolerance: What is allowed.
        cells: The cells of the mesh.
        most_cells: The most that it may get.
        is_foreseen: Whether the errors are those of a rough forecast.
        higher_degree: The degree that would save them, or 0 if none would. A probe.
    """

    present: float
    avoidable: float
    tolerance: float
    cells: int
    most_cells: int
    is_foreseen: bool = False
    higher_degree: int | None = 0


class Probe(enum.Enum):
    """A fact that is too costly to measure unless a decision hangs on it."""

    IMBALANCE = enum.auto()
    HELD_CHANGE = enum.auto()
    RECOVERED_ERROR = enum.auto()
    PEAK_FALL = enum.auto()
    HIGHER_DEGREE = enum.auto()


class Facts(NamedTuple):
    """What is known of a mesh at one time. What was not measured has a harmless value, or None.

    Attributes:
        setting: What does not change from step to step.
        t: The time.
        failures: The attempts at the last step that ended with an inverted cell or the like.
        peak_growth: The peak density over that at t = 0.
        is_peak_rising: Whether the last step raised the peak.

        contacts: The number of points at which the free boundary overlaps itself or a wall.
        contact_depth: How far the last step moved those points, in cells.
        open_wall: Material near a wall that it can pass.
        corner: Material near a re-entrant corner.

        wear: The state of the cells.
        folding: The factor by which the last step lowered J in a curved cell where J is low.
        bend: The greatest angle by which an edge of a front with a tension turns, of those that
            turned much less when the mesh was made.
        rupture: The least height of a film where it has thinned, over its peak.
        valley: How many times as wide as the film's valley a cell is there, at most.
        empty_steepness: At the start, the power of the density like which the diffusivity grows,
            if the mesh has empty cells.
        peak_diffusivity: The diffusivity at the peak, over its greatest at lower densities.
        jumps: The share of the mass by which the jumps between cells have grown on this mesh.
        recovered_error: The error of the recovered density, over the tolerance. A probe.

        has_time_doubled: Whether the last step passed a power of two.
        pace: The relative change that the present rate would make in the whole time so far.
        slowing: The power of t like which that rate changes.
        diffusion_times: The time so far, over the time in which diffusion crosses the mesh.
        recent_descent: How far the last few meshes lowered the energy, over that of the pressure.
        imbalance: The relative L¹ distance from equilibrium. A probe.
        held_change: The relative change that a held mesh would make in as long again. A probe.

        roughness: Why a held mesh cannot keep a degree above 1, if it cannot.
        is_overshot: Whether the step went far past the time at which that came about.
        spill: The greatest density on the free boundary of a held mesh, over the peak.
        peak_growth_on_mesh: The peak density over that when the held mesh was made.
        peak_fall: The share by which the density falls from its highest node to the next. A probe.

        thin_phase: The two sides of a phase that is about to vanish, or to be pinched off.
        interface_at_wall: An interface near a wall without flux.
        stuck_value: How far a value without slope has to change, over the range of values.
        tolerance: The relative L¹ error from which the mesh is refined.

        error: The estimate of the error in space.
    """

    setting: Setting
    t: float = 0.0
    failures: int = 0
    peak_growth: float = 1.0
    is_peak_rising: bool = False

    contacts: Located | None = None
    contact_depth: float = 0.0
    open_wall: Approach | None = None
    corner: Approach | None = None

    wear: CellWear = CellWear()
    folding: float = 1.0
    bend: float = 0.0
    rupture: Located | None = None
    valley: float = 0.0
    empty_steepness: float = 0.0
    peak_diffusivity: float = 1.0
    jumps: float = 0.0
    recovered_error: float | None = None

    has_time_doubled: bool = False
    pace: float = math.inf
    slowing: float = 0.0
    diffusion_times: float = 0.0
    recent_descent: float = math.inf
    imbalance: float | None = None
    held_change: float | None = None

    roughness: str | None = None
    is_overshot: bool = False
    spill: Located | None = None
    peak_growth_on_mesh: float = 1.0
    peak_fall: float | None = None

    thin_phase: Approach | None = None
    interface_at_wall: Approach | None = None
    stuck_value: Located | None = None
    tolerance: float = math.inf

    error: SpatialError | None = None
