"""Step controls, which make every choice of step size. They see numbers, and no mesh."""

import bisect
import itertools
import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import ClassVar

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.base.storable import Storable

# Steps that differ by less than this share are the same step, but for round-off.
SAME_STEP = 1e-9
# Times this close, such as 3 · 0.1 and 0.3, are one time. Two would force a sliver of a step.
SAME_TIME = 1e-12

# This near to a stop, the steps are made equal, so that no sliver is left.
_STEPS_TO_A_STOP = 5
# No run of more steps than this would end.
_MOST_STEPS = 1e9
# The first step is a guess that may be off by decades, so after these halvings it falls faster.
# Under error control it does so after one, because accuracy will ask for a shorter step anyway.
_PATIENT_HALVINGS = 8
_FAST_CUT = 16
# The shares of the predicted step that are tried, so that the next attempt is likely to pass.
_SAFETY = 0.85
_SAFETY_AFTER_REJECTION = 0.8
# The error estimate is trusted down to these shares of a rejected step.
_DEEPEST_CUT = 0.2
_DEEPEST_FIRST_CUT = 1e-3
_CUT_FOR_INSTABILITY = 0.3
# Variable-step BDF2 is zero-stable only for ratios below 1 + √2.
_GREATEST_RATIO = 2.0
# Between these ratios the step is kept, which lets a Jacobian serve for longer.
_KEPT_RATIOS = (0.95, 1.15)
# With errors of τ² each, growth · τ = this · √rtol follows an instability to about rtol.
_GROWTH_RESOLUTION = 5.0
# Below these, round-off would decide whether a step passes.
LEAST_RTOL = 1e-9
_LEAST_TOLERANCE = 1e-12
# The first attempt is this share of the way to the first stop.
_FIRST_SHARE = 1 / 20
# Cut cells settle within so many steps. The first is of first order, and so is shorter.
_SETTLING_STEPS = 6
_FIRST_SETTLING_SHARE = 1 / 3
# If a mesh does not last until a step is checked again, the steps shrink by this factor.
_WHILE_UNCHECKED = 0.8


@dataclass(frozen=True)
class Past:
    """What the last accepted step showed.

    Attributes:
        dt: Its size.
        error: Its local error, if the control asks for that.
        velocity: The L² norm of its velocity on the reference mesh, if the control asks.
        energy_rate: The change of energy per time.
        change: The relative change of the solution per time.
        growth: The rate at which `change` grows.
        settling: For how many more steps finer cells are still finding their shape. That looks
            like an error in time, but is none, so those steps go by `settled_dt`.
        settled_dt: The step that was right before the cells were cut.
        fastest_rate: The fastest decay on the mesh, which explicit steps have to be stable for.
        age_of_rate: The steps since that was found.
    """

    dt: float = 0.0
    error: float = 0.0
    velocity: float = 0.0
    energy_rate: float = 0.0
    change: float = 0.0
    growth: float = 0.0
    settling: int = 0
    settled_dt: float = 0.0
    fastest_rate: float = math.inf
    age_of_rate: int = 0

    def wishing(self, dt: float) -> "Past":
        """Return the past after a step that was shorter than the error called for."""
        return replace(self, settled_dt=max(dt, self.settled_dt))

    def before_settling(self) -> "Past":
        """Return the past for a mesh whose cells have just been cut."""
        share = _WHILE_UNCHECKED if self.settling else 1.0
        settled_dt = share * max(self.dt, self.settled_dt)
        return replace(self, settling=_SETTLING_STEPS, settled_dt=settled_dt)


@dataclass(frozen=True)
class Rejection:
    """An attempt that was not accepted.

    Attributes:
        t: The time at which it began.
        dt: Its size.
        earlier: How many attempts at this step were rejected before it.
        levels: How many earlier steps its formula and its predictor could use: 0, 1 or 2.
        excess: Its local error over the tolerance, if that was the fault.
        unstable: Whether it would have damped an instability that is still small.
    """

    t: float
    dt: float
    earlier: int
    levels: int
    excess: float | None = None
    unstable: bool = False


class StepControl(Storable):
    """A rule for the size of the next step.

    Attributes:
        tolerance: The local error above which a step is rejected, or None.
    """

    needs_velocity: ClassVar[bool] = False

    @property
    def tolerance(self) -> float | None:
        return None

    def propose(self, t: float, past: Past, remaining: float, ratio_bound: float) -> float:
        """Return the next step.

        Args:
            t: The time.
            past: What the last step showed.
            remaining: The time to the next stop, which may be infinite.
            ratio_bound: The step ratio up to which the energy law is proven.
        """
        wish = self._wish(past, remaining, ratio_bound)
        if remaining < _STEPS_TO_A_STOP * wish:
            return remaining / max(math.ceil(remaining / wish * (1 - SAME_STEP)), 1)
        return wish

    def retry(self, rejection: Rejection) -> float:
        """Return the step to try after a rejection."""
        dt = rejection.dt
        if rejection.unstable:
            return dt * _CUT_FOR_INSTABILITY
        if rejection.excess is None:
            patience = _PATIENT_HALVINGS if self.tolerance is None else 0
            is_guess = not rejection.t and rejection.earlier > patience
            return dt / (_FAST_CUT if is_guess else 2)
        order = 3 if rejection.levels == 2 else 2
        deepest = _DEEPEST_CUT if rejection.levels else _DEEPEST_FIRST_CUT
        return dt * max(deepest, _SAFETY_AFTER_REJECTION * rejection.excess ** (-1 / order))

    def check(self, t_end: float) -> None:
        """Refuse an end time that this control cannot reach."""

    def _wish(self, past: Past, remaining: float, ratio_bound: float) -> float:
        raise NotImplementedError


@dataclass(frozen=True)
class FixedSteps(StepControl):
    """Steps of size `dt`. After a shorter one, they grow back within the ratio bound."""

    dt: float

    def __post_init__(self) -> None:
        checks.positive("dt", self.dt)

    def check(self, t_end: float) -> None:
        _check_count("dt", self.dt, t_end)

    def _wish(self, past: Past, remaining: float, ratio_bound: float) -> float:
        return min(self.dt, ratio_bound * past.dt or math.inf)


@dataclass(frozen=True)
class PrescribedSteps(StepControl):
    """The steps `dts`, in order. An output time or a rejection splits a step."""

    dts: Iterable[float]

    def __post_init__(self) -> None:
        if not isinstance(self.dts, Iterable):
            raise InputError(f"dts must be a sequence of step sizes, not {self.dts!r}.")
        object.__setattr__(
            self, "dts", tuple(checks.positive("Each of dts", dt) for dt in self.dts)
        )
        if not self.dts:
            raise InputError("dts is empty. Give at least one step.")

    def check(self, t_end: float) -> None:
        if self._times[-1] < t_end * (1 - SAME_STEP):
            raise InputError(
                f"The prescribed steps add up to {self._times[-1]:.12g}, short of "
                f"t = {t_end:.12g}. Give more steps or end earlier."
            )

    def propose(self, t: float, past: Past, remaining: float, ratio_bound: float) -> float:
        index = bisect.bisect_right(self._times, t * (1 + SAME_TIME))
        if index == len(self._times):
            raise InputError(f"The prescribed steps are used up at t = {t:.12g}.")
        dt = self._times[index] - t
        slack = (SAME_STEP if index == len(self._times) - 1 else SAME_TIME) * self._times[index]
        return remaining if remaining < dt + 2 * slack else dt

    @cached_property
    def _times(self) -> list[float]:
        return list(itertools.accumulate(self.dts))


class _PaperControl(StepControl):
    """τ = min(max(τ_min, τ_max / √(1 + activity)), r τₙ), starting from τ_min."""

    dt_min: float
    dt_max: float
    max_ratio: float

    def __post_init__(self) -> None:
        if checks.positive("dt_min", self.dt_min) > checks.positive("dt_max", self.dt_max):
            raise InputError(f"dt_min = {self.dt_min} must not exceed dt_max = {self.dt_max}.")
        checks.above("max_ratio", self.max_ratio, 1)

    def check(self, t_end: float) -> None:
        _check_count("dt_max", self.dt_max, t_end)

    def _wish(self, past: Past, remaining: float, ratio_bound: float) -> float:
        if not past.dt:
            return self.dt_min
        wish = self.dt_max / math.hypot(1, self._root_of_activity(past))
        return min(max(self.dt_min, wish), self.max_ratio * past.dt)

    def _root_of_activity(self, past: Past) -> float:
        raise NotImplementedError


@dataclass(frozen=True)
class TrajectoryControl(_PaperControl):
    """The paper's rule with the activity γ‖x_t‖². It does not control the error."""

    gamma: float
    dt_min: float
    dt_max: float
    max_ratio: float
    needs_velocity = True

    def __post_init__(self) -> None:
        checks.non_negative("gamma", self.gamma)
        super().__post_init__()

    def _root_of_activity(self, past: Past) -> float:
        return math.sqrt(self.gamma) * past.velocity


@dataclass(frozen=True)
class EnergyControl(_PaperControl):
    """The paper's rule with the activity β|E_t|². It does not control the error."""

    beta: float
    dt_min: float
    dt_max: float
    max_ratio: float

    def __post_init__(self) -> None:
        checks.non_negative("beta", self.beta)
        super().__post_init__()

    def _root_of_activity(self, past: Past) -> float:
        return math.sqrt(self.beta) * past.energy_rate


@dataclass(frozen=True)
class ErrorControl(StepControl):
    """Steps for a relative time error of about `rtol`, within the proven ratio bound."""

    rtol: float = 1e-3
    _: KW_ONLY
    dt_max: float | None = None

    def __post_init__(self) -> None:
        if not LEAST_RTOL <= checks.positive("rtol", self.rtol) < 1:
            raise InputError(f"rtol must be from 1e-9 to below 1, not {self.rtol!r}.")
        if self.dt_max is not None:
            checks.positive("dt_max", self.dt_max)

    @property
    def tolerance(self) -> float:
        # Local errors of τ³ add up to τ², so this power makes the total proportional to rtol.
        return max(self.rtol**1.5, _LEAST_TOLERANCE)

    def check(self, t_end: float) -> None:
        _check_count("dt_max", self.dt_max or t_end, t_end)

    def _wish(self, past: Past, remaining: float, ratio_bound: float) -> float:
        """Return the step that the last error, and any growing instability, allow."""
        limit = self.dt_max or math.inf
        if not past.dt:
            return min(remaining * _FIRST_SHARE if math.isfinite(remaining) else 1.0, limit)
        if past.settling == _SETTLING_STEPS:
            return min(past.settled_dt * _FIRST_SETTLING_SHARE, limit)
        if past.settled_dt:
            return min(min(ratio_bound, _GREATEST_RATIO) * past.dt, past.settled_dt, limit)
        ratio = _SAFETY * (self.tolerance / past.error) ** (1 / 3) if past.error else math.inf
        if past.growth > 0:
            # An instability starts far below the tolerance, where long steps would damp it.
            longest = _GROWTH_RESOLUTION * math.sqrt(self.rtol) / past.growth
            ratio = min(ratio, max(longest / past.dt, 1 / 2))
        low, high = _KEPT_RATIOS
        ratio = 1.0 if low < ratio < high else min(ratio, ratio_bound, _GREATEST_RATIO)
        return min(ratio * past.dt, limit)


def _check_count(name: str, dt: float, t_end: float) -> None:
    if math.inf > t_end > _MOST_STEPS * dt:
        raise InputError(f"{name} = {dt:g} needs over 1e9 steps to reach {t_end:g}. Raise it.")
