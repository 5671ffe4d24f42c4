"""Pictures with the user's own axes, colours and formats."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.figure import Figure

import lagfem as lf
from lagfem.results import plots
from lagfem.results.series import read_series


@cache
def drop(dim, symmetry=None):
    mesh = lf.meshes.rectangle([0] * dim, [1] * dim, 0.25)
    flow = lf.WassersteinFlow(mesh, lambda x: 2 - x[0], lf.PorousMedium(2), symmetry=symmetry)
    return lf.Stepper(flow, remesh=False).solution


def new_axes():
    return Figure().add_subplot()


@pytest.mark.parallel(quick=True)
def test_the_users_axes_colours_limits_and_title():
    axes = new_axes()
    assert drop(2).plot(ax=axes, cmap="magma", clim=(0.5, 3), title="(a)") is axes
    image = axes.collections[0]
    assert (image.get_cmap().name, image.get_clim(), axes.get_title()) == ("magma", (0.5, 3), "(a)")
    assert image.colorbar.ax.get_ylabel() == "density"


@pytest.mark.parallel
def test_only_one_rank_needs_axes():
    axes = new_axes() if MPI.COMM_WORLD.rank == 0 else None
    drop(1).plot(ax=axes, clim=(0, 5))
    assert axes is None or axes.get_ylim() == (0, 5)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vector_formats_keep_their_letters(dim, tmp_path):
    picture = drop(dim).plot(tmp_path / "a.pdf", title="Mine", cmap="Greys", clim=(0, 4))
    drop(dim).plot(tmp_path / "a.svg", title="Mine")
    picture.save(tmp_path / "b.svg")
    assert b"/Font" in (tmp_path / "a.pdf").read_bytes()
    assert "Mine" in (tmp_path / "a.svg").read_text()
    assert "<image" in (tmp_path / "b.svg").read_text()


def test_a_profile_comes_down_to_zero_at_its_front():
    (line,) = drop(1).plot(ax=new_axes()).lines
    points = line.get_xydata()
    assert points[[0, -1]].tolist() == [[0, 0], [1, 0]]
    assert points[1:-1, 1].min() > 0.9


def test_a_symmetry_shows_the_radius_or_the_whole_cross_section():
    line = drop(1, "spherical").plot(ax=new_axes())
    assert line.get_xlabel() == "$r$" and line.lines[0].get_ydata()[0] > 1
    plane = drop(2, "cylindrical").plot(ax=new_axes())
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("$r$", "$z$")
    assert plane.dataLim.intervalx.tolist() == [-1, 1]


def test_a_mixture_shows_each_species_also_from_its_folder(tmp_path):
    species = {"prey": lf.Species(1, lf.Entropy()), "hunter": lf.Species(2, lf.Entropy())}
    flow = lf.Mixture(lf.meshes.interval(0, 1, 4), species, fields={"scent": lf.Field()})
    solution = lf.solve(flow, 1, out=tmp_path, progress=False)
    stored = new_axes()
    plots.draw_into(stored, read_series(tmp_path)[-1], None, "density", plots.Look())
    for axes in (solution.plot(ax=new_axes()), stored):
        heights = {line.get_label(): line.get_ydata().mean() for line in axes.lines}
        assert heights == pytest.approx({"prey": 1, "hunter": 2})
    assert solution.plot(ax=new_axes(), view="scent").get_ylabel() == "scent"


def test_paths_go_on_through_a_remeshing(tmp_path):
    def initial(x):
        return np.maximum(0.25 - (np.abs(x[0]) - 0.6) ** 2, 0)

    flow = lf.WassersteinFlow(lf.meshes.support(initial, -2, 2, 0.02), initial, lf.PorousMedium(2))
    solution = lf.solve(flow, 1, output_times=10, out=tmp_path, progress=False)
    assert "remesh" in [event.action for event in solution.events]
    shares = []
    for frame in read_series(tmp_path):
        centres = frame.points[frame.cells, 0].mean(axis=1)
        order = np.argsort(centres)
        masses = (frame.density * frame.volumes)[order]
        below = np.cumsum(masses) - masses / 2
        shares.append(
            np.interp(np.ravel(frame.notes.markers), centres[order], below / masses.sum())
        )
    # On a line, a particle keeps the mass that is to its left.
    assert np.ptp(shares, axis=0).max() < 0.01


@pytest.mark.parametrize(
    ("dim", "arguments", "message"),
    [
        (3, {"ax": new_axes()}, "1D and 2D"),
        (2, {"ax": Figure()}, "Axes"),
        (2, {"cmap": "rainbow trout"}, "colour map"),
        (2, {"clim": (1, 0)}, "greater"),
        (2, {"clim": (0, 1), "log": True}, "greater"),
        (2, {"view": "mesh", "cmap": "magma"}, "no colours"),
    ],
)
def test_refusals(dim, arguments, message):
    with pytest.raises(lf.InputError, match=message):
        drop(dim).plot(**arguments)
