"""What a gain or a loss of mass does to the errors on a held mesh. All is collective."""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import all_rows, max_of, sum_of, total
from lagfem.flows.coefficients import only_exchanges, positive_values, self_gain
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.time.state import State

# A step's change is rougher than the error that it leaves, by this factor where the flow damps it.
_DAMPED = 0.4
# What multiplies makes up to this many times itself before it is crowded, given a few e-folds.
_MADE_BY_A_SEED = 10.0
# A cell lies ahead of an invasion if it holds less than this share of the peak density.
_AHEAD = 0.2
# A tail counts down to so many e-folds below the peak, and with at most so many in one cell.
_DEEPEST_TAIL = 24.0
_STEEPEST_FALL = 4.0
# A part of it matters if it would catch up in so many times the time so far.
_CATCHING_UP = 4.0
# The front lies in the cells that have this share of the greatest error.
_AT_THE_FRONT = 0.1
# Cells are looked at as far as the front goes while the mass grows by this share.
_GAIN_AHEAD = 0.3


class Growth:
    """Looks at the last step's change of each species. On a moving mesh, it finds nothing."""

    def __init__(self, equation: Equation, state: State, changes: Mapping[str, Floats]) -> None:
        self._equation = equation
        self._state = state
        self._net_shares: dict[str, float] = {}
        if state.is_held and isinstance(equation, DensityEquation):
            for name in equation.species:
                self._net_shares[name] = _net_share(equation, state, name, changes[name][:, 0])

    def magnifies(self) -> bool:
        """Tell whether the flow can make an error greater as it is now."""
        equation = self._equation
        return not (isinstance(equation, DensityEquation) and only_exchanges(equation, self._state))

    def undamped(self, name: str) -> float:
        """Return the share of the error of an unknown's rate that stays in the solution."""
        return max(_DAMPED, abs(self._net_shares.get(name, 0.0)))

    def tail_errors(self, name: str) -> Floats | float:
        """Return each cell's share of the relative error in the speed of a species' invasion."""
        equation = self._equation
        if self._state.is_smooth:
            return 0.0
        if self._net_shares.get(name, 0.0) <= _DAMPED or not isinstance(equation, DensityEquation):
            return 0.0
        if equation.species[name].has_fronts(self._state.body.typical_density):
            return 0.0
        return _tail_errors(equation, self._state, name)

    def e_folds_lost(self, sizes: Mapping[str, float]) -> float:
        """Return by how many e-folds the worst species has fallen to its present size."""
        pairs = zip(self._net_shares, self._state.sizes.greatest, strict=False)
        return max((math.log(most + TINY) - math.log(sizes[n]) for n, most in pairs), default=0.0)

    def with_what_lies_ahead(self, errors: Floats) -> Floats:
        """Add to the errors of the cells what they will be where a species invades."""
        for column, share in enumerate(self._net_shares.values()):
            if share > _DAMPED:
                errors = errors + _ahead_of_an_invasion(self._state, column, errors)
        return errors


def _net_share(equation: DensityEquation, state: State, name: str, change: Floats) -> float:
    """Return how much of a species' change is a gain by multiplying, or if negative a net loss.

    No diffusion makes up for an error in those.
    """
    if equation.species[name].keeps_mass:
        return 0.0
    layout = state.body.layout
    values = positive_values(equation, state)
    gains = np.fmax(self_gain(equation, name, values), 0)
    made = gains * values[name] * state.past.dt
    changed, multiplied = (
        each[layout.cell_nodes].mean(axis=1) * layout.volumes for each in (change, made)
    )
    net, whole, seeds = total(layout.comm, [changed.sum(), np.abs(changed).sum(), multiplied.sum()])
    e_folds = max_of(layout.comm, gains) * state.t
    offspring = min(e_folds, math.sqrt(_MADE_BY_A_SEED)) ** 2
    return float(min(net, offspring * seeds) / (whole + TINY))


def _tail_errors(equation: DensityEquation, state: State, name: str) -> Floats:
    """A tail that multiplies faster than the whole pulls the front along, however thin it is.

    If it falls e-fold λ times across each cell, it is too fast by the share λ²/24.
    """
    layout = state.body.layout
    cells = layout.cell_nodes
    values = positive_values(equation, state)
    logarithms = np.log(values[name] / max_of(layout.comm, values[name]))[cells]
    gains = np.fmax(self_gain(equation, name, values), 0)[cells].mean(axis=1)
    leads = np.maximum(gains - state.past.change, 0)
    depths = -logarithms.max(axis=1)
    is_in_reach = depths < np.minimum(_CATCHING_UP * leads * state.t, _DEEPEST_TAIL)
    is_pulling = is_in_reach & (logarithms.min(axis=1) < math.log(_AHEAD))
    weights = layout.volumes * is_pulling
    falls = np.minimum(np.ptp(logarithms, axis=1), _STEEPEST_FALL)
    errors = falls**2 / 24 * leads / (gains + TINY)
    return errors * weights / (sum_of(layout.comm, weights) + TINY)


def _ahead_of_an_invasion(state: State, column: int, errors: Floats) -> Floats:
    """Return what the errors of a species' front will gain in the larger cells before it.

    Those must be cut while they are empty. Later, their pieces would be seeded too early.
    """
    layout = state.body.layout
    comm = layout.comm
    density = state.values[layout.cell_nodes, column]
    edges = layout.flat.volumes ** (1 / layout.dim)
    mass, outline, error, weighted_edges = TINY + total(
        comm,
        [
            density.mean(axis=1) @ layout.volumes,
            np.ptp(density, axis=1) @ (layout.volumes / edges),
            errors.sum(),
            errors @ edges,
        ],
    )
    centres = layout.corners().mean(axis=1)
    front = all_rows(comm, centres[errors >= _AT_THE_FRONT * max_of(comm, errors)])
    with np.errstate(over="ignore"):
        reach = _GAIN_AHEAD * mass / outline
    is_near = scipy.spatial.KDTree(front).query(centres)[0] < reach + edges
    is_ahead = is_near & (density.max(axis=1) < _AHEAD * max_of(comm, density))
    volumes = layout.volumes * is_ahead
    excess = np.maximum((edges * error / weighted_edges) ** 2 - 1, 0)
    return error * excess * volumes / (sum_of(comm, volumes) + TINY)
