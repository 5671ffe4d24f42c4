"""The `lagfem` command."""

import argparse
import io
import shlex
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mpi4py import MPI

import lagfem as lf
from lagfem.base.errors import InputError, LagfemError, SolverError
from lagfem.base.parallel import on_root
from lagfem.cli.cases import catalogue, petsc
from lagfem.cli.cases.case import run_case

SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2

_COMM = MPI.COMM_WORLD
_PETSC_HELP = "Options with one dash, such as -snes_monitor, go to PETSc. Put them last."


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit status."""
    try:
        arguments = _parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else SUCCESS
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # The command says so itself, and how to go on.
            warnings.filterwarnings("ignore", "The run was interrupted")
            return arguments.command(arguments)
    except LagfemError as error:
        _tell(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    except KeyboardInterrupt:
        _tell("interrupted")
    except (OSError, MemoryError) as error:
        print(f"lagfem: error: {str(error) or 'Out of memory.'}", file=sys.stderr, flush=True)
    except Exception:
        traceback.print_exc()
    # Unlike lagfem's own errors, these may have struck one rank, for which the rest would wait.
    if _COMM.size > 1:
        _COMM.Abort(FAILURE)
    return FAILURE


def _run(arguments: argparse.Namespace) -> int:
    """Carry out `lagfem run`, and return the exit status."""
    return _conclude(
        arguments.out,
        arguments.quiet,
        lambda: run_case(
            arguments.case,
            arguments.out,
            _COMM,
            overwrite=arguments.overwrite,
            progress=not arguments.quiet,
            petsc_options=arguments.petsc,
        ),
    )


def _resume(arguments: argparse.Namespace) -> int:
    """Carry out `lagfem resume`, and return the exit status."""
    on_root(_COMM, lambda: petsc.try_out(arguments.petsc))
    return _conclude(
        arguments.folder,
        arguments.quiet,
        lambda: lf.resume(
            arguments.folder,
            arguments.t_end,
            progress=not arguments.quiet,
            petsc_options=arguments.petsc or None,
        ),
    )


def _plot(arguments: argparse.Namespace) -> int:
    for path in _pictures(arguments.folder, animation=True):
        _say(str(path))
    return SUCCESS


def _example(arguments: argparse.Namespace) -> int:
    """Carry out `lagfem example`, and return the exit status."""
    if arguments.name is None:
        _say(f"{catalogue.listing()}\n\nWrite one out with: lagfem example NAME")
    else:
        path = on_root(_COMM, lambda: catalogue.write_example(arguments.name))
        _say(f"Wrote {path}. Run it with: lagfem run {path} --out output/{path.stem}")
    return SUCCESS


def _conclude(folder: Path, quiet: bool, solve: Callable[[], lf.Solution]) -> int:
    """Solve, draw the pictures, and say how the run ended."""
    try:
        solution = solve()
    except SolverError as error:
        _tell(f"error: {error}")
        if error.solution is not None:
            _try_pictures(folder)
            _tell(f"The last good state is in {folder}")
        return FAILURE
    if solution.status == "interrupted":
        command = shlex.join(["lagfem", "resume", str(folder)])
        _tell(f"interrupted at t = {solution.t:g}. Go on with: {command}")
        return FAILURE
    _try_pictures(folder)
    if not quiet:
        _say(f"{solution.status} at t = {solution.t:g}. The results are in {folder}")
    return SUCCESS


def _pictures(folder: Path, *, animation: bool) -> list[Path]:
    """Draw a run folder on rank 0, and return the files that were written."""

    def draw() -> list[Path]:
        # Only the rank that draws needs VTK and Matplotlib, which are slow to load.
        from lagfem.results.plots import plot_folder

        return plot_folder(folder, animation=animation)

    return on_root(_COMM, draw)


def _try_pictures(folder: Path) -> None:
    try:
        _pictures(folder, animation=False)
    except Exception as error:
        _tell(f"warning: The results are saved, but not all pictures could be drawn: {error}")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    """Separate PETSc's options from the command's own, with only rank 0 printing."""
    parser = _parser()
    options, others = petsc.from_arguments(argv)
    with ExitStack() as stack:
        if _COMM.rank != 0:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        # PETSc would ignore these, and the run would not be the one that was asked for.
        for name in options:
            ours = name.replace("_", "-")
            if ours in ("out", "overwrite", "quiet", "t-end", "version", "help"):
                parser.error(f"-{name} would go to PETSc. Did you mean --{ours}?")
        arguments = parser.parse_args(others, argparse.Namespace(petsc=options))
        if options and arguments.command not in (_run, _resume):
            parser.error(f"unrecognized arguments: -{next(iter(options))}")
    return arguments


def _parser() -> argparse.ArgumentParser:
    """Return the parser of all subcommands."""
    parser = argparse.ArgumentParser(
        prog="lagfem",
        description="Solve gradient flows on a moving mesh. Also runs under mpirun.",
        epilog="Exit status: 0 for a result, 2 for bad input, 1 for a failed or interrupted run.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lagfem {version('lagfem')}")
    commands = parser.add_subparsers(title="commands", required=True)

    def add(name: str, command: Any, text: str, epilog: str | None = None) -> Any:
        subparser = commands.add_parser(
            name, help=text, description=text, epilog=epilog, allow_abbrev=False
        )
        subparser.set_defaults(command=command)
        return subparser

    run = add("run", _run, "solve a case file", _PETSC_HELP)
    run.add_argument("case", metavar="CASE", type=Path, help="a TOML file; see 'lagfem example'")
    run.add_argument("--out", metavar="DIR", type=_folder, required=True, help="for the results")
    run.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")

    resume = add("resume", _resume, "go on from a run's checkpoint", _PETSC_HELP)
    resume.add_argument("--t-end", metavar="T", type=float, help="a later time to end at")

    plot = add("plot", _plot, "draw a run's pictures and its animation")

    example = add("example", _example, "list the example cases, or write one out")
    example.add_argument("name", metavar="NAME", nargs="?", help="becomes ./NAME.toml")

    for subparser in (resume, plot):
        subparser.add_argument("folder", metavar="DIR", type=_folder, help="the run's folder")
    for subparser in (run, resume):
        subparser.add_argument("--quiet", action="store_true", help="print only what goes wrong")
    return parser


def _folder(text: str) -> Path:
    # An unset shell variable gives "", which Path takes for the current folder.
    if not text:
        raise argparse.ArgumentTypeError("the name of the folder is empty")
    return Path(text)


def _say(text: str) -> None:
    if _COMM.rank == 0:
        print(text, flush=True)


def _tell(text: str) -> None:
    if _COMM.rank == 0:
        print(f"lagfem: {text}", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell(f"warning: {message}")
