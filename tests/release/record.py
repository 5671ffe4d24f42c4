"""Store what the installed release computes and writes: python record.py VERSION.

Run it once, at the released commit. `test_release.py` holds every later commit to the result.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from programs import PROGRAMS, cap

import lagfem as lf
from lagfem.cli import main

HERE = Path(__file__).parent
PROBES = np.array([[0.03, 0.02], [0.31, -0.12], [-0.57, 0.21], [0.83, 0.07]])


def drops(x):
    return 0.25 - (abs(x[0]) - 0.55) ** 2 - x[1] ** 2


def flows():
    """Yield the name, the flow and the end time of each run folder."""
    line, drop = lf.meshes.interval(-1, 1, 24), lf.PorousMedium(2)
    trap = lf.Entropy() + lf.Potential(lambda x: x[0] ** 2 / 2)
    yield "line", lf.WassersteinFlow(line, lambda x: 1 + x[0] / 2, trap, lf.Sliding()), 0.05
    yield "disk", lf.WassersteinFlow(lf.meshes.disk(1, 0.35), cap, drop), 0.05
    yield "degree-2", lf.WassersteinFlow(lf.meshes.disk(1, 0.5), cap, drop, degree=2), 0.05
    pair = lf.meshes.support(drops, (-2, -1), (2, 1), 0.16)
    yield "remeshed", lf.WassersteinFlow(pair, drops, drop), 0.15
    box = lf.meshes.interval(-2, 2, 80)
    flow = lf.WassersteinFlow(box, lambda x: drops(x).clip(0), drop, lf.Sliding())
    yield "remeshed-in-a-box", flow, 0.3
    kernel = lf.kernels.Logarithmic(0.1) + lf.kernels.Radial(lambda r: -np.exp(-(r**2)))
    energy = lf.InternalEnergy(lambda rho: rho**2) + lf.Interaction(kernel)
    yield "interaction", lf.WassersteinFlow(lf.meshes.disk(1, 0.35), cap, energy), 0.05
    yield "allen-cahn", lf.AllenCahnFlow(line, cap, 0.01, lambda rho: 2 - rho**2), 0.2

    def circle(x):
        return np.tanh((0.6 - np.hypot(x[0], x[1])) / 0.07)

    yield "allen-cahn-2d", lf.AllenCahnFlow(lf.meshes.disk(1, 0.2), circle, 0.05), 1.0


def probed(solution):
    points = PROBES[:, : solution.mesh.topology.dim]
    return [solution.density_at(points, recovered=r).tolist() for r in (False, True)]


def run_case(path):
    """Return the numbers in the last row of a case file's history."""
    with tempfile.TemporaryDirectory() as out:
        arguments = ["--out", out, "--overwrite", "--quiet", "-snes_max_it", "40"]
        assert main(["run", str(path), *arguments]) == 0
        row = json.loads(Path(out, "summary.json").read_text())["last"]
    return [row[name] for name in ("t", "energy", "mass", "max_density")]


def record(folder):
    expected = {"programs": {}, "cases": {}, "runs": {}}
    for program in PROGRAMS:
        expected["programs"][program.__name__] = np.array(program()).tolist()
    for path in sorted(HERE.glob("cases/*.toml")):
        expected["cases"][path.stem] = run_case(path)
    for name, flow, t_end in flows():
        stored = lf.solve(flow, t_end, out=folder / name, case={"name": name})
        later = lf.solve(flow, 2 * t_end, output_times=2)
        expected["runs"][name] = {"stored": probed(stored), "later": probed(later)}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    record(HERE / sys.argv[1])
