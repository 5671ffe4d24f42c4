"""Whether a held mesh resolves the highest peak of a density."""

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import max_of
from lagfem.fem.graph import Graph
from lagfem.flows.densities import DensityEquation

# A peak is too sharp for its mesh when the density falls by this share from its node to the next
# ones. For a Gaussian, that is at edges of 1.2 standard deviations.
_TOO_SHARP = 0.5
# A peak that feeds on itself amplifies the error, and needs edges of 0.45.
_TOO_SHARP_TO_FEED = 0.1


def fall_from_peak(graph: Graph, density: Floats) -> float:
    """Return the share by which a density falls from its highest node to the next. Collective."""
    layout = graph.layout
    peak = max_of(layout.comm, density)
    drops = layout.summed(-graph.gain(graph.overlaps * graph.rise(density)))
    around = layout.summed(graph.shared_gain(graph.overlaps))
    drops /= around * peak + TINY
    return max_of(layout.comm, drops[density == peak])


def greatest_fall(*, gathers: bool) -> float:
    """Return the `fall_from_peak` up to which a held mesh resolves the peak."""
    return _TOO_SHARP_TO_FEED if gathers else _TOO_SHARP


def is_too_sharp(equation: DensityEquation, graph: Graph, density: Floats) -> bool:
    """Tell whether a mesh fails to resolve the highest peak of a density. Collective."""
    return fall_from_peak(graph, density) > greatest_fall(gathers=equation.gathers)
