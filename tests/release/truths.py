"""The true values of recorded results, from formulas and solvers that share no code with lagfem.

Each stands in `TRUTHS` under the name of its result, and has the same numbers in the same order.
NaN marks a number that has no true value, and so may not move.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from cb2d8c8.programs import POINTS, heated, wave
from programs import cap
from record import PROBES
from runs import drops
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, PchipInterpolator, RegularGridInterpolator
from scipy.signal import fftconvolve
from scipy.special import erf

import lagfem as lf

# ∫ρ and ∫ρ² of ρ = 1 − |x|² over the unit ball, by dimension.
CAP_MASS = {1: 4 / 3, 3: 8 * np.pi / 15}
CAP_SQUARED = {1: 16 / 15, 3: 32 * np.pi / 105}


@dataclass(frozen=True)
class Parabola:
    """The density peak · (1 − Σ ((xᵢ − centre)/widthᵢ)²), where that is positive."""

    peak: float
    widths: np.ndarray
    centre: float

    def __call__(self, points):
        scaled = (np.reshape(points, (len(points), -1)) - self.centre) / self.widths
        return self.peak * np.maximum(1 - (scaled**2).sum(axis=1), 0)

    @property
    def mass(self):
        return self.peak * self.widths.prod() * CAP_MASS[len(self.widths)]

    @property
    def energy(self):
        return self.peak**2 * self.widths.prod() * CAP_SQUARED[len(self.widths)]


def parabola(t_end, dim=1, *, pressure=1, stiffness=0, ramp=0, mobility=1, drift=0, growth=0):
    """Return what becomes of 1 − |x|² under the energy ∫ pressure · ρ² + ρk|x|²/2.

    Here k = stiffness + ramp · t. All forces are linear in x, so the map is affine.
    """

    def peak(t, widths):
        return np.exp(growth * t) / widths.prod()

    def rates(t, widths):
        force = 4 * pressure * peak(t, widths) / widths - (stiffness + ramp * t) * widths
        return np.multiply(mobility, force)

    widths = solve_ivp(rates, (0, t_end), np.ones(dim), rtol=1e-12, atol=1e-14).y[:, -1]
    return Parabola(peak(t_end, widths), widths, drift * t_end)


def drop_program(**terms):
    """Return the density at the points and the second moment of a drop in 1D, at t = 0.2."""
    drop = parabola(0.2, **terms)
    return [*drop(POINTS), drop.mass * (drop.widths[0] ** 2 / 5 + drop.centre**2)]


def drop_case(t_end, dim, **terms):
    """Return the numbers of a case file that holds a drop."""
    drop = parabola(t_end, dim, **terms)
    return [t_end, drop.energy, drop.mass, drop.peak]


def drop_run(dim, **terms):
    """Return the density at the probes of a drop that was resumed up to t = 0.1."""
    return parabola(0.1, dim, **terms)(PROBES[:, :dim])


def drop_with_a_matrix_mobility():
    return parabola(0.1, 2, mobility=[1, 0.25])(np.c_[POINTS, POINTS / 2])


def drop_with_a_varying_mobility():
    """Extrapolate a second-order scheme for the ends of intervals of constant mass."""

    def on(cells):
        start = np.linspace(-1, 1, cells + 1)
        masses = np.diff(start - start**3 / 3)

        def velocity(t, x):
            density = masses / np.diff(x)
            middles = (x[1:] + x[:-1]) / 2
            # The density vanishes at the two fronts.
            places = np.r_[x[0], middles, x[-1]]
            values = np.r_[0, density, 0]
            slope = np.diff(values) / np.diff(places)
            return -2 * slope * (2 + x) / (2 + np.interp(x, places, values))

        x = solve_ivp(velocity, (0, 0.2), start, "LSODA", lband=1, uband=1, rtol=1e-11, atol=1e-12)
        ends = x.y[:, -1]
        cumulative = CubicSpline(ends, np.r_[0, masses.cumsum()])
        moment = masses / np.diff(ends) @ np.diff(ends**3 / 3)
        return np.r_[cumulative(POINTS, 1), moment]

    return (4 * on(800) - on(400)) / 3


def time_of_collapse(cells):
    """Return when the Keller–Segel flow of `programs.endings` reaches the density 100."""

    start = np.sinh(np.linspace(-1, 1, cells + 1) * 2) * 4 / np.sinh(2)
    masses = np.diff(9 * np.sqrt(np.pi) / 2 * erf(start))
    at_nodes = np.convolve(masses, [0.5, 0.5])

    def velocity(t, x):
        gaps = x[:, None] - x
        np.fill_diagonal(gaps, np.inf)
        attraction = -(at_nodes / gaps).sum(axis=1) / np.pi
        spreading = -np.diff(masses / np.diff(x)) / at_nodes[1:-1]
        return np.r_[0, attraction[1:-1] + spreading, 0]

    def collapsed(t, x):
        return (masses / np.diff(x)).max() - 100

    collapsed.terminal = True
    return solve_ivp(velocity, (0, 1), start, "BDF", events=collapsed, rtol=1e-7).t[-1]


def on_a_grid(initial, t_end, lower, upper, h, kernel=None):
    """Return the axes and the density of ρ_t = Δρ² + ∇·(ρ∇W∗ρ) in 2D, by explicit steps."""
    axes = [np.arange(a + h / 2, b, h) for a, b in zip(lower, upper, strict=True)]
    x, y = np.meshgrid(*axes, indexing="ij")
    density = np.maximum(initial([x, y, 0]), 0)
    if kernel:
        dx, dy = (h * np.arange(1 - n, n) for n in density.shape)
        # A cell's mean of ln r about its own centre is that of this distance.
        weights = h**2 * kernel(np.maximum(np.hypot(dx[:, None], dy), 0.346 * h))
    steps = int(np.ceil(10 * density.max() * t_end / h**2))
    for _ in range(steps):
        potential = 2 * density
        if kernel:
            potential += fftconvolve(density, weights, mode="same")
        change = np.zeros_like(density)
        for rho, mu, rate in ((density, potential, change), (density.T, potential.T, change.T)):
            flux = (rho[1:] + rho[:-1]) / 2 * np.diff(mu, axis=0) / h**2
            rate[:-1] += flux
            rate[1:] -= flux
        density = density + t_end / steps * change
    return axes, density


def probed_on_a_grid(*arguments, **options):
    return RegularGridInterpolator(*on_a_grid(*arguments, **options))(PROBES)


def endings():
    """Extrapolate the time of collapse, which is of first order. A failure has no true time."""
    return [2 * time_of_collapse(200) - time_of_collapse(100), np.nan]


def polygon_case():
    h = 1 / 400
    hole = shapely.Polygon([(0.4, 0.4), (0.6, 0.4), (0.5, 0.6)])

    def initial(x):
        bump = 0.1 * np.maximum(x[0] * (1 - x[0]), 0) * np.maximum(x[1] * (1 - x[1]), 0)
        return bump * ~shapely.contains_xy(hole, x[0], x[1])

    _, density = on_a_grid(initial, 0.01, (-0.05, -0.05), (1.05, 1.05), h)
    return [0.01, h**2 * (density**2).sum(), h**2 * density.sum(), density.max()]


def interaction_run():
    def kernel(r):
        return 0.1 * np.log(r) - np.exp(-(r**2))

    return probed_on_a_grid(cap, 0.1, (-1.4, -1.4), (1.4, 1.4), 0.04, kernel)


def measured_error():
    """Return the error that the run with an accuracy really has, which its estimate stands for."""
    x = np.linspace(-1, 1, 2001)
    solution = lf.solve(heated(), 0.1, accuracy=1e-3, max_cells=2000)
    return [np.abs(solution.density_at(x) - cooled(x)).mean()]


def cooled(x):
    """Return the density of `cb2d8c8.programs.heated` at t = 0.1."""
    return 1 + 0.5 * np.cos(np.pi * x) * np.exp(-0.1 * np.pi**2)


def rained_on():
    """Return the density of the run `table-held`, resumed with rain that is monotone between data.

    The rain up to the checkpoint has fallen already, as the plain cubic spline gave it.
    """
    data = [0, 0.04, 0.08, 0.2], [0, 3, 1, 2]
    fallen = CubicSpline(*data)
    to_come = PchipInterpolator(*data)
    x, h = np.linspace(-1, 1, 801, retstep=True)

    def rate(t, inner):
        rain = fallen(t) if t < 0.05 else to_come(t)
        return 0.5 * np.diff(np.r_[1, inner, 1], 2) / h**2 + rain

    run = solve_ivp(
        rate, (0, 0.1), wave([x[1:-1]]), "LSODA", lband=1, uband=1, rtol=1e-8, atol=1e-10
    )
    return np.interp(PROBES[:, 0], x[1:-1], run.y[:, -1])


# The kernel r²/2 pulls a centred drop as a spring does whose stiffness is the drop's mass.
_DROPS = {
    "moving_with_a_constant_mobility": {"mobility": 0.5},
    "moving_with_a_constant_drift": {"drift": 0.5},
    "moving_in_a_potential_of_the_time": {"ramp": 10},
    "moving_in_a_tabulated_potential": {"stiffness": 1},
    "moving_with_a_tabulated_internal_energy": {},
    "moving_with_a_tabulated_kernel": {"stiffness": CAP_MASS[1]},
    "moving_with_growth": {"growth": 1.5},
    "held_drop_alone": {},
    "held_drop_in_a_potential": {"stiffness": 1},
    "held_drop_in_a_potential_of_the_time": {"ramp": 10},
    "held_drop_with_a_kernel": {"stiffness": CAP_MASS[1]},
    "held_drop_with_a_drift": {"drift": 0.5},
    "held_potential_without_diffusion": {"pressure": 0, "stiffness": 1},
    "held_kernel_without_diffusion": {"pressure": 0, "stiffness": CAP_MASS[1]},
    "a_local_term_of_ones_own": {"stiffness": 1},
    "a_local_term_of_ones_own_with_a_mobility": {"stiffness": 1, "mobility": 0.5},
    "a_pressure_of_ones_own": {},
    "a_summand_of_ones_own": {"stiffness": 1},
}

TRUTHS = {
    "0.1.0/programs/endings": endings,
    "0.1.0/cases/ball": partial(drop_case, 0.01, 3),
    "0.1.0/cases/polygon": polygon_case,
    "0.1.0/runs/disk": partial(drop_run, 2),
    "0.1.0/runs/interaction": interaction_run,
    "0.1.0/runs/remeshed": partial(probed_on_a_grid, drops, 0.3, (-1.6, -1), (1.6, 1), 0.02),
    **{f"cb2d8c8/programs/{name}": partial(drop_program, **of) for name, of in _DROPS.items()},
    "cb2d8c8/programs/moving_with_a_varying_mobility": drop_with_a_varying_mobility,
    "cb2d8c8/programs/moving_with_a_matrix_mobility": drop_with_a_matrix_mobility,
    "cb2d8c8/programs/with_an_accuracy": partial(cooled, POINTS),
    "cb2d8c8/programs/the_estimate_of_an_accuracy": measured_error,
    "cb2d8c8/cases/accuracy": partial(drop_case, 0.1, 1),
    "cb2d8c8/cases/moving-drift": partial(drop_case, 0.2, 1, drift=0.5),
    "cb2d8c8/runs/growth": partial(drop_run, 1, growth=1.5),
    "cb2d8c8/runs/table-held": rained_on,
    "cb2d8c8/runs/table-moving": partial(drop_run, 1, stiffness=1),
}
