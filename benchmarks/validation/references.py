"""What the results are set beside. None of it comes from lagfem."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

# The paper's two tables for the porous medium equation, on 100, 200, 400 and 800 cells.
PAPER_ERRORS = {
    "fixed steps": {
        "L² of x": [8.7715e-5, 2.1936e-5, 5.4852e-6, 1.3715e-6],
        "max of x": [1.2351e-4, 3.0882e-5, 7.7083e-6, 1.9271e-6],
        "L² of density": [3.8165e-5, 9.5315e-6, 2.3792e-6, 5.9187e-7],
    },
    "random steps": {
        "L² of x": [8.8319e-5, 2.2082e-5, 5.5279e-6, 1.3816e-6],
        "max of x": [1.2351e-4, 3.0882e-5, 7.7084e-6, 1.9271e-6],
        "L² of density": [3.7623e-5, 9.4009e-6, 2.3422e-6, 5.8307e-7],
    },
}
PAPER_WAITING_TIME = {2.0: 0.22, 2.5: 0.19}

# From separate particle or finite-volume solvers, each run at two or more resolutions.
PARABOLA_VALUES = [0.88168, 0.53655, 0.15923]
WAITING_FRONT = {2.0: 0.0996, 2.5: 0.1105}
BLOW_UP_TIME_1D, PEAK_1D = 0.138, 14.8
HORSESHOE_VALUES = [0.1650, 0.1394, 0.1288]


def quadratic_keller_segel(amplitude: float, t: float, rings: int = 800) -> tuple[float, float]:
    """Return ρ(0, t) and the second moment's mean slope for m = 2, by radial finite volumes."""
    edges = np.linspace(0, 5, rings + 1)
    areas, h = np.pi * np.diff(edges**2), edges[1]

    # The unknown is the mass within each edge, which gives the attraction and is tridiagonal.
    def rate(_: float, inside: np.ndarray) -> np.ndarray:
        density = np.diff(inside) / areas
        pressure = 2 * np.pi * edges[1:-1] * np.diff(density * np.abs(density)) / h
        return np.pad(pressure + inside[1:-1] * (density[1:] + density[:-1]) / 2, 1)

    start = -amplitude * np.pi * np.expm1(-(edges**2))
    pattern = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(rings + 1, rings + 1))
    result = solve_ivp(rate, (0, t), start, "BDF", [t], rtol=1e-7, atol=1e-10, jac_sparsity=pattern)
    if not result.success:
        raise RuntimeError(f"The radial solver failed: {result.message}")
    end, squares = result.y[:, -1], (edges[1:] ** 2 + edges[:-1] ** 2) / 2
    return float(end[1] / areas[0]), float(np.diff(end - start) @ squares / t)
