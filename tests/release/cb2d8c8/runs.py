"""The runs whose folders the release cb2d8c8 wrote."""

import numpy as np
from cb2d8c8.programs import cap, drop, heated, line, wave

import lagfem as lf


def runs():
    """Yield the name, the flow, the end time and further arguments of `solve`."""
    diffusion, wall = lf.Entropy(0.5), lf.Sliding()
    trap = diffusion + lf.Potential(lambda x: x[0] ** 2 / 2)
    yield "held", lf.WassersteinFlow(line(24), wave, trap, wall), 0.05, {"motion": "held"}

    box = lf.meshes.interval(-1.1, 1.1, 33)
    yield "switched", lf.WassersteinFlow(box, cap, lf.PorousMedium(2), lf.Value(0)), 0.15, {}

    yield "growth", drop(growth=1.5), 0.05, {}
    yield "growth-degree-2", drop(growth=lambda rho: 2 * (1 - rho), degree=2), 0.05, {}

    oxygen = lf.Field(reaction=lambda rho, c: -2 * rho * c, capacity=0, boundary=lf.Value(1))
    yield "growth-and-field", drop(growth=lambda c: 2 * c, fields={"c": oxygen}), 0.05, {}

    chemical = lf.Field(initial=wave, diffusion=0.5, reaction=lambda rho, c: rho - c)
    energy = lf.Entropy() + lf.Potential(lambda c: -2 * c)
    flow = lf.WassersteinFlow(line(24), wave, energy, wall, fields={"c": chemical})
    yield "field-moving", flow, 0.02, {"motion": "moving", "remesh": False}
    yield "field-held", flow, 0.02, {"motion": "held"}

    attraction = lf.Interaction(lf.kernels.Gaussian(-1, 0.3), of="a")
    species = {
        "a": lf.Species(wave, diffusion, lf.Flux(0.3), growth=lambda rho, b: 1 - rho - b),
        "b": lf.Species(0.5, diffusion + attraction, source=lambda c: c),
    }
    fields = {"c": lf.Field(reaction=lambda a, c: a - c, capacity=0)}
    yield "mixture", lf.Mixture(line(24), species, fields=fields), 0.05, {}

    axis = np.linspace(-3, 3, 61)
    yield "table-moving", drop(lf.Potential(lf.Table(axis, axis**2 / 2))), 0.05, {}

    rain = lf.Table([0, 0.04, 0.08, 0.2], [0, 3, 1, 2])
    flow = lf.WassersteinFlow(line(24), wave, diffusion, lf.Value(1), source=lambda t: rain(t))
    yield "table-held", flow, 0.05, {"breakpoints": [0.03, 0.07]}

    square = lf.meshes.rectangle((-1, -1), (1, 1), 0.25, structured=True)
    flow = lf.WassersteinFlow(square, wave, diffusion, lf.Periodic(), drift=[1, 0.5])
    yield "periodic", flow, 0.05, {"remesh": False}

    flow = lf.AllenCahnFlow(line(24), lambda x: wave(x) - 0.9, 0.2, boundary=lf.Periodic())
    yield "allen-cahn-periodic", flow, 0.3, {}

    yield "accuracy", heated(), 0.05, {"accuracy": 1e-2, "max_cells": 500}
    yield "reused-jacobian", drop(), 0.05, {"steps": lf.FixedSteps(0.002)}
