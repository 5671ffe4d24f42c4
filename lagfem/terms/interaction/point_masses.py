"""The discrete interaction energy: point masses carried by the map, each with a self-energy."""

import itertools
import math

import numpy as np
from scipy import sparse

from lagfem.base.arrays import Floats, read_only
from lagfem.base.parallel import largest
from lagfem.body.body import Body
from lagfem.fem.products import multiply
from lagfem.fem.reference import barycentric, simplex
from lagfem.terms.functional import Functional
from lagfem.terms.interaction.pair_sum import PairSum
from lagfem.terms.interaction.rings import OWN_GAP, RingMeans, RingSum
from lagfem.terms.interaction.roughness import Part, Roughness, Rounding, may_be_rough
from lagfem.terms.interaction.widths import Widths
from lagfem.terms.kernels import Kernel
from lagfem.time.step import Step

# A point stands for a small simplex, whose mass acts on itself as if across this share of an
# edge. On regular lattices, the sums for ln r in 1D and 2D and for 1/r in 3D all ask for it.
SELF_DISTANCE = 0.17
# Keeps the points apart in a cell whose mass lies on one side.
_LEAST_VARIANCE = 1e-8
# When the sum changes its grids, the energy moves by up to so many times its round-off.
_GRID_OVER_ROUND_OFF = 1e7


class PointMasses(Functional):
    """½ Σᵢ≠ⱼ mᵢmⱼ W(|yᵢ − yⱼ|) + Σₖ wₖ W(|zₖ|), where y = Sx and z = Zx are linear in the map.

    The zₖ are short vectors along the edges of each point's own share of its cell. With them
    the weights of all pairs sum to M²/2, which makes the second moment of Keller–Segel exact.
    """

    is_local = False
    can_reweigh = True
    _x: Floats | None
    _potential: Floats | None
    _widths: Widths | None
    _on_itself: Kernel
    _sums: list[PairSum | RingSum]

    def __init__(self, body: Body, kernel: Kernel, *, diffusive: bool) -> None:
        """Place the points. Without diffusion, one for each cell would let the mesh zigzag."""
        layout = body.layout
        self._body = body
        self._kernel = kernel
        values, slopes, masses, shares = _points(body, diffusive and layout.dim > 1)
        cell, point = np.nonzero(masses > 0)
        self._masses = self._first_masses = masses[cell, point]
        self._places = cell, point * (layout.degree > 1)

        def operator(table: Floats, rows_per_point: int = 1) -> sparse.csr_array:
            columns = layout.cell_nodes[cell].repeat(rows_per_point, axis=0)
            pointers = np.arange(len(columns) + 1) * columns.shape[1]
            entries = (table.ravel(), columns.ravel(), pointers)
            return sparse.csr_array(entries, (len(columns), layout.nodes))

        self._to_points = operator(
            np.broadcast_to(values, (*masses.shape, values.shape[-1]))[cell, point]
        )
        vertices = simplex(layout.dim, 1).nodes
        edges = np.array([a - b for a, b in itertools.combinations(vertices, 2)])
        along = np.einsum(
            "qni,ei,q->qen", slopes, edges, SELF_DISTANCE * shares ** (1 / layout.dim)
        )
        self._to_edges = operator(along[point], len(edges))
        self._edges = len(edges)
        self._from_points = self._to_points.T.tocsr()
        self._from_edges = self._to_edges.T.tocsr()
        self._comm = layout.comm
        self._dim = layout.dim
        self.refresh()

    def refresh(self) -> None:
        if symmetry := self._body.layout.symmetry:
            self._use_rings(RingMeans(self._kernel, symmetry))
            return
        self._widths = Widths(self._body, self._kernel) if may_be_rough(self._kernel) else None
        self._rounded_for: tuple[Roughness, float] | None = None
        self._has_new_width = False
        self._use(Rounding([Part(self._kernel)], self._kernel))

    def begin(self, step: Step) -> None:
        if self._widths:
            self._round_for(self._widths.at(step.last))
            self._has_new_width = self._widths.at(step.before) != self._rounded_for

    def reweigh(self, factors: Floats) -> None:
        self._masses = self._first_masses * factors[self._places]
        for pairs in self._sums:
            pairs.reweigh(self._masses)
        self._x = None

    def value(self, x: Floats) -> float:
        self._visit(x)
        return float(self._masses @ self._potentials() / 2 + self._self_energy)

    def size(self, x: Floats) -> float:
        self._visit(x)
        if self._has_new_width:
            # The last energy was that of another kernel, so no rise can be held against the step.
            return math.inf
        size = float(self._masses @ np.abs(self._potentials()))
        return 0.0 if all(pairs.is_exact for pairs in self._sums) else _GRID_OVER_ROUND_OFF * size

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        self._visit(x)
        far = np.sum([pairs.gradient(self._y) for pairs in self._sums], axis=0)
        vector += self._to_nodes(far, self._slope[:, None] * self._unit)

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        """Return the derivative of the gradient along `direction`."""
        self._visit(x)
        moves = multiply(self._to_points, direction)
        far = np.sum([pairs.hessian_product(self._y, moves) for pairs in self._sums], axis=0)
        change = multiply(self._to_edges, direction)
        stretch = self._along * np.einsum("ki,ki->k", self._unit, change)
        return self._to_nodes(far, self._across[:, None] * change + stretch[:, None] * self._unit)

    def _round_for(self, choice: tuple[Roughness, float]) -> None:
        if choice != self._rounded_for:
            self._rounded_for = choice
            roughness, width = choice
            roughness.warn_if_blurred(self._comm, width, self._body.layout.periods)
            self._use(roughness.rounded(width))

    def _use(self, rounding: Rounding) -> None:
        self._sums = [
            PairSum(self._comm, kernel, self._masses, self._dim, reach=reach)
            for kernel, reach in rounding.parts
        ]
        self._on_itself = rounding.on_itself
        self._x = None

    def _use_rings(self, means: RingMeans) -> None:
        """Their means need no rounding, and hold what each ring does to itself."""
        origin = self._body.origin
        gaps = OWN_GAP / SELF_DISTANCE * np.abs(self._to_edges @ origin)
        shares = (gaps / (self._to_points @ origin))[:, 0]
        self._sums = [RingSum(self._comm, means, self._masses, shares)]
        self._on_itself = 0 * self._kernel
        self._widths = None
        self._has_new_width = False
        self._x = None

    def _to_nodes(self, per_mass: Floats, on_edges: Floats) -> Floats:
        forces = multiply(self._from_points, self._masses[:, None] * per_mass)
        return forces + multiply(self._from_edges, on_edges)

    def _potentials(self) -> Floats:
        if self._potential is None:
            self._potential = np.sum([pairs.potential(self._y) for pairs in self._sums], axis=0)
        return self._potential

    def _visit(self, x: Floats) -> None:
        """Move the points to a map, unless they are there. Collective."""
        if not largest(self._comm, x is not self._x):
            return
        if self._widths and not self._rounded_for:
            self._round_for(self._widths.at(x))
        self._y = multiply(self._to_points, x)
        z = multiply(self._to_edges, x)
        r = np.sqrt(np.einsum("ki,ki->k", z, z))
        weights = (self._masses**2 / (2 * self._edges)).repeat(self._edges)
        value, self._slope, bend = (weights * w for w in self._on_itself.derivatives(r))
        self._unit = z / r[:, None]
        self._across = self._slope / r
        self._along = bend - self._across
        self._self_energy = value.sum()
        self._potential = None
        self._x = read_only(x)


def _points(body: Body, one_suffices: bool) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the basis and its gradients at the points, their masses and their shares of a cell."""
    layout = body.layout
    masses = body.weight * layout.point_shares * layout.volumes[:, None]
    basis = layout.basis
    if layout.degree > 1:
        return basis.values(layout.points), basis.gradients(layout.points), masses, layout.weights

    weights = masses / np.where(body.masses > 0, body.masses, 1)[:, None]
    corners = barycentric(layout.points)
    values = (weights @ corners)[:, None]
    if not one_suffices:
        # dim + 1 equal masses with the mean and the covariance of the cell's.
        offsets = corners - values
        covariance = np.einsum("cq,cqa,cqb->cab", weights, offsets, offsets)
        # Lifting the null vector keeps round-off in it out of the square root.
        lift = np.full(covariance.shape[1:], 1 / (layout.dim + 1))
        variances, axes = np.linalg.eigh(covariance + lift)
        deviations = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        root = (axes * deviations[:, None]) @ axes.mT
        values = values + np.sqrt(layout.dim + 1) * (root - lift)
    count = values.shape[1]
    shares = np.full(count, 1 / count)
    slopes = basis.gradients(layout.points[:1]).repeat(count, axis=0)
    return values, slopes, body.masses[:, None] * shares, shares
