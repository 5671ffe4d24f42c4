"""Gmsh in a child process, for when the user has it open in this one.

Gmsh has one global state, and its API can neither read nor restore all of it: the size callback,
the log, the last error and the lock that an error leaves behind are out of reach.

The child runs this file as a script. It imports nothing of lagfem, so it never starts MPI.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from typing import IO, Any

# With these, a Gmsh that was built with MPI would take itself for one of our ranks.
_MPI_VARIABLES = ("OMPI_", "PMI_", "PMIX_")

_idle: list["_Child"] = []
# A forked copy of this process must not talk to the same child.
os.register_at_fork(after_in_child=_idle.clear)


class ProcessLost(BaseException):
    """The other process has gone. It must pass the handlers of Gmsh's errors, which are plain."""


@contextmanager
def separate_gmsh() -> Iterator[Any]:
    """Give a stand-in for the `gmsh` module, newly initialised in a child process.

    The child is kept for the next mesh, because it takes longer to start than most meshes take.
    """
    child = _idle.pop() if _idle and _idle[-1].process.poll() is None else _Child()
    try:
        gmsh = _Remote(child)
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        yield gmsh
        gmsh.finalize()
    except BaseException:
        # After an error or Ctrl-C the child may be in the middle of a call.
        child.stop()
        raise
    _idle.append(child)


class _Channel:
    """Python objects, sent to and fro through two pipes."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming = incoming
        self._outgoing = outgoing

    def send(self, message: Any) -> None:
        try:
            self._outgoing.write(pickle.dumps(message))
            self._outgoing.flush()
        except BrokenPipeError as error:
            raise ProcessLost from error

    def receive(self) -> Any:
        try:
            return pickle.load(self._incoming)
        except (EOFError, pickle.UnpicklingError) as error:
            raise ProcessLost from error


class _Child:
    """The child process, as its parent sees it."""

    def __init__(self) -> None:
        variables = {k: v for k, v in os.environ.items() if not k.startswith(_MPI_VARIABLES)}
        # In a session of its own the child gets no Ctrl-C, after which a run still ends its step.
        self.process = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=variables | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        assert self.process.stdout and self.process.stdin
        self._channel = _Channel(self.process.stdout, self.process.stdin)
        self._size_callback: Callable[..., float] | None = None

    def call(self, path: tuple[str, ...], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Call a function of Gmsh, and answer its questions about sizes until it returns."""
        if path[-1] == "setSizeCallback":
            self._size_callback = args[0]
            args = ()
        self._channel.send((path, args, kwargs))
        while True:
            kind, content = self._channel.receive()
            if kind == "result":
                return content
            if kind == "error":
                raise Exception(content)  # As Gmsh's own module does.
            assert self._size_callback
            self._channel.send(self._size_callback(*content))

    def stop(self) -> None:
        with suppress(BrokenPipeError), self.process:
            self.process.kill()


class _Remote:
    """A part of the child's `gmsh` module, such as `gmsh.model.mesh.generate`."""

    def __init__(self, child: _Child, path: tuple[str, ...] = ()) -> None:
        self._child = child
        self._path = path

    def __getattr__(self, name: str) -> "_Remote":
        return _Remote(self._child, (*self._path, name))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._child.call(self._path, args, kwargs)


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _idle.pop().stop()


def _serve() -> None:
    """Carry out the parent's calls until it closes the pipe."""
    channel = _Channel(sys.stdin.buffer, os.fdopen(os.dup(1), "wb"))
    # Whatever Gmsh prints must stay out of the pipe.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    import gmsh

    def ask_size(*arguments: float) -> float:
        try:
            channel.send(("size", arguments))
            return channel.receive()
        except ProcessLost:
            os._exit(0)  # An exception cannot cross Gmsh.

    with suppress(ProcessLost):
        while True:
            path, args, kwargs = channel.receive()
            args = (ask_size,) if path[-1] == "setSizeCallback" else args
            try:
                channel.send(("result", reduce(getattr, path, gmsh)(*args, **kwargs)))
            except Exception as error:
                channel.send(("error", str(error)))


if __name__ == "__main__":
    _serve()
