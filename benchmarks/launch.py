"""Calling a benchmark's function in a fresh process with one thread."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

_MARK = "result: "


def launch(function: str, *arguments: Any, ranks: int = 1) -> Any:
    """Return what `benchmarks.<function>` returns on rank 0 for arguments that fit JSON."""
    command = [sys.executable, "-m", "benchmarks.launch", function, json.dumps(arguments)]
    if ranks > 1:
        beside = shutil.which("mpirun", path=Path(sys.executable).parent)
        command = [beside or "mpirun", "-n", str(ranks), *command]
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
    environment = os.environ | threads
    # Giving up the core while waiting helps only where ranks share one.
    environment.pop("MPIR_CVAR_CH4_PROGRESS_THROTTLE", None)
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.rsplit(_MARK, 1)[1].splitlines()[0])


if __name__ == "__main__":
    module, name = sys.argv[1].rsplit(".", 1)
    result = getattr(importlib.import_module(f"benchmarks.{module}"), name)(
        *json.loads(sys.argv[2])
    )
    if result is not None:
        print(_MARK + json.dumps(result))
