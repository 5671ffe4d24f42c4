"""A 2D frame on the user's own axes, drawn by Matplotlib alone."""

from typing import Any

import numpy as np

from lagfem.results.frame import Frame
from lagfem.results.plots.extent import Extent
from lagfem.results.plots.look import EDGE_OPACITY, PAPER, Look, edge_colour, edges_of
from lagfem.results.plots.skeleton import parent_faces


def draw_plane(axes: Any, frame: Frame, extent: Extent, view: str, look: Look) -> None:
    """Draw one view with its colour bar. Colours are an image, or a PDF would be huge."""
    from matplotlib.collections import LineCollection, PolyCollection

    colours = look.colours(extent, view)
    if view == "mesh":
        cells = list(frame.points[frame.cells])
        axes.add_collection(PolyCollection(cells, color=PAPER, linewidths=0.2, rasterized=True))
    else:
        norm = look.norm(extent, view)
        paint = {"triangles": frame.cells, "cmap": colours, "norm": norm, "rasterized": True}
        if view == "density":
            values = np.maximum(frame.nodal_density, norm.vmin if look.log else -np.inf)
            image = axes.tripcolor(*frame.points.T, values, shading="gouraud", **paint)
        else:
            image = axes.tripcolor(*frame.points.T, facecolors=frame.quality, **paint)
        label = extent.label if view == "density" else "cell quality"
        axes.figure.colorbar(image, ax=axes, label=label)
    has_edges, width = edges_of(frame, view, look.edges)
    if has_edges:
        edges = list(frame.points[parent_faces(frame.cells, frame.parent, 2)])
        style: Any = {
            "color": edge_colour(colours),
            "alpha": EDGE_OPACITY[view],
            "linewidths": width,
        }
        axes.add_collection(LineCollection(edges, **style))
    axes.autoscale_view()
    axes.set(xlabel=frame.axis_labels[0], ylabel=frame.axis_labels[1], aspect="equal")
