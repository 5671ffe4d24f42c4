"""Pictures of synthetic frames, checked by their pixels."""

import io
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image, ImageSequence
from scipy import ndimage
from synthetic_frames import box, part

from lagfem.base.errors import InputError
from lagfem.results import plots
from lagfem.results.plots.skeleton import parent_faces
from lagfem.results.series import TimeSeries
from lagfem.results.vtk import write_frame

HISTORY = "t,dt,energy,modified_energy,max_density\n0,0,2,2,1\n0.1,0.1,1,1.1,0.9\n"
RED = (200, 69, 45)


def pixels(picture):
    image = Image.open(io.BytesIO(picture.png)) if hasattr(picture, "png") else picture
    return np.asarray(image.convert("RGB"), dtype=int)


def colour(name, value):
    return np.array(colormaps[name](float(value), bytes=True)[:3], dtype=int)


def near(image, rgb, tolerance=12):
    return np.abs(image - rgb).max(axis=-1) <= tolerance


def domain(image):
    """Crop to the largest coloured region, which is the mesh."""
    labels = ndimage.label(np.ptp(image, axis=2) > 8)[0]
    return image[ndimage.find_objects(labels)[np.bincount(labels.ravel())[1:].argmax()]]


def at(image, across, up):
    return image[int((1 - up) * len(image)), int(across * image.shape[1])]


def python(script, **environment):
    root = Path(__file__).parents[1]
    paths = os.pathsep.join([str(root), str(root.parent)])
    env = os.environ | {"PYTHONPATH": paths} | environment
    env.pop("DISPLAY", None)
    return subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)


@pytest.mark.parametrize(("scale", "shift", "log"), [(1e-6, 1e3, False), (1e6, 0, True)])
def test_colours_lie_where_the_density_is(scale, shift, log):
    def ramp(x):
        level = (x[:, 0] + 2 * x[:, 1] + 3) / 6
        return 10 ** (9 * level) if log else level

    frame = box(2, profile=ramp, scale=scale)
    frame = replace(frame, points=frame.points * [2, 1] + shift)
    image = domain(pixels(plots.draw(frame, edges=False, log=log)))
    assert image.shape[1] / image.shape[0] == pytest.approx(2, rel=0.01)
    for x, y in [(0.1, 0.1), (0.9, 0.1), (0.1, 0.9), (0.9, 0.9)]:
        assert near(at(image, x, y), colour("viridis", (x + 2 * y) / 3), 6)


def test_the_inside_shows_in_3d():
    image = pixels(plots.draw(box(3, n=6), edges=False))
    red, green, blue = np.moveaxis(image[:, : int(0.7 * image.shape[1])], 2, 0)
    assert ((red > 170) & (green > 170) & (blue < 80)).sum() > 1000


def test_the_mesh_view_outlines_cells_and_not_their_pieces():
    image = domain(pixels(plots.draw(box(2, n=2, split=3), view="mesh")))
    row = image[len(image) // 7, 10:-10]
    assert ndimage.label(row.sum(axis=1) < 550)[1] == 3  # Two diagonals and the middle.


@pytest.mark.parametrize("split", [2, 3])
@pytest.mark.parametrize(("dim", "edges"), [(2, 5), (3, 19)])
def test_parent_edges_are_found(dim, edges, split):
    frame = box(dim, n=1, split=split)
    assert len(parent_faces(frame.cells, frame.parent, 2)) == edges * split


def test_quality_has_a_fixed_scale():
    frame = replace(box(2), quality=np.full(32, 0.25))
    image = domain(pixels(plots.draw(frame, view="quality", edges=False)))
    assert near(at(image, 0.5, 0.5), colour("RdYlBu", 0.25), 6)


def test_separate_pieces_in_1d_are_not_joined():
    frame = box(1, n=10, profile=lambda x: np.ones(len(x)))
    image = pixels(plots.draw(part(frame, (frame.parent < 4) | (frame.parent > 5))))
    assert ndimage.label((np.ptp(image, axis=2) > 8).any(axis=0))[1] == 2


def test_trajectories_break_at_a_new_mesh_even_if_numbered_alike():
    frames = [box(1, t=t) for t in (0, 1, 2, 3)]
    remeshed = frames[:2] + [box(1, t=t, profile=lambda x: 1 + x[:, 0]) for t in (2, 3)]
    for series, stretches in ((frames, 1), (remeshed, 2)):
        ends = near(pixels(plots.draw_trajectories(series)), RED, 40)
        assert ndimage.label(ends.any(axis=1))[1] == stretches


def test_an_animation_keeps_its_camera_and_late_frames_readable(tmp_path):
    path = plots.animate([box(2, t=t) for t in (0, 1, 7)], tmp_path / "new" / "a.gif", fps=5)
    with Image.open(path) as gif:
        assert gif.info["duration"] == 200
        _, middle, last = (pixels(image) for image in ImageSequence.Iterator(gif))
    middle, last = (domain(image[:, : int(0.77 * image.shape[1])]) for image in (middle, last))
    assert last.shape[0] / middle.shape[0] == pytest.approx(4, rel=0.05)
    assert not near(at(last, 0.54, 0.52), at(last, 0.04, 0.02), 25)


def test_a_killed_run_is_drawn_from_what_is_left(tmp_path):
    series = TimeSeries(MPI.COMM_SELF, tmp_path)
    for t in (0, 0.5, 1):
        series.append(box(1, t=t))
    write_frame(MPI.COMM_SELF, box(1, t=0.5), tmp_path / "final.vtu")  # From before a resume.
    (tmp_path / "history.csv").write_text(HISTORY + "0.2,0.1,0.5,0.6,8")
    written = plots.plot_folder(tmp_path, animation=True)
    names = {"density", "mesh", "quality", "history", "profiles", "trajectories", "animation"}
    assert {path.stem for path in written if path.stat().st_size} == names
    assert (tmp_path / "density.png").read_bytes() == plots.draw(box(1, t=1)).png
    history = {"t": [0, 0.1], "dt": [0, 0.1], "energy": [2, 1], "max_density": [1, 0.9]}
    picture = plots.draw_history(history | {"modified_energy": [2, 1.1]})
    assert (tmp_path / "history.png").read_bytes() == picture._repr_png_()
    for name, magic in (("a.pdf", b"%PDF"), ("a.JPG", b"\xff\xd8")):
        picture.save(tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: plots.draw(box(2), view="mush"), "'mesh'"),
        (lambda p: plots.draw(box(2), p / "a.txt"), r"\.png"),
        (lambda p: plots.draw(box(2, profile=lambda x: x[:, 0]), log=True), "positive"),
        (lambda p: plots.draw(box(2, profile=lambda x: x[:, 0] * np.nan)), "not finite"),
        (lambda p: plots.animate([box(1)], p / "a.mp4"), r"\.gif"),
        (lambda p: plots.animate([box(1)], p / "a.gif", fps=0), "fps"),
        (lambda p: plots.animate([], p / "a.gif"), "no frames"),
        (lambda p: plots.draw_profiles([box(2)]), "1D"),
        (lambda p: plots.draw_trajectories([box(3)]), "3D"),
        (lambda p: plots.draw_history({"t": [0]}), "'dt'"),
        (lambda p: plots.plot_folder(p, animation=False), "no run"),
    ],
)
def test_bad_input_is_refused(tmp_path, call, message):
    with pytest.raises(InputError, match=message):
        call(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_drawing_is_lazy_quiet_and_leaves_nothing_behind():
    result = python("""
import sys
from lagfem.results import plots
from synthetic_frames import box
assert not {"pyvista", "matplotlib", "vtkmodules"} & set(sys.modules)
import matplotlib, pyvista
matplotlib.use("svg")
settings = lambda: (dict(matplotlib.rcParams), pyvista.global_theme.to_dict())
before = settings()
plots.draw(box(3, n=2), view="quality")
assert settings() == before
assert not pyvista.plotting.plotter._ALL_PLOTTERS
""")
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


@pytest.mark.slow
def test_missing_opengl_names_the_packages(tmp_path):
    result = python(
        "from lagfem.results import plots; from synthetic_frames import box; plots.draw(box(2))",
        __EGL_VENDOR_LIBRARY_FILENAMES=str(tmp_path / "no-driver.json"),
    )
    if result.returncode == 0:
        pytest.skip("This machine has another way to render.")
    assert "LagfemError" in result.stderr
    assert "libegl1 libgl1 libgl1-mesa-dri" in result.stderr
