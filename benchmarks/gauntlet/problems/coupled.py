"""Random flows of one density that is coupled to fields."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.gauntlet.problems import forcing
from benchmarks.gauntlet.problems.data import uniform
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.gauntlet.problems.driven import draw_species
from benchmarks.gauntlet.problems.equations import Problem
from benchmarks.gauntlet.problems.formulas import Formula, formula
from benchmarks.gauntlet.problems.scene import Scene, draw_vessel
from benchmarks.gauntlet.problems.systems import (
    SOLE_DENSITY,
    CoupledField,
    Mobility,
    Species,
    System,
    Wall,
)
from benchmarks.gauntlet.problems.walls import draw_sides, draw_wall

# Of sensitivity × secretion × mass / diffusivities in 2D. A right-angled corner has a quarter.
_CRITICAL_MASS = 8 * math.pi
_ELLIPTIC_SHARE = 0.45


def draw_with_fields(dice: Dice, dim: int) -> Problem:
    family = dice.pick({_chemotaxis: 4, _nutrient: 3, _signal: 3})
    scene = Scene(dice, draw_vessel(dice, dim, may_be_periodic=family is _chemotaxis))
    species, fields = family(scene)
    return scene.problem(System({SOLE_DENSITY: species}, fields))


def _draw_capacity(scene: Scene, name: str) -> float:
    # The reference factorises an elliptic field's matrix, which a 3D grid cannot afford.
    is_elliptic = scene.grid.axes < 3 and scene.dice.chance(_ELLIPTIC_SHARE)
    scene.note(f"{'elliptic' if is_elliptic else 'parabolic'} {name}")
    return 0.0 if is_elliptic else scene.dice.pick({1.0: 2, 0.3: 1, 2.0: 1})


def _chemotaxis(scene: Scene) -> tuple[Species, dict[str, CoupledField]]:
    dice, domain = scene.dice, scene.domain
    species = draw_species(scene)
    scene.draw_end(0.1, 2)
    mass, decay = scene.total(species.data.values), dice.log_uniform(0.5, 5)
    # Near the strength at which a uniform state starts to form clumps.
    pull = scene.temperature * scene.volume / mass * (decay + scene.size**-2)
    pull *= dice.uniform(0.5, 2 if domain.dim == 1 else 1.3)
    may_collapse = domain.dim > 1 and species.m is None
    if may_collapse and domain.dim == 2:
        critical = _CRITICAL_MASS / (1 if domain.is_radial or len(domain.periodic) == 2 else 4)
        pull = critical / mass * dice.uniform(0.4, 0.8)
    pull = rounded(pull)
    walls: tuple[Wall, ...] = ()
    if len(domain.periodic) < domain.dim and dice.chance(0.3):
        walls = tuple(draw_wall(scene, "absorbing", side, "c", 1) for side in draw_sides(scene))
    capacity = _draw_capacity(scene, "attractant" + " absorbed at walls" * bool(walls))
    secretion = formula(lambda rho, c: rho - decay * c)
    fields = {"c": CoupledField(uniform(0.0), formula(1.0), secretion, capacity, walls)}
    species = replace(species, potential=formula(lambda c: -pull * c))
    if dice.chance(0.2):
        push, spread = rounded(pull * dice.uniform(0.3, 1)), formula(dice.uniform(2, 4))
        reaction = formula(lambda rho, w: rho - decay * w)
        fields["w"] = CoupledField(
            uniform(0.0), spread, reaction, _draw_capacity(scene, "repellent")
        )
        species = replace(species, potential=formula(lambda c, w: push * w - pull * c))
    # In 3D no mass is too small to collapse, unless the cells fill the volume.
    if (may_collapse and domain.dim == 3) or dice.chance(0.15):
        species = forcing.with_saturation(scene, species)
    if not may_collapse and dice.chance(0.3):
        species = forcing.with_logistic_growth(scene, species)
    return species, fields


def _nutrient(scene: Scene) -> tuple[Species, dict[str, CoupledField]]:
    dice = scene.dice
    species = draw_species(scene, {2.0: 3, 3.0: 2, 5.0: 2, 8.0: 1} if dice.chance(0.8) else None)
    scene.draw_end(0.2, 2)
    diffusion = dice.log_uniform(0.5, 4)
    uptake = rounded(diffusion / scene.depth**2 * dice.log_uniform(1, 10))
    half = dice.uniform(0.3, 1)
    laws = [lambda rho, c: -uptake * rho * c, lambda rho, c: -uptake * rho * c / (half + c)]
    kind = dice.pick({"constant": 3, "Value": 1, "Robin": 2})
    walls = tuple(
        Wall("Value", formula(1.0), side)
        if kind == "constant"
        else draw_wall(scene, kind, side, "c", diffusion)
        for side in draw_sides(scene)
    )
    scene.is_rough = True
    capacity = _draw_capacity(scene, f"nutrient from {kind} walls")
    reaction = formula(laws[dice.pick({0: 2, 1: 1})])
    nutrient = CoupledField(uniform(1.0), formula(diffusion), reaction, capacity, walls)
    rate, power, need = scene.rate(2, 8), (species.m or 2) - 1, dice.uniform(0.1, 0.3)
    if dice.chance(0.5):
        scene.note("growth up to a pressure")
        growth = formula(lambda rho, c: rate * c * (1 - rho**power))
    else:
        scene.note("growth and starvation")
        growth = formula(lambda c: rate / (2 + power) * (c - need))
    return replace(species, growth=growth), {"c": nutrient}


def _signal(scene: Scene) -> tuple[Species, dict[str, CoupledField]]:
    """A field, such as a temperature, that is fed through the walls and steers the density."""
    dice = scene.dice
    species = draw_species(scene)
    scene.draw_end(0.15, 2)
    diffusion: Formula = formula(1.0)
    if dice.chance(0.4):
        scene.note("two materials")
        diffusion = formula(forcing.draw_materials(scene))
    kinds = {side: dice.pick({"Value": 3, "Robin": 2, "Flux": 1}) for side in draw_sides(scene)}
    walls = tuple(draw_wall(scene, kind, side, "c", 1) for side, kind in kinds.items())
    capacity = _draw_capacity(scene, f"signal from {'/'.join(kinds.values())} walls")
    release, decay = dice.uniform(0.3, 2), dice.uniform(1, 4)
    reaction = formula(lambda rho, c: release * rho / (1 + rho) - decay * c)
    signal = CoupledField(
        uniform(dice.pick({0.0: 1, 0.5: 1})), diffusion, reaction, capacity, walls
    )
    effect = dice.pick({"mobility": 3, "source": 2, "mobility and source": 1, "drift": 1})
    scene.note(f"{effect} of it")
    if "mobility" in effect:
        steep = dice.sign() * dice.uniform(1, 2)
        factor = formula(lambda c: np.exp(steep * np.tanh(3 * c - 1)))
        species = replace(species, mobility=Mobility(factor))
    if "source" in effect:
        rate = scene.rate(0.5, 2)
        species = replace(species, source=formula(lambda c: rate * c**2 / (0.25 + c**2)))
    if effect == "drift":
        carried = forcing.with_drift(scene, species).drift
        assert carried is not None
        needs = (*carried.needs, "c")
        drift = Formula(needs, lambda known: [2 * np.tanh(known["c"]) * b for b in carried(known)])
        species = replace(species, drift=drift)
    return species, {"c": signal}
