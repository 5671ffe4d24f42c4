"""Running the demos at full size, and keeping their figures."""

import importlib
import json
import sys
import time
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
DEMOS = (
    "allen_cahn_interfaces",
    "waiting_time",
    "keller_segel_1d",
    "barenblatt",
    "horseshoe",
    "keller_segel_2d",
    "porous_medium_convergence",
    "allen_cahn_convergence",
)


def load(name: str) -> ModuleType:
    """Import a demo. They are scripts, which expect their own folder on the path."""
    if (folder := str(ROOT / "demos")) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)


def run(name: str, out: Path) -> None:
    """Run a demo into its own folder under `out`. Collective."""
    start = time.process_time()
    figures = load(name).run(out / name)
    seconds = MPI.COMM_WORLD.allreduce(time.process_time() - start)
    if MPI.COMM_WORLD.rank == 0:
        record = {"figures": figures, "seconds": seconds}
        text = json.dumps(record, indent=1, default=lambda value: np.asarray(value).tolist())
        (out / name / "figures.json").write_text(text)
        print(f"{name}: {seconds:.0f} s of processor time", flush=True)


def saved(name: str, out: Path) -> dict[str, Any]:
    """Return the figures and the processor time of a demo's last run."""
    path = out / name / "figures.json"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Run the demo {name} too.")
    return json.loads(path.read_text())
