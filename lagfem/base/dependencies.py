"""The checks for DOLFINx and petsc4py, which pip does not install with lagfem."""

import re
from importlib.util import find_spec

_DOLFINX = "0.11"
# DOLFINx accepts older ones, which lack `Mat.setValuesCOO` and `Options.used`.
_PETSC4PY = (3, 23)


def require_dolfinx() -> None:
    """Load MPI and DOLFINx, or raise an `ImportError` that says what was found instead."""
    spec = find_spec("dolfinx")
    # A bare folder named dolfinx, such as a clone of its sources, has no origin.
    if spec is None or spec.origin is None:
        raise _refusal("found no DOLFINx")
    try:
        from mpi4py import MPI  # noqa: F401  (loaded before DOLFINx)

        import dolfinx
    except ImportError as error:
        raise _refusal(f"the DOLFINx at {spec.origin} does not load ({error})") from error
    version = getattr(dolfinx, "__version__", "of an unknown version")
    if version.split(".")[:2] != _DOLFINX.split("."):
        raise _refusal(f"found DOLFINx {version} at {spec.origin}")


def require_petsc4py() -> None:
    """Raise an `ImportError` that says so if petsc4py is missing or too old."""
    try:
        import petsc4py
    except ImportError as error:
        finding = f"it does not load ({error})"
    else:
        version = petsc4py.__version__
        if tuple(map(int, re.findall(r"\d+", version))) >= _PETSC4PY:
            return
        finding = f"found {version} at {petsc4py.__file__}"
    raise ImportError(
        f"lagfem needs petsc4py {_PETSC4PY[0]}.{_PETSC4PY[1]} or later, but {finding}. Use a "
        "DOLFINx that was built with such a PETSc, or see docs/installation.md for how to get one."
    )


def _refusal(finding: str) -> ImportError:
    return ImportError(
        f"lagfem needs DOLFINx {_DOLFINX}, but {finding}. Activate an environment that has "
        f"DOLFINx {_DOLFINX}, or see docs/installation.md for how to make one."
    )
