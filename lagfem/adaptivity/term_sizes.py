"""How much the user's functions can do in a run, so that one that is all but zero counts as none.

They are sampled at points that are the same on all ranks. A size that cannot be bounded in
advance is infinite.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy

from lagfem.adaptivity.facts import TermSizes
from lagfem.base.arrays import Floats
from lagfem.base.function import BUILT_IN, Function
from lagfem.base.parallel import bounding_box
from lagfem.body.body import Body
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.flows.species import SpeciesEquation
from lagfem.time.state import State

_SAMPLES = 2**13
# Densities are sampled up to this many decades above and below the typical one.
_DENSITY_DECADES = 3
# A run whose end is not known is taken to last at least this many times as long as it has.
_LOOK_AHEAD = 4


def term_sizes(equation: Equation, state: State, t_end: float | None) -> TermSizes:
    """Return the sizes of an equation's further terms, up to `t_end` if known. Collective."""
    if not isinstance(equation, DensityEquation):
        return TermSizes(feedback=math.inf)
    transport = [math.inf if field.drift else 0.0 for field in equation.fields.values()] + [0.0]
    forcing = [0.0]
    feedback = [0.0]
    kink = [0.0]
    source = 0.0
    measured: list[Function] = []
    for species in equation.species.values():
        if any(term.acts_on_itself for term in species.terms):
            feedback.append(math.inf)
        if species.transport.source:
            source = math.inf
            if species.transport.source.needs - {"x", "t"}:
                feedback.append(math.inf)
        if not (any(species.transport.labelled()) or equation.forcings):
            continue
        samples = _Samples(species, state, t_end)
        for function, unit in samples.transport_terms():
            transport.append(samples.size(function) / unit)
        for function, unit in [*samples.transport_terms(), *samples.mobilities()]:
            forcing.append(samples.change_in_time(function) / unit)
            feedback.append(samples.change_with_unknowns(function) / unit)
            measured.append(function)
        for function, unit in samples.mobilities():
            kink.append(samples.kink(function) / unit)
        for function in species.potentials:
            forcing.append(samples.change_of_force(function))
            measured.append(function)
    if any(function not in measured for function in equation.forcings):
        forcing.append(math.inf)
    return TermSizes(max(transport), source, max(forcing), max(feedback), max(kink))


class _Samples:
    """Places, times and densities that one species may meet, and the scales of its terms."""

    def __init__(self, species: SpeciesEquation, state: State, t_end: float | None) -> None:
        self._transport = species.transport
        body = state.body
        self._typical = body.typical_density
        unit_cube = _unit_samples(body.layout.dim + 2)
        lower, upper = _reachable_box(body)
        self._centre = list((lower + upper) / 2)
        self._values: dict[str, Any] = {
            "x": list((lower + (upper - lower) * unit_cube[:, 2:]).T),
            "rho": self._typical * 10 ** (_DENSITY_DECADES * (2 * unit_cube[:, 1] - 1)),
            "t": 0.0,
        }

        mobilities = [
            self._greatest(entry, rho=self._typical) for entry in species.transport.mobility
        ]
        finite = [each for each in mobilities if 0 < each < math.inf]
        self._mobility = max(finite, default=1.0)
        diffusivity = self._mobility * float(species.diffusivity(np.array([self._typical]))[0])
        diffusion_time = body.extent**2 / diffusivity if diffusivity > 0 else math.inf
        own_time = diffusion_time if math.isfinite(diffusion_time) else 1.0
        self._duration = t_end or max(_LOOK_AHEAD * state.t, own_time)
        self._values["t"] = self._duration * unit_cube[:, 0]
        # Diffusion undoes what a velocity did long ago, so this makes its size a Péclet number.
        self._speed = body.extent / min(self._duration, diffusion_time)
        self._potential = self._speed * body.extent / self._mobility

    def transport_terms(self) -> list[tuple[Function, float]]:
        """Return the drift and the growth, each with a value that would change all the density."""
        terms = [(component, self._speed) for component in self._transport.drift]
        if self._transport.growth:
            terms.append((self._transport.growth, 1 / self._duration))
        return terms

    def mobilities(self) -> list[tuple[Function, float]]:
        """Return the entries of the mobility, each with the greatest of them."""
        return [(entry, self._mobility) for entry in self._transport.mobility]

    def size(self, function: Function) -> float:
        """Return the greatest absolute value."""
        size = self._greatest(function)
        # What vanishes at every sample may hide between them.
        return math.inf if size == 0 and function.needs else size

    def change_in_time(self, function: Function) -> float:
        """Return how far a function strays from its value at t = 0."""
        return self._change(function, t=0.0) if "t" in function.needs else 0.0

    def change_with_unknowns(self, function: Function) -> float:
        """Return how far a function strays from its value at the typical density."""
        return self._change(function, rho=self._typical) if function.needs - {"x", "t"} else 0.0

    def kink(self, mobility: Function) -> float:
        """Return how far a mobility varies with the density, or in space if it jumps there."""
        size = self.change_with_unknowns(mobility) if "rho" in mobility.needs else 0.0
        if mobility.jumps_in_space:
            size = max(size, self._change(mobility, x=self._centre) or math.inf)
        return size

    def change_of_force(self, potential: Function) -> float:
        """Return the relative size of a potential's change in time, less what is even in space."""
        if "t" not in potential.needs:
            return 0.0
        change = self._at(potential) - self._at(potential, t=0.0)
        at_centre = self._at(potential, x=self._centre) - self._at(potential, x=self._centre, t=0.0)
        return _bound(change - at_centre) / self._potential

    def _change(self, function: Function, **fixed: Any) -> float:
        return _bound(self._at(function) - self._at(function, **fixed))

    def _greatest(self, function: Function, **fixed: Any) -> float:
        return _bound(self._at(function, **fixed))

    def _at(self, function: Function, **fixed: Any) -> Floats:
        """Evaluate at the samples. How large a field or another species will be is not known."""
        if function.needs - set(BUILT_IN):
            return np.array([math.nan])
        with np.errstate(all="ignore"):
            values = np.asarray(function(self._values | fixed), dtype=float)
        return np.where(np.isfinite(values), values, math.nan)


def _bound(values: Floats) -> float:
    greatest = float(np.abs(values).max())
    return math.inf if math.isnan(greatest) else greatest


def _reachable_box(body: Body) -> tuple[Floats, Floats]:
    """Return the mesh's bounding box, with a margin if the material can leave it."""
    lower, upper = bounding_box(body.layout.comm, body.origin)
    margin = body.extent if body.boundary_mesh.has_free else 0.0
    return lower - margin, upper + margin


@cache
def _unit_samples(dim: int) -> Floats:
    return scipy.stats.qmc.Halton(dim, scramble=False).random(_SAMPLES)
