"""The deformed mesh at one time, as straight simplices for files and pictures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from lagfem.base import messages
from lagfem.base.arrays import Floats, Ints
from lagfem.base.parallel import Comm, on_root
from lagfem.fem.symmetry import Symmetry, mean_weights
from lagfem.meshes.simplices import components, signed_volumes

# Two ranks' copies of a point differ by this share of the coordinates. At a blow-up so may
# neighbours, so copies must also be closer than the second share of their shortest edge.
_ROUND_OFF = 1e-13
_SAME_POINT = 1e-3


@dataclass(frozen=True)
class Notes:
    """What pictures need to know of a frame, beyond its arrays. It is the same on all ranks.

    Attributes:
        symmetry: That of the flow.
        species: The named values whose sum the density is.
        free_ends: In 1D, where the density drops to the vacuum beyond the mesh.
        markers: The positions of some particles, which are the same in all frames of a run.
    """

    symmetry: Symmetry | None = None
    species: Sequence[str] = ()
    free_ends: Sequence[float] = ()
    markers: Sequence[Sequence[float]] = ()


@dataclass(frozen=True)
class Frame:
    """One rank's share of the deformed mesh. Above degree 1, each cell is cut into pieces.

    Attributes:
        t: The time.
        points: Positions, of shape (points, dim).
        cells: The vertices of each piece, of shape (pieces, dim + 1).
        density: The mean in each piece. Times the pieces' volumes, it sums to the mass.
        nodal_density: A value at each point, for smooth pictures.
        quality: For each piece, the shape of its cell, from 0 (flat) to 1 (regular).
        parent: For each piece, the cell it was cut from, numbered over all ranks.
        named: By name, the value at each point of every species and field.
        label: What a picture calls the density.
        generation: How many changes of mesh came before it, if that is known.
        notes: What else pictures need to know.
    """

    t: float
    points: Floats
    cells: Ints
    density: Floats
    nodal_density: Floats
    quality: Floats
    parent: Ints
    named: Mapping[str, Floats] = field(default_factory=dict)
    label: str = "density"
    generation: int | None = None
    notes: Notes = Notes()

    def of(self, name: str) -> "Frame":
        """Return the frame with a species or a field in the place of the density."""
        values = self.named[name]
        means = values[self.cells].mean(axis=1)
        notes = replace(self.notes, species=(), free_ends=())
        return replace(self, density=means, nodal_density=values, label=name, notes=notes)

    def cross_section(self) -> "Frame":
        """Return an (r, z) frame with its mirror image, and any other as it is."""
        if self.dim == 1 or not self.notes.symmetry:
            return self
        return replace(
            self,
            points=np.vstack([self.points, self.points * [-1, 1]]),
            cells=np.vstack([self.cells, self.cells[:, ::-1] + len(self.points)]),
            parent=np.append(self.parent, self.parent + self.parent.max() + 1),
            named={name: np.tile(values, 2) for name, values in self.named.items()},
            density=np.tile(self.density, 2),
            nodal_density=np.tile(self.nodal_density, 2),
            quality=np.tile(self.quality, 2),
        )

    @property
    def axis_labels(self) -> list[str]:
        """What a picture calls the coordinates."""
        return [f"${name}$" for name in ("rz" if self.notes.symmetry else "xyz")[: self.dim]]

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self.cells.shape[1] - 1

    @property
    def sizes(self) -> Floats:
        """The length, area or volume of each piece."""
        return np.abs(signed_volumes(self.points[self.cells]))

    @property
    def volumes(self) -> Floats:
        """The same, or with a symmetry that of the ring or the shell that each stands for."""
        return self.sizes * np.abs(mean_weights(self.notes.symmetry, self.points[self.cells]))


def gather(comm: Comm, frame: Frame) -> Frame | None:
    """Join the shares of all ranks. Rank 0 gets the whole frame, and the others None."""
    shares = messages.gather(comm, frame)
    return on_root(comm, lambda: join(shares), share=False)


def join(shares: Sequence[Frame]) -> Frame:
    """Join shares into one frame, merging their common points and dropping unused ones."""
    shares = [share for share in shares if len(share.cells)] or shares[:1]
    sizes = [len(share.points) for share in shares]
    starts = np.cumsum([0, *sizes[:-1]])
    whole = Frame(
        t=shares[0].t,
        points=np.concatenate([share.points for share in shares]),
        cells=np.concatenate([s.cells + start for s, start in zip(shares, starts, strict=True)]),
        density=np.concatenate([share.density for share in shares]),
        nodal_density=np.concatenate([share.nodal_density for share in shares]),
        quality=np.concatenate([share.quality for share in shares]),
        parent=np.concatenate([share.parent for share in shares]),
        named={n: np.concatenate([share.named[n] for share in shares]) for n in shares[0].named},
        label=shares[0].label,
        generation=shares[0].generation,
        notes=shares[0].notes,
    )
    used = np.unique(whole.cells)
    first = np.arange(len(whole.points))
    if len(shares) > 1:
        owner = np.repeat(np.arange(len(shares)), sizes)
        first[used] = used[_first_copies(whole, used, owner)]
    kept, cells = np.unique(first[whole.cells], return_inverse=True)
    merged = np.searchsorted(kept, first[used])

    def means(values: Floats) -> Floats:
        return np.bincount(merged, values[used]) / np.bincount(merged)

    return replace(
        whole,
        points=whole.points[kept],
        cells=cells.reshape(whole.cells.shape),
        nodal_density=means(whole.nodal_density),
        named={name: means(values) for name, values in whole.named.items()},
    )


def _first_copies(frame: Frame, used: Ints, owner: Ints) -> Ints:
    """For each used point, find the place in `used` of its first copy in any share."""
    start, end = (frame.cells[:, ends].ravel() for ends in np.triu_indices(frame.dim + 1, 1))
    lengths = np.linalg.norm(frame.points[start] - frame.points[end], axis=1)
    shortest = np.full(len(frame.points), np.inf)
    np.minimum.at(shortest, start, lengths)
    np.minimum.at(shortest, end, lengths)

    points = frame.points[used]
    shortest = shortest[used]
    owner = owner[used]
    a, b = (
        scipy.spatial.KDTree(points)
        .query_pairs(_ROUND_OFF * np.abs(points).max(), output_type="ndarray")
        .T
    )
    gaps = np.linalg.norm(points[a] - points[b], axis=1)
    same = (owner[a] != owner[b]) & (gaps < _SAME_POINT * np.minimum(shortest[a], shortest[b]))
    for name in frame.notes.species:
        # The two sides of an interface keep their own points.
        values = frame.named[name][used]
        same &= np.abs(values[a] - values[b]) <= _SAME_POINT * np.abs(values).max()
    groups = components(np.column_stack([a, b])[same], len(used))
    return np.unique(groups, return_index=True)[1][groups]
