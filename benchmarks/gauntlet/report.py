"""The lines and tables that the gauntlet prints."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from benchmarks.gauntlet.case import AnyCase
from benchmarks.gauntlet.tasks import ReferenceCost
from benchmarks.gauntlet.verdicts import (
    ACCURACY_FACTOR,
    ESTIMATE_FACTOR,
    FALSE_SUCCESS_FACTOR,
    WARNING_FACTOR,
    Outcome,
    Verdict,
)

_MESSAGE_WIDTH = 90
_GROUPS = ("Driven", "Coupled", "Applied", "Patterns", "Radial", "Fronts")
_ORDER = (*_GROUPS, "All", "Smooth")
_REFERENCE_ERRORS = (3e-5, 3e-4, 3e-3, 1e-2)


def line(case: AnyCase, outcome: Outcome) -> str:
    facts = []
    if outcome.error is not None:
        facts.append(f"error {outcome.error:.1e} ± {outcome.reference_error:.0e}")
    if outcome.error_estimate is not None:
        facts.append(f"estimate {outcome.error_estimate:.1e}")
    if outcome.named_error is not None:
        facts.append(f"warned of {outcome.named_error:.1e}")
    if outcome.seconds is not None:
        facts.append(f"{outcome.seconds:.1f} s")
    if outcome.cells is not None:
        start, end = outcome.cells
        facts.append(f"{outcome.steps} steps, {start}→{end} cells, {outcome.remeshings} remeshings")
    if outcome.held_share is not None:
        facts.append(f"{outcome.held_share:.0%} held")
    message = " ".join(outcome.message.split())[:_MESSAGE_WIDTH]
    columns = [f"{case.seed:5} {outcome.verdict:14} {case}", ", ".join(facts), message]
    return " | ".join(filter(None, columns))


def verdict_table(results: Sequence[tuple[AnyCase, Outcome]]) -> str:
    counts: dict[str, Counter[Verdict]] = defaultdict(Counter)
    for case, outcome in results:
        for row in _rows_of(case):
            counts[row][outcome.verdict] += 1
    rows = [[kind, n.total(), *(n[v] for v in Verdict)] for kind, n in _in_order(counts)]
    return _markdown(["Kind", "seeds", *Verdict], rows)


def warning_summary(outcomes: Sequence[Outcome]) -> str:
    """Only warnings that name an error at the end time count."""
    share = _share([each.warned_truly() for each in outcomes if each.named_error is not None])
    return f"Errors named in warnings within a factor of {WARNING_FACTOR:g} of the truth: {share}"


def accuracy_summary(outcomes: Sequence[Outcome], accuracy: float) -> str:
    """A run with no answer counts against both shares."""
    met = _share([outcome.meets(accuracy) for outcome in outcomes])
    known = _share([outcome.knows_its_error() for outcome in outcomes])
    seconds = [outcome.seconds for outcome in outcomes if outcome.seconds is not None]
    costs = [outcome.cost for outcome in outcomes if outcome.cost is not None]
    cost = f"{statistics.median(costs):.2f}" if costs else "not measured"
    false = [outcome.is_false_success(accuracy) for outcome in outcomes]
    return (
        f"Error within {ACCURACY_FACTOR:g} × {accuracy:g}: {met}\n"
        f"Estimate within a factor of {ESTIMATE_FACTOR:g} of the error: {known}\n"
        f"No warning, but an error over {FALSE_SUCCESS_FACTOR:g} × {accuracy:g}: "
        f"{false.count(True)}, and {false.count(None)} undecided\n"
        f"Median cost over that of the last trial alone: {cost}\n"
        f"Seconds: {_spread(seconds)}"
    )


def reference_line(case: AnyCase, cost: ReferenceCost) -> str:
    facts = f"error {cost.error:.1e}, {cost.cells} cells, {cost.seconds:.1f} s"
    return f"{case.seed:5} {case} | {facts}"


def reference_table(results: Sequence[tuple[AnyCase, ReferenceCost]]) -> str:
    groups = defaultdict(list)
    for case, cost in results:
        for row in _rows_of(case) + ["Smooth"] * case.is_smooth:
            groups[row].append(cost)
    rows = [
        [
            kind,
            len(costs),
            *(sum(cost.error <= bound for cost in costs) for bound in _REFERENCE_ERRORS),
            f"{max(cost.error for cost in costs):.1e}",
            _spread([cost.seconds for cost in costs]),
        ]
        for kind, costs in _in_order(groups)
    ]
    bounds = [f"≤ {bound:.0e}" for bound in _REFERENCE_ERRORS]
    return _markdown(["Kind", "seeds", *bounds, "worst", "seconds"], rows)


def _rows_of(case: AnyCase) -> list[str]:
    """A seed counts for its kind, for its group if it has one, and for the total."""
    groups = [f"{group}, all" for group in _GROUPS if case.kind.startswith(group)]
    return [case.kind, *groups, "All"]


def _in_order[T](rows: Mapping[str, T]) -> list[tuple[str, T]]:
    def rank(name: str) -> int:
        return next((i for i, start in enumerate(_ORDER, 1) if name.startswith(start)), 0)

    return [(name, rows[name]) for name in sorted(rows, key=lambda name: (rank(name), name))]


def _share(answers: Sequence[bool | None]) -> str:
    yes, undecided = answers.count(True), answers.count(None)
    decided = len(answers) - undecided
    share = f" ({yes / decided:.0%})" if decided else ""
    return f"{yes} of {decided}{share}, and {undecided} undecided"


def _spread(seconds: Sequence[float]) -> str:
    if not seconds:
        return "none measured"
    median = statistics.median(seconds)
    return f"median {median:.1f}, most {max(seconds):.1f}, total {sum(seconds):.0f}"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)
