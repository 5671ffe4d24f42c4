"""Worker processes that are reused from seed to seed, and replaced when they die."""

import multiprocessing
import signal
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

_SECONDS_TO_EXIT = 5


@dataclass(frozen=True)
class Death:
    """In place of a result, when the worker died or hung."""

    exit_code: int | None
    hung: bool

    @property
    def ran_out_of_time(self) -> bool:
        return self.hung or self.exit_code == -signal.SIGPROF


class _Worker:
    def __init__(self, task: Callable[[int], Any]) -> None:
        # MPI and PETSc do not survive a fork.
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(task, far_end), daemon=True)
        self.process.start()
        far_end.close()
        self.seed, self.deadline = 0, 0.0

    def give(self, seed: int, patience: float) -> None:
        self.seed, self.deadline = seed, time.monotonic() + patience
        with suppress(OSError):  # A death shows when the result is read.
            self.pipe.send(seed)

    def result(self) -> Any:
        hung = not self.pipe.poll()
        if not hung:
            with suppress(EOFError, OSError):
                return self.pipe.recv()
        self.stop(0 if hung else _SECONDS_TO_EXIT)
        return Death(self.process.exitcode, hung)

    def stop(self, grace: float) -> None:
        self.pipe.close()
        self.process.join(grace)
        self.process.kill()
        self.process.join()


def run_all[T](
    task: Callable[[int], T], seeds: Iterable[int], workers: int, patience: float
) -> Iterator[tuple[int, T | Death]]:
    """Yield seeds with their results as they come. After `patience` seconds a task has hung."""
    waiting = deque(seeds)
    idle: list[_Worker] = []
    busy: list[_Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                busy.append(idle.pop() if idle else _Worker(task))
                busy[-1].give(waiting.popleft(), patience)
            soonest = min(worker.deadline for worker in busy)
            wait([worker.pipe for worker in busy], max(soonest - time.monotonic(), 0))
            for worker in [w for w in busy if w.pipe.poll() or w.deadline <= time.monotonic()]:
                result = worker.result()
                busy.remove(worker)
                if not isinstance(result, Death):
                    idle.append(worker)
                yield worker.seed, result
    finally:
        for worker in busy:
            worker.stop(0)
        for worker in idle:
            worker.stop(_SECONDS_TO_EXIT)


def _serve(task: Callable[[int], Any], pipe: Connection) -> None:
    with suppress(EOFError, KeyboardInterrupt):
        while True:
            pipe.send(task(pipe.recv()))
