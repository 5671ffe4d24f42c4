"""The term that keeps the linear scheme stable in cells that are too stiff for its step."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lagfem.base.arrays import Floats
from lagfem.body.body import Body
from lagfem.meshes.simplices import hat_gradients
from lagfem.terms.functional import Functional
from lagfem.terms.functions import NEGLIGIBLE_DENSITY
from lagfem.time.step import Step

# A mode that decays at the rate λ is stable if (3 − 4θ) λτ < 4. With a margin, that allows
# θ = 0 up to this λτ, and beyond it θ = 1/this − 1/(λτ).
_STABLE = 1.25
# The bound on θλτ. It keeps the mass matrix a good preconditioner, and keeps the stabiliser
# from hiding a step that is far too long for one linearisation.
_MOST_IMPLICIT = 12.0


class Stabiliser(Functional):
    """½ ∫ θ ρ²U″(ρ) (div(x − x*))² on the mesh moved to x*, at degree 1.

    This takes the share θ of the pressure's response implicitly, an O(τ²) change. The paper
    needs no such term, for its central differences span two cells and do not see the fastest
    modes. Triangles on the same grid do, and most of its 2D runs would be unstable.
    """

    # It changes with every step. Left out of the matrix, it spares the factorisation.
    is_local = False

    def __init__(
        self, body: Body, diffusivity: Callable[[Floats], Floats], viscosity: float
    ) -> None:
        self._body = body
        self._diffusivity = diffusivity
        self._viscosity = viscosity

    def begin(self, step: Step) -> None:
        self._forecast = step.extrapolated
        self._root = self._square_root(step.extrapolated, step.dt)

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        vector += self.far_product(x, x - self._forecast)

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        return (self._root.T @ (self._root @ direction.ravel())).reshape(direction.shape)

    def _square_root(self, x: Floats, dt: float) -> sparse.csr_array:
        """Return B such that the Hessian is BᵀB."""
        body = self._body
        layout = self._body.layout
        dim = self._body.layout.dim
        viscosity = self._viscosity
        cells = np.flatnonzero(body.masses > 0)
        nodes, weight = layout.cell_nodes[cells], body.weight[cells]
        density = weight / layout.det(x)[cells]
        diffusivity = np.zeros_like(density)
        filled = density > NEGLIGIBLE_DENSITY * body.typical_density
        diffusivity[filled] = np.maximum(self._diffusivity(density[filled]), 0)
        stiffness = layout.flat.cell_means(weight * diffusivity) * layout.volumes[cells]

        # λτ = push / friction for the fastest mode of each cell alone, which bounds the mesh's.
        slopes = hat_gradients(x[nodes])
        push = dt * stiffness * (slopes**2).sum(axis=(1, 2))
        friction = body.masses[cells] / (dim + 1)
        if viscosity:
            squares = (hat_gradients(body.origin[nodes]) ** 2).sum(axis=(1, 2))
            friction += viscosity * dt**2 / (2 * dim) * squares * layout.volumes[cells]
        stiff = push > _STABLE * friction
        slowness = friction[stiff] / push[stiff]
        theta = np.minimum(1 / _STABLE - slowness, _MOST_IMPLICIT * slowness).clip(0)

        entries = np.sqrt(theta * stiffness[stiff])[:, None, None] * slopes[stiff]
        columns = nodes[stiff, :, None] * dim + np.arange(dim)
        pointers = np.arange(len(theta) + 1) * (dim + 1) * dim
        return sparse.csr_array((entries.ravel(), columns.ravel(), pointers), (len(theta), x.size))
