"""Linear BDF2 for Wasserstein flows: the force is taken at the extrapolated map."""

import numpy as np
from scipy import sparse

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import largest, min_of, sum_of, total
from lagfem.flows.wasserstein import WassersteinModel
from lagfem.schemes.implicit import NO_LAW
from lagfem.schemes.system import Equations
from lagfem.time.state import State, Step

REMEDY = "Take smaller steps, raise the viscosity, or use ImplicitBDF2."

# The bound on θλτ. It keeps the mass matrix a good preconditioner, and keeps the stabiliser
# from hiding a step that is far too long for one linearisation.
_MOST_IMPLICIT = 12.0
# Changes of the density below this share, averaged by mass, are not worth ending a run for.
_NOTICEABLE = 2e-3
# At this distance from x*, the force there says little about the force at the result.
_OUT_OF_REACH = 0.5


class LinearEquations(Equations):
    """c M (x − x̂) + viscosity + ∇E(x*) + S (x − x*) = 0.

    At degree 1, M is lumped and S is the `stabiliser`. Above that, M is exact and S = 0.
    """

    model: WassersteinModel
    linear = True
    law = NO_LAW

    def __init__(self, model: WassersteinModel, viscosity: float | None) -> None:
        super().__init__(model, viscosity, 0.0)
        self._mass, self._viscosity = model.mass_matrix, viscosity or 0.0
        self._root: sparse.csr_array | None = None
        self._last_energy: tuple[Floats, float] | None = None
        if model.layout.degree == 1:
            self._mass = 0.0 * model.mass_matrix
            self._mass.data[model.assembler.diagonal] = model.nodal_masses
            if model.equation.diffusive:
                # S changes with every step. Left out of the matrix, it spares the factorisation.
                self.far_product = self._stabilise

    def begin(self, step: Step) -> None:
        super().begin(step)
        if min_of(self.model.layout.comm, self.model.layout.least_det(step.extrapolated)) <= 0:
            raise StepFailure("a cell inverted")
        self._force = self.model.gradient(step.extrapolated)
        if self.far_product:
            self._root = stabiliser(self.model, step.extrapolated, step.dt, self._viscosity)

    def residual(self, x: Floats) -> Floats:
        residual = self.step.rate * (self._mass @ (x - self.step.target)) + self._force
        residual += self._stabilise(x, x - self.step.extrapolated)
        self.regularisers.add_gradient(x, residual)
        return residual

    def add_jacobian(self, x: Floats) -> None:
        self.model.assembler.add_isotropic(self.step.rate * self._mass.data)
        self.regularisers.add_hessian(x)

    def dissipation(self, x: Floats) -> float:
        return self.model.square(x - self.step.last) / self.step.dt

    def instability(self, state: State, x: Floats) -> str | None:
        if self._goes_uphill(state, x):
            return f"LinearBDF2 has gone unstable: the energy rises. {REMEDY}"
        if self._oscillates(state, x):
            return f"LinearBDF2 has gone unstable: cells oscillate from step to step. {REMEDY}"
        if self.model.distance(x, self.step.extrapolated) > _OUT_OF_REACH:
            return f"LinearBDF2 has gone unstable: the mesh lands far from its forecast. {REMEDY}"
        return None

    def _stabilise(self, _: Floats, move: Floats) -> Floats:
        if self._root is None:
            return np.zeros_like(move)
        return (self._root.T @ (self._root @ move.ravel())).reshape(move.shape)

    def _goes_uphill(self, state: State, x: Floats) -> bool:
        """Look for a step that raises the energy by moving, rather than by round-off."""
        model, comm = self.model, self.model.layout.comm
        new, known = sum_of(comm, model.energy(x)), self._last_energy
        self._last_energy = x, new
        # A state without steps may have been given another energy.
        is_known = known is not None and known[0] is state.x and state.steps
        old = known[1] if known and is_known else sum_of(comm, model.energy(state.x))
        return new > old and model.distance(x, state.x) > _NOTICEABLE

    def _oscillates(self, state: State, x: Floats) -> bool:
        """Look for cells that swell and shrink by turns, ever more."""
        if len(state.maps) < 3:
            return False
        model, layout = self.model, self.model.layout
        new, middle, old = np.diff(np.log([layout.det(y) for y in (x, *state.maps)]), axis=0)
        zigzag = (new * middle < 0) & (middle * old < 0)
        swings = np.array([layout.cell_means(zigzag * np.abs(change)) for change in (new, old)])
        now, before = total(layout.comm, swings @ model.body.masses)
        if now > max(before, _NOTICEABLE * model.mass):
            return True
        # A few cells can go wrong long before the average shows it, and while a steady drift
        # still hides the changes of sign. Differences of the rates are free of that drift.
        dt, (late, early) = self.step.dt, state.steps
        kick, last_kick = new - middle * dt / late, middle * dt / late - old * dt / early
        grows = (kick * last_kick < 0) & (np.abs(kick) > np.abs(last_kick))
        density = model.body.masses / layout.deformed_volumes(x)
        jumps = layout.cell_means(grows * np.abs(kick)) * density
        jump, peak = largest(layout.comm, [jumps.max(initial=0), density.max(initial=0)])
        return bool(jump > 10 * _NOTICEABLE * peak)


def stabiliser(model: WassersteinModel, x: Floats, dt: float, viscosity: float) -> sparse.csr_array:
    """Return B with S = BᵀB, where v·Sv = ∫ θ ρ²U″(ρ) (div v)² on the mesh moved to `x`.

    This takes the share θ of the pressure's response implicitly, an O(τ²) change. A mode that
    decays at the rate λ is stable if (3 − 4θ) λτ < 4, so θ = 0 in cells with λτ ≤ 5/4.

    The paper needs no such term, for its central differences span two cells and do not see the
    fastest modes. Triangles on the same grid do, and most of its 2D runs would be unstable.
    """
    layout, body, dim = model.layout, model.body, model.layout.dim
    cells = np.flatnonzero(body.masses > 0)
    nodes, weight = layout.cell_nodes[cells], body.weight[cells]
    density = weight / layout.det(x)[cells]
    diffusivity, filled = np.zeros_like(density), density > 1e-100 * body.typical_density
    diffusivity[filled] = np.maximum(model.equation.diffusivity(density[filled]), 0)
    stiffness = layout.cell_means(weight * diffusivity) * layout.volumes[cells]

    # λτ = push / friction for the fastest mode of each cell alone, which bounds the mesh's.
    slopes = _hat_gradients(x[nodes])
    push = dt * stiffness * (slopes**2).sum(axis=(1, 2))
    friction = body.masses[cells] / (dim + 1)
    if viscosity:
        squares = (_hat_gradients(body.origin[nodes]) ** 2).sum(axis=(1, 2))
        friction += viscosity * dt**2 / (2 * dim) * squares * layout.volumes[cells]
    stiff = push > 1.25 * friction
    slowness = friction[stiff] / push[stiff]
    theta = np.minimum(0.8 - slowness, _MOST_IMPLICIT * slowness).clip(0)

    entries = np.sqrt(theta * stiffness[stiff])[:, None, None] * slopes[stiff]
    columns = nodes[stiff, :, None] * dim + np.arange(dim)
    pointers = np.arange(len(theta) + 1) * (dim + 1) * dim
    return sparse.csr_array((entries.ravel(), columns.ravel(), pointers), (len(theta), x.size))


def _hat_gradients(corners: Floats) -> Floats:
    """Return the gradient of each vertex's basis function, shaped like `corners`."""
    others = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)
