"""Small flows that use everything that a checkpoint must hold beyond a plain one."""

import numpy as np
from small_runs import COMM, cap

import lagfem as lf


def fed_tumour(comm=COMM):
    oxygen = lf.Field(
        initial=1, reaction=lambda rho, c: -rho * c, boundary=lf.Flux(lambda c: 1 - c)
    )
    x = np.linspace(-3, 3, 9)
    return lf.WassersteinFlow(
        lf.meshes.disk(1, 0.4, comm=comm),
        cap,
        lf.PorousMedium(2) + lf.Potential(lf.Table((x, x), np.add.outer(x, x**2) / 4)),
        degree=2,
        mobility=lambda t: [[1, t], [t, 2]],
        drift=lambda x: [-x[1], x[0]],
        growth=lambda c, rho: c - rho,
        fields={"c": oxygen},
    )


def reactor(comm=COMM):
    walls = {
        "left": lf.Value(lambda t: 1 + (t > 0.06)),
        "right": lf.Sliding(),
        "default": lf.Periodic(),
    }
    closed = walls | {"left": lf.Sliding()}
    pulled = lf.Entropy() + lf.Interaction(lf.kernels.Gaussian(-1, 0.3), of="a")
    return lf.Mixture(
        lf.meshes.rectangle((0, 0), (1, 0.5), 0.125, structured=True, comm=comm),
        {
            "a": lf.Species(
                1, lf.Entropy() + lf.Potential(lambda phi: phi), walls, growth=-1, drift=[0, 1]
            ),
            "b": lf.Species(0, pulled, closed, source=lambda a, x: a * (1 + x[0])),
        },
        fields={
            "phi": lf.Field(capacity=0, reaction=lambda a, b: a - b, boundary={"left": lf.Value(0)})
        },
    )
