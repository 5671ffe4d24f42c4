"""What is done to a mesh, and why: one pure function of the facts.

Each rule looks for one thing, and `RULES` gives their order. A new decision is a new `Action`, the
rule that asks for it, and its case in `MeshController`.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass

from lagfem.adaptivity.facts import NEGLIGIBLE, Facts, Probe, Setting
from lagfem.flows.species import STIFF, VACUUM
from lagfem.remeshing.peaks import greatest_fall

# An overlap deeper than this share of a cell cannot be repaired.
_DEEPEST_CONTACT = 0.5
# A cell is worn out when it has kept this share of its quality, or an empty one of its volume.
_LEAST_QUALITY = 0.12
# Curved cells lose more in a transfer, and the far tail of a density is hardly worth one.
_LEAST_CURVED_QUALITY = 0.03
_LEAST_TAIL_VOLUME = 0.02
# Under a tension, stretched cells hold back a neck that is thinning, and a transfer loses little.
_LEAST_QUALITY_UNDER_TENSION = 0.4
_GREATEST_SWELLING = 12.0
# Where the mass itself grows, as at an invading front, the flow hangs on the cells that swell.
_GREATEST_OVERGROWTH = 2.5
_GREATEST_FOLDING = 2.0
# A tension needs the curvature of the front, which an edge that turns by more radians misses.
_GREATEST_BEND = 0.8
_WIDEST_IN_A_VALLEY = 2.0
# A new mesh leaves out what is well above this share of the peak of a film.
_LEAST_FILM = VACUUM / 2
# After so many failed attempts at one step, it is the mesh that is at fault and not the step.
_MANY_FAILURES = 3

# Jumps between cells are an error of the first order. By this share of the mass they have grown
# beyond the error of a held mesh.
_GREATEST_JUMPS = 0.02
# They are harmless while the recovered density is within this share of the tolerance.
_HARMLESS_ERROR = 0.5
# Below this share of its diffusivity, a cell no longer resists being squeezed, and its
# neighbours' errors make false peaks in it.
_LEAST_PEAK_DIFFUSIVITY = 0.01

# A moving cell takes the mean of a diffusion, which may miss this share of its resistance.
_GREATEST_HIDDEN_RESISTANCE = 0.005

# Below this pace, a flow is coming to rest.
_RESTING_PACE = 0.06
# A lock is looked for only while the rate of change falls faster than t to this power, and once
# diffusion has had this share of the time that it needs to cross the mesh.
_SLOWING_POWER = -0.3
_LEAST_DIFFUSION_TIMES = 3e-3
# Meshes that wear out one after another and descend by less than this are locked too.
_LEAST_DESCENT = 0.05
# The distance from equilibrium that the error of a moving mesh can explain.
_GREATEST_IMBALANCE = 0.03
# Where holding is free of risk, or a corner is known to be in the way, less is reason enough.
_GREATEST_SUSPECT_IMBALANCE = 5e-3
# A held mesh has exact steady states.
_GREATEST_HELD_IMBALANCE = 1e-3
# A flow is locked, and not merely slow, if a held mesh would change this many times as fast.
_LOCKED_SPEED_UP = 5.0

# A peak that feeds on itself and has grown by this factor is concentrating.
_CONCENTRATING_GROWTH = 2.0
# A peak that was as sharp when its held mesh was made must first grow by this factor.
_SHARPENING_GROWTH = 1.3

# A value that a moving mesh cannot change may be off by this share of the tolerance.
_STUCK_SHARE_OF_TOLERANCE = 1 / 6
# A user who allows no held mesh is stopped only at this share of the range of values.
_GROSS_STUCK_SHIFT = 0.03

# Refining is not worth a new start with fewer spare cells than this share of the mesh,
_LEAST_SPARE_CELLS = 0.1
# nor if less than this share of the error can still be avoided, as late in a blow-up.
_LEAST_AVOIDABLE_SHARE = 0.5

_LET_IT_HOLD = 'A held mesh can go on: use motion="auto" with remesh=True'


class Action(enum.StrEnum):
    """What can be done about a mesh."""

    KEEP = "keep"
    HOLD = "hold"
    """Go on with a mesh that stands still."""
    MOVE = "move"
    """Go on with a moving mesh, after a held one."""
    REMESH = "remesh"
    """Make a new mesh of the same kind."""
    REFINE = "refine"
    """Cut the cells with the largest errors."""
    RAISE = "raise"
    """Give the cells a higher degree."""
    LOWER = "lower"
    """Cut the cells of a held mesh into linear ones, for the edge scheme."""
    COARSEN = "coarsen"
    """Give back cells that are no longer needed."""
    RETRY = "retry"
    """Reject the last step, and take a shorter one."""
    WARN = "warn"
    """Keep the mesh, but tell the user that it may be wrong."""
    STOP = "stop"
    """No mesh that the user allows is right for the flow."""


@dataclass(frozen=True)
class Decision:
    """An action, and its reason as a sentence for the user.

    Attributes:
        is_local: Whether the reason lies in some cells, so that the others can stay.
        degree: The degree to raise the cells to.
    """

    action: Action
    reason: str = ""
    is_local: bool = False
    degree: int | None = None


type Answer = Decision | Probe | None
"""What a rule says: a decision, a fact that it needs first, or nothing if it does not apply."""


def decide(facts: Facts) -> Decision | Probe:
    """Return the decision of the first rule that applies, or the fact that it must know first."""
    for rule in RULES:
        if answer := rule(facts):
            return answer
    return Decision(Action.KEEP)


def allowed_imbalance(facts: Facts) -> float:
    """Return the distance from equilibrium that the error of the mesh can explain."""
    setting = facts.setting
    if setting.is_held:
        return _GREATEST_HELD_IMBALANCE if setting.degree == 1 else _GREATEST_SUSPECT_IMBALANCE
    if (setting.may_hold and setting.is_smooth) or facts.corner:
        return _GREATEST_SUSPECT_IMBALANCE
    return _GREATEST_IMBALANCE


def _required_kind(facts: Facts) -> Answer:
    """The equation, or the user, leaves no choice between a moving and a held mesh."""
    setting = facts.setting
    if setting.obstacle:
        reason = f"A moving mesh cannot carry {setting.obstacle}."
        if setting.motion == "moving" and not setting.must_move:
            return Decision(Action.STOP, f"{reason} Leave `motion` out.")
        return None if setting.is_held else _hold_or_stop(setting, reason)
    if setting.motion == "held" and not setting.is_held:
        return _hold_or_stop(setting, 'The run has motion="held".')
    if setting.motion == "moving" and setting.is_held:
        return Decision(Action.MOVE, 'The run has motion="moving".')
    return None


def _better_held(facts: Facts) -> Answer:
    """Some flows in a container are more accurate if they are held from the start."""
    setting = facts.setting
    if facts.t > 0 or setting.is_held or not setting.may_hold:
        return None
    if reason := _why_always_held(setting):
        return Decision(Action.HOLD, reason)
    if setting.is_smooth and setting.terms.drive >= NEGLIGIBLE:
        return Decision(
            Action.HOLD,
            "The density fills its container, and growth, a drift or a function of the time "
            f"drives it, with a size of {setting.terms.drive:.3g}; the limit is {NEGLIGIBLE:g}.",
        )
    if setting.is_smooth and setting.hidden_resistance > _GREATEST_HIDDEN_RESISTANCE:
        return Decision(
            Action.HOLD,
            "The diffusion of a field has barriers that moving cells would miss: they make "
            f"{setting.hidden_resistance:.1%} of its resistance, and the limit is "
            f"{_GREATEST_HIDDEN_RESISTANCE:.1%}.",
        )
    if setting.is_smooth and setting.has_own_capacity and not setting.gathers:
        return Decision(Action.HOLD, "A field with a capacity of its own has fronts of its own.")
    return None


def _rough(facts: Facts) -> Answer:
    """Polynomials on a held mesh would lose the sign, a front or a barrier's rate."""
    if facts.is_overshot:
        return Decision(Action.RETRY, "a density became negative")
    return Decision(Action.LOWER, facts.roughness) if facts.roughness else None


def _deep_contact(facts: Facts) -> Answer:
    """A step has carried the free boundary too far for the overlap to be repaired."""
    if facts.setting.may_remesh and facts.contact_depth > _DEEPEST_CONTACT:
        return Decision(Action.RETRY, "the free boundary overlapped too far")
    return None


def _open_wall(facts: Facts) -> Answer:
    """No mass can leave a moving cell, so none can pass a wall."""
    wall = facts.open_wall
    if not wall:
        return None
    reason = (
        f"Material has reached the open boundary at {wall.place}: it is {wall.distance:.3g} away, "
        f"and the limit is {wall.reach:.3g}."
    )
    if facts.setting.motion == "moving":
        return Decision(Action.STOP, f"{reason} A moving mesh cannot pass it. Leave `motion` out.")
    return _hold_or_stop(facts.setting, reason)


def _contact(facts: Facts) -> Answer:
    """The free boundary has run into itself or a wall."""
    contacts = facts.contacts
    if not contacts:
        return None
    reason = (
        f"The free boundary runs into itself or a wall near {contacts.place} by "
        f"t = {facts.t:.6g}: it overlaps at {contacts.value:.0f} of its points, and the limit is 0."
    )
    advice = (
        "Remeshing, for 1D and 2D Wasserstein flows, gets past this. So does a mesh of a container "
        "round the material, with Sliding() walls."
    )
    return _replace_mesh(facts, reason, is_local=True) or Decision(
        Action.STOP, f"{reason} {advice}"
    )


def _lock_at_rest(facts: Facts) -> Answer:
    """The mesh is coming to rest, though the density is far from equilibrium."""
    is_slowing = facts.slowing < _SLOWING_POWER or facts.pace == 0
    is_resting = facts.pace < _RESTING_PACE and is_slowing
    if facts.has_time_doubled and is_resting and facts.diffusion_times >= _LEAST_DIFFUSION_TIMES:
        return _unlock(facts, "it is coming to rest", own_change=facts.pace)
    return None


def _corner(facts: Facts) -> Answer:
    """No node can pass a re-entrant corner."""
    if facts.corner and _should_hold(facts):
        return Decision(Action.HOLD, _corner_reason(facts))
    return None


def _saturated_pressure(facts: Facts) -> Answer:
    """Cells in which the pressure has stopped rising get false peaks."""
    if facts.peak_diffusivity < _LEAST_PEAK_DIFFUSIVITY and _should_hold(facts):
        return Decision(
            Action.HOLD,
            "The pressure has stopped rising with the density: the diffusivity at the peak is "
            f"{facts.peak_diffusivity:.2%} of its greatest, and the limit is "
            f"{_LEAST_PEAK_DIFFUSIVITY:.0%}.",
        )
    return None


def _stiff_front(facts: Facts) -> Answer:
    """A front that is all but a jump would crush the empty cells ahead of it."""
    setting = facts.setting
    has_only_mass = not (setting.has_fields or setting.has_tension)
    if facts.empty_steepness > STIFF and setting.may_remesh and has_only_mass:
        return Decision(
            Action.REMESH,
            "A stiff front would crush the empty cells: the diffusivity grows like the density "
            f"to the power {facts.empty_steepness:.3g}, and the limit is {STIFF:g}.",
        )
    return None


def _rupture(facts: Facts) -> Answer:
    """A drop has run dry within. A new mesh leaves that place out, and so gets a front there."""
    rupture = facts.rupture
    if not (rupture and rupture.value < _LEAST_FILM):
        return None
    reason = (
        f"The film ruptures at {rupture.place}: its height is {rupture.value:.3g} of the peak, and "
        f"the limit is {_LEAST_FILM:g}."
    )
    return Decision(Action.REMESH if facts.setting.may_remesh else Action.STOP, reason)


def _vanishing_phase(facts: Facts) -> Answer:
    """Carried values cannot vanish or merge."""
    if phase := facts.thin_phase:
        return _hold_phases(
            facts,
            f"An interface is about to vanish: the phase round {phase.place} has a width of "
            f"{phase.distance:.3g}, and the limit is {phase.reach:.3g}.",
        )
    if wall := facts.interface_at_wall:
        return _hold_phases(
            facts,
            f"An interface is about to vanish into the wall at {wall.place}: it is "
            f"{wall.distance:.3g} away, and the limit is {wall.reach:.3g}.",
        )
    return None


def _worn_cells(facts: Facts) -> Answer:
    """The cells no longer serve. If new ones have not helped before, the mesh is locked."""
    local_reason = _why_cells_are_worn(facts)
    reason = local_reason or _why_steps_fail(facts)
    if not reason:
        return None
    is_idle = facts.recent_descent < _LEAST_DESCENT and not _is_concentrating(facts)
    if is_idle and (answer := _unlock(facts, "one mesh after another wears out", own_change=0.0)):
        return answer
    return _replace_mesh(facts, reason, is_local=bool(local_reason))


def _jumps(facts: Facts) -> Answer:
    """The density should be smooth, but jumps between cells that cannot change their profiles."""
    if not (facts.jumps > _GREATEST_JUMPS and facts.setting.is_smooth and _should_hold(facts)):
        return None
    if facts.recovered_error is None:
        return Probe.RECOVERED_ERROR
    if facts.recovered_error <= _HARMLESS_ERROR:
        return None
    return Decision(
        Action.HOLD,
        f"The density jumps between cells: the jumps have grown by {facts.jumps:.2%} of the mass, "
        f"and the limit is {_GREATEST_JUMPS:.0%}.",
    )


def _stuck_value(facts: Facts) -> Answer:
    """Motion changes a value only where it has a slope."""
    stuck = facts.stuck_value
    limit = _GROSS_STUCK_SHIFT
    if facts.setting.may_switch:
        limit = _STUCK_SHARE_OF_TOLERANCE * facts.tolerance
    if stuck and stuck.value > limit:
        return _hold_phases(
            facts,
            f"The extreme or saddle at {stuck.place} has to change, which a moving mesh cannot do: "
            f"it is off by {stuck.value:.3g} of the range of values, and the limit is {limit:.3g}.",
        )
    return None


def _spill(facts: Facts) -> Answer:
    """A held mesh cannot follow material past a boundary that is no wall."""
    setting, spill = facts.setting, facts.spill
    if not (spill and spill.value > VACUUM):
        return None
    reason = (
        f"There is material on the free boundary of the held mesh at {spill.place}: the density "
        f"is {spill.value:.3g} of the peak, and the limit is {VACUUM:g}."
    )
    obstacle = _obstacle_to_moving_again(setting)
    if setting.may_switch and not obstacle:
        return Decision(Action.MOVE, reason)
    advice = f"A moving mesh cannot carry {obstacle}" if obstacle else 'Or use motion="auto"'
    return Decision(
        Action.STOP, f"{reason} Mesh a larger region, or make the boundary Sliding(). {advice}."
    )


def _sharp_peak(facts: Facts) -> Answer:
    """A peak has outgrown a held mesh."""
    setting = facts.setting
    is_free = setting.may_switch and not _obstacle_to_moving_again(setting)
    if not (is_free and facts.peak_growth_on_mesh > _SHARPENING_GROWTH):
        return None
    if facts.peak_fall is None:
        return Probe.PEAK_FALL
    limit = greatest_fall(gathers=setting.gathers)
    if facts.peak_fall <= limit:
        return None
    reason = (
        f"A peak has become too sharp for the held mesh: the density falls by "
        f"{facts.peak_fall:.1%} from its node to the next, and the limit is {limit:.0%}."
    )
    if setting.gathers and not _why_always_held(setting):
        return Decision(Action.MOVE, reason)
    further_terms = max(setting.terms.drive, setting.terms.mobility_kink)
    is_plain = setting.degree == 1 and not setting.has_fields and further_terms < NEGLIGIBLE
    if setting.may_remesh and is_plain and not setting.has_materials:
        return Decision(Action.REMESH, reason)
    return None


def _large_error(facts: Facts) -> Answer:
    """The cells are sound, but too large."""
    error = facts.error
    if not error or error.avoidable <= max(error.tolerance, _LEAST_AVOIDABLE_SHARE * error.present):
        return None
    subject = "of the initial data" if facts.t == 0 else "that smaller cells would avoid"
    if error.is_foreseen:
        subject = "of a rough forecast"
    finding = (
        f"The estimated error {subject} is {error.avoidable:.3g}, and the limit is "
        f"{error.tolerance:.3g}."
    )
    if error.higher_degree is None:
        return Probe.HIGHER_DEGREE
    if degree := error.higher_degree:
        reason = f"{finding} The solution is smooth, so the cells get the degree {degree}."
        return Decision(Action.RAISE, reason, degree=degree)
    has_spare_cells = error.most_cells >= (1 + _LEAST_SPARE_CELLS) * error.cells
    return Decision(Action.REFINE, finding) if has_spare_cells else None


def _corner_without_holding(facts: Facts) -> Answer:
    """A corner that cannot be passed is at least told of."""
    if facts.corner and not facts.setting.may_hold:
        return Decision(
            Action.WARN,
            f"{_corner_reason(facts)} No node can pass it, so the flow round it may be far too "
            f"slow. {_LET_IT_HOLD}, in a container.",
        )
    return None


RULES: tuple[Callable[[Facts], Answer], ...] = (
    _required_kind,
    _better_held,
    _rough,
    _deep_contact,
    _open_wall,
    _contact,
    _lock_at_rest,
    _corner,
    _saturated_pressure,
    _stiff_front,
    _rupture,
    _vanishing_phase,
    _worn_cells,
    _jumps,
    _stuck_value,
    _spill,
    _sharp_peak,
    _large_error,
    _corner_without_holding,
)


def _hold_or_stop(setting: Setting, reason: str) -> Decision:
    """Return what to do about a flow that cannot go on with a moving mesh."""
    if setting.must_move:
        return Decision(
            Action.STOP, f"{reason} But a tension on a free boundary needs a moving mesh."
        )
    return Decision(Action.HOLD, reason)


def _why_always_held(setting: Setting) -> str | None:
    """Return why a flow in a container is better held, even if it forms a peak."""
    if setting.has_materials:
        return "Materials meet along the faces of the mesh, which moving cells would straddle."
    if setting.terms.mobility_kink >= NEGLIGIBLE:
        return (
            "Moving cells cannot follow a mobility that depends on the density or jumps in space: "
            f"it varies by {setting.terms.mobility_kink:.3g} of its size, and the limit is "
            f"{NEGLIGIBLE:g}."
        )
    if setting.has_fields and not setting.fills_container:
        return "A field needs good cells in the vacuum too, where a front would crush them."
    return None


def _why_cells_are_worn(facts: Facts) -> str | None:
    """Return what is wrong with the worst cell, if anything is."""
    setting, wear = facts.setting, facts.wear
    least_quality = _LEAST_QUALITY if setting.degree == 1 else _LEAST_CURVED_QUALITY
    if setting.has_tension:
        least_quality = _LEAST_QUALITY_UNDER_TENSION
    least_volume = _LEAST_QUALITY if setting.has_fronts else _LEAST_TAIL_VOLUME
    for value, least, finding in (
        (wear.quality, least_quality, "A cell has gone flat: it has kept {} of its quality"),
        (wear.empty_volume, least_volume, "An empty cell is crushed: it has kept {} of its volume"),
    ):
        if value < least:
            return f"{finding.format(f'{value:.2%}')}, and the limit is {least:.0%}."
    for value, most, finding in (
        (facts.folding, _GREATEST_FOLDING, "A curved cell is folding: J fell {}-fold in one step"),
        (facts.bend, _GREATEST_BEND, "An edge of the front turns by {} radians"),
        (
            facts.valley,
            _WIDEST_IN_A_VALLEY,
            "A cell is {} times as wide as a valley of the film",
        ),
        (wear.overgrowth, _GREATEST_OVERGROWTH, "A cell has grown {} times as much as the whole"),
        (wear.swelling, _GREATEST_SWELLING, "A cell has swollen to {} times the others"),
    ):
        if value > most:
            return f"{finding.format(f'{value:.3g}')}, and the limit is {most:g}."
    return None


def _why_steps_fail(facts: Facts) -> str | None:
    """Blame the mesh as a whole for a step that has failed again and again."""
    if facts.failures < _MANY_FAILURES:
        return None
    return (
        f"Steps fail on this mesh: {facts.failures} attempts at one step failed, and the limit is "
        f"{_MANY_FAILURES - 1}."
    )


def _replace_mesh(facts: Facts, reason: str, *, is_local: bool) -> Decision | None:
    """Return how to replace a moving mesh that no longer serves, if the user allows any way."""
    setting = facts.setting
    if _should_hold(facts) and (setting.is_smooth or not setting.may_remesh):
        return Decision(Action.HOLD, reason)
    return Decision(Action.REMESH, reason, is_local) if setting.may_remesh else None


def _unlock(facts: Facts, symptom: str, *, own_change: float) -> Answer:
    """Tell a locked mesh from a flow that is slow in truth, and say what to do about a lock."""
    setting = facts.setting
    if not setting.has_equilibrium:
        return None
    if facts.imbalance is None:
        return Probe.IMBALANCE
    limit = allowed_imbalance(facts)
    if facts.imbalance < limit:
        return None
    reason = (
        f"The mesh has locked: {symptom} while the density is {facts.imbalance:.2%} from "
        f"equilibrium, and the limit is {limit:.1%}."
    )
    # Holding costs nothing without a front. A tail at rest can stand in for a container's walls.
    if setting.may_switch and (setting.fills_container or not setting.has_fronts):
        return Decision(Action.HOLD, reason)
    if facts.held_change is None:
        return Probe.HELD_CHANGE
    if facts.held_change < max(limit, _LOCKED_SPEED_UP * own_change):
        return None
    if setting.may_hold:
        return Decision(Action.HOLD, reason)
    return Decision(
        Action.STOP,
        f"{reason} Mass still has to pass a barrier, a corner or a narrow place, and none can "
        f"cross the face of a moving cell. {_LET_IT_HOLD}, in a container.",
    )


def _hold_phases(facts: Facts, reason: str) -> Decision | None:
    """Return what to do about a phase field that a moving mesh can no longer follow."""
    if facts.setting.may_switch:
        return Decision(Action.HOLD, reason)
    # At the start, the first step is left to raise the error, with a solution to go with it.
    return Decision(Action.STOP, f"{reason} {_LET_IT_HOLD}.") if facts.t > 0 else None


def _corner_reason(facts: Facts) -> str:
    corner = facts.corner
    assert corner is not None
    return (
        f"Material has reached the re-entrant corner at {corner.place}: it is "
        f"{corner.distance:.3g} away, and the limit is {corner.reach:.3g}."
    )


def _should_hold(facts: Facts) -> bool:
    """Tell whether holding is allowed, and would not blunt a peak that only motion resolves."""
    return facts.setting.may_hold and not _is_concentrating(facts)


def _is_concentrating(facts: Facts) -> bool:
    setting = facts.setting
    has_grown = setting.collapses or facts.peak_growth > _CONCENTRATING_GROWTH
    return setting.gathers and facts.is_peak_rising and has_grown


def _obstacle_to_moving_again(setting: Setting) -> str | None:
    return setting.obstacle or ("an open boundary" if setting.is_open else None)
