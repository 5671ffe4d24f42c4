"""Every experiment of the paper, run small."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from PIL import Image

from benchmarks import radial
from benchmarks.validation import references
from benchmarks.validation.runs import load

# The paper's random steps and some of its controls exceed the proven ratio. And the small
# meshes are too coarse. Nothing else may warn.
pytestmark = pytest.mark.filterwarnings(
    "error:(?!A step ratio exceeds|The mesh is too):lagfem.LagfemWarning"
)


def run(name, out, pictures):
    figures = load(name).run(out, small=True)
    MPI.COMM_WORLD.barrier()
    paths = list(out.glob("*.png"))
    assert len(paths) == pictures
    for path in paths:
        with Image.open(path) as image:
            darkest, lightest = image.convert("L").getextrema()
        assert lightest - darkest > 100, f"{path.name} is blank"
    return figures


def order(errors):
    return np.log2(errors[0] / errors[1])


def test_porous_medium_convergence(shared_path):
    figures = run("porous_medium_convergence", shared_path, 1)
    for steps in ("fixed steps", "random steps"):
        errors = figures[steps]["L² of density"]
        assert order(errors) > 1.9
        # The paper's coarsest mesh has half our finest spacing.
        paper = references.PAPER_ERRORS[steps]["L² of density"][0]
        assert errors[-1] == pytest.approx(4 * paper, rel=0.1)


def test_allen_cahn_convergence(tmp_path):
    figures = run("allen_cahn_convergence", tmp_path, 1)
    assert order(figures["fixed steps"]["L² of density"]) > 1.9
    assert order(figures["random steps"]["L² of density"]) > 1.9
    values = figures["reference"]["ρ at 0.5, 0.8, 0.95"]
    assert values == pytest.approx(references.PARABOLA_VALUES, abs=5e-5)


def test_allen_cahn_interfaces(tmp_path):
    figures = run("allen_cahn_interfaces", tmp_path, 10)
    steady = 2 * np.sqrt(2) * 0.01 / 3
    assert figures["constant"]["energy"] == pytest.approx(steady, rel=1e-3)
    assert figures["adaptive"]["energy"] == pytest.approx(steady, rel=1e-3)
    # A mobility that vanishes at the well slows the approach.
    assert 1.01 * steady < figures["degenerate"]["energy"] < 1.1 * steady


def test_waiting_time(tmp_path):
    for name, figures in run("waiting_time", tmp_path, 10).items():
        m = 2.5 if "2.5" in name else 2.0
        assert 0 < figures["half a cell moved at"] - 1 / (1.5 * (m + 1)) < 0.05
        assert figures["front"] == pytest.approx(references.WAITING_FRONT[m], rel=0.04)


def test_keller_segel_1d(tmp_path):
    figures = run("keller_segel_1d", tmp_path, 4)["mass 5π"]
    assert figures["status"] == "blow-up"
    assert figures["t"] == pytest.approx(references.BLOW_UP_TIME_1D, rel=0.03)
    assert figures["second moment's slope"] == pytest.approx(-15 * np.pi, rel=5e-3)


def test_barenblatt(tmp_path):
    for name, figures in run("barenblatt", tmp_path, 8).items():
        m, t = (5, 1.0) if "5" in name else (2, 0.5)
        assert figures["ρ(0)"] == pytest.approx(0.1 ** (1 / (m - 1)) / (1 + t) ** (1 / m), rel=5e-3)
        assert figures["L¹ error"] < 0.03


def test_horseshoe(tmp_path):
    figures = run("horseshoe", tmp_path, 3)["t = 0.6"]
    assert figures["recovered"] == pytest.approx(references.HORSESHOE_VALUES, rel=0.2)
    assert figures["largest energy change"] < 0


def test_keller_segel_2d(tmp_path):
    figures = run("keller_segel_2d", tmp_path, 12)
    light = radial.keller_segel_peak(0.2, amplitude=1.0)
    assert figures["light-m1"]["ρ(0)"] == pytest.approx(light, rel=0.03)
    assert figures["heavy-m1"]["second moment's slope"] == pytest.approx(-190.19, rel=0.1)
    for name, amplitude, t in (("light-m2", 1, 1.5), ("heavy-m2", 5 * np.pi, 0.15)):
        slope = references.quadratic_keller_segel(amplitude, t, rings=100)[1]
        assert figures[name]["second moment's slope"] == pytest.approx(slope, rel=0.05)


def test_command_line_defaults_to_a_folder_named_after_the_demo(monkeypatch, capsys):
    def fake(out, small):
        return {"run": {"folder": out.as_posix(), "small": int(small), "errors": [0.5, 0.25]}}

    monkeypatch.setattr(sys, "argv", ["demo", "--small"])
    load("_common").main(fake, "somewhere/drop.py", None)
    words = capsys.readouterr().out.split()
    assert words[:8] == ["run", "folder", "output/drop", "small", "1", "errors", "0.5", "0.25"]


def test_corridor(shared_path):
    assert run("corridor", shared_path, 1)["corridor"]["held from t"] > 0


@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
def test_quickstart(shared_path):
    assert len(run("quickstart", shared_path, 1)) == 1


def test_merging_drops(shared_path):
    figures = run("merging_drops", shared_path, 2)["merging drops"]
    assert figures["remeshings"] > 0
    assert figures["ρ(0)"] > 0.01
    with Image.open(shared_path / "drops.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("invasion_front", 1 - np.exp(-1)),
        ("oscillators", 0.8768),
        ("tumour_with_oxygen", 8.96),
        ("capacitor", 2.452),
        *((name, None) for name in ("tumour", "groundwater", "bacteria", "cell_sorting")),
    ],
)
def test_gallery(name, wanted, tmp_path):
    ((first, *_),) = (figures.values() for figures in run(name, tmp_path, 1).values())
    assert first > 0 if wanted is None else first == pytest.approx(wanted, rel=0.02)
