"""What the coefficients of an equation amount to on the cells of a mesh."""

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.dual import Dual, slopes_of
from lagfem.base.function import Values
from lagfem.base.parallel import max_of, sum_of
from lagfem.flows.densities import DensityEquation
from lagfem.flows.field import FieldEquation
from lagfem.meshes.simplices import scattered_in
from lagfem.terms.transport import Tensor, gradients_of, least_eigenvalues, matrices
from lagfem.time.state import State

# Functions see at least this share of a density's peak, so that they have a value.
_VANISHING_DENSITY = 1e-12
# A diffusion is sampled at so many points of each cell.
_SAMPLES = 16
# In a harmonic mean, a value counts as at least this share of the cell's greatest.
_LEAST_SHARE = 1e-12
# Slopes that should cancel may leave this share of themselves.
_ROUND_OFF = 1e-9


def least_eigenvalue(tensor: Tensor, values: Values) -> Floats:
    """Return that of a mobility or a diffusion at some points. One that is absent is 1."""
    if not tensor:
        return np.ones(len(values["x"][0]))
    found = np.nan_to_num(matrices(tensor, values), posinf=0, neginf=0)
    return np.maximum(least_eigenvalues(found), 0)


def positive_values(equation: DensityEquation, state: State) -> Values:
    """Return what functions may ask for at the nodes, with no density quite zero. Collective."""
    values = dict(equation.at_nodes(state)[0])
    for name in equation.species:
        peak = max_of(state.body.layout.comm, values[name]) or state.body.typical_density
        values[name] = np.maximum(values[name], _VANISHING_DENSITY * peak)
    return values


def diffusivity(equation: DensityEquation, name: str, values: Values) -> Floats:
    """Return at each node how fast an unknown diffuses, as an area per time."""
    own = equation.seen_by(name, values)
    with np.errstate(all="ignore"):
        if field := equation.fields.get(name):
            found = least_eigenvalue(field.diffusion, own) / np.maximum(field.capacity(own), 0)
        else:
            species = equation.species[name]
            found = least_eigenvalue(species.transport.mobility, own)
            found = found * np.maximum(species.diffusivity(values[name]), 0)
    return np.nan_to_num(found, posinf=np.inf)


def self_gain(equation: DensityEquation, name: str, values: Values) -> Floats:
    """Return at each node the rate at which the reactions magnify a change of one unknown."""
    if name in equation.fields and equation.fields[name].is_elliptic:
        return np.zeros(len(values[name]))
    with np.errstate(all="ignore"):
        rate = equation.reaction_rate(name, {**values, name: Dual(values[name], {0: 1.0})})
    return slopes_of(rate).get(0, 0.0) + np.zeros(len(values[name]))


def only_exchanges(equation: DensityEquation, state: State) -> bool:
    """Tell whether the reactions only pass matter on, and pass more when there is more. Collective.

    The L¹ distance of two solutions then never grows, however fast the reactions are.
    """
    if equation.steers_itself or equation.reservoirs or gradients_of(equation.functions):
        return False
    names = equation.names
    values = dict(positive_values(equation, state))
    slopes = np.zeros((len(names), len(names), state.body.layout.nodes))
    values |= {name: Dual(values[name], {index: 1.0}) for index, name in enumerate(names)}
    with np.errstate(all="ignore"):
        for row, name in enumerate(names):
            field = equation.fields.get(name)
            rate = field.reaction(values) if field else equation.reaction_rate(name, values)
            for column in range(len(names)):
                slopes[row, column] = slopes_of(rate).get(column, 0.0)
        lost = -np.diagonal(slopes).T
        allowed = _ROUND_OFF * np.abs(lost)
        is_kept = np.abs(slopes.sum(axis=0)) <= allowed
        is_passed_on = np.abs(slopes).sum(axis=0) <= 2 * lost + allowed
    return not sum_of(state.body.layout.comm, ~(is_kept & is_passed_on))


def hidden_resistances(
    field: FieldEquation, values: Values, corners: Floats, vertices: Ints
) -> tuple[Floats, Floats]:
    """Return each cell's mean diffusion, and by what share its true resistance exceeds that's.

    The form of a moving mesh takes the mean, through which a flow slips round a thin barrier.
    """
    points = scattered_in(corners, _SAMPLES) @ corners
    there = {
        name: values[name][vertices].mean(axis=1).repeat(_SAMPLES)
        for name in values.keys() - {"x", "t"}
    }
    there |= {"x": list(points.reshape(-1, corners.shape[2]).T), "t": values["t"]}
    samples = least_eigenvalue(field.diffusion, there).reshape(-1, _SAMPLES)
    samples = np.maximum(samples, _LEAST_SHARE * samples.max(axis=1, keepdims=True) + TINY)
    means = samples.mean(axis=1)
    return means, np.maximum((means[:, None] / samples).mean(axis=1) - 1, 0)


def hidden_resistance(equation: DensityEquation, state: State) -> float:
    """Return the greatest share of any field's resistance that lies hidden in cells. Collective."""
    layout = state.body.layout
    vertices = layout.cell_nodes[:, : layout.dim + 1]
    shares = [0.0]
    for field in equation.fields.values():
        if field.has_uneven_diffusion:
            values = equation.at_nodes(state)[0]
            means, hidden = hidden_resistances(field, values, state.x[vertices], vertices)
            resistances = layout.deformed_volumes(state.x) / means
            seen, unseen = (sum_of(layout.comm, resistances * each) for each in (1, hidden))
            shares.append(unseen / (seen + unseen))
    return max(shares)
