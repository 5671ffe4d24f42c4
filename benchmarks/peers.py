"""The fixed-grid peers of the benchmark and the resolutions at which to run them.

Each peer is imported on first use, so that a process pays in time and memory for only the one
that it measures.
"""

from benchmarks.peer_cases import Solve

# Cells per side, chosen so that each ladder brackets the errors in its comment.
LADDERS: dict[tuple[str, str], list[int]] = {
    ("py-pde", "bump"): [200, 280, 320, 620, 720],  # 1e-4 and 2e-5
    ("py-pde", "steep bump"): [200, 400, 640, 780],  # 5e-4
    ("fipy", "bump"): [44, 56, 64, 72],  # 2e-3
}


def prepare_pde(case: str, cells_per_side: int) -> Solve:
    """Return py-pde's warm solve of "bump" or "steep bump"."""
    from benchmarks import peer_pde

    return peer_pde.prepare_pde(case, cells_per_side)


def prepare_fipy(case: str, cells_per_side: int) -> Solve:
    """Return FiPy's warm solve of "bump" or "steep bump"."""
    from benchmarks import peer_fipy

    return peer_fipy.prepare_fipy(case, cells_per_side)
