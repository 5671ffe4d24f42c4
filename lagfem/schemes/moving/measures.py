"""The measures of a flow on a moving mesh."""

from collections.abc import Mapping, Sequence

import numpy as np

from lagfem.base.arrays import Floats, Mask
from lagfem.base.compiled import compiled
from lagfem.base.parallel import sum_of, total
from lagfem.body.body import Body, gain_table
from lagfem.fem.layout import Layout
from lagfem.fem.products import multiply
from lagfem.flows.field import FieldEquation
from lagfem.schemes import columns
from lagfem.schemes.measures import Measures
from lagfem.schemes.moving.energy import MovingEnergy
from lagfem.schemes.moving.growth import growth_factors
from lagfem.time.history import Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import ENTERED, FIELDS, GAIN, MAP, ON_CELLS, Unknowns

# Where ρ₀ varies much within a cell, a constant J gives its dense end a false peak. So at
# degree 1 the peak is at most this many times the cell's mean.
_PEAK_OVER_MEAN = 1.03
# The spread about the centre is a difference of sums, known only to this share of them.
_ROUND_OFF = 1e-15


class MapMeasures(Measures):
    """What depends on the map alone, whatever it carries."""

    def change(self, new: Unknowns, old: Unknowns) -> float:
        layout = self.body.layout
        squares = (layout.positions(new[MAP] - old[MAP], layout.points) ** 2).sum(axis=2)
        weighted = layout.cell_means(squares * self.body.origin_det) * layout.volumes
        return float(np.sqrt(sum_of(layout.comm, weighted)))

    def _least_det(self, x: Floats) -> float:
        """Return this rank's least ratio of present to initial volume."""
        return float((self.body.layout.det(x) / self.body.origin_det).min(initial=np.inf))

    def _round_off_scale(self, x: Floats, gradient: Floats, sizes: Sequence[float]) -> float:
        """Return the energy's scale, for there is round-off in its sums and in the positions."""
        sensitivity = np.abs(gradient * x).sum()
        return float(np.abs(total(self.body.layout.comm, [sensitivity, *sizes])).sum())


class DensityMeasures(MapMeasures):
    """The measures of a density ρ = ρ₀e^θ/J, and of its fields.

    Attributes:
        mass: The mass at the start.
        centre: Its centre.
        mass_matrix: ∫ ρ₀ φᵢφⱼ.
    """

    def __init__(
        self,
        body: Body,
        energy: MovingEnergy,
        fields: Mapping[str, FieldEquation] | None = None,
        counted: Mask | None = None,
        *,
        is_gradient_flow: bool = True,
    ) -> None:
        """`counted` marks the entries of the fields whose change is the step's to control."""
        super().__init__(body)
        layout = body.layout
        self._energy = energy
        self._fields = fields or {}
        self._counted = counted
        basis = layout.basis.values(layout.points)
        self._gain_basis = gain_table(layout, layout.points)
        self._first_masses = body.weight * layout.point_shares * layout.volumes[:, None]
        self.mass = sum_of(layout.comm, body.masses)
        positions = layout.positions(body.origin, layout.points)
        self.centre = total(layout.comm, np.tensordot(self._first_masses, positions)) / self.mass
        self._own_mass = float(body.masses.sum())
        self.mass_matrix = energy.assembler.weighted_matrix(body.weight)
        pressed = energy.symbols.pressed
        self._pressed_points = pressed.points
        self._peak_weight = pressed.data.array(pressed.first_mass)
        if layout.degree == 1:
            greatest = body.weight.max(axis=1, keepdims=True)
            self._peak_weight = np.minimum(
                greatest, _PEAK_OVER_MEAN * layout.det_weight(body.weight)
            )
        # A gradient flow weighs each node as its friction does. Others spread a cell's mass evenly.
        self._node_weights = basis**2 if is_gradient_flow else np.ones(basis.shape)
        self._first_shares = self._shares(self._first_masses)

    def row(self, t: float, unknowns: Unknowns) -> Row:
        layout = self.body.layout
        x = unknowns[MAP]
        self._energy.place(t, unknowns)
        row = self._row(
            t,
            unknowns,
            energy=self._energy.value(),
            mass=self.masses(unknowns).sum() if _grows(unknowns) else self._own_mass,
            second_moment=self._second_moment(unknowns),
            peak=self.peak(unknowns),
            least_det=self._least_det(x),
        )
        if ENTERED in unknowns:
            row = row._replace(**columns.entered_columns(unknowns[ENTERED]))
        if self._fields:
            weights = node_volumes(layout, x)
            named = columns.field_columns(layout.comm, self._fields, unknowns[FIELDS], weights)
            row = row._replace(named=named)
        return row

    def energy_scale(self, t: float, unknowns: Unknowns) -> float:
        self._energy.place(t, unknowns)
        return self._round_off_scale(unknowns[MAP], self._energy.gradient(), self._energy.sizes())

    def distance(self, new: Unknowns, old: Unknowns, sizes: Sizes) -> float:
        """Return the greatest of the relative changes of the map, of θ and of each field.

        That of the map is the RMS displacement over the radius of gyration, plus the L¹ change of
        1/J. All but those of the fields are weighted by the present mass.
        """
        layout = self.body.layout
        masses = self.masses(new)
        at_points, at_nodes = self._shares(masses) if _grows(new) else self._first_shares
        squeeze = np.vdot(at_points, np.abs(layout.det(old[MAP]) / layout.det(new[MAP]) - 1))
        spreads = _spreads(new[MAP], old[MAP], self.centre, at_nodes)
        shift, spread, *centre, squeeze = total(layout.comm, [*spreads, squeeze])
        spread = max(spread - np.dot(centre, centre), _ROUND_OFF * spread)
        distances = [np.sqrt(shift / spread) + squeeze]
        if _grows(new):
            distances.append(self._growth_distance(new, old, sizes))
        is_elliptic = [False] * len(distances)
        is_elliptic += [field.is_elliptic for field in self._fields.values()]
        if self._counted is not None:
            count = layout.cell_nodes.shape[1]
            volumes = layout.deformed_volumes(new[MAP]).repeat(count) / count
            weights = np.bincount(layout.cell_nodes.ravel(), volumes, layout.nodes)
            distances.extend(
                columns.gaps(layout.comm, new[FIELDS], old[FIELDS], weights, self._counted, sizes)
            )
        return columns.greatest_gap(np.array(distances), np.array(is_elliptic))

    def masses(self, unknowns: Unknowns) -> Floats:
        """Return the mass that each quadrature point stands for."""
        if not _grows(unknowns):
            return self._first_masses
        return self._first_masses * self._grown(unknowns)

    def peak(self, unknowns: Unknowns) -> float:
        """Return this rank's greatest density."""
        return float(
            (self._pressed_density(unknowns) * self._pressed_growth(unknowns)).max(initial=0)
        )

    def _pressed_density(self, unknowns: Unknowns) -> Floats:
        """Return q₀/J at the points at which the pressure acts."""
        layout, x = self.body.layout, unknowns[MAP]
        is_usual = self._pressed_points is layout.points
        return self._peak_weight / (
            layout.det(x) if is_usual else layout.det_at(x, self._pressed_points)
        )

    def _pressed_growth(self, unknowns: Unknowns) -> Floats | float:
        if not _grows(unknowns):
            return 1.0
        return growth_factors(self.body.layout, unknowns, self._pressed_points)

    def square(self, vectors: Floats) -> float:
        """Return this rank's share of ∫ ρ₀ |v|², for vectors at the nodes."""
        return float(np.vdot(vectors, multiply(self.mass_matrix, vectors)))

    def _second_moment(self, unknowns: Unknowns) -> float:
        if not _grows(unknowns):
            return self.square(unknowns[MAP])
        positions = self.body.layout.positions(unknowns[MAP], self.body.layout.points)
        return float(np.einsum("cp,cpi,cpi->", self.masses(unknowns), positions, positions))

    def _grown(self, unknowns: Unknowns) -> Floats:
        return growth_factors(self.body.layout, unknowns, self.body.layout.points)

    def _growth_distance(self, new: Unknowns, old: Unknowns, sizes: Sizes) -> float:
        masses = self.masses(new)
        gained = np.abs((new[GAIN] - old[GAIN]) @ self._gain_basis.T)
        weighted, mass = total(self.body.layout.comm, [np.vdot(masses, gained), masses.sum()])
        return float(weighted / mass)

    def _shares(self, masses: Floats) -> tuple[Floats, Floats]:
        """Return the shares of all ranks' mass at the points of J, and at the nodes."""
        layout = self.body.layout
        at_points = masses.sum(axis=1, keepdims=True) if layout.degree == 1 else masses
        in_cells = masses @ self._node_weights
        at_nodes = np.bincount(layout.cell_nodes.ravel(), in_cells.ravel(), layout.nodes)
        sums = total(layout.comm, [at_points.sum(), at_nodes.sum()])
        return at_points / sums[0], at_nodes / sums[1]


def _grows(unknowns: Unknowns) -> bool:
    return any(name in unknowns for name in ON_CELLS)


def node_volumes(layout: Layout, x: Floats) -> Floats:
    """Return this rank's share of each ∫ φᵢ on the deformed mesh."""
    in_cells = layout.point_volumes(x) @ layout.basis.values(layout.points)
    return np.bincount(layout.cell_nodes.ravel(), in_cells.ravel(), layout.nodes)


@compiled()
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
