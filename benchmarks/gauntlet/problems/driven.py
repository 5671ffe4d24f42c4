"""Random flows of one density with growth, sources, drift, a mobility and open walls."""

from dataclasses import replace

from benchmarks.gauntlet.problems import data as initial
from benchmarks.gauntlet.problems import forcing
from benchmarks.gauntlet.problems.data import Data
from benchmarks.gauntlet.problems.dice import Dice
from benchmarks.gauntlet.problems.domains import free_space
from benchmarks.gauntlet.problems.equations import Problem
from benchmarks.gauntlet.problems.scene import POROUS_TEMPERATURE, Scene, draw_vessel
from benchmarks.gauntlet.problems.systems import SOLE_DENSITY, Species, System
from benchmarks.gauntlet.problems.walls import WALL_KINDS, draw_sides, draw_wall

_FREE_SPACE_SHARE = 0.27
_RADIAL_SHARE = {1: 0.0, 2: 0.25, 3: 1.0}
_TUMOUR_SHARE = 0.25
_SATURATING_SHARE = 0.12
_OPEN_WALLS_SHARE = 0.5
_EMPTY_SHARE = 0.35
_LONG_SHARE = 0.15
# No affordable grid with this many axes resolves a steeper front.
_LARGEST_M = {1: 20.0, 2: 5.0, 3: 3.0}
# The mobility comes first, because it bounds the drift.
_TERMS = {
    "mobility": forcing.with_mobility,
    "potential": forcing.with_potential,
    "kernel": forcing.with_kernel,
    "drift": forcing.with_drift,
    "growth": forcing.with_growth,
    "source": forcing.with_source,
}


def draw_driven(dice: Dice, dim: int) -> Problem:
    is_free = dice.chance(_FREE_SPACE_SHARE)
    is_tumour = dice.chance(_TUMOUR_SHARE if is_free else _TUMOUR_SHARE / 4)
    if is_free:
        # Only a radial grid resolves the steepest fronts.
        is_radial = dice.chance(_RADIAL_SHARE[dim]) or (is_tumour and dim > 1 and dice.chance(0.4))
        scene = Scene(dice, free_space(dim, is_radial))
    else:
        scene = Scene(dice, draw_vessel(dice, dim))
    domain = scene.domain
    species = draw_species(scene, {5.0: 1, 8.0: 1, 12.0: 1, 20.0: 1} if is_tumour else None)
    saturates = not is_tumour and species.data.cut_at is None and dice.chance(_SATURATING_SHARE)
    has_walls = not domain.is_open and len(domain.periodic) < dim
    has_open_walls = has_walls and dice.chance(_OPEN_WALLS_SHARE)
    _draw_scales(scene, species.data, has_open_walls)

    terms = _draw_terms(scene, saturates, is_tumour, has_open_walls)
    is_fed = "source" in terms
    if has_open_walls:
        # A given flux would go on filling a place that is full.
        weights = WALL_KINDS | ({"Flux": 0} if saturates else {})
        kinds = {side: dice.pick(weights) for side in draw_sides(scene)}
        walls = (draw_wall(scene, kinds[s], s, SOLE_DENSITY, scene.temperature) for s in kinds)
        species = replace(species, walls=tuple(walls))
        scene.note(f"{'/'.join(kinds.values())} walls")
        is_fed |= set(kinds.values()) != {"absorbing"}
    if is_fed and dice.chance(_EMPTY_SHARE):
        species = replace(species, data=initial.uniform(0.0))
    for term in terms:
        species = _TERMS[term](scene, species)
    if is_tumour:
        species = forcing.with_pressure_limited_growth(scene, species)
    if saturates:
        if dice.chance(0.3):
            species = forcing.with_logistic_growth(scene, species)
        species = forcing.with_saturation(scene, species)
    return scene.problem(System({SOLE_DENSITY: species}))


def draw_species(scene: Scene, exponents: dict[float, float] | None = None) -> Species:
    """Draw diffusion and data, and set the temperature. Given exponents make a porous medium."""
    dice, domain = scene.dice, scene.domain
    kind = "porous" if exponents else dice.pick({"entropy": 4, "porous": 5, "both": 1})
    entropy = {"entropy": 1.0, "porous": 0.0, "both": dice.log_uniform(0.1, 1)}[kind]
    m = None
    if kind != "entropy":
        m = dice.pick(exponents or {1.5: 2, 2.0: 4, 3.0: 2, 4.0: 1, 5.0: 1})
        m = min(m, _LARGEST_M[domain.blocks.ndim])
    scene.temperature = entropy + (POROUS_TEMPERATURE if m else 0)
    scene.names += ["entropy"] * bool(entropy) + [f"m={m or 0:g}"] * bool(m)
    front_power = dice.pick({1 / ((m or 2) - 1): 3, 2.001: 0 if exponents else 1})
    if not domain.is_open:
        data = initial.draw_in_container(dice, domain, front_power)
    elif entropy:
        data = initial.draw_gaussian(dice, domain)
    else:
        data = initial.draw_support(dice, domain, front_power)
    return Species(data, entropy, m)


def _draw_scales(scene: Scene, data: Data, has_open_walls: bool) -> None:
    if scene.domain.is_open:
        scene.size = 1.5 * data.width
        scene.draw_end(0.1, 0.8)
    elif has_open_walls:
        # The walls' effect gets well inside, but absorbing ones leave something to compare.
        scene.draw_end(0.3, 3, scene.depth)
    elif scene.dice.chance(_LONG_SHARE):
        scene.draw_end(2, 10)
    else:
        scene.draw_end(0.05, 1.2)


def _draw_terms(scene: Scene, saturates: bool, is_tumour: bool, has_open_walls: bool) -> list[str]:
    dice, domain = scene.dice, scene.domain
    kernel = (domain.coordinates == "cartesian") * (3 if domain.periodic else 0.7)
    weights = {"potential": 2.5, "kernel": kernel if domain.dim < 3 else 0}
    if saturates:
        return [dice.pick(weights)]
    # A source would fall outside the mesh of a support.
    weights |= {"mobility": 4, "drift": 3.5, "growth": 3.5, "source": 3 * (not domain.is_open)}
    weights["growth"] *= not is_tumour
    may_be_none, terms = is_tumour or has_open_walls, []
    for _ in range(dice.pick({0: 1.5 * may_be_none, 1: 3, 2: 4, 3: 2, 4: 1})):
        if any(weights.values()):
            terms.append(dice.pick(weights))
            weights[terms[-1]] = 0
    return [term for term in _TERMS if term in terms]
