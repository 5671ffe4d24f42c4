"""Running the races, each in a process of its own, and their tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.fronts import races as front_races
from benchmarks.hard import corridor, fronts, gathering, pattern_races
from benchmarks.hard.ladder import Result
from benchmarks.launch import launch
from benchmarks.race import reaching

TABLES = {
    "hard": fronts.RACES | gathering.RACES | corridor.RACES | pattern_races.RACES,
    "fronts": front_races.RACES,
}


@dataclass(frozen=True)
class _Time:
    """What a ladder takes for an error.

    Attributes:
        text: Its cell in the table.
        qualifier: "over" if the ladder fell short, and "about" if it was extrapolated.
    """

    seconds: float
    text: str
    qualifier: str = ""


def ladders(table: str, name: str) -> list[list[Result]]:
    """Return the results of lagfem's rungs and of the peer's."""
    race = TABLES[table][name]
    sides = ((race.ours, race.our_rungs), (race.theirs, race.their_rungs))
    for run, rungs in sides:
        run(*rungs[0])  # This compiles.
    return [[run(*rung) for rung in rungs] for run, rungs in sides]


def rows(table: str) -> Iterator[tuple[str, ...]]:
    """Yield the heading, and a row for each error of each race."""
    yield "Case", "Error", "lagfem, s", "Peer", "Peer, s", "lagfem is"
    for name, race in TABLES[table].items():
        both = launch("hard.table.ladders", table, name)
        for side, results in zip(("lagfem", race.peer), both, strict=True):
            print(
                f"{name}, {side}:", *(f"{r['error']:.2e} in {r['seconds']:.3g} s;" for r in results)
            )
        for error in race.errors:
            ours = _time(both[0], error)
            theirs = _time(both[1], error, race.extrapolates)
            yield name, f"{error:g}", ours.text, race.peer, theirs.text, _verdict(ours, theirs)


def _time(results: list[Result], error: float, extrapolates: bool = False) -> _Time:
    if found := reaching(results, error):
        return _Time(found["seconds"], f"{found['seconds']:.3g}")
    last = results[-1]
    if not np.isfinite(last["error"]):
        raise RuntimeError("A ladder's last rung is unstable, so its time says nothing.")
    shortfall = f"only {last['error']:.1e} in {last['seconds']:.3g}"
    if not extrapolates:
        return _Time(last["seconds"], shortfall, "over")
    errors, times = np.log([(each["error"], each["seconds"]) for each in results]).T
    seconds = float(np.exp(np.polyval(np.polyfit(errors, times, 1), np.log(error))))
    return _Time(seconds, f"{shortfall}; extrapolated, {_rough(seconds)}", "about")


def _verdict(ours: _Time, theirs: _Time) -> str:
    quick, slow = sorted((ours, theirs), key=lambda time: time.seconds)
    if quick.qualifier:
        return "undecided"
    ratio = slow.seconds / quick.seconds
    figure = _rough(ratio) if slow.qualifier == "about" else f"{ratio:.3g}"
    return f"{slow.qualifier} {figure}× {'faster' if quick is ours else 'slower'}".lstrip()


def _rough(value: float) -> str:
    """Return one significant digit, which is all that an extrapolation knows."""
    return f"{float(f'{value:.0e}'):,g}"
