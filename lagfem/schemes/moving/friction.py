"""The friction of a density, which is the inverse of its mobility."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from lagfem.base.arrays import Floats
from lagfem.base.parallel import sum_of
from lagfem.fem.assembly import Scalar
from lagfem.fem.forms import Assembler
from lagfem.fem.products import multiply
from lagfem.flows.densities import seen_time
from lagfem.terms.functional import Functional
from lagfem.terms.material import Material
from lagfem.terms.transport import Tensor, needs_of
from lagfem.time.step import Step

# No friction is infinite, so a mobility counts as at least this share of its mean.
_LEAST_MOBILITY = 1e-9


class Friction:
    """K⁻¹ in UFL. Methods are collective.

    Attributes:
        tensor: A scalar or a matrix.
        is_uniform: Whether it is one number in the whole mesh.
    """

    def __init__(self, s: Material, mobility: Tensor) -> None:
        self._s = s = s.scoped()
        self._mobility = mobility
        self.is_uniform = len(mobility) <= 1 and needs_of(mobility) <= {"t"}
        if self.is_uniform:
            self.tensor = s.number("friction")
            return
        size = 1 if len(mobility) == 1 else s.dim
        entries = [s.evaluate(entry) for entry in mobility]
        rows = [entries[i * size : (i + 1) * size] for i in range(size)]
        mean = sum(abs(rows[i][i]) for i in range(size)) / size
        self._weighted_mobility = Scalar(s, s.mass * mean * s.dx)
        for i in range(size):
            rows[i][i] = ufl.max_value(rows[i][i], 0) + s.number("least")
        self.tensor = 1 / rows[0][0] if size == 1 else ufl.inv(ufl.as_matrix(rows))

    def begin(self, t: float, mass: float) -> float:
        """Return the mean friction at a time, of the material as it is placed, with this mass."""
        if self.is_uniform:
            mobility = float(self._mobility[0]({"t": seen_time(t)})) if self._mobility else 1.0
            friction = 1 / (max(mobility, 0) or _LEAST_MOBILITY**2)
            self._s.set(friction=friction)
            return friction
        weighted = sum_of(self._s.layout.comm, self._weighted_mobility.value())
        mean = weighted / mass or _LEAST_MOBILITY
        self._s.set(least=_LEAST_MOBILITY * mean)
        return 1 / mean


class MixedFriction:
    """Σ shareᵢ Kᵢ⁻¹, for populations that have mobilities of their own. It acts as a `Friction`."""

    is_uniform = False

    def __init__(self, s: Material, mobilities: Mapping[str, Tensor]) -> None:
        self._parts = {name: Friction(s.seen_by(name), each) for name, each in mobilities.items()}
        has_a_matrix = any(len(each) > 1 for each in mobilities.values())
        self.tensor: Any = 0
        for name, part in self._parts.items():
            unit = ufl.Identity(s.dim) if has_a_matrix and len(mobilities[name]) <= 1 else 1
            self.tensor = s.share(name) * part.tensor * unit + self.tensor

    def begin(self, t: float, mass: float) -> float:
        """Return the least of their mean frictions."""
        return min(part.begin(t, mass) for part in self._parts.values())


class FixedFriction(Functional):
    """(c/2) (x − x̂)·M(x − x̂) times a `factor`, for a matrix M that never changes."""

    factor = 1.0

    def __init__(self, assembler: Assembler, matrix: sparse.csr_array) -> None:
        self._assembler = assembler
        self._matrix = matrix

    def begin(self, step: Step) -> None:
        self._step = step

    def value(self, x: Floats) -> float:
        return float(np.vdot(self._force(x), x - self._step.target)) / 2

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        vector += self._force(x)

    def add_hessian(self, x: Floats) -> None:
        self._assembler.add_isotropic(self.factor * self._step.rate * self._matrix.data)

    def _force(self, x: Floats) -> Floats:
        return self.factor * self._step.rate * multiply(self._matrix, x - self._step.target)
