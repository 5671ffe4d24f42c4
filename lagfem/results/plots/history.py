"""The energy, the steps and the peak density of a run, against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagfem.base.arrays import Floats
from lagfem.base.atomic import PathLike
from lagfem.base.errors import InputError
from lagfem.results.plots.picture import INK, Picture, check_path, finish, new_figure

_NEEDED = ("t", "dt", "energy", "max_density")


def draw_history(history: Mapping[str, ArrayLike], path: PathLike | None = None) -> Picture:
    """Draw the energy, the step size, the ratio of successive steps and the peak density.

    Args:
        history: The columns `t`, `dt`, `energy` and `max_density`, and optionally
            `modified_energy`. The first row is the initial state, which has no step.
        path: Where to save the picture, as .png, .jpg, .pdf or .svg.
    """
    check_path(path)
    columns = _columns(history)
    t, dt = columns["t"], columns["dt"]
    stepped = dt > 0
    times = t[stepped]
    steps = dt[stepped]
    with new_figure(8.4, 5.4) as figure:
        (energy, size), (peak, ratio) = figure.subplots(2, 2, sharex=True)
        _panel(energy, t, columns["energy"], "energy")
        if "modified_energy" in columns:
            energy.plot(t, columns["modified_energy"], "--", c="#e07b39", label="modified energy")
            energy.legend(frameon=False)
        _panel(size, times, steps, r"step size $\Delta t_n$", log=True)
        _panel(peak, t, columns["max_density"], "maximum density", log=True)
        ratios = steps[1:] / steps[:-1]
        _panel(ratio, times[1:], ratios, r"step ratio $\Delta t_n / \Delta t_{n-1}$", log=True)
        ratio.axhline(1, color="0.6", lw=0.8, zorder=1.8)
        ratio.set_ylim(min(ratio.get_ylim()[0], 0.95), max(ratio.get_ylim()[1], 1.05))
        peak.set_xlabel("$t$")
        ratio.set_xlabel("$t$")
        figure.align_ylabels()
        return finish(figure, path)


def _columns(history: Mapping[str, ArrayLike]) -> dict[str, Floats]:
    """Pick and check the columns that the picture needs."""
    if missing := [name for name in _NEEDED if name not in history]:
        raise InputError(f"The history has no column {', '.join(map(repr, missing))}.")
    names = [name for name in (*_NEEDED, "modified_energy") if name in history]
    columns = {name: np.asarray(history[name], dtype=float) for name in names}
    rows = columns["t"].size
    if not rows or any(column.shape != (rows,) for column in columns.values()):
        raise InputError("The columns of the history must be equally long, with at least one row.")
    return columns


def _panel(axes: Any, t: Floats, values: Floats, label: str, *, log: bool = False) -> None:
    """Plot one column. With `log`, the scale is logarithmic where the values call for it."""
    axes.plot(t, values, color=INK, lw=1.3, marker="." if len(t) <= 80 else "", ms=4, label=label)
    axes.set_ylabel(label)
    axes.grid(color="0.92")
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    low = finite.min()
    high = finite.max()
    if log and 0 < 20 * low < high:
        axes.set_yscale("log")
    elif high - low < 1e-9 * abs(high):
        # Magnified, the rounding errors in a constant would look like a result.
        axes.set_ylim(low - 0.1 * abs(low), high + 0.1 * abs(high))
