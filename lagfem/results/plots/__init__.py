"""Pictures of frames and histories. All are serial and need no display.

PyVista and matplotlib are loaded only when something is drawn.
"""

from lagfem.results.frame import gather
from lagfem.results.plots.animation import animate
from lagfem.results.plots.folder import plot_folder
from lagfem.results.plots.history import draw_history
from lagfem.results.plots.look import Look
from lagfem.results.plots.picture import Picture
from lagfem.results.plots.profiles import draw_profiles
from lagfem.results.plots.trajectories import draw_trajectories
from lagfem.results.plots.views import draw, draw_into, draw_with

__all__ = [
    "Look",
    "Picture",
    "animate",
    "draw",
    "draw_history",
    "draw_into",
    "draw_profiles",
    "draw_trajectories",
    "draw_with",
    "gather",
    "plot_folder",
]
