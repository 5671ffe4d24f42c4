"""Calling `meshio.read` without its printing, its exits and its endless loops."""

import gzip
import importlib
import io
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import IO, Any

import meshio

from lagfem.base.errors import InputError

# The formats whose readers take an open file, as text or as bytes. The others need its name.
_TEXT_STREAMS = ("avsucd", "nastran", "netgen", "obj", "off", "permas", "su2", "tecplot")
_BYTE_STREAMS = ("ansys", "mdpa", "ply")
# A reader that has met the end of its file this often is waiting for a line that never comes.
_MOST_READS_AT_END = 1000
_GZIP_MAGIC = b"\x1f\x8b"
# A file of FLAC3D is binary if it has a zero among so many first bytes.
_FLAC3D_HEAD = 8
_LONGEST_REASON = 200

# The standard streams belong to the whole process, so only one thread may redirect them.
_LOCK = threading.Lock()


def load(path: Path, format_name: str) -> tuple[meshio.Mesh, list[str]]:
    """Return what meshio reads from a file, and the remarks that it would have printed."""
    printed = io.StringIO()
    remarks = io.StringIO()
    with (
        _prepared(path, format_name) as prepared,
        _opened(prepared, format_name) as source,
        _LOCK,
        warnings.catch_warnings(action="ignore"),
        redirect_stdout(printed),
        redirect_stderr(remarks),
        _redirect_displays(remarks),
    ):
        try:
            mesh = meshio.read(source, format_name)
        except ImportError as error:
            package = error.name
            raise InputError(
                f"this format needs a further package: pip install {package}"
            ) from None
        except SystemExit:
            # meshio prints the reader's reason before it exits. Any other exit is not its own.
            if not printed.getvalue():
                raise
            raise _unreadable(format_name, meshio.ReadError(printed.getvalue())) from None
        except Exception as error:
            raise _unreadable(format_name, error) from error
    return mesh, _separated(remarks.getvalue())


@contextmanager
def _redirect_displays(target: IO[str]) -> Iterator[None]:
    """Catch the warnings that meshio, in a notebook, displays and does not print."""
    if "IPython" not in sys.modules:
        yield
        return
    capture = importlib.import_module("IPython.utils.capture")
    with capture.capture_output(stdout=False, stderr=False, display=True) as captured:
        yield
    target.writelines(output.data.get("text/plain", "") for output in captured.outputs)


def _unreadable(format_name: str, error: Exception) -> InputError:
    """Return the error that tells the user what meshio said."""
    reason = type(error).__name__
    if message := str(error).strip():
        reason += f": {message[:_LONGEST_REASON]}"
    return InputError(
        f"meshio cannot read it in the format {format_name!r} ({reason}). It is damaged, or "
        "uses a part of the format that meshio does not know."
    )


def _separated(output: str) -> list[str]:
    """Return each of meshio's warnings as one line, without its heading and its colours."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", output)
    return [" ".join(remark.split()) for remark in re.split(r"(?m)^Warning:", plain)[1:]]


@contextmanager
def _prepared(path: Path, format_name: str) -> Iterator[Path]:
    """Give the file, or a temporary copy in a form that meshio reads rightly."""
    contents = _rewritten(path, format_name)
    if not contents:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, content in contents.items():
            Path(folder, name).write_bytes(content)
        yield Path(folder, path.name)


def _rewritten(path: Path, format_name: str) -> dict[str, bytes]:
    """Return the contents to read in place of a file and its companions, if they must differ."""
    if format_name in _TEXT_STREAMS and path.suffix.lower() == ".gz":
        content = path.read_bytes()
        return {path.name: gzip.decompress(content)} if content.startswith(_GZIP_MAGIC) else {}
    if format_name == "tetgen":
        paths = [path.with_suffix(".node"), path.with_suffix(".ele")]
    elif format_name == "flac3d" or (format_name == "medit" and path.suffix.lower() == ".mesh"):
        paths = [path]
    else:
        return {}
    given = {each.name: each.read_bytes() for each in paths}
    mended = {name: _mended(name, content, format_name) for name, content in given.items()}
    return mended if mended != given else {}


def _mended(name: str, content: bytes, format_name: str) -> bytes:
    """Return a text that meshio will open by its name, with what would trip it up changed."""
    if format_name == "flac3d" and b"\0" in content[:_FLAC3D_HEAD]:
        return content
    # TetGen's reader would look for the first line for ever.
    if format_name == "tetgen" and not re.search(rb"(?m)^\s*[^\s#]", content):
        raise InputError(f"{name} has no data, so it is cut short.")
    if format_name == "medit":
        # The versions before 2 would round the file's digits to single precision.
        content = re.sub(rb"(?m)^(\s*MeshVersionFormatted\s+)[01]\b", rb"\g<1>2", content, count=1)
    # Comments and names may be in any encoding.
    return content if content.isascii() else content.decode(errors="replace").encode()


@contextmanager
def _opened(path: Path, format_name: str) -> Iterator[IO[Any] | Path]:
    """Give an open file that stops a reader at its end, if the format's reader takes one."""
    if format_name in _BYTE_STREAMS:
        with io.BufferedReader(_FiniteFile(path)) as file:
            yield file
    elif format_name in _TEXT_STREAMS:
        with io.TextIOWrapper(io.BufferedReader(_FiniteFile(path)), "utf-8", "replace") as text:
            yield text
    else:
        yield path


class _FiniteFile(io.FileIO):
    """A file that raises if it is read again and again at its end."""

    _reads_at_end = 0

    def readinto(self, buffer: Any) -> int:
        """Read as usual, but raise `EOFError` at a reader that keeps asking for more at the end."""
        count = super().readinto(buffer) or 0
        self._reads_at_end += count == 0
        if self._reads_at_end > _MOST_READS_AT_END:
            raise EOFError("the file is cut short")
        return count
