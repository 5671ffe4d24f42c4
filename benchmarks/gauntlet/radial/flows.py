"""A radial problem as a user would give it to lagfem."""

import math
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import meshtags

import lagfem as lf
from benchmarks.gauntlet.radial.problem import At, Coefficient, Problem, Setup
from benchmarks.gauntlet.signatures import asking_for
from lagfem.meshes.mesh import MeshData, distribute
from lagfem.meshes.simplices import boundary_facets, grid

STRIP_WIDTH = 0.25
_OUTER = 2
_SYMMETRIES = (None, "cylindrical", "spherical")
# Radii are kept this far from 0, where a root has no slope.
_OFF_CENTRE = 1e-12


class Statement:
    """Turns the problem's formulas, which are of order one, into functions in the setup's units."""

    def __init__(self, problem: Problem, setup: Setup) -> None:
        self._problem = problem
        self._setup = setup
        self._length = setup.units.length
        self._rate = 1 / setup.units.time
        self._is_round = setup.shape == "half disk"
        self._mesh = self._half_disk() if self._is_round else self._layered()

    def flow(self) -> lf.WassersteinFlow:
        """Return the flow."""
        problem, length, rate = self._problem, self._length, self._rate
        energy: Any = lf.Entropy() if problem.m == 1 else lf.PorousMedium(problem.m)
        if potential := problem.potential:
            energy += lf.Potential(lambda x: potential(self._radius(x)))
        fields: dict[str, Any] = {}
        if signal := problem.signal:
            fields["c"] = lf.Field(
                initial=lambda x: signal.initial(self._radius(x)),
                diffusion=self._given(signal.diffusion, length**2 * rate),
                reaction=self._given(signal.reaction, rate),
                drift=self._given(signal.drift, length * rate, is_vector=True),
            )
        boundary: Any = lf.Sliding()
        if problem.exchange:
            speed = problem.exchange * length * rate
            boundary = {_OUTER: lf.Flux(lambda a, rho: speed * (a - rho)), "default": boundary}
            fields["a"] = lf.Reservoir(
                problem.bath[0],
                on={_OUTER: lambda a, rho: speed * (rho - a)},
                capacity=problem.bath[1] * self._volume(),
            )
        elif problem.support:
            boundary = {_OUTER: lf.Free(), "default": lf.Sliding()}
        return lf.WassersteinFlow(
            self._mesh,
            lambda x: problem.initial(self._radius(x)),
            energy,
            boundary,
            self._setup.degree,
            mobility=self._given(problem.mobility or Coefficient(), length**2 * rate),
            drift=self._given(problem.drift, length * rate, is_vector=True),
            growth=self._given(problem.growth, rate),
            source=self._given(problem.source, rate),
            fields=fields,
            symmetry=_SYMMETRIES[problem.power - self._is_round],
        )

    def _volume(self) -> float:
        power = self._problem.power
        width = STRIP_WIDTH * self._length if self._setup.shape == "strip" else 1.0
        return (1, math.pi, 4 * math.pi / 3)[power] * self._length ** (power + 1) * width

    def _radius(self, x: Any) -> Any:
        if self._is_round:
            return np.sqrt((x[0] ** 2 + x[1] ** 2) / self._length**2 + _OFF_CENTRE**2)
        return x[0] / self._length

    def _outwards(self, x: Any) -> list[Any]:
        if self._is_round:
            return [x[axis] / (self._length * self._radius(x)) for axis in range(2)]
        return [1.0, 0.0][: self._mesh.topology.dim]

    def _given(self, coefficient: Coefficient | None, unit: float, is_vector: bool = False) -> Any:
        """Return a number, a function, a `fem.Function` within one, or a dict by cell tag."""
        if coefficient is None:
            return None
        numbers = [unit * each for each in coefficient.by_layer]
        if len(numbers) == 1:
            return self._times(numbers[0], coefficient, is_vector)
        if not self._setup.has_functions:
            return {tag: self._times(n, coefficient, is_vector) for tag, n in enumerate(numbers)}
        function = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        layers = np.multiply(self._problem.faces, self._length)
        function.interpolate(lambda x: np.take(numbers, np.searchsorted(layers, x[0])))
        return self._times(function, coefficient, is_vector)

    def _times(self, factor: Any, coefficient: Coefficient, is_vector: bool) -> Any:
        if not (formula := coefficient.formula):
            return factor
        unknowns = sorted({name.removesuffix("_slope") for name in coefficient.needs})

        def function(x: Any, *values: Any) -> Any:
            at = dict(zip(unknowns, values, strict=True))
            directions = self._outwards(x)
            for name in unknowns:
                slopes = (at[name].dx(axis) * each for axis, each in enumerate(directions))
                at[f"{name}_slope"] = self._length * sum(slopes)
            value = formula(At(self._radius(x), **{n: at[n] for n in coefficient.needs})) * factor
            return [value * each for each in directions] if is_vector else value

        return asking_for(["x", *unknowns], function)

    def _layered(self) -> Any:
        """Return a line or a strip whose faces lie between the layers, each with its tag."""
        problem, cells = self._problem, self._setup.cells
        ends = [0, *problem.faces, problem.support or 1]
        counts = [max(round(cells * (b - a) / ends[-1]), 1) for a, b in pairwise(ends)]
        radii = np.interp(np.arange(sum(counts) + 1), np.cumsum([0, *counts]), ends)
        across = [max(round(cells * STRIP_WIDTH), 2)] * (self._setup.shape == "strip")
        indices, simplices = grid(np.array([sum(counts), *across]))
        points = np.column_stack(
            [radii[indices[:, 0]], indices[:, 1:] * STRIP_WIDTH / max(across or [1])]
        )
        facets = boundary_facets(simplices)
        is_outer = (points[facets, 0] == ends[-1]).all(axis=1)
        data = MeshData(self._length * points, simplices, facets, np.where(is_outer, _OUTER, 1))
        data.cell_tags = np.searchsorted(problem.faces, points[simplices, 0].mean(axis=1))
        return distribute(MPI.COMM_SELF, data)

    def _half_disk(self) -> Any:
        radius = (self._problem.support or 1) * self._length
        angles = np.linspace(-np.pi / 2, np.pi / 2, 4 * self._setup.cells)
        corners = radius * np.column_stack([np.cos(angles).round(15), np.sin(angles)])
        mesh = lf.meshes.polygon(corners, radius / self._setup.cells, comm=MPI.COMM_SELF)
        tags = mesh.facet_tags
        numbers = np.where(tags.values < len(angles), _OUTER, 1).astype(np.int32)
        mesh.facet_tags = meshtags(mesh, 1, tags.indices, numbers)
        return mesh
