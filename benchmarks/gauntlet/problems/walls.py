"""Random open walls. Nothing leaves faster than in proportion to what is there."""

from collections.abc import Sequence

from benchmarks.gauntlet.problems.dice import rounded
from benchmarks.gauntlet.problems.formulas import Formula, formula
from benchmarks.gauntlet.problems.scene import Scene
from benchmarks.gauntlet.problems.systems import Wall

WALL_KINDS = {"Value": 4, "absorbing": 2, "Flux": 3, "Robin": 3}


def draw_sides(scene: Scene) -> Sequence[int | None]:
    """Choose some sides of a box, or all the walls of any other container."""
    dice, domain = scene.dice, scene.domain
    if not domain.is_box or (not domain.periodic and dice.chance(0.2)):
        return [None]
    # A side that is given a value meets only closed ones, so that no corner has two values.
    axes = [axis for axis in range(domain.dim) if axis not in domain.periodic]
    first = 2 * axes[dice.integer(0, len(axes) - 1)]
    return dice.pick({(first,): 1, (first + 1,): 1, (first, first + 1): 3})


def draw_wall(scene: Scene, kind: str, side: int | None, own: str, diffusivity: float) -> Wall:
    """Draw a condition for the unknown `own`. No value that it imposes is above 1."""
    dice = scene.dice
    scene.is_rough = True
    if kind == "absorbing":
        return Wall("Value", formula(0.0), side)
    if kind == "Robin":
        transfer = rounded(diffusivity / scene.size * dice.log_uniform(0.5, 8))
        outside = dice.uniform(0.4, 1)
        return Wall("Flux", Formula((own,), lambda known: transfer * (outside - known[own])), side)
    timing = dice.pick({"steady": 4, "ramp": 2, "swinging": 2, "late": 2 * (kind == "Flux")})
    if kind == "Value":
        given = formula(dice.uniform(0.4, 1))
    else:
        given = formula(rounded(scene.rate(0.2, 0.7) * scene.depth))
    if scene.grid.axes > 1 and dice.chance(0.4):
        wave = scene.wave()
        given *= formula(lambda x: 0.6 + 0.4 * wave(x))
    if timing == "ramp":
        t_end = scene.t_end
        given *= formula(lambda t: t / t_end)
    elif timing == "swinging":
        swing = scene.oscillation()
        given *= formula(lambda t: 0.6 + 0.4 * swing(t))
    elif timing == "late":
        given *= formula(scene.switch())
    return Wall("Value" if kind == "Value" else "Flux", given, side)
