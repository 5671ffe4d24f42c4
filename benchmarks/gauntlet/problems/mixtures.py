"""Random mixtures of species, which react, compete, push each other or carry a charge."""

from dataclasses import replace

from benchmarks.gauntlet.problems import forcing
from benchmarks.gauntlet.problems.data import draw_in_container, uniform
from benchmarks.gauntlet.problems.dice import Dice, rounded
from benchmarks.gauntlet.problems.equations import Problem
from benchmarks.gauntlet.problems.formulas import formula
from benchmarks.gauntlet.problems.scene import POROUS_TEMPERATURE, Scene, draw_vessel
from benchmarks.gauntlet.problems.systems import CoupledField, Mobility, Species, System, Wall
from benchmarks.gauntlet.problems.walls import WALL_KINDS, draw_sides, draw_wall

# No thinner than about two cells of the drawn meshes.
_DEBYE_LENGTH = {1: (0.04, 0.3), 2: (0.15, 0.4), 3: (0.3, 0.5)}


def draw_mixture(dice: Dice, dim: int) -> Problem:
    family = dice.pick(
        {_reaction: 2, _competition: 2.5, _electrolyte: 2, _crowd: 2.5, _sorting: 2 * (dim < 3)}
    )
    while True:
        scene = Scene(dice, draw_vessel(dice, dim, may_be_periodic=family is not _electrolyte))
        # The reference convolves only on Cartesian grids, and factorises none with three axes.
        if family is _sorting and scene.domain.coordinates != "cartesian":
            continue
        if family is not _electrolyte or scene.grid.axes < 3:
            return scene.problem(family(scene))


def _draw_pair(scene: Scene, may_be_porous: bool) -> tuple[Species, Species]:
    dice, domain = scene.dice, scene.domain
    first, second = (draw_in_container(dice, domain, 1.0) for _ in range(2))
    ratio = dice.log_uniform(0.2, 1.5)
    if may_be_porous and dice.chance(0.4):
        scene.note("m=2")
        scene.temperature = POROUS_TEMPERATURE
        return Species(first, m=2.0), Species(second, m=2.0, mobility=Mobility(formula(ratio)))
    scene.note("entropy")
    return Species(first, 1.0), Species(second, ratio)


def _with_supply(scene: Scene, species: Species) -> Species:
    """Sometimes let a species in or out, or carry it along."""
    dice, domain = scene.dice, scene.domain
    if len(domain.periodic) < domain.dim and dice.chance(0.3):
        kinds = {side: dice.pick(WALL_KINDS | {"absorbing": 0}) for side in draw_sides(scene)}
        scene.note(f"{'/'.join(kinds.values())} walls")
        walls = (draw_wall(scene, kind, side, "rho", 1.0) for side, kind in kinds.items())
        return replace(species, walls=tuple(walls))
    return forcing.with_drift(scene, species) if dice.chance(0.3) else species


def _reaction(scene: Scene) -> System:
    dice = scene.dice
    first, second = _draw_pair(scene, may_be_porous=False)
    scene.draw_end(0.3, 2)
    # A faster reaction would leave too little of one partner for a relative error to mean much.
    forward, back = scene.rate(2, 7), scene.rate(0.3, 2) * dice.chance(0.5)
    scene.note(f"u + v {'⇌' if back else '→'} w")
    released = formula(lambda w: back * w) if back else None
    first = replace(first, growth=formula(lambda v: -forward * v), source=released)
    second = replace(second, growth=formula(lambda u: -forward * u), source=released)
    product = Species(
        uniform(0.0),
        dice.log_uniform(0.1, 1),
        growth=formula(-back) if back else None,
        source=formula(lambda u, v: forward * u * v),
    )
    return System({"u": _with_supply(scene, first), "v": second, "w": product})


def _competition(scene: Scene) -> System:
    dice = scene.dice
    first, second = _draw_pair(scene, may_be_porous=True)
    scene.draw_end(0.1, 1.5)
    rate, other_rate = scene.rate(2, 8), scene.rate(2, 6)
    harm, other_harm = dice.uniform(0.4, 1.6), dice.uniform(0.4, 1.6)
    first = replace(first, growth=formula(lambda u, v: rate * (1 - u - harm * v)))
    if dice.chance(0.6):
        scene.note("competition")
        growth = formula(lambda rho, u: other_rate * (1 - rho - other_harm * u))
    else:
        scene.note("predation")
        growth = formula(lambda u: other_rate * (2 * u / (1 + u) - 0.4))
    return System({"u": _with_supply(scene, first), "v": replace(second, growth=growth)})


def _electrolyte(scene: Scene) -> System:
    dice, domain = scene.dice, scene.domain
    cation, anion = _draw_pair(scene, may_be_porous=False)
    debye, voltage = dice.log_uniform(*_DEBYE_LENGTH[domain.dim]), dice.uniform(0.5, 2.5)
    valence = dice.pick({1: 3, 2: 1})
    scene.note(f"{valence}:1 electrolyte of Debye length {debye:g}", is_rough=True)
    # The time in which a double layer charges.
    scene.t_end = rounded(debye * dice.log_uniform(0.3, 3))
    # Without a difference in voltage, only the data can set the ions in motion.
    if not domain.is_radial and dice.chance(0.6):
        cation, anion = replace(cation, data=uniform(1 / valence)), replace(anion, data=uniform(1))
    walls: tuple[Wall, ...] = (Wall("Value", formula(voltage)),)
    if domain.is_box:
        walls = (Wall("Value", formula(-voltage), 0), Wall("Value", formula(voltage), 1))
    elif not domain.is_radial:
        walls = (Wall("Value", formula(lambda x: voltage * x[0])),)
    if dice.chance(0.25):
        swing = scene.oscillation()
        scene.note("swinging voltage")
        ripple = formula(lambda t: 1 + 0.7 * swing(t))
        walls = tuple(replace(wall, given=wall.given * ripple) for wall in walls)
    charge = formula(lambda p, n: valence * p - n)
    potential = CoupledField(uniform(0.0), formula(rounded(2 * debye**2)), charge, 0.0, walls)
    cation = replace(cation, potential=formula(lambda phi: valence * phi))
    # By Einstein's relation, the slower ion also responds less to the field.
    slowness = Mobility(formula(anion.entropy))
    anion = Species(anion.data, 1.0, potential=formula(lambda phi: -phi), mobility=slowness)
    return System({"p": cation, "n": anion}, {"phi": potential})


def _crowd(scene: Scene) -> System:
    """The energy u² + 2 share uv + v² is convex up to a share of 1, so the flow is well posed."""
    dice = scene.dice
    first, second = (
        Species(draw_in_container(dice, scene.domain, 1.0), dice.log_uniform(0.08, 0.5), 2.0)
        for _ in range(2)
    )
    share = 1.0 if dice.chance(0.5) else dice.uniform(0.3, 0.9)
    scene.note("shared pressure" if share == 1 else f"cross-diffusion {share:g}")
    scene.draw_end(0.05, 1)
    first = replace(first, potential=formula(lambda v: 2 * share * v))
    second = replace(second, potential=formula(lambda u: 2 * share * u))
    if dice.chance(0.5):
        second = replace(second, mobility=Mobility(formula(dice.log_uniform(0.3, 2))))
    if dice.chance(0.5):
        rate, other_rate = scene.rate(1, 5), scene.rate(0.5, 3)
        scene.note("growth")
        first = replace(first, growth=formula(lambda u, v: rate * (1.2 - u - v)))
        second = replace(second, growth=formula(lambda u, v: other_rate * (1 - u - v)))
    elif dice.chance(0.5):
        first = forcing.with_drift(scene, first)
    return System({"u": first, "v": second})


def _sorting(scene: Scene) -> System:
    dice = scene.dice
    first, second = _draw_pair(scene, may_be_porous=True)
    scene.draw_end(0.1, 1.5)
    mass = scene.total(first.data.values) + scene.total(second.data.values)
    signs = dice.pick({"attract": 1, "repel": 1, "chase": 1})
    scene.note(f"kernels that {signs}")
    on_first = {"v": forcing.draw_kernel(scene, mass, -1 if signs == "repel" else 1)}
    on_second = {"u": on_first["v"]}
    if signs == "chase":
        on_second = {"u": forcing.draw_kernel(scene, 2 * mass, -1)}
    if dice.chance(0.5):
        on_first["u"] = forcing.draw_kernel(scene, mass, 1)
    return System({"u": replace(first, kernels=on_first), "v": replace(second, kernels=on_second)})
