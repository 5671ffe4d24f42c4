"""The state of a run. It is never changed, so a rejected step has nothing to undo."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

from lagfem.base.arrays import Floats, read_only
from lagfem.base.function import Function
from lagfem.body.body import Body
from lagfem.body.gathered import GatheredBody
from lagfem.body.mesh_data import Labels
from lagfem.body.populations import populated
from lagfem.geometry.carrying import carried
from lagfem.time.control import Past
from lagfem.time.events import Event
from lagfem.time.sizes import Sizes
from lagfem.time.step import Step

MAP = "map"
"""The name of the flow map among the unknowns."""
VALUES = "values"
"""The name of the unknown on a held mesh: the density at each node, in a column per species."""
FIELDS = "fields"
"""The name of the fields at each node, in a column for each."""
GAIN = "gain"
"""The name of θ, the logarithm of the factor by which the mass of a moving cell has grown."""
AMOUNTS = "amounts"
"""The name of what stands for e^θ if populations share the mass: each one's part, in each cell."""

ON_CELLS = (GAIN, AMOUNTS)
"""The unknowns that have a row for each cell."""

FILM = "film"
"""The name of the height and the pressure at each node, for a film on a moving mesh."""

CHEMICAL_POTENTIAL = "chemical potential"
"""The name of μ at each node, for a Cahn–Hilliard flow."""
ERROR = "error"
"""The name of the error that a held mesh has caused, with the columns of a step's unknown."""
ENTERED = "entered"
"""The name of the mass of each species that has come by growth, sources and the boundary."""

# A new mesh may leave a particle at the front outside. Beyond so many cells, it was in vacuum.
_FARTHEST_PARTICLE = 3.0

type Unknowns = Mapping[str, Floats]
"""By name, each unknown at one time."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Where the Jacobian in use was assembled. With it, a resumed run takes the same path.

    Attributes:
        units: What its columns are measured in, if they differ in that.
    """

    step: Step
    x: Floats
    units: tuple[float, ...] = ()


@dataclass(frozen=True)
class Remnant:
    """An error that has left no trace in the solution, and so must be remembered.

    Attributes:
        size: The relative L¹ error,
        t: at this time.
        fading: The rate at which diffusion then began to wipe it out.
        change: If it also fades as the solution comes to rest, the fastest change since.
    """

    size: float = 0.0
    t: float = 0.0
    fading: float = 0.0
    change: float = 0.0

    def left(self, t: float, change: float, beyond: float = 0.0) -> float:
        """Return what is left of its part `beyond` a size, when the solution changes so fast."""
        at_rest = min(change / self.change, 1) if self.change else 1.0
        return max(self.size - beyond, 0) * min(1 / (1 + self.fading * (t - self.t)), at_rest)


@dataclass(frozen=True)
class Resolution:
    """What is asked of the mesh, and what is known of the error that it has caused.

    Attributes:
        tolerance: The relative L¹ error from which the mesh is refined.
        own_cells: The cells of the user's mesh, or 0 if the body's `cell_budget` is still that.
        t: When the error was last estimated.
        steps: The steps since then.
        change: The relative change of the solution since then.
        rate_error: The relative error of the rate of change at that time.
        lag: How far the solution is ahead or behind in time, for such errors.
        carried: The relative size of the error that the steps had carried along by then.
        fingering: By how many e-folds the shortest waves on an interface or a front may have grown.
        error: The last estimate of the relative L¹ error.
        least_error: As much of it as is sure, whatever a comparison of two runs may say.
        unseen: The distance of the start from its data, or of a pattern that has gone astray.
        inherited: A gross error that finer cells have taken over.
        coarsening_tried_at: When cells were last looked for that are no longer needed.
        own_degree: The degree that the user gave, or 0 if that is still the mesh's.
        is_rough: Whether a higher degree has been found not to suit the flow.
        waits: Whether a refinement has been put off for one step.
    """

    tolerance: float = 0.015
    own_cells: int = 0
    t: float = 0.0
    steps: int = 0
    change: float = 0.0
    rate_error: float = 0.0
    lag: float = 0.0
    carried: float = 0.0
    fingering: float = 0.0
    error: float = 0.0
    least_error: float = 0.0
    unseen: Remnant = Remnant()
    inherited: Remnant = Remnant()
    coarsening_tried_at: float = 0.0
    own_degree: int = 0
    is_rough: bool = False
    waits: bool = False

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Resolution":
        """Rebuild it from what `dataclasses.asdict` gave."""
        unseen, inherited = (Remnant(**data.get(name, {})) for name in ("unseen", "inherited"))
        return replace(cls(**data), unseen=unseen, inherited=inherited)


@dataclass(frozen=True, eq=False)
class State:
    """All that the next step depends on. Its arrays are read-only.

    Attributes:
        body: The mesh and what it carries.
        t: The time.
        unknowns: By name, each unknown at up to three times, the newest first.
        steps: The step sizes between those times.
        past: What the step control knows.
        linearisation: The Jacobian that the next step may reuse.
        user_mesh: The user's own mesh, once another has taken its place.
        resolution: How fine the mesh must be.
        sizes: What errors count against, where the unknowns may vanish.
        events: The changes of mesh that have led to it.
        labels: What the user calls the parts of their mesh.
        integrands: By name, the functions whose integrals the history records.
        tracers: The user's particles, if there are any. All ranks have all of them, at the places
            from which the map takes them to where they are.
        markers: Likewise, the particles whose paths a picture shows. A held mesh leaves them still.
    """

    body: Body
    t: float
    unknowns: Mapping[str, tuple[Floats, ...]]
    steps: tuple[float, ...] = ()
    past: Past = field(default_factory=Past)
    linearisation: Linearisation | None = None
    user_mesh: GatheredBody | None = None
    resolution: Resolution = field(default_factory=Resolution)
    sizes: Sizes = field(default_factory=Sizes)
    events: tuple[Event, ...] = ()
    labels: Labels = field(default_factory=Labels)
    integrands: Mapping[str, Function] = field(default_factory=dict)
    tracers: Floats | None = None
    markers: Floats | None = None

    def __post_init__(self) -> None:
        locked = {name: tuple(map(read_only, levels)) for name, levels in self.unknowns.items()}
        object.__setattr__(self, "unknowns", MappingProxyType(locked))

    @classmethod
    def at_origin(cls, body: Body, **others: Floats) -> "State":
        """Return the state of a moving body that is as it was made, with any other unknowns."""
        return cls(body, 0.0, {name: (u,) for name, u in {MAP: body.origin, **others}.items()})

    def on(self, body: Body, nodal: Unknowns) -> "State":
        """Return the state on another body, given the unknowns on its nodes."""
        unknowns = {**nodal, **{name: u for name, u in self.now.items() if name == ENTERED}}
        levels = {name: (values,) for name, values in unknowns.items()}
        return replace(self.after_a_jump(), body=body, unknowns=levels)

    def positions_of(self, particles: Floats | None) -> Floats | None:
        """Return where the `tracers` or the `markers` are now. Collective."""
        if particles is None or self.is_held:
            return particles
        return carried(self.body.layout, self.body.origin, self.x, particles, _FARTHEST_PARTICLE)

    def as_rough(self) -> "State":
        """Return the state of a flow whose degree will never be raised again."""
        return replace(self, resolution=replace(self.resolution, is_rough=True))

    def after_a_jump(self) -> "State":
        """Return the state without what its past would wrongly foretell."""
        past = replace(self.past, error=0.0, growth=0.0, settling=0, settled_dt=0.0)
        return replace(self.restarted(), past=past)

    def level(self, index: int) -> Unknowns:
        """Return all unknowns as they were so many steps ago, or as long ago as is known."""
        return {name: each[min(index, len(each) - 1)] for name, each in self.unknowns.items()}

    def entered_after(self, step: Step, amounts: Floats) -> Floats:
        """Return all that has entered, by a step's own formula, given what enters over its c."""
        last, before = (self.level(index)[ENTERED] for index in (0, 1))
        return replace(step, last=last, before=before).target + amounts

    def earlier(self) -> "State":
        """Return the state with the unknowns of a step ago, and no history."""
        unknowns = {name: (values,) for name, values in self.level(1).items()}
        return replace(self, unknowns=unknowns, steps=())

    @property
    def now(self) -> Unknowns:
        """All unknowns at the present time."""
        return self.level(0)

    @property
    def nodal(self) -> Unknowns:
        """Those of them that live on the nodes."""
        kinds = (MAP, VALUES, FIELDS, FILM, ERROR)
        return {name: u for name, u in self.now.items() if name in kinds}

    @cached_property
    def material(self) -> Body:
        """The body with what it carries now: on a held mesh, the sum of the densities."""
        if self.is_held:
            return self.body.carrying(self.values.sum(axis=1, keepdims=True))
        if AMOUNTS in self.unknowns:
            return populated(self.body, self.now[AMOUNTS])
        return self.body.grown(self.now[GAIN]) if GAIN in self.unknowns else self.body

    @property
    def is_held(self) -> bool:
        """Whether the mesh stands still."""
        return VALUES in self.unknowns

    @property
    def is_smooth(self) -> bool:
        """Whether it stands still and has a degree above 1, so that the values are polynomials."""
        return self.is_held and self.body.layout.degree > 1

    @property
    def x(self) -> Floats:
        """The present positions of the nodes."""
        return self.body.origin if self.is_held else self.unknowns[MAP][0]

    @property
    def levels(self) -> tuple[Floats, ...]:
        """The map, or the values on a held mesh, at up to three times."""
        return self.unknowns[VALUES if self.is_held else MAP]

    @property
    def values(self) -> Floats:
        """The present values at the nodes of a held mesh."""
        return self.unknowns[VALUES][0]

    def step(self, dt: float, t: float, packed: Callable[[Unknowns], Floats]) -> Step:
        """Return the step by `dt`, which ends at `t`, of what `packed` makes of the unknowns."""
        last = packed(self.now)
        if not self.steps:
            return Step(t, dt, 0.0, last, last)
        return Step(t, dt, dt / self.steps[0], last, packed(self.level(1)))

    def predict(self, dt: float) -> Unknowns:
        """Extrapolate each unknown by `dt`, through all its levels."""

        def predicted(newest: Floats, *older: Floats) -> Floats:
            if not older:
                return newest
            rise = newest - older[0]
            late = self.steps[0]
            if len(older) < 2:
                return newest + dt / late * rise
            bend = dt * (dt + late) / sum(self.steps)
            return newest + (dt + bend) / late * rise - bend / self.steps[1] * (older[0] - older[1])

        return {name: predicted(*levels) for name, levels in self.unknowns.items()}

    def including(self, others: Unknowns) -> "State":
        """Return the state with those of some unknowns that it lacks, as if they never changed."""
        count = len(self.steps) + 1
        return replace(
            self, unknowns={n: (u,) * count for n, u in others.items()} | {**self.unknowns}
        )

    def without(self, name: str) -> "State":
        """Return the state without one of its unknowns."""
        if name not in self.unknowns:
            return self
        return replace(self, unknowns={n: u for n, u in self.unknowns.items() if n != name})

    def advanced(self, step: Step, results: Unknowns) -> "State":
        """Return the state after a step, given the new level of each unknown that it changes."""
        unknowns = {n: (results.get(n, old[0]), *old[:2]) for n, old in self.unknowns.items()}
        return replace(self, t=step.t, unknowns=unknowns, steps=(step.dt, *self.steps[:1]))

    def restarted(self) -> "State":
        """Return the state without its earlier levels, so that backward Euler comes next."""
        unknowns = {name: levels[:1] for name, levels in self.unknowns.items()}
        return replace(self, unknowns=unknowns, steps=(), linearisation=None)
