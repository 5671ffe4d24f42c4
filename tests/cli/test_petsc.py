"""PETSc options reach PETSc as the user meant them."""

import pytest

from lagfem.base.errors import InputError
from lagfem.cli.cases import petsc


@pytest.mark.parametrize(
    ("line", "options", "others"),
    [
        ("run a --out b", {}, "run a --out b"),
        ("a -snes_monitor -ksp_type cg", {"snes_monitor": None, "ksp_type": "cg"}, "a"),
        ("-snes_monitor --out b", {"snes_monitor": None}, "--out b"),
        ("-ksp_type cg a", {"ksp_type": "cg"}, "a"),
        ("-ksp_type=cg a", {"ksp_type": "cg"}, "a"),
        ("-aa -1 -bb -1e-3 -cc -inf", {"aa": "-1", "bb": "-1e-3", "cc": "-inf"}, ""),
        ("--t-end -1 -snes_view -h", {"snes_view": None}, "--t-end -1 -h"),
    ],
)
def test_command_line(line, options, others):
    assert petsc.from_arguments(line.split()) == (options, others.split())


def test_table():
    table = {"-ksp_type": "cg", "snes_rtol": 1e-9, "snes_monitor": True, "snes_ksp_ew": False}
    assert petsc.from_table("petsc", table | {"ksp_monitor": False, "snes_view": False}) == {
        "ksp_type": "cg",
        "snes_rtol": "1e-09",
        "snes_monitor": None,
        "snes_ksp_ew": "false",
    }


@pytest.mark.parametrize("table", [{"ksp type": "cg"}, {"ksp": {"type": "cg"}}, "-snes_monitor"])
def test_bad_table(table):
    with pytest.raises(InputError, match="petsc"):
        petsc.from_table("petsc", table)
