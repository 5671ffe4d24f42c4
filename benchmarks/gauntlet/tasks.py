"""What a worker does with a seed, and what its death means."""

from typing import NamedTuple

from benchmarks.gauntlet.case import draw
from benchmarks.gauntlet.verdicts import Outcome, Verdict
from benchmarks.gauntlet.workers import Death


class ReferenceCost(NamedTuple):
    error: float
    cells: int
    seconds: float


def prepare_reference(seed: int) -> ReferenceCost:
    reference = draw(seed).reference()
    return ReferenceCost(reference.error, reference.cells, reference.seconds)


def try_seed(seed: int, accuracy: float | None, time_limit: float) -> Outcome:
    # Imported here, so that only workers start MPI.
    from benchmarks.gauntlet.trial import run_trial

    return run_trial(draw(seed), accuracy, time_limit)


def outcome_of_death(seed: int, death: Death, time_limit: float) -> Outcome:
    if death.ran_out_of_time:
        return Outcome(seed, Verdict.SLOW, time_limit, "It hung." if death.hung else "")
    return Outcome(seed, Verdict.CRASHED, message=f"The worker died with code {death.exit_code}.")
