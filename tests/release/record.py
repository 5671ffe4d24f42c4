"""Store what the installed release computes and writes: python record.py RELEASE.

Run it once, at the released commit. The folder RELEASE holds `programs.py`, `runs.py` and `cases/`.
`test_release.py` holds every later commit to the result.
"""

import json
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

import lagfem as lf
from lagfem.cli import main

HERE = Path(__file__).parent
PROBES = np.array([[0.03, 0.02], [0.31, -0.12], [-0.57, 0.21], [0.83, 0.07]])


def probed(solution):
    """Return the raw density at the probes, the recovered one, and each species and field."""
    points = PROBES[:, : solution.mesh.topology.dim]
    densities = [solution.density_at(points, recovered=r) for r in (False, True)]
    others = [solution.field_at(name, points) for name in solution.names]
    return np.array(densities + others).tolist()


def run_case(path):
    """Return the numbers in the last row of a case file's history."""
    with tempfile.TemporaryDirectory() as out:
        arguments = ["--out", out, "--overwrite", "--quiet", "-snes_max_it", "40"]
        assert main(["run", str(path), *arguments]) == 0
        row = json.loads(Path(out, "summary.json").read_text())["last"]
    of_others = sorted(name for name in row if name.endswith((".mass", ".integral")))
    return [row[name] for name in ("t", "energy", "mass", "max_density", *of_others)]


def record(release):
    """Write the release's run folders and its `expected.json`."""
    folder = HERE / release
    expected = {"programs": {}, "cases": {}, "runs": {}}
    for program in import_module(f"{release}.programs").PROGRAMS:
        expected["programs"][program.__name__] = np.array(program()).tolist()
    for path in sorted(folder.glob("cases/*.toml")):
        expected["cases"][path.stem] = run_case(path)
    for name, flow, t_end, options in import_module(f"{release}.runs").runs():
        stored = lf.solve(flow, t_end, out=folder / name, case={"name": name}, **options)
        with tempfile.TemporaryDirectory() as scratch:
            later = lf.resume(shutil.copytree(folder / name, Path(scratch, name)), 2 * t_end)
        expected["runs"][name] = {"stored": probed(stored), "later": probed(later)}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    record(sys.argv[1])
