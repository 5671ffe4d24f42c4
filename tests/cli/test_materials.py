"""Case files with tags, symmetry, gradients, reservoirs and records."""

import numpy as np
import pytest
from materials import layered_slab

import lagfem as lf
from lagfem.cli import main

LAYERS = """
t_end = inf
mesh = { file = "slab.msh" }
record = { beyond = "rho * (x > 0.55)" }
[flow]
kind = "wasserstein"
initial = { sand = "1 - x", 2 = 0.5 }
energy = { kind = "entropy" }
mobility = { clay = 1e-3, default = 1 }
boundary = { inlet = { value = 1 }, outlet = { value = 0 }, default = "sliding" }
"""
PARTICLE = """
t_end = 5
tracers = [0.0]
mesh = { shape = "interval", a = 0, b = 1, h = "0.1 - 0.05*r" }
[flow]
kind = "mixture"
symmetry = "Spherical"
[flow.species.free]
initial = 0.5
energy = { kind = "entropy" }
boundary = { right = { flux = "a - free" } }
[flow.species.bound]
initial = 1
growth = -1
[flow.reservoirs.a]
initial = 1
capacity = "4*pi/3"
on = { right = "free - a" }
"""
SLOPES = """
t_end = 0.1
mesh = { shape = "rectangle", lower = [0, 0], upper = [1, 1], h = 0.2 }
record = { height = "z", slope = "dot(grad(norm), grad(r))" }
[flow]
kind = "mixture"
symmetry = "cylindrical"
[flow.fields.norm]
initial = "3*r"
diffusion = 0
drift = "grad(r + z)"
"""


def run(text, folder):
    (folder / "case.toml").write_text(text)
    return main(["run", str(folder / "case.toml"), "--out", str(folder / "run"), "--quiet"])


def solved(text, folder):
    assert run(text, folder) == 0
    return lf.resume(folder / "run", progress=False)


def test_layers(tmp_path):
    layered_slab(tmp_path / "slab.msh", 0.08)
    solution = solved(LAYERS, tmp_path)
    assert solution.status == "steady"
    assert solution.history["beyond"][-1] == pytest.approx(0.1 * 0.45**2 / 100.9, rel=1e-3)
    assert solution.integral(1, on="inlet") == pytest.approx(0.2)


def test_a_particle_in_a_bath(tmp_path):
    solution = solved(PARTICLE, tmp_path)
    assert solution.history["a"][-1] == pytest.approx(0.75, rel=1e-4)
    assert solution.field_at("bound", [0.5]) == pytest.approx(np.exp(-5), rel=0.01)
    assert solution.tracers.tolist() == [[0]]


@pytest.mark.slow
def test_gradients_and_the_coordinates_of_a_cylinder(tmp_path):
    history = solved(SLOPES, tmp_path).history
    assert history["height"] == pytest.approx(np.pi / 2)
    assert history["slope"][0] == pytest.approx(3 * np.pi, rel=0.02)
    assert np.ptp(history["norm.integral"]) == pytest.approx(0.3 * np.pi, rel=0.05)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (PARTICLE, "growth = -1", "growth = { clay = 1 }", "mesh.file"),
        (PARTICLE, ', h = "0.1 - 0.05*r"', "", "mesh.cells or mesh.h"),
        (PARTICLE, "Spherical", "round", "symmetry"),
        (PARTICLE, "t_end = 5", "t_end = inf\noutput.times = 5", "list of times"),
        (SLOPES, '"3*r"', '"grad(r)"', "unknown"),
        (SLOPES, "grad(r + z)", "grad(2)", "constant"),
        (SLOPES, "diffusion = 0", 'reaction = "grad(norm)"', "scalar"),
    ],
)
def test_refusals(text, old, new, message, tmp_path, capsys):
    assert run(text.replace(old, new), tmp_path) == 2
    assert message in capsys.readouterr().err
