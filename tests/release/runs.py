"""The runs whose folders release 0.1.0 wrote."""

import numpy as np
from programs import cap

import lagfem as lf


def drops(x):
    return 0.25 - (abs(x[0]) - 0.55) ** 2 - x[1] ** 2


def flows():
    """Yield the name, the flow and the end time of each run folder."""
    line, drop = lf.meshes.interval(-1, 1, 24), lf.PorousMedium(2)
    trap = lf.Entropy() + lf.Potential(lambda x: x[0] ** 2 / 2)
    yield "line", lf.WassersteinFlow(line, lambda x: 1 + x[0] / 2, trap, lf.Sliding()), 0.05
    yield "disk", lf.WassersteinFlow(lf.meshes.disk(1, 0.35), cap, drop), 0.05
    yield "degree-2", lf.WassersteinFlow(lf.meshes.disk(1, 0.5), cap, drop, degree=2), 0.05
    pair = lf.meshes.support(drops, (-2, -1), (2, 1), 0.16)
    yield "remeshed", lf.WassersteinFlow(pair, drops, drop), 0.15
    box = lf.meshes.interval(-2, 2, 80)
    flow = lf.WassersteinFlow(box, lambda x: drops(x).clip(0), drop, lf.Sliding())
    yield "remeshed-in-a-box", flow, 0.3
    kernel = lf.kernels.Logarithmic(0.1) + lf.kernels.Radial(lambda r: -np.exp(-(r**2)))
    energy = lf.InternalEnergy(lambda rho: rho**2) + lf.Interaction(kernel)
    yield "interaction", lf.WassersteinFlow(lf.meshes.disk(1, 0.35), cap, energy), 0.05
    yield "allen-cahn", lf.AllenCahnFlow(line, cap, 0.01, lambda rho: 2 - rho**2), 0.2

    def circle(x):
        return np.tanh((0.6 - np.hypot(x[0], x[1])) / 0.07)

    yield "allen-cahn-2d", lf.AllenCahnFlow(lf.meshes.disk(1, 0.2), circle, 0.05), 1.0
