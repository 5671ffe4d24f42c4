"""Every demo, run small, against a number that does not come from lagfem."""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from PIL import Image
from scipy import integrate, optimize, special

from benchmarks import patterns, radial
from benchmarks.validation import references
from benchmarks.validation.runs import load

pytestmark = [
    pytest.mark.slow,
    # The paper's random steps and some controls exceed the proven ratio. Nothing else may warn.
    pytest.mark.filterwarnings("error:(?!A step ratio exceeds):lagfem.LagfemWarning"),
]


@pytest.fixture
def coarse_mesh():
    """Three of the paper's experiments forbid new cells, and are too coarse when run small."""
    warnings.filterwarnings("ignore", "The mesh is too coarse")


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


@pytest.mark.usefixtures("coarse_mesh")
def test_barenblatt(tmp_path):
    for name, figures in run("barenblatt", tmp_path, 8).items():
        m, t = (5, 1.0) if "5" in name else (2, 0.5)
        assert figures["ρ(0)"] == pytest.approx(0.1 ** (1 / (m - 1)) / (1 + t) ** (1 / m), rel=5e-3)
        assert figures["L¹ error"] < 0.03


@pytest.mark.usefixtures("coarse_mesh")
def test_horseshoe(tmp_path):
    figures = run("horseshoe", tmp_path, 3)["t = 0.6"]
    assert figures["recovered"] == pytest.approx(references.HORSESHOE_VALUES, rel=0.2)
    assert figures["largest energy change"] < 0


@pytest.mark.usefixtures("coarse_mesh")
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


def figures_of(name, out, pictures=1):
    """The figures of a demo that makes one run."""
    (figures,) = run(name, out, pictures).values()
    return figures


def test_invasion_front(tmp_path):
    density = figures_of("invasion_front", tmp_path)["ρ at 2 behind the exact front"]
    assert density == pytest.approx(1 - np.exp(-1), rel=2e-3)


def test_oscillators(tmp_path):
    steady = optimize.brentq(lambda r: special.i1(r / 0.2) / special.i0(r / 0.2) - r, 0.1, 1)
    assert figures_of("oscillators", tmp_path)["order parameter"] == pytest.approx(steady, rel=3e-3)


def test_tumour_with_oxygen(tmp_path):
    assert figures_of("tumour_with_oxygen", tmp_path)["mass"] == pytest.approx(8.96, rel=5e-3)


def test_capacitor(tmp_path):
    density = figures_of("capacitor", tmp_path)["p near the left plate"]
    assert density == pytest.approx(2.452, rel=0.01)


def test_turing(tmp_path):
    values = figures_of("turing", tmp_path)["u at three points"]
    assert values == pytest.approx(patterns.SPOTS_VALUES[1], rel=0.01)


def test_ice_dome(tmp_path):
    height, exact = figures_of("ice_dome", tmp_path)["height, and Halfar's"]
    assert exact == pytest.approx((1 + 180 * (4 / 7) ** 3) ** (-1 / 9))
    assert height == pytest.approx(exact, rel=0.01)


def test_spheroid(tmp_path):
    # Until the core starves, the density is about 0.91, and the volume has the mean growth.
    def speed(_, radius):
        depth = np.sqrt(4 * 0.91) * radius
        return radius * ((depth / np.tanh(depth) - 1) / depth**2 - 1 / 6)

    radii = figures_of("spheroid", tmp_path)["radius"]
    stiff = integrate.solve_ivp(speed, (0, 8), [0.5], t_eval=[4, 8], rtol=1e-8).y[0]
    assert radii[1:3] == pytest.approx(stiff, rel=0.02)


def test_necrotic_core(tmp_path):
    # Until cells die, the spheroid is nearly a ball of the density 0.84, with the mean growth.
    def growth(_, mass):
        depth = np.sqrt(4 * 0.84) * (mass / 0.84) ** (1 / 3)
        return 3 * mass * (depth / np.tanh(depth) - 1) / depth**2

    first = integrate.quad(lambda r: 3 * r**2 * (0.1 * (0.25 - r**2)) ** (1 / 19), 0, 0.5)[0]
    mass = integrate.solve_ivp(growth, (0, 2), [first], rtol=1e-8).y[0, -1]
    radius = figures_of("necrotic_core", tmp_path)["radius"][0]
    assert radius == pytest.approx((mass / 0.84) ** (1 / 3), rel=0.01)


def test_fingering_tumour(tmp_path):
    """Waves grow by linear theory, and their squares tell how much better they feed the tumour."""
    k, tension, death = np.array([4, 3]), 0.02, 0.6

    def area(r, waves):
        return np.pi * (r**2 + waves @ waves / 2)

    def rates(_, y):
        waves = y[1:]
        r = np.sqrt(y[0] / np.pi - waves @ waves / 2)
        q, steepness = special.i1(r) / special.i0(r), special.ivp(k, r) / special.iv(k, r)
        gains = r * q * (q * steepness - (1 - q / r) / 2) + (1 - r * q) / 2
        supply = 2 * np.pi * r * q + np.pi * gains @ waves**2
        growth = 1 - q / r - q * steepness + death * (k - 1) / 2 - tension * k * (k**2 - 1) / r**3
        return supply - death * y[0], *(growth * waves)

    waves = np.array([0.3, 0.06])
    exact = integrate.solve_ivp(rates, (0, 2), [area(2, waves), *waves], rtol=1e-8).y[0, -1]
    assert figures_of("fingering_tumour", tmp_path)["area"] == pytest.approx(exact, rel=5e-3)


def test_sliding_drop(tmp_path):
    # It is faster than a rigid drop, and slower than one in which each column slides by itself.
    rigid, loose = 6 / (8 * np.log(3.5)), 24 * (1 / 32 + 0.2 / 12)
    assert rigid < figures_of("sliding_drop", tmp_path)["centre"] / 0.1 < loose


def test_dewetting_film(tmp_path):
    k = 2 * np.pi / 10
    rate = -(0.5**3) * k**2 * (k**2 + 0.01 * (9 * 0.15**6 / 0.5**10 - 3 / 0.5**4))
    roughness = figures_of("dewetting_film", tmp_path)["roughness"]
    assert roughness == pytest.approx(0.002 * np.exp(100 * rate), rel=0.01)


def test_plume(shared_path):
    figures = figures_of("plume", shared_path)
    assert figures["mass_from_sources"] == pytest.approx(3, rel=1e-3)
    assert -1 < figures["mass_from_boundary"] < -0.01


def test_fit(tmp_path):
    assert figures_of("fit", tmp_path)["D and k"] == pytest.approx([0.3, 2], rel=0.03)


# The numbers from here on are those of the finest grid in demo_grids.py.


def test_quickstart(shared_path):
    densities = figures_of("quickstart", shared_path)["ρ along the valley"]
    assert densities == pytest.approx([0.5393, 0.3643], rel=3e-3)


def test_corridor(shared_path):
    figures = figures_of("corridor", shared_path)
    assert figures["held from t"] > 0
    assert figures["ρ in the two rooms"] == pytest.approx([0.2279, 0.02555], abs=6e-4)


def test_merging_drops(shared_path):
    figures = figures_of("merging_drops", shared_path, 2)
    assert figures["remeshings"] > 0
    assert figures["ρ(0)"] == pytest.approx(0.02206, rel=0.04)
    with Image.open(shared_path / "drops.gif") as animation:
        assert animation.n_frames == 3


def test_tumour(tmp_path):
    assert figures_of("tumour", tmp_path)["mass from growth"] == pytest.approx(0.4012, rel=0.01)


def test_groundwater(tmp_path):
    water = figures_of("groundwater", tmp_path)["water that has entered"]
    assert water == pytest.approx(0.6627, rel=0.01)


def test_bacteria(tmp_path):
    # The peak starts at 0.32.
    assert figures_of("bacteria", tmp_path)["greatest density"] == pytest.approx(0.3174, abs=5e-4)


def test_cell_sorting(tmp_path):
    # Both start at 0.5.
    assert figures_of("cell_sorting", tmp_path) == pytest.approx(
        {"a": 0.7108, "b": 0.6377}, rel=0.015
    )


def test_phase_separation(tmp_path):
    figures = figures_of("phase_separation", tmp_path)
    # This one is extrapolated from the two coarser grids.
    assert figures["energy"][-1] == pytest.approx(21.315, rel=2e-3)
    assert figures["mass"][-1] == pytest.approx(figures["mass"][0], rel=1e-12)


def test_every_demo_has_a_test():
    names = [path.stem for path in (Path(__file__).parents[1] / "demos").glob("[!_]*.py")]
    assert names and not [name for name in names if f"test_{name}" not in globals()]
