"""The check for DOLFINx, which pip does not install with lagfem and so cannot check."""

from importlib.util import find_spec

_DOLFINX = "0.11"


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


def _refusal(finding: str) -> ImportError:
    return ImportError(
        f"lagfem needs DOLFINx {_DOLFINX}, but {finding}. Activate an environment that has "
        f"DOLFINx {_DOLFINX}, or see docs/installation.md for how to make one."
    )
