"""The friction of a density, which is the inverse of its mobility."""

from typing import Any

import ufl

from lagfem.base.parallel import sum_of
from lagfem.fem.assembly import Scalar
from lagfem.terms.material import Material
from lagfem.terms.transport import Tensor

# No friction is infinite, so a mobility counts as at least this share of its mean.
_LEAST_MOBILITY = 1e-9


class Friction:
    """K⁻¹ in UFL. Methods are collective.

    Attributes:
        tensor: A scalar or a matrix.
    """

    def __init__(self, s: Material, mobility: Tensor) -> None:
        self._s = s = s.scoped()
        self._weighted_mobility: Scalar | None = None
        self.tensor: Any = 1
        if not mobility:
            return
        size = 1 if len(mobility) == 1 else s.dim
        entries = [s.evaluate(entry) for entry in mobility]
        rows = [entries[i * size : (i + 1) * size] for i in range(size)]
        mean = sum(abs(rows[i][i]) for i in range(size)) / size
        self._weighted_mobility = Scalar(s, s.mass * mean * s.dx)
        for i in range(size):
            rows[i][i] = ufl.max_value(rows[i][i], 0) + s.number("least")
        self.tensor = 1 / rows[0][0] if size == 1 else ufl.inv(ufl.as_matrix(rows))

    def begin(self, mass: float) -> float:
        """Return the mean mobility of the material as it is placed, which has this mass."""
        if self._weighted_mobility is None:
            return 1.0
        weighted = sum_of(self._s.layout.comm, self._weighted_mobility.value())
        mean = weighted / mass or _LEAST_MOBILITY
        self._s.set(least=_LEAST_MOBILITY * mean)
        return mean
