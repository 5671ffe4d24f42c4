"""The state of a run. It is never changed, so a rejected step has nothing to undo."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType

from lagfem.base.arrays import Floats, read_only
from lagfem.body.body import Body
from lagfem.body.gathered import GatheredBody
from lagfem.time.control import Past
from lagfem.time.step import Step

MAP = "map"
"""The name of the flow map among the unknowns."""
VALUES = "values"
"""The name of the unknown on a held mesh: the density at each node, as one column."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Where the Jacobian in use was assembled. With it, a resumed run takes the same path."""

    step: Step
    x: Floats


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
        error: That estimate, of the relative L¹ error.
        waits: Whether a refinement has been put off for one step.
    """

    tolerance: float = 0.015
    own_cells: int = 0
    t: float = 0.0
    steps: int = 0
    change: float = 0.0
    rate_error: float = 0.0
    lag: float = 0.0
    error: float = 0.0
    waits: bool = False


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
        home: The user's own mesh, once another has taken its place.
        resolution: How fine the mesh must be.
    """

    body: Body
    t: float
    unknowns: Mapping[str, tuple[Floats, ...]]
    steps: tuple[float, ...] = ()
    past: Past = field(default_factory=Past)
    linearisation: Linearisation | None = None
    home: GatheredBody | None = None
    resolution: Resolution = field(default_factory=Resolution)

    def __post_init__(self) -> None:
        locked = {name: tuple(map(read_only, levels)) for name, levels in self.unknowns.items()}
        object.__setattr__(self, "unknowns", MappingProxyType(locked))

    @classmethod
    def at_origin(cls, body: Body, t: float = 0.0, *, held: bool = False) -> "State":
        """Return the state of a body that is as it was made. Collective."""
        return cls(body, t, {VALUES: (body.nodal_values,)} if held else {MAP: (body.origin,)})

    def on(self, body: Body, *, held: bool, x: Floats | None = None) -> "State":
        """Return the state on another body, whose map is `x` or its origin. Collective."""
        unknowns = State.at_origin(body, held=held).unknowns if held or x is None else {MAP: (x,)}
        past = replace(self.past, error=0.0, growth=0.0, settling=0, settled_dt=0.0)
        return replace(self.restarted(), body=body, unknowns=unknowns, past=past)

    @property
    def is_held(self) -> bool:
        """Whether the mesh stands still."""
        return VALUES in self.unknowns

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

    def step(self, name: str, dt: float, t: float) -> Step:
        """Return the step of an unknown by `dt`, which ends at `t`."""
        levels = self.unknowns[name]
        if not self.steps:
            return Step(t, dt, 0.0, levels[0], levels[0])
        return Step(t, dt, dt / self.steps[0], levels[0], levels[1])

    def predict(self, name: str, step: Step) -> Floats:
        """Extrapolate an unknown to the end of the step, through all its levels."""
        if len(self.steps) < 2:
            return step.extrapolated
        (newest, middle, oldest), (late, early) = self.unknowns[name], self.steps
        bend = step.dt * (step.dt + late) / (late + early)
        return (
            step.extrapolated + bend / late * (newest - middle) - bend / early * (middle - oldest)
        )

    def advanced(self, step: Step, results: Mapping[str, Floats]) -> "State":
        """Return the state after a step, given the new level of each unknown."""
        unknowns = {name: (results[name], *old[:2]) for name, old in self.unknowns.items()}
        return replace(self, t=step.t, unknowns=unknowns, steps=(step.dt, *self.steps[:1]))

    def restarted(self) -> "State":
        """Return the state without its earlier levels, so that backward Euler comes next."""
        unknowns = {name: levels[:1] for name, levels in self.unknowns.items()}
        return replace(self, unknowns=unknowns, steps=(), linearisation=None)
