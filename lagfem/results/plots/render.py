"""Off-screen rendering with PyVista, looking straight down the z axis."""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes.util import find_library
from functools import cache
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import LagfemError


def polydata(points: Floats, cells: Ints) -> Any:
    """Make PyVista lines or triangles from points in 2D or 3D."""
    import pyvista

    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    packed = np.insert(cells, 0, cells.shape[1], axis=1).ravel()
    return pyvista.PolyData(points, **{"lines" if cells.shape[1] == 2 else "faces": packed})


@contextmanager
def new_plotter(width: int, height: int) -> Iterator[Any]:
    """Yield a plotter with a theme of its own, and release its window afterwards."""
    import pyvista

    # VTK warns of a missing X server on its way to EGL, which needs none.
    with pyvista.vtk_verbosity("error"):
        _require_opengl()
        theme = pyvista.themes.Theme()
        theme.anti_aliasing = None
        theme.multi_samples = 0
        plotter = pyvista.Plotter(
            off_screen=True,
            notebook=False,
            window_size=[width, height],
            theme=theme,
            lighting="none",
        )
        try:
            plotter.set_background("white")
            plotter.add_light(pyvista.Light(position=(-0.05, 0.25, 1), light_type="scene light"))
            yield plotter
        finally:
            plotter.close()
            plotter.deep_clean()


def photograph(plotter: Any, half_height: float) -> Ints:
    """Render a scene near the origin to RGBA, in parallel projection, and empty the plotter."""
    plotter.camera_position = [(0, 0, 4), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_projection = True
    plotter.camera.parallel_scale = half_height
    plotter.camera.clipping_range = (1, 7)
    plotter.render()
    image = np.array(plotter.screenshot(transparent_background=True))
    plotter.clear_actors()
    return image


@cache
def _require_opengl() -> None:
    """Ask first, because VTK ends the process if it renders without OpenGL."""
    import pyvista
    import vtkmodules.vtkRenderingOpenGL2  # noqa: F401 (registers the kinds of window)
    from vtkmodules.vtkRenderingCore import vtkRenderWindow

    with pyvista.vtk_verbosity("off"):
        window = vtkRenderWindow()
        window.SetOffScreenRendering(True)
        # VTK's last resort is OSMesa, for which it claims support even without the library.
        hollow = window.IsA("vtkOSOpenGLRenderWindow") and not find_library("OSMesa")
        supported = not hollow and window.SupportsOpenGL()
        window.Finalize()
        del window
    if not supported:
        raise LagfemError(
            "Pictures in 2D and 3D need off-screen OpenGL, which was not found. On Debian or "
            "Ubuntu, run: apt-get install libegl1 libgl1 libgl1-mesa-dri"
        )
