"""References on disk, by seed and by the code that draws and solves."""

import hashlib
import os
from dataclasses import asdict
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.gauntlet.problems.drawing import draw_problem
from benchmarks.gauntlet.reference.ladder import Reference, solve

FOLDER_VARIABLE = "GAUNTLET_CACHE"
_HERE = Path(__file__).parent


@cache
def code_hash() -> str:
    sources = sorted([*_HERE.glob("problems/*.py"), *_HERE.glob("reference/*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def reference_for(seed: int) -> Reference:
    folder = Path(os.environ.get(FOLDER_VARIABLE) or _HERE.parents[1] / "output" / "gauntlet")
    path = folder / f"{seed}-{code_hash()}.npz"
    if path.exists():
        with np.load(path) as stored:
            return Reference(**{name: array[()] for name, array in stored.items()})
    reference = solve(draw_problem(seed)[0])
    folder.mkdir(parents=True, exist_ok=True)
    # Renamed into place, so that a killed run leaves no half-written reference.
    partial = path.with_suffix(f".{os.getpid()}.partial.npz")
    np.savez_compressed(partial, **asdict(reference))
    partial.replace(path)
    return reference
