"""Moving a density with a tension to a new mesh, on one rank.

It fills its mesh smoothly up to the front. A stiff pressure or a curvature would magnify any noise,
so the density is interpolated, and goes on beyond the old front as it ends there.
"""

from dataclasses import replace

import numpy as np
import scipy

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.profile import Profile
from lagfem.geometry.carrying import sampled
from lagfem.meshes.simplices import components
from lagfem.remeshing.means import VertexMeans
from lagfem.remeshing.old_density import OldDensity

# Where fronts have just met, a node gets at least this share of the mean in its cells.
_IN_A_GAP = 0.1


def resampled(old: OldDensity, body: Body) -> Body:
    """Return a body with the old density, and in each of its pieces the mass that was there."""
    layout = body.layout
    power = old.power or 1.0
    values = sampled(old.density.layout, old.points, old.at_nodes[:, None] ** power, body.origin)
    values = _without_gaps(body, np.maximum(values[:, 0], 0))
    profile = Profile(layout.dim, layout.degree, values[layout.cell_nodes], power)
    piece = components(layout.cell_nodes, layout.nodes)[layout.cell_nodes[:, 0]]
    old_centres = old.points[old.density.layout.cell_nodes].mean(axis=1)
    nearest = scipy.spatial.KDTree(body.origin[layout.cell_nodes].mean(axis=1)).query(old_centres)
    wanted = np.bincount(piece[nearest[1]], old.density.masses, piece.max() + 1)
    found = np.bincount(piece, replace(body, profile=profile).masses)
    return replace(body, profile=profile.scaled((wanted / found)[piece]))


def _without_gaps(body: Body, values: Floats) -> Floats:
    layout = body.layout
    around = VertexMeans(layout.cell_nodes, layout.volumes, layout.nodes)
    is_inside = ~body.nodes_on(FREE)
    return np.maximum(values, is_inside * _IN_A_GAP * around.smoothed(values))
