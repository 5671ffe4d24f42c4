"""New cells for a density in 2D: everywhere, or only where the old ones will not do."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats
from lagfem.base.errors import RemeshFailure
from lagfem.meshes import simplices
from lagfem.meshes.mesh import MeshData
from lagfem.meshes.triangles import Background, triangulate, without_spans
from lagfem.remeshing.cavity import Kept, sound_cells
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.outline import NewBoundary, Support
from lagfem.remeshing.sizing import SizeField, wanted_sizes
from lagfem.remeshing.wall_outline import WallOutline

# A new mesh with a worse cell than this would soon be worn out, so another is tried.
_LEAST_QUALITY = 0.15
# Gmsh makes a few more cells than the sizes promise, so it is asked for this share of them. After
# an excess, the next attempt aims at the second share.
_AIM, _SECOND_AIM = 0.9, 0.92
# The radii for closing gaps, in cells, in the order in which they are tried. A narrow neck or
# gap may defeat one, and seldom the next.
_CLOSINGS = (0.5, 0.55, 0.75, 0.35, 1.0, 0.25)
# They follow the small cells on the boundary: this quantile of them.
_SMALL_CELLS = 0.2
# By degree, the edges where fronts have met, as a share of those. A gentle front has little mass to
# misplace, and would soon run over small cells. A front is steep from this power on.
_AT_A_STEEP_NECK, _AT_A_GENTLE_NECK = {1: 1.0, 2: 0.35, 3: 0.25, 4: 0.25}, 0.6
_STEEP_FRONT = 2.5
# In a bay or a gap, an edge may be this many times the radius that fits into it.
_PER_CLEARANCE = 1.5


@dataclass(frozen=True)
class Cover:
    """A mesh of the support. Its first cells are the kept ones.

    Attributes:
        buried: Points of the old front that are now inside the material, or behind a wall.
        neck: The length of the edges there.
    """

    data: MeshData
    support: Support
    outline: NewBoundary
    kept: Kept
    buried: Floats
    neck: float


def cover_plane(
    donor: OldDensity, container: WallOutline, cells: float, most: int, *, locally: bool
) -> Cover:
    """Return a mesh of about so many cells, apart from those at necks.

    Raises:
        RemeshFailure: If there is none. Working `locally`, also if the first is not good.
    """
    layout, rim, tree = donor.density.layout, donor.rim, KDTree(donor.points)
    wanted = wanted_sizes(donor, _AIM * cells)
    plain = SizeField(tree, wanted, np.zeros((0, 2)), np.zeros(0))
    small = float(np.quantile(plain(rim.middles[:: rim.per_facet]), _SMALL_CELLS))
    share = _AT_A_STEEP_NECK[layout.degree if donor.power else 1]
    neck = small * (share if donor.power >= _STEEP_FRONT else max(share, _AT_A_GENTLE_NECK))
    bays, radii = (
        rim.clearances(small / _PER_CLEARANCE) if neck < small else (np.zeros((0, 2)), np.zeros(0))
    )
    in_bays = np.maximum(_PER_CLEARANCE * radii, neck)

    scale, found, failure = 1.0, [], "the cells were too poor or too many"
    for closing in _CLOSINGS[: 1 if locally else None]:
        try:
            support = Support(donor, container, closing * neck, plain)
            buried = rim.segments[support.changed & rim.is_free, 0]
            necks = buried if neck < small else buried[:0]
            there = np.append(in_bays, np.full(len(necks), neck))
            sizes = SizeField(tree, scale * wanted, np.vstack([bays, necks]), scale * there)
            is_kept = np.zeros(layout.cells, dtype=bool)
            if locally:
                is_kept = sound_cells(donor, sizes.at_points, rim.cells[support.changed])
            kept = Kept.of(donor, is_kept)
            outline = support.outline(sizes, kept)
            pieces = donor.pieces[~is_kept.repeat(len(layout.basis.pieces))]
            background = Background(donor.points[pieces], sizes.at_points[pieces])
            points, triangles = triangulate(outline.region, background)
            points, triangles = without_spans(points, triangles, kept.seam.reshape(-1, 2))
        except (ValueError, shapely.errors.ShapelyError) as error:
            failure = str(error).rstrip(".")
            continue
        excess = max((len(triangles) + len(kept.cells)) / most, 1)
        poorness = max(_LEAST_QUALITY / simplices.quality(points[triangles]).min(), 1)
        cover = Cover(kept.joined(points, triangles), support, outline, kept, buried, neck)
        if excess == poorness == 1:
            return cover
        found.append((excess**2 * poorness, cover))
        scale *= np.sqrt(excess / _SECOND_AIM) if excess > 1 else 1
    if locally or not found:
        raise RemeshFailure(failure)
    return min(found, key=lambda candidate: candidate[0])[1]
