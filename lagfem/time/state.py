"""The state of a run. It is never changed, so a rejected step has nothing to undo."""

from dataclasses import dataclass, field
from functools import cached_property

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.flows.base import Equation, Flow
from lagfem.time.control import Past
from lagfem.time.history import Row


@dataclass(frozen=True, eq=False)
class Step:
    """One variable BDF2 step. The ratio 0 makes it backward Euler.

    Attributes:
        dt: τ.
        ratio: r, the ratio of τ to the step before.
        last: xⁿ.
        before: xⁿ⁻¹.
    """

    dt: float
    ratio: float
    last: Floats
    before: Floats

    @property
    def rate(self) -> float:
        """c, so that the velocity is c (x − x̂)."""
        return (1 + 2 * self.ratio) / (self.dt * (1 + self.ratio))

    @cached_property
    def target(self) -> Floats:
        """x̂ = ((1+r)² xⁿ − r² xⁿ⁻¹) / (1+2r)."""
        return self.last + self.ratio**2 / (1 + 2 * self.ratio) * (self.last - self.before)

    @cached_property
    def extrapolated(self) -> Floats:
        """x* = (1+r) xⁿ − r xⁿ⁻¹."""
        return self.last + self.ratio * (self.last - self.before)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Where the Jacobian in use was assembled. With it, a resumed run takes the same path."""

    step: Step
    x: Floats


@dataclass(frozen=True, eq=False)
class State:
    """All that the next step depends on.

    Attributes:
        body: The mesh and what it carries.
        t: The time.
        maps: Up to three maps, the newest first.
        steps: The step sizes between them.
        past: What the step control knows.
        linearisation: The Jacobian that the next step may reuse.
    """

    body: Body
    t: float
    maps: tuple[Floats, ...]
    steps: tuple[float, ...] = ()
    past: Past = field(default_factory=Past)
    linearisation: Linearisation | None = None

    @property
    def x(self) -> Floats:
        """The present map."""
        return self.maps[0]

    def step(self, dt: float) -> Step:
        """Return the step of this size."""
        if not self.steps:
            return Step(dt, 0.0, self.x, self.x)
        return Step(dt, dt / self.steps[0], self.x, self.maps[1])

    def predict(self, step: Step) -> Floats:
        """Extrapolate all the maps to the end of the step."""
        if len(self.steps) < 2:
            return step.extrapolated
        (newest, middle, oldest), (late, early) = self.maps, self.steps
        bend = step.dt * (step.dt + late) / (late + early)
        return (
            step.extrapolated + bend / late * (newest - middle) - bend / early * (middle - oldest)
        )


class Continuation(Flow):
    """A flow with the state and the history from which it goes on."""

    def __init__(self, equation: Equation, state: State, rows: list[Row]) -> None:
        self.equation, self.body, self.state, self.rows = equation, state.body, state, rows

    @classmethod
    def of(cls, flow: Flow) -> "Continuation":
        """Return the flow at t = 0, unless it is under way."""
        if isinstance(flow, Continuation):
            return flow
        return cls(flow.equation, State(flow.body, 0.0, (flow.body.origin,)), [])
