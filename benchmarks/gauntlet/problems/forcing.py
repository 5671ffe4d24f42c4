"""Random growth, sources, drifts, mobilities and potentials, each strong enough to matter."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.gauntlet.problems.data import FINEST, Field
from benchmarks.gauntlet.problems.dice import rounded
from benchmarks.gauntlet.problems.formulas import formula
from benchmarks.gauntlet.problems.kernels import Kernel
from benchmarks.gauntlet.problems.scene import Scene
from benchmarks.gauntlet.problems.systems import SOLE_DENSITY, Mobility, Species

# A fixed grid pays for every cell that the material crosses.
_LONGEST_WAY = {1: 8.0, 2: 3.0, 3: 1.5}
_LONGEST_WAY_IN_FREE_SPACE = 1.5
# A drift piles material up at a wall. This is the layer over the narrowest peak that is drawn.
_THINNEST_LAYER = 0.5
# Growth magnifies the tails that are cut off a Gaussian by e to this power.
_MOST_GROWTH_OF_TAILS = 3.0
# These multiples lie on the faces of every reference grid, but not on those of lagfem's mesh.
_JUMP_PITCH = {1: 1 / 8, 2: 1 / 8, 3: 1 / 6}


def with_growth(scene: Scene, species: Species) -> Species:
    dice, m = scene.dice, species.m
    kind = dice.pick({"constant": 2, "logistic": 3, "pressure": 3 * bool(m), "x": 1, "x, t": 2})
    if kind == "pressure":
        return with_pressure_limited_growth(scene, species)
    if kind == "logistic":
        return with_logistic_growth(scene, species)
    # Unchecked growth must not raise the pressure by orders of magnitude.
    rate = rounded(scene.rate(0.5, 2) / max(1, ((m or 1) - 1) / 2))
    wave, swing = scene.wave(), scene.oscillation()
    if kind == "constant":
        grows = dice.chance(0.75)
        scene.note("growth" if grows else "decay")
        return replace(species, growth=formula(rate if grows else -rate))
    scene.note(f"growth({kind})")
    if kind == "x":
        return replace(species, growth=formula(lambda x: rate * (0.3 + wave(x))))
    return replace(species, growth=formula(lambda x, t: rate * (0.5 + wave(x)) * (1 + swing(t))))


def with_logistic_growth(scene: Scene, species: Species) -> Species:
    has_tails = species.data.cut_at is not None
    rate = scene.rate(1, _MOST_GROWTH_OF_TAILS if has_tails else 8)
    capacity = scene.dice.uniform(0.6, 1)
    scene.note("logistic growth")
    return replace(species, growth=formula(lambda rho: rate * (1 - rho / capacity)))


def with_pressure_limited_growth(scene: Scene, species: Species) -> Species:
    rate = scene.rate(1, _MOST_GROWTH_OF_TAILS if species.data.cut_at else 6)
    power, most = (species.m or 2) - 1, scene.dice.uniform(0.7, 1)
    scene.note("pressure-limited growth")
    return replace(species, growth=formula(lambda rho: rate * (1 - rho**power / most)))


def with_source(scene: Scene, species: Species) -> Species:
    dice = scene.dice
    is_narrow, timing = dice.chance(0.4), dice.pick({"steady": 3, "late": 3, "swinging": 1})
    bump = scene.bump(is_narrow)
    height = rounded(scene.rate(0.1, 0.5) * scene.volume / scene.total(bump))
    source = formula(lambda x: height * bump(x))
    if timing == "late":
        source *= formula(scene.switch())
    elif timing == "swinging":
        swing = scene.oscillation()
        source *= formula(lambda t: 1 + swing(t))
    scene.note(f"{timing} {'narrow ' * is_narrow}source", is_narrow)
    return replace(species, source=source)


def with_drift(scene: Scene, species: Species) -> Species:
    dice, domain = scene.dice, scene.domain
    longest = _LONGEST_WAY_IN_FREE_SPACE if domain.is_open else _LONGEST_WAY[domain.dim]
    peclet = dice.log_uniform(2, 30) if domain.periodic else dice.log_uniform(1, 6)
    speed = min(peclet * scene.temperature / scene.size, longest / scene.t_end)
    if species.m is None and not domain.is_open and len(domain.periodic) < domain.dim:
        thinnest = _THINNEST_LAYER * FINEST[domain.dim]
        speed = min(speed, species.entropy * scene.least_mobility / thinnest)
    speed = rounded(speed)
    name, flow = _draw_flow(scene)
    if dice.chance(0.65):
        scene.note(f"{name} drift")
        drift = formula(lambda x: [speed * part for part in flow(x)])
        # A user writes a constant vector as a list, and not as a function.
        constant = [speed * part for part in flow(None)] if name == "constant" else None
        return replace(species, drift=formula(constant) if constant else drift)
    swing = scene.oscillation()
    scene.note(f"{name} drift(t)")
    drift = formula(lambda x, t: [speed * (0.4 + swing(t)) * part for part in flow(x)])
    return replace(species, drift=drift)


def _draw_flow(scene: Scene) -> tuple[str, Field]:
    """Return a name, and a velocity of about 1 that has the domain's symmetry."""
    dice, domain, dim = scene.dice, scene.domain, scene.domain.dim
    turn = dice.sign()

    def rotation(x: Any) -> list[Any]:
        return [-turn * x[1], turn * x[0], 0.0][:dim] if dim > 1 else [0.0]

    if domain.is_radial:
        spread = dice.sign() * dice.uniform(0.3, 0.7)
        return "spiral", lambda x: [part + spread * x[i] for i, part in enumerate(rotation(x))]
    may_rotate = dim > 1 and not domain.periodic
    kind = dice.pick({"constant": 3, "rotating": 3 * may_rotate, "wavy": 3})
    if kind == "rotating":
        return kind, rotation
    way = dice.direction(dim)
    if kind == "constant":
        return kind, lambda x: way
    waves = [scene.wave() for _ in way]
    return kind, lambda x: [0.5 * w + 0.7 * wave(x) for w, wave in zip(way, waves, strict=True)]


def with_mobility(scene: Scene, species: Species) -> Species:
    dice, domain = scene.dice, scene.domain
    may_be_matrix = domain.coordinates == "cartesian" and domain.dim > 1
    kinds = {"x": 2, "t": 1, "x, t": 1, "ρ": 2, "jumps": 3 * (not domain.is_open)}
    kind = dice.pick(kinds | {"matrix": 4 * may_be_matrix})
    scene.note(f"mobility({kind})", kind == "jumps")
    if kind == "jumps":
        materials = draw_materials(scene)
        scene.least_mobility = float(materials(scene.grid.points).min())
        return replace(species, mobility=Mobility(materials=formula(materials)))
    wave, swing, contrast = scene.wave(), scene.oscillation(), dice.uniform(0.5, 1.3)
    in_space = formula(lambda x: np.exp(contrast * wave(x)))
    if kind == "matrix":
        mobility = Mobility(in_space if dice.chance(0.3) else None, matrix=_draw_matrix(scene))
    elif kind == "ρ":
        steep = dice.uniform(1, 4)
        laws = [lambda rho: 0.2 + steep * rho / (1 + rho), lambda rho: 2 / (1 + steep * rho)]
        mobility = Mobility(formula(laws[dice.integer(0, 1)]))
    else:
        in_time = formula(lambda t: 1 + 0.8 * swing(t))
        mobility = Mobility({"x": in_space, "t": in_time, "x, t": in_space * in_time}[kind])
    return replace(species, mobility=mobility)


def draw_materials(scene: Scene) -> Field:
    """Draw a function of x that is 1 in one material, and much less in another."""
    dice, domain = scene.dice, scene.domain
    low, pitch = dice.log_uniform(0.03, 0.4), _JUMP_PITCH[domain.dim]
    inside, outside = (low, 1.0) if dice.chance(0.6) else (1.0, low)
    if domain.is_radial:
        radius, origin = dice.integer(3, 6) / 8, [0.0] * domain.dim
        return lambda x: np.where(domain.gap(x, origin) < radius**2, inside, outside)
    if domain.coordinates == "polar":
        return lambda x: np.where(x[1] > 0, inside, outside)
    centre, half = pitch * dice.integer(-2, 2), pitch * dice.integer(2, 3)
    kind = dice.pick({"halves": 2 * (not domain.periodic), "layer": 2, "block": domain.dim - 1})
    if kind == "halves":
        return lambda x: np.where(x[0] < centre, inside, outside)
    if kind == "layer":
        return lambda x: np.where(np.abs(x[0] - centre) < half, inside, outside)
    return lambda x: np.where(
        np.maximum(np.abs(x[0] - centre), np.abs(x[1])) < half, inside, outside
    )


def _draw_matrix(scene: Scene) -> list[list[float]]:
    """Transport is easy along one direction, and harder across it."""
    dice, dim = scene.dice, scene.domain.dim
    along, across = dice.uniform(1, 2), dice.log_uniform(0.12, 0.5)
    scene.least_mobility = across
    way = dice.direction(dim) if dice.chance(0.8) else [1.0, 0.0, 0.0][:dim]
    return [
        [rounded(across * (i == j) + (along - across) * (a * b)) for j, b in enumerate(way)]
        for i, a in enumerate(way)
    ]


def with_potential(scene: Scene, species: Species) -> Species:
    dice, domain = scene.dice, scene.domain
    kinds = {"moving trap": 3 * (not domain.is_radial), "breathing trap": 2, "late trap": 1}
    kind = dice.pick(kinds | dict.fromkeys(("hills(t)", "Table"), 3 * (not domain.is_open)))
    # A table's spline is not the function from which it was sampled.
    scene.note(kind, kind == "Table")
    swing = scene.oscillation()
    if kind in ("hills(t)", "Table"):
        height = rounded(scene.temperature * dice.uniform(0.7, 2))
        first, second = scene.wave(), scene.wave()
        if kind == "Table":
            potential = formula(lambda x: height * (first(x) + second(x) / 2))
        else:
            potential = formula(lambda x, t: height * (first(x) * swing(t) + second(x) / 2))
        return replace(species, potential=potential, is_tabulated=kind == "Table")
    stiffness = rounded(scene.temperature / scene.size**2 * dice.log_uniform(1, 4))
    centre = [rounded(c / 3) for c in domain.random_point(dice)]
    if kind == "moving trap":
        way = [rounded(0.5 * part) for part in dice.direction(domain.dim)]

        def trap(x: Any, t: Any) -> Any:
            now = [c + w * swing(t) for c, w in zip(centre, way, strict=True)]
            return stiffness / 2 * domain.gap(x, now)

        return replace(species, potential=formula(trap))
    if kind == "late trap":
        switch = scene.switch()
        strength = formula(lambda t: np.minimum(switch(t), 2.0))
    else:
        strength = formula(lambda t: 1 + 0.9 * swing(t))
    well = formula(lambda x: stiffness / 2 * domain.gap(x, centre))
    return replace(species, potential=well * strength)


def draw_kernel(scene: Scene, mass: float, sign: int) -> Kernel:
    """Only a repelling kernel may be singular, since growth could pass any critical mass."""
    dice, domain = scene.dice, scene.domain
    unit = scene.temperature / mass
    name = dice.pick({"Gaussian": 4, "Morse": 1, "log": sign < 0 and not domain.periodic})
    scene.is_rough |= name != "Gaussian" or bool(domain.periodic)
    if name == "log":
        return Kernel("log", rounded(-unit * dice.uniform(0.5, 2)))
    if name == "Morse" and sign > 0:
        return Kernel("Morse", rounded(unit * dice.log_uniform(4, 14)), dice.uniform(0.4, 0.8))
    return Kernel("Gaussian", rounded(sign * unit * dice.log_uniform(2, 7)), dice.uniform(0.3, 0.6))


def with_kernel(scene: Scene, species: Species) -> Species:
    # Half of what a run may add, so that the kernel suits a start from nothing too.
    mass = scene.total(species.data.values) + (0 if scene.domain.is_open else scene.volume / 4)
    kernel = draw_kernel(scene, mass, 1 if scene.dice.chance(0.7) else -1)
    scene.note(f"{'attracting' if kernel.strength > 0 else 'repelling'} {kernel.name}")
    return replace(species, kernels={SOLE_DENSITY: kernel})


def with_saturation(scene: Scene, species: Species) -> Species:
    """The limit holds only if nothing but the energy and bounded growth acts."""
    scene.note("saturation", is_rough=True)
    peak = max(1.0, species.data.values(scene.grid.points).max())
    limit = rounded(peak * scene.dice.uniform(1.05, 1.5))
    return replace(species, mobility=replace(species.mobility, limit=limit))
