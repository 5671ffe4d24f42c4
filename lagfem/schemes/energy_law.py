"""What is known of how a scheme's energy falls."""

import math
from dataclasses import dataclass, replace

from lagfem.time.control import SAME_STEP


@dataclass(frozen=True)
class EnergyLaw:
    """E + weight · dissipation does not rise while step ratios stay within a bound.

    Attributes:
        proven: Whether a theorem says so. If not, the bound only guides the step control.
        descends: Whether the true energy falls, though BDF2's need not. A step that raises it is
            then taken again by backward Euler.
        proven_for_euler: Whether a theorem says that this step, if short, lowers it.
    """

    ratio_bound: float
    weight: float
    proven: bool = True
    descends: bool = False
    proven_for_euler: bool = False

    def covers(self, ratio: float) -> bool:
        """Tell whether a theorem applies to a step of this ratio."""
        if self.proven_for_euler and not ratio:
            return True
        return self.proven and ratio <= self.ratio_bound * (1 + 10 * SAME_STEP)


_CONVEX_BOUND = (3 + math.sqrt(17)) / 2
_GENERAL_BOUND = 1.25

CONVEX = EnergyLaw(_CONVEX_BOUND, _CONVEX_BOUND / (2 * (1 + _CONVEX_BOUND)))
"""For an energy that is convex in the map."""

GENERAL = EnergyLaw(
    _GENERAL_BOUND, _GENERAL_BOUND**3 / ((1 + _GENERAL_BOUND) * (1 + 2 * _GENERAL_BOUND))
)
"""For any energy."""

EXPLICIT = replace(GENERAL, proven=False)
"""Where a force is extrapolated."""

ZERO_STABLE = EnergyLaw(2.0, 0.0, proven=False)
"""Where no theorem bounds the ratio: the bound for zero-stability, less a margin."""
