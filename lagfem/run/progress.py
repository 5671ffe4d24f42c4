"""A progress bar on a terminal, and plain lines elsewhere."""

import math
import shutil
import sys
import time
from contextlib import suppress

from lagfem.time.history import Row

_BAR = 20
# The seconds between reports: a bar should look alive, and a log should stay short.
_ON_A_TERMINAL = 0.1
_IN_A_LOG = 5.0


class Progress:
    """Reports on stderr. By default it stays silent about runs that end at once."""

    def __init__(self, t_end: float, *, shown: bool, patience: float, stage: str = "") -> None:
        self._t_end = t_end
        self._shown = shown and sys.stderr is not None
        self._terminal = self._shown and sys.stderr.isatty()
        self._due = time.monotonic() + patience
        self._spoken = False
        self._stage = stage

    def update(self, row: Row, steps: int) -> None:
        """Show a step, unless the last report is fresh."""
        if self._shown and time.monotonic() >= self._due:
            self._due = time.monotonic() + (_ON_A_TERMINAL if self._terminal else _IN_A_LOG)
            self._spoken = True
            self._write(row, steps, "" if self._terminal else "\n")

    def finish(self, row: Row, steps: int, status: str) -> None:
        """Show how the run ended."""
        if self._spoken:
            self._write(row, steps, f"  {status}\n")

    def _write(self, row: Row, steps: int, end: str) -> None:
        share = row.t / self._t_end
        done = "" if self._t_end == math.inf else f"{share:4.0%}  "
        line = (
            f"{self._stage}{done}t = {row.t:.5g}  dt = {row.dt:.2g}  step {steps}  "
            f"{'held' if row.held else 'moving'}  {row.cells} cells  E = {row.energy:.6g}"
        )
        if self._terminal:
            bar = ("#" * round(_BAR * share)).ljust(_BAR, ".")
            line = "\r" + f"[{bar}] {line}"[: shutil.get_terminal_size().columns - 1] + "\x1b[K"
        # A closed pipe on one rank must not end the run.
        with suppress(OSError, ValueError):
            print(line, end=end, file=sys.stderr, flush=True)
