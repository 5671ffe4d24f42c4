"""The user's PETSc options: where they come from, and which of them can work."""

import re
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, warn

type Options = dict[str, str | None]
"""Names without their dash and prefix. None is an option that stands alone."""

PREFIX = "lagfem_"
VIEWER = re.compile(r"_(monitor|view|converged_reason)(_(?!cancel)|$)")
"""PETSc takes the value of these for the name of a file to write, even if it is "false"."""

_SOLVERS = ("snes_", "ksp_", "pc_", "sub_", "mg_", "fieldsplit_", "mat_mumps_")
# These solve with the Jacobian in each iteration, which the guard on J > 0 relies on.
_NEWTON_TYPES = (
    *("newtonls", "newtontr", "newtontrdc", "vinewtonrsls", "vinewtonssls"),
    *("ksponly", "ksptransposeonly", "ms"),
)
_DIFFERENCED_JACOBIANS = ("snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color")
_OFF = ("false", "0", "no", "off")


def normalised(options: Mapping[str, Any]) -> Options:
    """Return options as PETSc wants them. True stands for an option without a value."""
    result: Options = {}
    for key, value in options.items():
        name = key.lstrip("-").lower().removeprefix(PREFIX)
        if not isinstance(value, bool | np.bool_):
            result[name] = None if value is None or value == "" else str(value)
        elif value or not VIEWER.search(name):
            result[name] = None if value else "false"
    return result


def check(options: Options) -> None:
    """Refuse options under which Newton's method cannot keep the solution valid."""
    if (kind := options.get("snes_type", "newtonls")) not in _NEWTON_TYPES:
        raise InputError(
            f"lagfem cannot work with the PETSc option snes_type = {kind}. It needs a solver "
            f"that uses the Jacobian: {', '.join(_NEWTON_TYPES)}."
        )
    for name in _DIFFERENCED_JACOBIANS:
        if name in options and str(options[name]).lower() not in _OFF:
            raise InputError(
                f"lagfem cannot work with the PETSc option {name}. It assembles the Jacobian "
                "itself, and a differenced one would leave the walls. Leave the option out."
            )


def in_force(comm: Comm, arguments: Mapping[str, Any]) -> Options:
    """Return the options of the command line, overridden by those in `arguments`. Collective.

    On the command line, an option with the solver's prefix overrides one without.
    """
    database = PETSc.Options().getAll()
    general = normalised({n: value for n, value in database.items() if n.startswith(_SOLVERS)})
    ours = normalised({n: value for n, value in database.items() if n.startswith(PREFIX)})
    given = normalised(arguments)
    for name in sorted(ours.keys() & given.keys()):
        if ours[name] != given[name]:
            warn(
                comm, f"petsc_options has {name} = {given[name]}, which overrides -{PREFIX}{name}."
            )
    check(options := general | ours | given)
    # PETSc's error would end the run, where a step that fails is to be taken again, shorter.
    return options | {name: "false" for name in options if name.endswith("error_if_not_converged")}
