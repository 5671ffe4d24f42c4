"""Pictures of frames and histories. All are serial and need no display.

PyVista and matplotlib are loaded only when something is drawn.
"""

from lagfem.frame import gather
from lagfem.plots.animation import animate
from lagfem.plots.folder import plot_folder
from lagfem.plots.history import draw_history
from lagfem.plots.picture import Picture
from lagfem.plots.profiles import draw_profiles
from lagfem.plots.trajectories import draw_trajectories
from lagfem.plots.views import draw

__all__ = [
    "Picture",
    "animate",
    "draw",
    "draw_history",
    "draw_profiles",
    "draw_trajectories",
    "gather",
    "plot_folder",
]
