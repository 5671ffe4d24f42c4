"""Moving along a Newton update without leaving J > 0 or the walls."""

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import largest, sum_of
from lagfem.body.constraints import Constraints
from lagfem.schemes.system import Equations

# One iteration may shrink a cell to this share of its volume, and no further.
_LEAST_SHRINK = 0.1


class LineSearch:
    """Backtracking for one set of equations. Collective."""

    def __init__(self, equations: Equations, constraints: Constraints) -> None:
        self._equations, self._constraints = equations, constraints
        self._layout = equations.model.layout

    def start(self, last: Floats, predictor: Floats) -> tuple[Floats, bool]:
        """Return the predictor, drawn back if it crushes a cell, and whether it was."""
        for share in (1.0, 0.5, 0.2):
            x = predictor if share == 1 else last + share * (predictor - last)
            x = self._constraints.retract(x)
            if self._volume_change(last, x, proven=False)[0] > 2 * _LEAST_SHRINK:
                return x, share < 1
        return last, True

    def search(self, old: Floats, update: Floats, slope: float) -> tuple[Floats, bool]:
        """Return the next iterate, and whether the update had to be shortened.

        Args:
            old: The iterate.
            update: What Newton's method would subtract from it.
            slope: How fast the objective falls along that.

        Raises:
            StepFailure: If no length will do.
        """
        equations, length, objective = self._equations, 1.0, None
        while length > 1e-4:
            x = self._constraints.retract(old - length * update)
            least, greatest = self._volume_change(old, x)
            if equations.linear:
                if least > 0:
                    return x, False
                break
            if least > _LEAST_SHRINK:
                # A short move needs no objective: the energy law is checked afterwards.
                if (least > 0.8 and greatest < 1.25) or not equations.symmetric:
                    return x, length < 1
                objective = self._objective(old) if objective is None else objective
                if self._objective(x) <= objective - 1e-4 * length * slope + 1e-13 * abs(objective):
                    return x, length < 1
            length /= 2
        raise StepFailure("a cell inverted" if least <= _LEAST_SHRINK else "the line search failed")

    def _objective(self, x: Floats) -> float:
        return sum_of(self._layout.comm, self._equations.objective(x) or 0.0)

    def _volume_change(self, old: Floats, new: Floats, proven: bool = True) -> tuple[float, float]:
        """Return the least and the greatest ratio of J. The least is 0 unless J is positive."""
        layout = self._layout
        ratios = layout.det(new) / layout.det(old)
        least, greatest = float(ratios.min(initial=1)), float(ratios.max(initial=1))
        if not least > 0 or (
            proven and layout.degree > 1 and not (layout.least_det(new) > 0).all()
        ):
            least, greatest = 0.0, np.inf
        least, greatest = largest(layout.comm, [-least, greatest])
        return -least, greatest
