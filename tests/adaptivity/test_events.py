"""The record of why the mesh changed, in the solution, the log and the files."""

import logging
import re
from dataclasses import asdict

import numpy as np
import pytest
from small_runs import COMM, interrupted, line, summary_in

import lagfem as lf


def two_drops():
    """They merge, after which their fronts reach the open walls."""

    def initial(x):
        return sum(np.maximum(0.25 - (x[0] - centre) ** 2, 0) for centre in (-0.7, 0.7))

    mesh = lf.meshes.interval(-2, 2, 80)
    return lf.WassersteinFlow(mesh, initial, lf.PorousMedium(2), lf.Value(0))


def two_wells(potential=None, **terms):
    """Heat that locks its moving mesh behind a barrier."""
    energy = lf.Entropy(0.2) + lf.Potential(lambda x: (x[0] ** 2 - 1) ** 2)
    if potential:
        energy += lf.Potential(potential)
    mesh = lf.meshes.interval(-2, 2, 80)
    return lf.WassersteinFlow(
        mesh, lambda x: np.exp(-8 * (x[0] + 1) ** 2), energy, lf.Sliding(), **terms
    )


def logged(caplog):
    return [each for each in caplog.records if each.name == "lagfem"]


def test_a_healthy_run_has_no_events():
    assert lf.solve(line(cells=40), 0.1).events == ()


@pytest.mark.parallel
def test_each_change_of_mesh_is_an_event(shared_path, caplog):
    with caplog.at_level(logging.INFO, logger="lagfem"):
        solution = lf.solve(two_drops(), 10, out=shared_path)
    events, history = solution.events, solution.history
    changed = np.flatnonzero(np.diff(history["remeshings"])) + 1
    assert [event.t for event in events if event.t > 0] == list(history["t"][changed])
    assert {"remesh", "hold"} <= {event.action for event in events}
    (hold,) = (event for event in events if event.action == "hold")
    assert hold.t == history["t"][history["held"].argmax()]
    assert "open boundary" in hold.reason

    assert COMM.allgather(events) == [events] * COMM.size
    assert summary_in(shared_path)["events"] == [asdict(event) for event in events]
    records = logged(caplog)
    assert len(records) == (len(events) if COMM.rank == 0 else 0)
    for record, event in zip(records, events, strict=False):
        assert record.levelno == logging.INFO
        assert record.getMessage().endswith(f"{event.action}: {event.reason}")


@pytest.mark.parallel
def test_a_resumed_run_has_the_whole_list(shared_path):
    whole = lf.solve(two_drops(), 10)
    first = interrupted(two_drops(), 10, int(whole.history["held"].argmax()) - 1, out=shared_path)
    assert 0 < len(first.events) < len(whole.events)
    resumed = lf.resume(shared_path).events
    assert resumed[: len(first.events)] == first.events
    assert [each.action for each in resumed] == [each.action for each in whole.events]
    assert [each.t for each in resumed] == pytest.approx([each.t for each in whole.events])


def test_a_flow_that_is_held_from_the_start_says_why():
    mesh = lf.meshes.interval(0, 1, 40)
    mixture = lf.Mixture(mesh, {"a": lf.Species(lambda x: 1 + x[0], lf.Entropy())})
    fed = lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding(), source=1)
    for flow, words in ((mixture, "a Mixture"), (fed, "a source")):
        (event,) = lf.solve(flow, 0.01).events
        assert (event.t, event.action) == (0, "hold")
        assert words in event.reason


@pytest.mark.parametrize("observers", [[], [lambda _: None]], ids=["trial", "repeated"])
def test_with_accuracy_only_the_run_that_is_returned_is_logged(caplog, observers):
    with caplog.at_level(logging.INFO, logger="lagfem"):
        events = lf.solve(two_drops(), 1, accuracy=1e-2, observers=observers).events
    assert events
    assert len(logged(caplog)) == (len(events) if COMM.rank == 0 else 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {"mobility": 1.000001},
        {"mobility": lambda rho: 1 + 1e-12 * rho},
        {"potential": lambda x, t: 1e-12 * t},
        {"potential": lambda x, t: 1e-12 * t * x[0]},
        {"growth": 1e-12},
        {"drift": [1e-12]},
    ],
    ids=["mobility", "mobility of rho", "time", "tilt", "growth", "drift"],
)
def test_a_term_that_is_all_but_zero_changes_no_event(terms):
    plain, faint = (lf.solve(two_wells(**each), 300).events for each in ({}, terms))
    assert any(event.action == "hold" and event.t > 0 for event in plain)
    assert [event.action for event in faint] == [event.action for event in plain]
    # The times agree to a few steps, whose ratios are bounded only where an energy law holds.
    assert [event.t for event in faint] == pytest.approx([event.t for event in plain], rel=0.05)
    for one, other in zip(plain, faint, strict=True):
        assert re.sub(r"[\d.]", "", one.reason) == re.sub(r"[\d.]", "", other.reason)


@pytest.mark.parametrize(
    "terms",
    [{"potential": lambda x, t: 0.1 * np.sin(t) * x[0]}, {"growth": 0.1}, {"drift": [0.1]}],
    ids=["tilt", "growth", "drift"],
)
def test_a_term_that_matters_does(terms):
    holds = [each for each in lf.solve(two_wells(**terms), 1).events if each.action == "hold"]
    assert [each.t for each in holds] == [0]
