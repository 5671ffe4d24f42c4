"""Names and numbers that Python or a file format would take for something else."""

import json
import math

import numpy as np
import pytest
import pyvista
from small_runs import COMM, frames_in, line

import lagfem as lf
from lagfem.results.vtk import read_frame

MICRO = "\N{MICRO SIGN}"
MU = "\N{GREEK SMALL LETTER MU}"


def with_fields(fields, energy=None, **arguments):
    mesh = lf.meshes.interval(0, 1, 8)
    energy = energy or lf.Entropy()
    return lf.WassersteinFlow(mesh, 1, energy, lf.Sliding(), fields=fields, **arguments)


@pytest.mark.parallel
def test_fields_keep_the_names_of_lagfems_own_arrays(shared_path):
    fields = {"cell": lf.Field(initial=20), "remeshings": lf.Field(initial=30)}
    lf.solve(with_fields(fields), 0.01, out=shared_path, remesh=False)
    for name in ("final.vtu", "frames/000001.pvtu"):
        grid = pyvista.read(shared_path / name)
        assert grid["cell"] == pytest.approx(20)
        assert grid["remeshings"] == pytest.approx(30)
        assert sorted(grid["lagfem.cell"]) == list(range(8))
    frame = frames_in(shared_path)[-1]
    assert (sorted(frame.parent), frame.generation) == (list(range(8)), 0)
    assert list(frame.named) == list(fields)


def test_a_file_in_which_the_names_clash_still_opens(tmp_path):
    fields = {"cell": lf.Field(initial=20), "remeshings": lf.Field(initial=30)}
    path = tmp_path / "released.vtu"
    lf.solve(with_fields(fields), 0.01, remesh=False).save(path)
    path.write_bytes(path.read_bytes().replace(b'Name="lagfem.', b'Name="'))
    frame = read_frame(path)
    assert (sorted(frame.parent), frame.generation) == (list(range(8)), 0)
    assert frame.named["cell"] == pytest.approx(20)


def test_the_summary_is_strict_json(tmp_path):
    case = {"bounds": [-math.inf, math.inf, math.nan, 1.5], "word": "Infinity"}
    lf.solve(line(), 0.01, out=tmp_path, case=case)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["case"] == {"bounds": [None, None, None, 1.5], "word": "Infinity"}


@pytest.mark.parallel
@pytest.mark.parametrize("parameters", [MICRO, f"*, {MICRO}", f"x, {MICRO}=0"])
def test_a_field_named_with_the_micro_sign_can_be_asked_for(shared_path, parameters):
    decay = eval(f"lambda {parameters}: -{MICRO}")
    flow = with_fields({MICRO: lf.Field(initial=1, reaction=decay)})
    lf.solve(flow, 0.5, out=shared_path)
    solution = lf.resume(shared_path, 1, comm=COMM)
    for name in (MICRO, MU):
        assert solution.field_at(name, [0.5]) == pytest.approx(math.exp(-1), rel=1e-2)
    assert list(frames_in(shared_path)[-1].named) == [MICRO]


def test_a_potential_does_not_take_the_micro_sign_for_the_position():
    def final_density(name):
        energy = lf.Entropy() + lf.Potential(eval(f"lambda {name}: {name}"))
        flow = with_fields({name: lf.Field(initial=lambda x: np.cos(np.pi * x[0]))}, energy)
        return lf.solve(flow, 0.02).density_at([0.1, 0.9])

    assert final_density(MICRO) == pytest.approx(final_density("c"))


def test_two_names_that_python_reads_as_one_are_warned_of():
    fields = {MICRO: lf.Field(reaction=eval(f"lambda {MICRO}: -{MICRO}")), MU: lf.Field()}
    with pytest.warns(lf.LagfemWarning, match="cannot tell"):
        with_fields(fields)
