"""Turning Ctrl-C and SIGTERM into a request to stop after the step."""

import signal
import threading
import time
from typing import Any, Self


class Interrupts:
    """While in use, notes the signals. A later second Ctrl-C stops at once.

    Attributes:
        requested: Whether this rank has been asked to stop.
    """

    def __enter__(self) -> Self:
        self.requested = False
        self._since = 0.0
        self._previous: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: object) -> None:
        if not self.requested:
            self.requested = True
            self._since = time.monotonic()
        # A launcher may pass on a signal that the process has had already.
        elif number == signal.SIGINT and time.monotonic() > self._since + 1:
            raise KeyboardInterrupt
