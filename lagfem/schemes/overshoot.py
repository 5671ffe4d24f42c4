"""When an iterate of Newton's method has gone too far up a steep pressure."""

import numpy as np

from lagfem.flows.species import SpeciesEquation


def overshoots(
    species: SpeciesEquation, old_peak: float, new_peak: float, negligible: float = 0.0
) -> bool:
    """Tell whether the diffusivity at the peak has risen more than e-fold, and is not negligible.

    From above, Newton's method comes down a steep pressure by only one e-fold an iteration, with
    updates so short that it seems to have converged.
    """
    if new_peak <= old_peak:
        return False
    with np.errstate(all="ignore"):
        old, new = species.diffusivity(np.array([old_peak, new_peak]))
    return not new <= np.e * max(old, negligible)
