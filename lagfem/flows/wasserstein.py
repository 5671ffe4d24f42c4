"""Wasserstein gradient flows, ρ_t = ∇·(ρ ∇ δE/δρ), where ρ = ρ₀/J."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numba
import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of, sum_of, total
from lagfem.body.body import Body
from lagfem.body.boundaries import Boundaries, Free
from lagfem.body.constraints import warn_of_sealed_passages
from lagfem.body.density import Density, MovedDensity, RecoveredDensity
from lagfem.body.domain import Domain, Initial
from lagfem.body.profile import fit_density, sample_rule
from lagfem.body.slivers import correction, find_slivers
from lagfem.body.vacuum import averaged_near_walls, missing_friction
from lagfem.fem.forms import Forms
from lagfem.fem.products import multiply
from lagfem.flows.base import Equation, Flow, Model
from lagfem.terms.energies import (
    Energy,
    Entropy,
    Interaction,
    InternalEnergy,
    LocalTerm,
    PorousMedium,
    Potential,
    Term,
)
from lagfem.terms.interaction.energy import InteractionEnergy


class WassersteinFlow(Flow):
    """A density that descends an energy and keeps its mass.

    Args:
        mesh: A DOLFINx mesh of simplices.
        initial: The density at t = 0: a NumPy function of x[0], x[1], …, a UFL expression or
            a `fem.Function`. It may vanish on part of the mesh.
        energy: An energy, or a sum of them.
        boundary: `Free()`, `Pinned()`, `Sliding()`, or a dict of them by tag or name, in which
            "default" stands for the rest.
        degree: The degree of the flow map, from 1 to 4.
        facet_tags: The `MeshTags` that `boundary` refers to, if the mesh has none of its own.
    """

    def __init__(
        self,
        mesh: Any,
        initial: Initial,
        energy: Energy,
        boundary: Boundaries = Free(),  # noqa: B008
        degree: int = 1,
        *,
        facet_tags: Any = None,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        if not isinstance(energy, Energy):
            raise InputError(f"energy must be an energy, such as PorousMedium(2), not {energy!r}.")
        domain = Domain(mesh, boundary, facet_tags, degree, 2 * degree + 2)
        layout = domain.layout
        self.equation = equation = Wasserstein(
            tuple(t.in_dimension(layout.dim) for t in energy.terms)
        )

        points = sample_rule(layout)[0]
        samples = domain.sample(initial, points)
        peak = max_of(layout.comm, samples)
        remedy = "A density cannot be; clip it, as with np.maximum(value, 0)."
        domain.refuse(samples < -1e-12 * max(peak, 0), points, "is negative", remedy)
        if peak <= 0:
            raise InputError("The initial density has zero mass. Make it positive on the mesh.")
        equation.check_range(peak)
        body = domain.carrying(fit_density(layout, np.maximum(samples, 0), equation.powers))
        if layout.dim == degree == 1 and equation.has_fronts(peak):
            body = averaged_near_walls(body)
        warn_of_sealed_passages(body)
        self.body = body


@dataclass(frozen=True)
class Wasserstein(Equation):
    """The terms of the energy."""

    terms: tuple[Term, ...]

    def on(self, body: Body, jit_options: Mapping[str, Any] | None) -> "WassersteinModel":
        return WassersteinModel(self, body, jit_options)

    def density(self, body: Body, x: Floats, recovered: bool) -> Density:
        kind = RecoveredDensity if recovered and body.layout.degree == 1 else MovedDensity
        return kind(body, x)

    def to_data(self) -> dict[str, Any]:
        return {"kind": "wasserstein", "energy": [term.to_data() for term in self.terms]}

    def of_kind[T](self, kind: type[T]) -> list[T]:
        """Return the terms of one kind."""
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def powers(self) -> list[float]:
        """The powers of the density that may be smoother than it is."""
        return [1.0, *(term.m - 1.0 for term in self.of_kind(PorousMedium) if term.m <= 12)]

    @property
    def diffusive(self) -> bool:
        """Whether there is a pressure."""
        return any(isinstance(t, PorousMedium | Entropy | InternalEnergy) for t in self.terms)

    def diffusivity(self, density: Floats) -> Floats:
        """Return ρU″(ρ), the coefficient of diffusion."""
        result = np.zeros_like(density) + sum(term.strength for term in self.of_kind(Entropy))
        for power in self.of_kind(PorousMedium):
            result += power.m * density ** (power.m - 1)
        for term in self.of_kind(InternalEnergy):
            result += density * term.function.derivative().derivative()(density)
        return result

    def has_fronts(self, typical: float) -> bool:
        """Tell whether diffusion dies out with the density, so that supports stay bounded."""
        thin, dense = self.diffusivity(np.array([1e-12, 1.0]) * typical)
        return bool(thin <= 1e-3 * dense)

    def check_range(self, peak: float) -> None:
        """Refuse a pressure that falls as the density rises, for that is backward diffusion."""
        density = peak * np.linspace(0.005, 1, 200)
        diffusivity = self.diffusivity(density)
        if (backward := diffusivity < -1e-9 * np.abs(diffusivity).max()).any():
            raise InputError(
                f"The internal energy is concave at the density {density[backward][0]:.4g}, "
                "which makes the equation ill-posed. U must be convex."
            )


class WassersteinModel(Model):
    """The energy and the mass matrix on one body.

    Attributes:
        mass_matrix: ∫ ρ₀ φᵢφⱼ over this rank's cells.
        interaction: The nonlocal part of the energy, if there is one.
    """

    def __init__(
        self, equation: Wasserstein, body: Body, jit_options: Mapping[str, Any] | None
    ) -> None:
        super().__init__(body, jit_options)
        self.equation, layout = equation, body.layout
        self.mass_matrix = self.assembler.weighted_matrix(density=body.weight)
        self._local: list[tuple[LocalTerm, Forms]] = []
        slivers = find_slivers(body)
        for term in equation.of_kind(LocalTerm):
            self._local.append((term, Forms(self.assembler, term.key, term.plain)))
            if slivers and not isinstance(term, Potential):
                cells, values = slivers
                forms = Forms(self.assembler, term.key, partial(correction, term.functional), cells)
                forms.set(**values)
                self._local.append((term, forms))
        for term, forms in self._local:
            term.load(forms, layout, body.weight)
        self._numbers: list[dict[str, Any]] = []
        self._adjustable = [*equation.of_kind(Potential), *equation.of_kind(InternalEnergy)]
        self.refresh()
        self.interaction: InteractionEnergy | None = None
        if kernels := [term.kernel for term in equation.of_kind(Interaction)]:
            kernel = sum(kernels[1:], kernels[0])
            self.interaction = InteractionEnergy(body, kernel, diffusive=equation.diffusive)

        self.nodal_masses: Floats = self.mass_matrix.sum(axis=1)
        self._cell_mass = float(body.masses.sum())
        self.mass = sum_of(layout.comm, self._cell_mass)
        self._shares = layout.det_weight(body.weight) * layout.volumes[:, None] / self.mass
        if layout.degree > 1:
            self._shares *= layout.weights
        self._centre = total(layout.comm, self.nodal_masses @ body.origin) / self.mass
        self._peak_weight = body.weight
        if layout.degree == 1:
            # Where ρ₀ varies much within a cell, a constant J gives its dense end a false peak.
            greatest = body.weight.max(axis=1, keepdims=True)
            self._peak_weight = np.minimum(greatest, 1.03 * layout.det_weight(body.weight))
        diagonal = self.mass_matrix.data[self.assembler.diagonal]
        self.mass_trace = sum_of(layout.comm, diagonal)
        self._node_shares = diagonal / self.mass_trace
        self.missing_friction = missing_friction(body, equation.has_fronts(body.typical_density))
        self.has_vacuum = max_of(layout.comm, self.missing_friction) > 0

    def refresh(self) -> bool:
        numbers = [term.to_data() for term in self._adjustable]
        if numbers == self._numbers:
            return False
        self._numbers = numbers
        for term, forms in self._local:
            term.set_numbers(forms)
        return True

    def energy(self, x: Floats) -> float:
        return self.local_energy(x) + (self.interaction.value(x) if self.interaction else 0.0)

    def gradient(self, x: Floats) -> Floats:
        gradient = self.interaction.gradient(x).copy() if self.interaction else np.zeros_like(x)
        self.add_local_gradient(x, gradient)
        return gradient

    def energy_scale(self, x: Floats) -> float:
        parts = [forms.value(x) for _, forms in self._local]
        parts.append(self.interaction.value(x) if self.interaction else 0.0)
        entropy = sum(term.strength for term in self.equation.of_kind(Entropy)) * self.mass
        return float(np.abs(total(self.layout.comm, parts)).sum()) + entropy

    def local_energy(self, x: Floats) -> float:
        """Return the energy without the interaction."""
        return sum(forms.value(x) for _, forms in self._local)

    def add_local_gradient(self, x: Floats, vector: Floats) -> None:
        """Add the gradient of that to `vector`."""
        for _, forms in self._local:
            forms.add_vector(x, vector)

    def add_local_hessian(self, x: Floats) -> None:
        """Add its Hessian to the assembler's matrix."""
        for _, forms in self._local:
            forms.add_derivative(x)

    def square(self, vectors: Floats) -> float:
        """Return ∫ ρ₀ |vectors|²."""
        return float(np.vdot(vectors, multiply(self.mass_matrix, vectors)))

    def moments(self, x: Floats) -> tuple[float, float]:
        return self._cell_mass, self.square(x)

    def peak(self, x: Floats) -> float:
        return float((self._peak_weight / self.layout.det(x)).max(initial=0))

    def distance(self, x: Floats, other: Floats) -> float:
        """Return the RMS displacement over the radius of gyration, plus the L¹ change of 1/J."""
        layout = self.layout
        squeeze = np.vdot(self._shares, np.abs(layout.det(other) / layout.det(x) - 1))
        shift, spread, *centre, squeeze = total(
            layout.comm, [*_spreads(x, other, self._centre, self._node_shares), squeeze]
        )
        spread = max(spread - np.dot(centre, centre), 1e-15 * spread)
        return float(np.sqrt(shift / spread) + squeeze)

    def is_convex(self) -> bool:
        """Tell whether the energy is convex in the map, as far as that can be told."""
        if self.layout.dim > 1 or self.interaction or self.equation.of_kind(InternalEnergy):
            return False
        reach = self._centre[0] + self.body.extent * np.linspace(-5, 5, 4001)
        curvatures = (
            t.function.derivative().derivative() for t in self.equation.of_kind(Potential)
        )
        return bool(np.all(sum(curvature(reach) for curvature in curvatures) >= 0))


@numba.njit(cache=True)
def _spreads(x: Floats, other: Floats, centre: Floats, weights: Floats) -> Floats:
    """Return the weighted sums of |x − other|², of |x − centre|² and of x − centre."""
    sums = np.zeros(2 + x.shape[1])
    for i in range(x.shape[1]):
        shift = spread = mean = 0.0
        for node in range(len(x)):
            shift += weights[node] * (x[node, i] - other[node, i]) ** 2
            spread += weights[node] * (x[node, i] - centre[i]) ** 2
            mean += weights[node] * (x[node, i] - centre[i])
        sums[0] += shift
        sums[1] += spread
        sums[2 + i] = mean
    return sums
