"""SciPy fits a diffusivity and a rate of transfer to the uptake of a spherical particle.

The particle takes a solute from a stirred bath, whose concentration is measured. The data here is
made up: it is a run with known parameters, plus noise. New numbers need no new compilation, so each
run takes a fraction of a second.
"""

from pathlib import Path

import numpy as np
from _common import Array, Figures, chart, main
from scipy import optimize

import lagfem as lf

TIMES = np.geomspace(0.02, 3, 9)
TRUE = np.array([0.3, 2.0])


def bath(parameters: Array, times: Array = TIMES) -> Array:
    """Return the concentration of the bath at some times."""
    diffusivity, transfer = parameters
    flow = lf.WassersteinFlow(
        lf.meshes.interval(0, 1, 40),
        initial=0.1,
        energy=lf.Entropy(diffusivity),
        boundary=lf.Flux(lambda a, rho: transfer * (a - rho)),
        fields={
            "a": lf.Reservoir(1, on={"right": lambda a, rho: transfer * (rho - a)}, capacity=4)
        },
        symmetry="spherical",
    )
    # With the same steps in every run, the result is a smooth function of the parameters.
    steps = lf.PrescribedSteps(np.diff(np.geomspace(1e-3, 3, 70), prepend=0))
    history = lf.solve(flow, 3, steps=steps, output_times=TIMES, progress=False).history
    return np.interp(times, history["t"], history["a"])


def run(out: Path, small: bool = False) -> Figures:
    measured = bath(TRUE) + np.random.default_rng(1).normal(0, 0.001, len(TIMES))
    guess = np.array([1.0, 0.5])
    fit = optimize.least_squares(
        lambda logarithms: bath(np.exp(logarithms)) - measured, np.log(guess), diff_step=1e-3
    )
    found = np.exp(fit.x)
    times = np.geomspace(TIMES[0], TIMES[-1])
    curves = {
        "measured": (TIMES, measured),
        "first guess": (times, bath(guess, times)),
        f"fit: $D$ = {found[0]:.3f}, $k$ = {found[1]:.2f}": (times, bath(found, times)),
    }
    chart(out / "fit.png", curves, xlabel="$t$", ylabel="concentration of the bath", xscale="log")
    return {"fit": {"D and k": found, "true D and k": TRUE}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
