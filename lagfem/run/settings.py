"""The checked arguments of a run, which its checkpoint stores."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from lagfem.adaptivity.options import Motion, checked_motion
from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.schemes.choices import Scheme
from lagfem.time.control import SAME_TIME, StepControl

MAX_OUTPUT_TIMES = 1_000_000
_FINEST = 1e-8


@dataclass(frozen=True)
class Settings:
    """See `solve`. Equally spaced outputs are kept as an interval, so that they can go on."""

    t_end: float
    scheme: Scheme
    steps: StepControl
    output_times: list[float]
    output_interval: float | None
    max_density: float | None
    steady_tol: float | None
    remesh: bool
    checkpoint_seconds: float
    recovered: bool | None
    case: Mapping[str, Any] | None
    petsc_options: Mapping[str, Any]
    motion: Motion = "auto"
    max_cells: int | None = None
    accuracy: float | None = None
    error_estimate: float | None = None
    breakpoints: Sequence[float] = ()
    is_scheme_named: bool = True

    def __post_init__(self) -> None:
        self.steps.check(checks.duration("t_end", self.t_end))
        checks.non_negative("checkpoint_seconds", self.checkpoint_seconds)
        for name in ("max_density", "steady_tol"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        checked_motion(self.motion)
        if self.max_cells is not None:
            checks.whole("max_cells", self.max_cells, 1, sys.maxsize)
        if (
            self.accuracy is not None
            and not _FINEST <= checks.positive("accuracy", self.accuracy) < 1
        ):
            raise InputError(
                f"accuracy is a relative error, from 1e-8 to below 1, not {self.accuracy!r}."
            )
        checks.switch("remesh", self.remesh)
        checks.switch("recovered", self.recovered, optional=True)
        try:
            json.dumps(dict({} if self.case is None else self.case), default=_plain)
        except (TypeError, ValueError) as error:
            raise InputError(f"case must be a dict that JSON can hold: {error}.") from None
        if self.output_interval and self.t_end == math.inf:
            raise InputError("Equally spaced outputs need a finite t_end.")
        if self.output_interval and self.t_end > 2 * MAX_OUTPUT_TIMES * self.output_interval:
            raise InputError(f"t_end = {self.t_end:g} would need too many outputs.")

    @property
    def frame_times(self) -> list[float]:
        """The times after 0 at which the mesh is written, `t_end` among them."""
        times = self.output_times
        if self.output_interval:
            count = math.ceil(self.t_end / self.output_interval)
            times = [k * self.output_interval for k in range(1, count)]
        return [*(t for t in times if 0 < t < self.t_end * (1 - SAME_TIME)), self.t_end]

    def to_data(self) -> dict[str, Any]:
        """Return plain data, from which `from_data` rebuilds the settings."""
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in ("scheme", "steps"):
            data[name] = data[name].to_data()
        return json.loads(json.dumps(data, default=_plain))

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Settings":
        """Rebuild the settings."""
        arguments = dict(data)
        arguments["scheme"] = Scheme.from_data(data["scheme"])
        arguments["steps"] = StepControl.from_data(data["steps"])
        return cls(**arguments)


def checked_times(name: str, times: Any, t_end: float) -> list[float]:
    """Return times in order, given as a sequence or as a number of equal intervals."""
    if isinstance(times, Integral):
        if t_end == math.inf:
            raise InputError(f"With t_end = inf, {name} must be a list of times, and not a count.")
        count = checks.whole(name, times, 1, MAX_OUTPUT_TIMES)
        return [*(t_end / count * k for k in range(count)), t_end]
    if not isinstance(times, Iterable):
        raise InputError(f"{name} must be a list of times or a whole number, not {times!r}.")
    ordered = sorted({checks.non_negative(f"Each of {name}", t) for t in times})
    if ordered and ordered[-1] > t_end * (1 + SAME_TIME):
        raise InputError(f"{name} holds {ordered[-1]:g}, which is after t_end = {t_end:g}.")
    return ordered


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)
