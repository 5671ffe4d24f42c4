"""A time series of the moving mesh, which ParaView and PyVista open.

    series.pvd                the times, each with its .pvtu file
    frames/000012.pvtu        the pieces of frame 12
    frames/000012_3.vtu       the piece of rank 3, if that rank has cells

Each file is written before the one that lists it, and is unlisted before it is removed. A run
that is killed at any moment therefore leaves a series that opens.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import overload
from xml.etree import ElementTree

from lagfem.base.atomic import PathLike, replacing
from lagfem.base.checks import finite
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, on_root, together, warn
from lagfem.results.frame import Frame
from lagfem.results.vtk import read_frame, read_pvtu, reading, write_pvtu, write_vtu

INDEX = "series.pvd"
_FRAMES = "frames"
_OWN_FILE = re.compile(r"\.?\d{6,}(_\d+)?(\.partial)?\.p?vtu")


class TimeSeries:
    """Writes frames in parallel, each rank its own share. Collective, errors included.

    Args:
        comm: The ranks that write. Their number may differ from that of the earlier run.
        folder: Where the series goes. It is made if missing.
        times: The times of the frames to keep from an earlier run. All its other frames are
            removed, so the default starts afresh.

    Raises:
        InputError: If the frames in the folder belong to other times.
    """

    def __init__(self, comm: Comm, folder: PathLike, times: Iterable[float] = ()) -> None:
        self._comm = comm
        self._folder = Path(folder)
        self._times = [finite("The time of a frame", t) for t in times]
        if any(later <= earlier for earlier, later in pairwise(self._times)):
            raise InputError("The times of a series must increase.")
        self._lost = on_root(comm, self._reopen)
        if self._lost:
            # Frames deleted to save space are no reason to refuse to resume a long run.
            warn(
                comm,
                f"{len(self._lost)} of the {len(self._times)} earlier frames are missing from "
                f"{self._folder / _FRAMES}, and are left out of {INDEX}.",
            )

    @property
    def times(self) -> tuple[float, ...]:
        """The times of the frames so far. Pass them to a new `TimeSeries` to go on from here."""
        return tuple(self._times)

    def append(self, frame: Frame) -> None:
        """Add a frame, which must be later than the last."""
        comm = self._comm
        listing = self._folder / _listing(len(self._times))
        piece = f"{listing.stem}_{comm.rank}.vtu" if len(frame.cells) else None
        with together(comm):
            t = finite("The time of a frame", frame.t)
            if self._times and t <= self._times[-1]:
                raise InputError(
                    f"The frame at t = {t!r} is not later than the last, at {self._times[-1]!r}."
                )
            if piece:
                write_vtu(frame, listing.with_name(piece))
        pieces = [name for name in comm.allgather(piece) if name]

        def publish() -> None:
            write_pvtu(t, pieces, listing, frame.named)
            self._write_index([*self._times, t], self._lost)

        on_root(comm, publish)
        self._times.append(t)

    def _reopen(self) -> set[int]:
        """Keep the known frames and remove the rest. Return the numbers of those not found."""
        kept: set[Path] = set()
        lost: set[int] = set()
        for number, t in enumerate(self._times):
            listing = self._folder / _listing(number)
            found, pieces = read_pvtu(listing) if listing.exists() else (t, [])
            if found != t:
                raise InputError(
                    f"{listing} is at t = {found!r}, not {t!r}, so it belongs to another run."
                )
            if pieces and all(piece.exists() for piece in pieces):
                kept.update([listing, *pieces])
            else:
                lost.add(number)
        (self._folder / _FRAMES).mkdir(parents=True, exist_ok=True)
        self._write_index(self._times, lost)
        for path in list((self._folder / _FRAMES).iterdir()):
            if _OWN_FILE.fullmatch(path.name) and path not in kept:
                path.unlink()
        return lost

    def _write_index(self, times: Sequence[float], lost: set[int]) -> None:
        """Write ParaView's list of the frames, without those whose files are lost."""
        entries = "".join(
            f'<DataSet timestep="{t!r}" part="0" file="{_listing(number)}"/>\n'
            for number, t in enumerate(times)
            if number not in lost
        )
        with replacing(self._folder / INDEX) as temporary:
            temporary.write_text(
                '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
                f"<Collection>\n{entries}</Collection>\n</VTKFile>\n",
                encoding="utf-8",
            )


def read_series(folder: PathLike) -> Sequence[Frame]:
    """Return the whole frames of a series. Each is read from disk when it is asked for."""
    index = Path(folder).absolute() / INDEX
    with reading(index):
        entries = ElementTree.parse(index).iter("DataSet")
        return _StoredFrames([index.parent / entry.attrib["file"] for entry in entries])


class _StoredFrames(Sequence[Frame]):
    """The frames of a run folder, each read when it is asked for."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths

    def __len__(self) -> int:
        return len(self._paths)

    @overload
    def __getitem__(self, index: int) -> Frame: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Frame]: ...

    def __getitem__(self, index: int | slice) -> Frame | Sequence[Frame]:
        if isinstance(index, slice):
            return _StoredFrames(self._paths[index])
        return read_frame(self._paths[index])


def _listing(number: int) -> str:
    return f"{_FRAMES}/{number:06d}.pvtu"
