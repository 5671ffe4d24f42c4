"""The tables of the page, from the demos' figures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks import radial
from benchmarks.validation import references
from benchmarks.validation.runs import load

type Figures = Mapping[str, Any]

_COMPARED = ["lagfem", "Reference", "Kind", "Difference"]


def build(figures: Figures) -> dict[str, str]:
    """Return each table by its name in the template."""
    porous, phase = figures["porous_medium_convergence"], figures["allen_cahn_convergence"]
    values = phase["reference"]["ρ at 0.5, 0.8, 0.95"]
    return {
        "parabola_fixed": _convergence(phase["fixed steps"], {}),
        "parabola_random": _convergence(phase["random steps"], {}),
        "parabola_values": _probes(["0.5", "0.8", "0.95"], values, references.PARABOLA_VALUES),
        "interfaces": _interfaces(figures["allen_cahn_interfaces"]),
        "cosine_fixed": _convergence(porous["fixed steps"], references.PAPER_ERRORS["fixed steps"]),
        "cosine_random": _convergence(
            porous["random steps"], references.PAPER_ERRORS["random steps"]
        ),
        "cosine_smooth": _convergence(porous["fixed steps, smooth ρ₀"], {}),
        "waiting_time": _waiting_time(figures["waiting_time"]),
        "keller_segel_1d": _keller_segel_1d(figures["keller_segel_1d"]["mass 5π"]),
        "barenblatt": _barenblatt(figures["barenblatt"]),
        "horseshoe": _probes(
            [f"{x}, {y}" for x, y in load("horseshoe").PROBES],
            figures["horseshoe"]["t = 0.6"]["ρ at the probes"],
            references.HORSESHOE_VALUES,
        ),
        "keller_segel_2d": _keller_segel_2d(figures["keller_segel_2d"]),
        "stability": _stability(figures),
    }


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    texts = ([c if isinstance(c, str) else f"{c:.5g}" for c in line] for line in lines)
    return "\n".join("| " + " | ".join(line) + " |" for line in texts)


def _compare(ours: float, reference: float, kind: str) -> list[Any]:
    return [ours, reference, kind, f"{100 * (ours / reference - 1):+.2f} %"]


def _probes(places: list[str], ours: list[float], wanted: list[float]) -> str:
    rows = zip(places, ours, wanted, strict=True)
    return _table(["", *_COMPARED], ([f"ρ({p})", *_compare(a, b, "computed")] for p, a, b in rows))


def _convergence(run: Figures, paper: Figures) -> str:
    refined = "cells" if run["cells"][0] < run["cells"][-1] else "steps"
    header, columns = [refined.capitalize()], [run[refined]]
    if max(run["largest ratio"]) > 1.01:
        header.append("Largest ratio")
        columns.append([f"{ratio:.0f}" for ratio in run["largest ratio"]])
    for name in (name for name in run if " of " in name):
        orders = -np.diff(np.log(run[name])) / np.diff(np.log(run[refined]))
        header += [name, "Order"]
        columns += [[f"{e:.2e}" for e in run[name]], ["", *(f"{p:.2f}" for p in orders)]]
        if name in paper:
            header.append("Paper")
            columns.append([f"{error:.2e}" for error in paper[name]])
    return _table(header, zip(*columns, strict=True))


def _interfaces(runs: Figures) -> str:
    exact = 2 * np.sqrt(2) * load("allen_cahn_interfaces").EPSILON / 3
    titles = {
        "constant": "M = 1, random steps",
        "degenerate": "M = 1 − ρ², random steps",
        "adaptive": "M = 1, energy control",
    }
    header = ["Run", "Steps", "Energy", "Steady energy", "Gap in ρ", "Largest change of energy"]
    rows = []
    for name, run in runs.items():
        small = (f"{run[key]:.1e}" for key in ("gap to steady state", "largest energy change"))
        rows.append([titles[name], run["steps"], run["energy"], exact, *small])
    return _table(header, rows)


def _waiting_time(runs: Figures) -> str:
    header = ["Run", "Steps", "Half a cell moved at", "Exact wait", "Paper", "Front", "Computed"]
    rows = []
    for name, run in runs.items():
        m = 2.5 if name.startswith("m = 2.5") else 2.0
        times = run["half a cell moved at"], 1 / (1.5 * (m + 1)), references.PAPER_WAITING_TIME[m]
        fronts = run["front"], references.WAITING_FRONT[m]
        rows.append([name, run["steps"], *(f"{value:.4g}" for value in (*times, *fronts))])
    return _table(header, rows)


def _keller_segel_1d(run: Figures) -> str:
    mass, slope = load("keller_segel_1d").MASS, "second moment's slope"
    rows = [
        [
            f"time of the {run['status']}",
            *_compare(run["t"], references.BLOW_UP_TIME_1D, "computed"),
        ],
        ["ρ(0, 0.1)", *_compare(run["ρ(0, 0.1)"], references.PEAK_1D, "computed")],
        [slope, *_compare(run[slope], 2 * mass - mass**2 / np.pi, "exact")],
    ]
    return _table(["", *_COMPARED], rows)


def _barenblatt(runs: Figures) -> str:
    demo, rows = load("barenblatt"), []
    for name, run in runs.items():
        m, t = (5, 4) if name.startswith("m = 5") else (2, 2)
        peaks = run["ρ(0)"], demo.exact(m, t, np.zeros(2))
        rows.append([name, *peaks, run["front radius"], demo.front(m, t), f"{run['L¹ error']:.1e}"])
    return _table(["Run", "ρ(0)", "Exact", "Front radius", "Exact", "Relative L¹ error"], rows)


def _keller_segel_2d(runs: Figures) -> str:
    rows = []
    for name, run in runs.items():
        amplitude, _, t, *_ = load("keller_segel_2d").RUNS[name]
        if name.endswith("m1"):
            peak, mass = radial.keller_segel_peak(t, amplitude=amplitude), np.pi * amplitude
            slope, kind = 4 * mass * (1 - mass / (8 * np.pi)), "exact"
        else:
            (peak, slope), kind = references.quadratic_keller_segel(amplitude, t), "computed"
        rows.append([name, f"ρ(0, {t})", *_compare(run["ρ(0)"], peak, "computed")])
        label = "second moment's slope"
        rows.append(["", label, *_compare(run[label], slope, kind)])
    return _table(["Run", "", *_COMPARED], rows)


def _stability(figures: Figures) -> str:
    rows = (
        [f"`{demo}`", name, run["steps"], run["rejections"], f"{run['largest energy change']:.1e}"]
        for demo in ("barenblatt", "horseshoe", "keller_segel_2d")
        for name, run in figures[demo].items()
    )
    return _table(["Demo", "Run", "Steps", "Rejections", "Largest change of energy"], rows)
