"""PETSc options, from a case's table and from the command line."""

import re
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from lagfem.base.errors import InputError
from lagfem.cli.cases.readers import expect
from lagfem.cli.cases.spelling import shown
from lagfem.solvers.options import VIEWER, Options, check, normalised


def from_table(name: str, value: Any) -> Options:
    """Read the `[petsc]` table."""
    for key, setting in expect(name, value, dict, "a table").items():
        if not re.fullmatch(r"-?[A-Za-z]\w*", key):
            raise InputError(f"{shown(key)} in {name} is not the name of a PETSc option.")
        if not isinstance(setting, str | int | float):
            raise InputError(f"{name}.{key} must be text, a number, true or false.")
    return normalised(value)


def from_arguments(arguments: Sequence[str]) -> tuple[Options, list[str]]:
    """Separate the options with a single dash, and their values, from the other arguments."""
    options: Options = {}
    others: list[str] = []
    waiting = None
    for argument in arguments:
        if _is_option(argument):
            key, _, value = argument[1:].partition("=")
            options[key] = value or None
            waiting = None if value else key
        elif waiting and not re.match(r"--|-[A-Za-z]$", argument):
            options[waiting] = argument
            waiting = None
        else:
            others.append(argument)
            waiting = None
    return options, others


def try_out(options: Options) -> None:
    """Refuse what PETSc cannot parse, before it can cost a mesh or get into a checkpoint."""
    check(options := normalised(options))
    prefix = "trial_of_lagfem_"
    database = PETSc.Options(prefix)
    snes = PETSc.SNES().create(MPI.COMM_SELF)
    snes.setOptionsPrefix(prefix)
    # Viewers would open their files.
    tried = {name: value for name, value in options.items() if not VIEWER.search(name)}
    try:
        for name, value in tried.items():
            database[name] = value
        snes.setFromOptions()
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"PETSc refuses the options {tried}: {cause}") from None
    finally:
        snes.destroy()
        for name in tried:
            del database[name]


def _is_option(argument: str) -> bool:
    return bool(re.match(r"-[A-Za-z][\w-]", argument)) and argument not in ("-inf", "-infinity")
