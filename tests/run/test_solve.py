"""What `solve` does around the steps: stops, observers, endings and its arguments."""

import io
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image
from small_runs import COMM, cap, drop, history_in, line, summary_in

import lagfem as lf
from lagfem.base.parallel import on_root

CONTROLS = [
    lf.ErrorControl(),
    lf.FixedSteps(0.007),
    lf.PrescribedSteps([0.01] * 30),
    lf.TrajectoryControl(1, 1e-3, 0.02, 1.2),
    lf.EnergyControl(1, 1e-3, 0.02, 1.2),
]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:A step ratio")
@pytest.mark.parametrize("steps", CONTROLS, ids=lambda steps: type(steps).__name__)
def test_output_times_and_the_end_are_hit_exactly(steps):
    times = [1 / 7, 0.1, 1e-5, 0.1, 0]
    solution = lf.solve(line(), 0.3, steps=steps, output_times=iter(times))
    t, dt = solution.history["t"], solution.history["dt"]
    assert (solution.status, solution.t, t[-1]) == ("finished", 0.3, 0.3)
    assert [list(t).count(time) for time in times] == [1] * 5
    assert np.diff(t) == pytest.approx(dt[1:], rel=1e-9)


def test_times_equal_but_for_round_off_are_one_stop():
    tenths, listed = lf.Recorder(0.1 * np.arange(7)), lf.Recorder([0.3, 0.6])
    solution = lf.solve(line(), 0.6, output_times=6, observers=[tenths, listed])
    assert (len(tenths.solutions), len(listed.solutions)) == (7, 2)
    assert solution.t == 0.6
    assert solution.history["dt"][1:].min() > 1e-6


@pytest.mark.parametrize("gap", [3e-12, 1e-9, 1e-6])
def test_two_very_close_times_do_not_spoil_the_run(gap):
    times = [0.1, 0.1 * (1 + gap)]
    solution, plain = lf.solve(line(), 0.3, output_times=times), lf.solve(line(), 0.3)
    assert set(times) <= set(solution.history["t"])
    assert solution.flow_map.x.array == pytest.approx(plain.flow_map.x.array, abs=2e-3)


@pytest.mark.parallel
def test_observers_see_each_step_and_keep_what_they_saw():
    seen, every, some = [], lf.Recorder(), lf.Recorder(2)

    def look(solution):
        seen.append((solution.t, solution.density_at([[0.1]])[0], len(solution.history["t"])))

    final = lf.solve(line(), 0.1, observers=(observer for observer in (look, every, some)))
    assert [entry[0] for entry in seen] == list(final.history["t"])
    assert seen == [(s.t, s.density_at([[0.1]])[0], len(s.history["t"])) for s in every.solutions]
    assert [solution.t for solution in some.solutions] == [0, 0.05, 0.1]
    assert {solution.status for solution in every.solutions} == {"running"}


@pytest.mark.parallel
def test_observers_and_files_do_not_change_the_result(shared_path):
    flow = drop()
    plain = lf.solve(flow, 0.05)
    observers = [lambda solution: solution.flow_map.x.array.fill(0)]
    watched = lf.solve(flow, 0.05, observers=observers, out=shared_path, checkpoint_seconds=0)
    assert watched.history["energy"] == pytest.approx(plain.history["energy"], rel=1e-13)
    assert watched.flow_map.x.array == pytest.approx(plain.flow_map.x.array, abs=1e-13)


@pytest.mark.parallel
def test_a_recorder_draws(shared_path):
    recorder = lf.Recorder(2)
    with pytest.raises(lf.InputError, match="Nothing is recorded"):
        recorder.plot_profiles()
    lf.solve(line(), 0.1, observers=[recorder])
    recorder.plot_profiles(shared_path / "profiles.png")
    recorder.plot_trajectories(shared_path / "paths.png")
    with Image.open(recorder.animate(shared_path / "line.gif")) as animation:
        assert animation.n_frames == 3
    assert len(list(shared_path.glob("*.png"))) == 2


@pytest.mark.parallel(quick=True)
def test_an_observer_that_raises_on_one_rank_raises_on_all_and_loses_nothing(shared_path):
    def fail(solution):
        if len(solution.history["t"]) == 4 and COMM.rank == COMM.size - 1:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        lf.solve(line(), 0.1, observers=[fail], out=shared_path)
    summary = summary_in(shared_path)
    assert (summary["status"], summary["steps"]) == ("failed", 3)
    assert "KeyError" in summary["message"]
    seen = lf.Recorder()
    lf.resume(shared_path, observers=[seen])
    assert seen.solutions[0].t == history_in(shared_path)["t"][4]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1], ids=lambda n: n.name
)
def test_a_signal_to_one_rank_stops_all_and_the_handler_is_put_back(number):
    def send(solution):
        if len(solution.history["t"]) == 3 and COMM.rank == COMM.size - 1:
            signal.raise_signal(number)

    before = signal.getsignal(number)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = lf.solve(line(), 0.1, observers=[send])
    assert (solution.status, len(solution.history["t"])) == ("interrupted", 3)
    assert sum("interrupted" in str(entry.message) for entry in caught) == (COMM.rank == 0)
    assert signal.getsignal(number) == before


def test_a_run_works_outside_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lf.solve, line(), 0.01).result().status == "finished"


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
def test_progress(monkeypatch, kind):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    lf.solve(line(), 0.1, progress=False)
    assert stream.getvalue() == ""
    lf.solve(line(), 0.1, progress=True)
    text = stream.getvalue()
    if COMM.rank > 0:
        assert text == ""
        return
    assert "100%  t = 0.1 " in text
    assert text.endswith("finished\n")
    assert ("\r" in text) == ("\x1b" in text) == ("[####" in text) == (kind is Terminal)
    assert (text.count("\n") == 1) == (kind is Terminal)


def test_progress_into_a_closed_pipe_does_not_end_the_run(monkeypatch):
    class Closed(io.StringIO):
        def write(self, _):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stderr", Closed())
    assert lf.solve(line(), 0.01, progress=True).status == "finished"


def confined(strength):
    energy = lf.PorousMedium(2) + lf.Potential(lambda x: strength * x[0] ** 2)
    return lf.WassersteinFlow(lf.meshes.interval(-1, 1, 32), cap, energy)


@pytest.mark.parallel
def test_a_run_is_steady_only_at_the_steady_state():
    solution = lf.solve(confined(0.25), 1e3, steady_tol=1e-6)
    assert solution.status == "steady"
    assert solution.t < 100
    # 2ρ + V is constant, and the mass is 4/3.
    assert solution.density_at([[0.01], [1.0]]) == pytest.approx([0.5, 0.375], abs=0.015)
    assert lf.solve(confined(0.25), 1.0, steady_tol=1e-6).status == "finished"


@pytest.mark.parallel
def test_a_run_ends_at_the_first_step_past_max_density():
    solution = lf.solve(confined(50.0), 1.0, max_density=2)
    assert solution.status == "blow-up"
    assert solution.history["max_density"][-2] <= 2 < solution.history["max_density"][-1]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "values"),
    {
        "flow": [None, "disk"],
        "t_end": [0, -1, np.nan, -np.inf, "1", None, True],
        "scheme": ["bdf2", lf.ImplicitBDF2],
        "steps": [0.01, lf.FixedSteps, lf.PrescribedSteps([0.01])],
        "observers": [print, [1], [lf.Recorder([5.0])], [lf.Recorder(0.5)]],
        "output_times": [0, 0.5, True, [-1], [5], [np.nan], "all", 10**9],
        "max_density": [0, np.nan, 0.5],
        "steady_tol": [0, -1, True],
        "remesh": ["no", None],
        "recovered": ["no"],
        "progress": ["no"],
        "overwrite": ["no"],
        "out": [3, ""],
        "checkpoint_seconds": [-1, None],
        "case": ["text", {(1, 2): 3}],
        "petsc_options": ["-ksp_view", {1: 2}],
        "jit_options": [["-O2"], {"cache": "here"}, {"cache_dir": 3}],
    }.items(),
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_argument_is_refused_by_name(name, values):
    good = {"flow": line(), "t_end": 1.0}
    for value in values:
        with pytest.raises(
            lf.InputError, match={"observers": "observer", "out": "folder"}.get(name, name)
        ):
            lf.solve(**good | {name: value})


@pytest.mark.parallel
def test_petsc_options_act_on_their_own_run_only(capfd):
    flow, steps = drop(), lf.FixedSteps(0.01)
    options = {"-ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "snes_view": None}
    with warnings.catch_warnings():
        warnings.simplefilter("error", lf.LagfemWarning)
        chosen = lf.solve(flow, 0.03, steps=steps, petsc_options=options)
    assert ("type: jacobi" in capfd.readouterr().out) == (COMM.rank == 0)
    default = lf.solve(flow, 0.03, steps=steps)
    assert capfd.readouterr().out == ""
    assert chosen.history["energy"] == pytest.approx(default.history["energy"], rel=1e-4)


@pytest.mark.parallel
def test_a_misspelt_petsc_option_is_reported():
    with warnings.catch_warnings():
        warnings.simplefilter("error", lf.LagfemWarning)
        with pytest.raises(lf.LagfemWarning, match="ksp_rtoll"):
            lf.solve(line(), 0.01, petsc_options={"ksp_rtoll": 1e-9})


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cgg"},
        {"snes_rtol": "tight"},
        {"pc_factor_mat_solver_type": "absent", "pc_type": "lu"},
    ],
    ids=repr,
)
def test_an_invalid_petsc_option_is_bad_input_and_leaves_no_trace(options):
    with pytest.raises(lf.InputError, match=next(iter(options))):
        lf.solve(line(), 0.01, petsc_options=options)
    assert lf.solve(line(), 0.01).status == "finished"


@pytest.mark.parallel
def test_jit_options_reach_the_compiler(shared_path, monkeypatch):
    monkeypatch.setenv("HOME", str(shared_path))
    options = {"cache_dir": "~/forms", "cffi_extra_compile_args": ["-O0", "-DCHOSEN"]}
    solution = lf.solve(line(), 0.01, jit_options=options)
    logs = on_root(COMM, lambda: [p.read_text() for p in shared_path.glob("forms/*/*.c.cached")])
    assert logs
    assert all("-DCHOSEN" in log for log in logs)
    monkeypatch.undo()
    assert solution.history["energy"] == pytest.approx(lf.solve(line(), 0.01).history["energy"])


@pytest.mark.parallel(quick=True)
def test_a_failed_compilation_raises_on_all_ranks(shared_path):
    options = {"cache_dir": shared_path, "cffi_extra_compile_args": ["--no-such-flag"]}
    with pytest.raises(lf.LagfemError, match="could not be compiled"):
        lf.solve(line(), 0.01, jit_options=options)
