"""The energy and the friction of an Allen–Cahn flow whose values the map carries."""

from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.expression import Expression
from lagfem.base.parallel import min_of
from lagfem.body.body import Body
from lagfem.fem.forms import Assembler, Forms, Symbols
from lagfem.terms.summand import Integral
from lagfem.time.step import Step

# M and G may vanish or be undefined on a well, so values stay this share of the range inside.
_INSIDE = 1e-12
# Where the mobility vanishes, the friction is that of this share of its greatest value.
_LEAST_MOBILITY = 1e-9


class GinzburgLandau(Integral):
    """E = ∫ (ϵ²/2 |F⁻ᵀ∇ρ₀|² + G(ρ₀)) J."""

    def __init__(self, assembler: Assembler, body: Body, epsilon: float, well: Expression) -> None:
        super().__init__(Forms(assembler, GinzburgLandau, self.functional))
        self._body, self._well = body, well
        self.set(epsilon=epsilon, slope=body.slopes)
        self.refresh()

    @staticmethod
    def functional(s: Symbols) -> Any:
        slope = _current_gradient(s.per_point("slope", (s.dim,)), s.x)
        density = s.number("epsilon") ** 2 / 2 * ufl.dot(slope, slope) + s.per_point("well")
        return density * s.det * s.dx

    def refresh(self) -> None:
        self.set(well=self._well(_values_inside(self._body)))


class StandardFriction(Integral):
    """(c/2) ∫ (g·(x − x̂))² J/M, with g = F⁻ᵀ∇ρ₀ and J extrapolated."""

    def __init__(self, assembler: Assembler, body: Body, mobility: Expression) -> None:
        super().__init__(Forms(assembler, StandardFriction, self.functional))
        self._body, self._mobility = body, mobility
        self.refresh()

    @staticmethod
    def functional(s: Symbols) -> Any:
        resistance, move = s.per_point("resistance", (s.dim,)), s.x - s.map("target")
        if s.dim == 1:
            work = ufl.dot(resistance, move) ** 2 * s.per_cell("inverse_det")
        else:
            extrapolated = s.map("extrapolated")
            normal_move = ufl.dot(_current_gradient(resistance, extrapolated), move)
            work = normal_move**2 * ufl.det(ufl.grad(extrapolated))
        return s.number("rate") / 2 * work * s.dx

    def refresh(self) -> None:
        self.set(resistance=resistance(self._body, self._mobility))

    def begin(self, step: Step) -> None:
        layout = self._body.layout
        if layout.dim == 1:
            r, last, before = step.ratio, layout.det(step.last), layout.det(step.before)
            # Whichever of J and 1/J is growing is extrapolated, so that J* stays positive.
            with np.errstate(divide="ignore"):
                growing = 1 / ((1 + r) * last - r * before)
            self.set(inverse_det=np.where(last >= before, growing, (1 + r) / last - r / before))
        elif min_of(layout.comm, layout.det(step.extrapolated)) > 0:
            self.set(extrapolated=step.extrapolated)
        else:
            raise StepFailure("a cell inverted")
        self.set(rate=step.rate, target=step.target)


class ModifiedFriction(Integral):
    """The paper's friction in 1D, whose square roots of J make the energy law hold.

    It is the gradient of no functional, so it is written as a residual and has no `value`.
    """

    def __init__(self, assembler: Assembler, body: Body, mobility: Expression) -> None:
        super().__init__(Forms(assembler, ModifiedFriction, self.residual))
        self._dissipation = Forms(assembler, "modified dissipation", self._dissipated)
        self._body, self._mobility = body, mobility
        self.refresh()

    @staticmethod
    def residual(s: Symbols) -> Any:
        dt, r, w = s.number("dt"), s.number("r"), s.per_point("w")
        x, last, before = s.x[0], s.map("last")[0], s.map("before")[0]
        new_root, last_root, before_root = (1 / ufl.sqrt(y.dx(0)) for y in (x, last, before))
        present = (2 * r + 1) / 2 * (new_root**2 + last_root**2) * (x - last)
        memory = ((r + 0.5) * last_root - 0.5 * new_root) * (before_root + last_root) / 2
        return w / (dt * (r + 1)) * (present - r * memory * (last - before)) * s.v[0] * s.dx

    def refresh(self) -> None:
        for forms in (*self.forms, self._dissipation):
            forms.set(w=resistance(self._body, self._mobility) ** 2)

    def begin(self, step: Step) -> None:
        self._dt = step.dt
        self.set(dt=step.dt, r=step.ratio, last=step.last, before=step.before)
        self._dissipation.set(last=step.last)

    def dissipation(self, x: Floats) -> float:
        """Return ∫ w (1/J + 1/Jⁿ)(x − xⁿ)² / τ."""
        return self._dissipation.value(x) / self._dt

    @staticmethod
    def _dissipated(s: Symbols) -> Any:
        x, last = s.x[0], s.map("last")[0]
        return s.per_point("w") * (1 / x.dx(0) + 1 / last.dx(0)) * (x - last) ** 2 * s.dx


def greatest_mobility(body: Body, mobility: Expression) -> float:
    """Return the greatest value of M strictly within the range of the data."""
    low, high = body.profile.bounds
    return float(mobility(np.linspace(low, high, 103)[1:-1]).max())


def resistance(body: Body, mobility: Expression) -> Floats:
    """Return ∇ρ₀/√M(ρ₀) at the quadrature points. The paper's w is its square."""
    least = _LEAST_MOBILITY * greatest_mobility(body, mobility)
    return body.slopes / np.sqrt(np.maximum(mobility(_values_inside(body)), least))[:, :, None]


def _values_inside(body: Body) -> Floats:
    low, high = body.profile.bounds
    margin = _INSIDE * (high - low)
    return np.clip(body.profile.at(body.layout.points), low + margin, high - margin)


def _current_gradient(reference_gradient: Any, x: Any) -> Any:
    """Return F⁻ᵀ times a gradient on the reference mesh."""
    return ufl.inv(ufl.grad(x)).T * reference_gradient
