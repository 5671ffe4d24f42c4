"""Tumours with a stiff pressure, and an explicit grid solver for them."""

import numpy as np

import lagfem as lf


def tumour_data(m, centres=((0, 0),), radius=1.0):
    def initial(x):
        squares = np.min([(x[0] - a) ** 2 + (x[1] - b) ** 2 for a, b in centres], axis=0)
        return ((m - 1) / m * 0.22 * (1 - squares / radius**2).clip(0)) ** (1 / (m - 1))

    return initial


def tumour(mesh, m, initial=None, **arguments):
    arguments.setdefault("growth", lambda rho: 1 - m / (m - 1) * rho ** (m - 1))
    return lf.WassersteinFlow(mesh, initial or tumour_data(m), lf.PorousMedium(m), **arguments)


def on_a_grid(m, initial, upper, h, t_end, is_solid=lambda x: x[0] > np.inf):
    """Return the centres and the density, in a closed box from the origin to `upper`."""
    x = np.array(np.meshgrid(*(np.arange(h / 2, end, h) for end in upper), indexing="ij"))
    offsets = (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6 - 0.5
    is_open = ~is_solid(x)
    density = np.mean([initial(x + h * each[:, None, None]) for each in offsets], axis=0) * is_open
    across, along = is_open[1:] & is_open[:-1], is_open[:, 1:] & is_open[:, :-1]
    t = 0.0
    while t < t_end:
        power = np.maximum(density, 1e-3) ** (m - 1)
        dt = min(0.24 * h**2 / (m * power.max() + 0.1), t_end - t)
        pressure, change = power * density * (dt / h**2), dt * density * (1 - m / (m - 1) * power)
        for axis, faces in enumerate((across, along)):
            flux = np.moveaxis(np.diff(pressure, axis=axis) * faces, axis, 0)
            np.moveaxis(change, axis, 0)[:-1] += flux
            np.moveaxis(change, axis, 0)[1:] -= flux
        density, t = density + change, t + dt
    return x[:, is_open].T, density[is_open]
