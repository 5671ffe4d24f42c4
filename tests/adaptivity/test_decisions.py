"""The decisions about the mesh as a table: facts in, an action and its reason out."""

import re
from dataclasses import replace

import pytest

from lagfem.adaptivity.decisions import RULES, Action, Decision, decide
from lagfem.adaptivity.facts import (
    Approach,
    CellWear,
    Facts,
    Located,
    Probe,
    Setting,
    SpatialError,
    TermSizes,
)

KEEP, HOLD, MOVE, REMESH = Action.KEEP, Action.HOLD, Action.MOVE, Action.REMESH
REFINE, RETRY, WARN, STOP = Action.REFINE, Action.RETRY, Action.WARN, Action.STOP

DROP = Setting(diffuses=True, has_fronts=True)
DROP_IN_A_BOX = replace(DROP, has_container=True)
HEAT = Setting(diffuses=True, has_container=True, fills_container=True)
SWARM = replace(HEAT, gathers=True)
PHASES = Setting(is_phase_field=True, has_container=True)

NEAR = Approach(0.01, 0.05, "(1, 2)")
TOUCHING = {"contacts": Located(3, "(1, 2)"), "contact_depth": 0.2}
FLAT = {"wear": CellWear(quality=0.05)}
RESTING = {"has_time_doubled": True, "pace": 0.01, "slowing": -1.0, "diffusion_times": 1.0}
LOCKED = RESTING | {"imbalance": 0.4}
SHARP = {"peak_growth_on_mesh": 2.0, "peak_fall": 0.7}
SPILT = {"spill": Located(0.1, "(1, 2)")}
STUCK = {"stuck_value": Located(0.01, "(1, 2)"), "tolerance": 0.015}


def at_start(setting, **facts):
    return Facts(setting, **facts)


def later(setting, **facts):
    return Facts(setting, t=1.0, **facts)


def held(setting):
    return replace(setting, is_held=True)


def moving(setting):
    return replace(setting, motion="moving")


def with_terms(setting, **sizes):
    return replace(setting, terms=TermSizes(**sizes))


def error(avoidable, *, present=0.02, most_cells=400):
    return SpatialError(present, avoidable, tolerance=0.015, cells=100, most_cells=most_cells)


# Each row has the facts, and either the probe asked for or the action and a part of its reason.
TABLE = {
    "a healthy drop": (later(DROP), KEEP, ""),
    "healthy heat": (at_start(HEAT), KEEP, ""),
    "a source": (at_start(replace(HEAT, obstacle="a source")), HOLD, "cannot carry a source"),
    "a source, held": (later(held(replace(HEAT, obstacle="a source"))), KEEP, ""),
    "a source, moving": (at_start(moving(replace(HEAT, obstacle="a source"))), STOP, "`motion`"),
    "told to hold": (at_start(replace(DROP, motion="held")), HOLD, 'motion="held"'),
    "told to move": (later(moving(held(DROP))), MOVE, 'motion="moving"'),
    "driven heat": (at_start(with_terms(HEAT, transport=0.5)), HOLD, "0.5; the limit is 0.0001"),
    "forced heat": (at_start(with_terms(HEAT, forcing=0.5)), HOLD, "function of the time"),
    "driven heat, moving": (at_start(moving(with_terms(HEAT, transport=0.5))), KEEP, ""),
    "a driven drop": (at_start(with_terms(DROP_IN_A_BOX, transport=0.5)), KEEP, ""),
    "a mobility's kink": (at_start(with_terms(DROP_IN_A_BOX, mobility_kink=1)), HOLD, "mobility"),
    "a field in a vacuum": (at_start(replace(DROP_IN_A_BOX, has_fields=True)), HOLD, "A field"),
    "contact": (later(DROP, **TOUCHING), REMESH, "near (1, 2) by t = 1: it overlaps at 3"),
    "deep contact": (later(DROP, **TOUCHING | {"contact_depth": 0.8}), RETRY, "too far"),
    "contact in 3D": (later(replace(DROP, dim=3), **TOUCHING), STOP, "runs into itself"),
    "contact in a 3D box": (later(replace(DROP_IN_A_BOX, dim=3), **TOUCHING), HOLD, "runs into"),
    "an open wall": (
        later(DROP_IN_A_BOX, open_wall=NEAR),
        HOLD,
        "0.01 away, and the limit is 0.05",
    ),
    "an open wall, moving": (later(moving(DROP_IN_A_BOX), open_wall=NEAR), STOP, "open boundary"),
    "a corner": (later(DROP_IN_A_BOX, corner=NEAR), HOLD, "corner at (1, 2)"),
    "a corner, moving": (later(moving(DROP_IN_A_BOX), corner=NEAR), WARN, "far too slow"),
    "a corner and a flat cell": (later(moving(DROP_IN_A_BOX), corner=NEAR, **FLAT), REMESH, "flat"),
    "at rest": (later(HEAT, **RESTING), Probe.IMBALANCE, ""),
    "at rest in equilibrium": (later(HEAT, **RESTING, imbalance=1e-3), KEEP, ""),
    "at rest under a drift": (later(with_terms(DROP, transport=1), **RESTING), KEEP, ""),
    "locked heat": (later(HEAT, **LOCKED), HOLD, "40.00% from equilibrium"),
    "a drop that may be locked": (later(DROP_IN_A_BOX, **LOCKED), Probe.HELD_CHANGE, ""),
    "a slow drop": (later(DROP_IN_A_BOX, **LOCKED, held_change=0.02), KEEP, ""),
    "a locked drop": (later(DROP_IN_A_BOX, **LOCKED, held_change=0.3), HOLD, "has locked"),
    "a locked drop without walls": (later(DROP, **LOCKED, held_change=0.3), STOP, "has locked"),
    "meshes that wear out idly": (
        later(replace(HEAT, fills_container=False), **FLAT, recent_descent=0.01, imbalance=0.4),
        HOLD,
        "one mesh after another",
    ),
    "a saturated pressure": (later(HEAT, peak_diffusivity=1e-3), HOLD, "0.10% of its greatest"),
    "a stiff front": (at_start(DROP_IN_A_BOX, empty_steepness=19.0), REMESH, "power 19"),
    "a flat cell": (later(DROP, **FLAT), REMESH, "5.00% of its quality, and the limit is 12%"),
    "a flat curved cell": (later(replace(DROP, degree=2), **FLAT), KEEP, ""),
    "a flat cell in heat": (later(HEAT, **FLAT), HOLD, "flat"),
    "a flat cell in a peak": (
        later(SWARM, **FLAT, peak_growth=5.0, is_peak_rising=True),
        REMESH,
        "flat",
    ),
    "a flat cell that must stay": (later(replace(DROP, remesh=False), **FLAT), KEEP, ""),
    "a crushed cell": (later(DROP, wear=CellWear(empty_volume=0.05)), REMESH, "crushed"),
    "a swollen cell": (later(DROP, wear=CellWear(swelling=20)), REMESH, "swollen to 20"),
    "an overgrown cell": (later(DROP, wear=CellWear(overgrowth=3)), REMESH, "grown 3 times"),
    "a folding cell": (later(DROP, folding=3.0), REMESH, "folding"),
    "a bent front": (later(DROP, bend=1.0), REMESH, "turns by 1 radians"),
    "a narrow valley": (later(DROP, valley=3.0), REMESH, "valley of the film"),
    "a thin film": (later(DROP, rupture=Located(0.1, "(1, 2)")), KEEP, ""),
    "a rupture": (later(DROP, rupture=Located(1e-5, "(1, 2)")), REMESH, "ruptures at"),
    "two failures": (later(DROP, failures=2), KEEP, ""),
    "three failures": (later(DROP, failures=3), REMESH, "3 attempts"),
    "jumps": (later(HEAT, jumps=0.05), Probe.RECOVERED_ERROR, ""),
    "harmless jumps": (later(HEAT, jumps=0.05, recovered_error=0.1), KEEP, ""),
    "harmful jumps": (later(HEAT, jumps=0.05, recovered_error=2.0), HOLD, "5.00% of the mass"),
    "a thin phase": (later(PHASES, thin_phase=NEAR), HOLD, "width of 0.01"),
    "a thin phase, moving": (later(moving(PHASES), thin_phase=NEAR), STOP, "about to vanish"),
    "an interface at a wall": (later(PHASES, interface_at_wall=NEAR), HOLD, "into the wall"),
    "a phase field that fails": (later(PHASES, failures=3), HOLD, "3 attempts"),
    "a stuck value": (at_start(PHASES, **STUCK), HOLD, "off by 0.01"),
    "a slightly stuck value, moving": (later(moving(PHASES), **STUCK), KEEP, ""),
    "a rough density": (later(held(HEAT), roughness="It has a front."), Action.LOWER, "a front"),
    "far below zero": (later(held(HEAT), roughness="Yes.", is_overshot=True), RETRY, "negative"),
    "a spill": (later(held(DROP), **SPILT), MOVE, "0.1 of the peak"),
    "a spill with a source": (
        later(held(replace(DROP, obstacle="a source")), **SPILT),
        STOP,
        "Mesh a larger region",
    ),
    "a peak has grown": (later(held(SWARM), peak_growth_on_mesh=2.0), Probe.PEAK_FALL, ""),
    "a blunt peak": (later(held(SWARM), **SHARP | {"peak_fall": 0.05}), KEEP, ""),
    "a peak that feeds itself": (later(held(SWARM), **SHARP), MOVE, "70.0%"),
    "a peak in a well": (later(held(HEAT), **SHARP), REMESH, "limit is 50%"),
    "a peak under a drift": (later(held(with_terms(HEAT, transport=1)), **SHARP), KEEP, ""),
    "a small error": (later(DROP, error=error(0.01)), KEEP, ""),
    "a large error": (later(DROP, error=error(0.02)), REFINE, "0.02, and the limit is 0.015"),
    "no cells to spare": (later(DROP, error=error(0.02, most_cells=105)), KEEP, ""),
    "too late to refine": (later(DROP, error=error(0.02, present=0.2)), KEEP, ""),
}


@pytest.mark.parametrize("name", TABLE)
def test_decision(name):
    facts, wanted, words = TABLE[name]
    answer = decide(facts)
    if isinstance(wanted, Probe):
        assert answer is wanted
    else:
        assert answer.action is wanted
        assert words in answer.reason


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.__name__)
def test_each_rule_decides_some_row(rule):
    answers = [(rule(facts), decide(facts)) for facts, _, _ in TABLE.values()]
    assert any(isinstance(own, Decision) and own == final for own, final in answers)


def test_a_measured_change_gives_a_sentence_with_the_value_and_its_limit():
    unmeasured = {"a source", "told to hold", "told to move", "a field in a vacuum"}
    for name, (facts, wanted, _) in TABLE.items():
        if wanted in (HOLD, MOVE, REMESH, REFINE) and name not in unmeasured:
            assert re.fullmatch(r"[A-Z].*\d.* the limit is [\d.]+%?\.", decide(facts).reason), name


@pytest.mark.parametrize("term", ["transport", "forcing", "feedback", "mobility_kink"])
def test_a_term_that_is_all_but_zero_changes_no_decision(term):
    for name, (facts, _, _) in TABLE.items():
        if facts.setting.terms == TermSizes():
            faint = facts._replace(setting=with_terms(facts.setting, **{term: 1e-6}))
            assert decide(faint) == decide(facts), name
