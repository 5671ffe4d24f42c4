"""Case files with transport, open boundaries, tables, fields and species."""

from mpi4py import MPI

import numpy as np
import pytest

import lagfem as lf
from lagfem.cli.cases import build
from lagfem.cli.cases.case import read_case

CASE = """
t_end = 0.2
breakpoints = [0.05]
output.times = 1
steps = { kind = "fixed", dt = 0.05 }
mesh = { shape = "rectangle", lower = [0, 0], upper = [1, 1], h = 0.25, structured = true }
tables.rain = { axes = [0, 1], values = [1, 3] }
tables.hill = { file = "hill.csv" }

[flow]
kind = "wasserstein"
initial = "1 + hill(x, y)"
energy = [{ kind = "entropy" }, { kind = "potential", V = "t" }, { kind = "potential", V = "e*x" }]
mobility = [[1, "x / 4"], ["x / 4", "1 + rho"]]
drift = [0, "t"]
growth = "-e"
source = "rain(t)"
boundary = { left = { value = "1 + t" }, right = { flux = "-rho" }, default = "periodic" }
fields.e = { reaction = "rho - e", boundary = { left = { value = 0 } } }
"""
HILLS = {
    "commas": "x,y,height\n0,0,0\n0,1,0\n1,1,0.5\n1,0,0.5\n",
    "spreadsheet": '\ufeff"x";"y";"h"\r\n0;0;0\r\n0;1;0\r\n1;1;0,5\r\n1;0;0,5\r\n\r\n',
    "quoted": '"0","0","0",\n"0","1","0",\n"1","1","0.5",\n"1","0","0.5",\n,,,\n',
    "spaces": "# A slope.\n0 0 0\n0  1 0\n1 1 5e-1 # The top.\n1 0 .5",
}


def solved(folder, text=CASE, hill=HILLS["commas"]):
    (folder / "case.toml").write_text(text)
    (folder / "hill.csv").write_text(hill)
    case = read_case(folder / "case.toml", MPI.COMM_SELF)
    return lf.solve(
        build.problem(case, MPI.COMM_SELF)["flow"],
        remesh=False,
        **{k: v for k, v in build.settings(case).items() if k != "remesh"},
    )


@pytest.mark.parametrize("hill", HILLS)
def test_a_case_is_the_flow_that_python_states(tmp_path, hill):
    flow = lf.WassersteinFlow(
        lf.meshes.rectangle((0, 0), (1, 1), 0.25, structured=True),
        lambda x: 1 + x[0] / 2,
        lf.Entropy() + lf.Potential(lambda x, t: t) + lf.Potential(lambda x, e: e * x[0]),
        {
            "left": lf.Value(lambda t: 1 + t),
            "right": lf.Flux(lambda rho: -rho),
            "default": lf.Periodic(),
        },
        mobility=lambda x, rho: [[1, x[0] / 4], [x[0] / 4, 1 + rho]],
        drift=lambda t: [0, t],
        growth=lambda e: -e,
        source=lambda t: 1 + 2 * t,
        fields={"e": lf.Field(reaction=lambda rho, e: rho - e, boundary={"left": lf.Value(0)})},
    )
    wanted = lf.solve(flow, 0.2, steps=lf.FixedSteps(0.05), breakpoints=[0.05], remesh=False)
    found = solved(tmp_path, hill=HILLS[hill]).history.last.columns()
    assert found == pytest.approx(wanted.history.last.columns(), rel=1e-6)
    assert np.isfinite(list(found.values())).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"-e"', '"-c"', "flow.growth .* 'c' is unknown"),
        ("fields.e", "fields.sin", "'sin' in flow.fields clashes"),
        ('{ flux = "-rho" }', '{ flow = "-rho" }', "flow.boundary.right must be a word"),
        ("hill(x, y)", "hill(x)", "takes 2 coordinates"),
        ("hill.csv", "absent.csv", "tables.hill: Cannot read"),
        ('[0, "t"]', "1", "vector of length 2"),
    ],
)
def test_faults(tmp_path, old, new, message):
    with pytest.raises(lf.InputError, match=message):
        solved(tmp_path, CASE.replace(old, new))


def test_a_table_file_with_a_gap(tmp_path):
    with pytest.raises(lf.InputError, match="each point of a grid once"):
        solved(tmp_path, hill="0,0,0\n0,1,0\n1,1,0.5\n")
