"""New cells for a density in 2D: everywhere, or only where the old ones will not do."""

from dataclasses import dataclass

import numpy as np
import scipy
import shapely

from lagfem.base.arrays import Floats
from lagfem.base.errors import RemeshFailure
from lagfem.meshes import simplices
from lagfem.meshes.mesh import MeshData
from lagfem.meshes.triangles import Background, triangulate, without_spans
from lagfem.remeshing.cavity import KeptCells, sound_cells
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.outline import NewBoundary, Support
from lagfem.remeshing.sizing import SizeField, wanted_sizes
from lagfem.remeshing.wall_outline import WallOutline

# A new mesh with a worse cell than this would soon be worn out, so another is tried.
_LEAST_QUALITY = 0.15
# Gmsh makes a few more cells than the sizes promise, so it is asked for this share of them. After
# an excess, the next attempt aims at the second share.
_FIRST_AIM = 0.9
_SECOND_AIM = 0.92
# The radii for closing gaps, in cells, in the order in which they are tried. A narrow neck or
# gap may defeat one, and seldom the next.
_CLOSINGS = (0.5, 0.55, 0.75, 0.35, 1.0, 0.25)
# They follow the small cells on the boundary: this quantile of them.
_SMALL_CELLS = 0.2
# By degree, the edges where fronts have met, as a share of those. A gentle front has little mass to
# misplace, and would soon run over small cells. A front is steep from this power on.
_AT_A_STEEP_NECK = {1: 1.0, 2: 0.35, 3: 0.25, 4: 0.25}
_AT_A_GENTLE_NECK = 0.6
_STEEP_FRONT = 2.5
# In a bay or a gap, an edge may be this many times the radius that fits into it.
_PER_CLEARANCE = 1.5

_GEOMETRY_ERRORS = (ValueError, shapely.errors.ShapelyError)


@dataclass(frozen=True)
class NewMesh:
    """A mesh of the support. Its first cells are the kept ones.

    Attributes:
        buried: Points of the old front that are now inside the material, or behind a wall.
        neck: The length of the edges there.
    """

    data: MeshData
    support: Support
    outline: NewBoundary
    kept: KeptCells
    buried: Floats
    neck: float


class PlaneMesher:
    """Makes meshes of a density's support, with about `cells` cells apart from those at necks.

    A neck is a place where two fronts have just met, and a bay is one where a front bends sharply
    inwards. Both get smaller cells, as far as a total of `most_cells` allows.
    """

    def __init__(
        self, old: OldDensity, container: WallOutline, cells: float, most_cells: int
    ) -> None:
        self._old = old
        self._container = container
        self._most_cells = most_cells
        self._tree = scipy.spatial.KDTree(old.points)
        self._wanted = wanted_sizes(old, _FIRST_AIM * cells)
        self._base_sizes = SizeField(self._tree, self._wanted, np.zeros((0, 2)), np.zeros(0))
        self._supports: dict[float, Support] = {}

        edge = old.edge
        on_edge = self._base_sizes(edge.middles[:: edge.per_facet])
        small = float(np.quantile(on_edge, _SMALL_CELLS))
        self._neck = small * _neck_share(old)
        self._refines_necks = self._neck < small
        self._bays = np.zeros((0, 2))
        self._bay_sizes = np.zeros(0)
        if self._refines_necks:
            self._bays, radii = edge.clearances(small / _PER_CLEARANCE)
            self._bay_sizes = np.maximum(_PER_CLEARANCE * radii, self._neck)

    def local(self) -> NewMesh:
        """Return a mesh that keeps the sound cells, or raise `RemeshFailure` if it is not good."""
        try:
            mesh, quality = self._attempt(_CLOSINGS[0], 1.0, locally=True)
        except _GEOMETRY_ERRORS as error:
            raise RemeshFailure(str(error).rstrip(".")) from error
        if quality < _LEAST_QUALITY or len(mesh.data.cells) > self._most_cells:
            raise RemeshFailure("the cells were too poor or too many")
        return mesh

    def whole(self) -> NewMesh:
        """Return the first good mesh of new cells, or else the one that misses by least.

        There may be no good one: a sharp corner of the walls forces a flat cell, and each of many
        specks needs some cells of its own. Neither is a reason to end the run.

        Raises:
            RemeshFailure: If no attempt gives a mesh.
        """
        scale = 1.0
        candidates = []
        failure = ""
        for closing in _CLOSINGS:
            try:
                mesh, quality = self._attempt(closing, scale, locally=False)
            except _GEOMETRY_ERRORS as error:
                failure = str(error).rstrip(".")
                continue
            excess = max(len(mesh.data.cells) / self._most_cells, 1)
            poorness = max(_LEAST_QUALITY / quality, 1)
            if excess == poorness == 1:
                return mesh
            candidates.append((excess**2 * poorness, mesh))
            if excess > 1:
                scale *= np.sqrt(excess / _SECOND_AIM)
        if not candidates:
            raise RemeshFailure(failure)
        return min(candidates, key=lambda candidate: candidate[0])[1]

    def _attempt(self, closing: float, scale: float, *, locally: bool) -> tuple[NewMesh, float]:
        """Return a mesh with all sizes times `scale`, and the quality of its worst new cell."""
        old = self._old
        layout = old.density.layout
        support = self._support(closing)
        buried = old.edge.segments[support.changed & old.edge.is_free, 0]
        sizes = self._sizes(buried, scale)

        is_kept = np.zeros(layout.cells, dtype=bool)
        if locally:
            is_kept = sound_cells(old, sizes.at_points, old.edge.cells[support.changed])
        kept = KeptCells.of(old, is_kept)

        outline = support.outline(sizes, kept)
        replaced = old.pieces[~is_kept.repeat(len(layout.basis.pieces))]
        background = Background(old.points[replaced], sizes.at_points[replaced])
        points, triangles = triangulate(outline.region, background)
        points, triangles = without_spans(points, triangles, kept.seam.reshape(-1, 2))
        mesh = NewMesh(kept.joined(points, triangles), support, outline, kept, buried, self._neck)
        return mesh, simplices.quality(points[triangles]).min()

    def _support(self, closing: float) -> Support:
        """Return the support with its gaps closed, which a whole mesh shares with a local one."""
        if closing not in self._supports:
            radius = closing * self._neck
            self._supports[closing] = Support(self._old, self._container, radius, self._base_sizes)
        return self._supports[closing]

    def _sizes(self, buried: Floats, scale: float) -> SizeField:
        """Return the wanted sizes, made smaller in the bays and where the front is buried."""
        necks = buried if self._refines_necks else buried[:0]
        places = np.vstack([self._bays, necks])
        there = np.append(self._bay_sizes, np.full(len(necks), self._neck))
        return SizeField(self._tree, scale * self._wanted, places, scale * there)


def _neck_share(old: OldDensity) -> float:
    """Return the length of the edges at a neck, as a share of the small ones on the boundary."""
    if not old.power:
        return 1.0
    share = _AT_A_STEEP_NECK[old.density.layout.degree]
    return share if old.power >= _STEEP_FRONT else max(share, _AT_A_GENTLE_NECK)
