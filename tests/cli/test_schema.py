"""Every key of a case is checked, and a wrong one is refused by name."""

import json
import math
import re
import tomllib
from pathlib import Path

import pytest

from lagfem.base.errors import InputError
from lagfem.cli.cases import catalogue, grammar, schema

REFERENCE = Path(__file__).parents[2] / "docs" / "case-files.md"
CASE = """
t_end = 2.0
[mesh]
shape = "disk"
radius = 1.0
h = 0.5
[flow]
kind = "wasserstein"
initial = "1"
[[flow.energy]]
kind = "porous-medium"
m = 2
"""


def resolve(text):
    return schema.resolve(tomllib.loads(text))


def test_defaults_are_filled_in_and_the_result_is_plain_data():
    case = resolve(CASE.replace("2.0", '"2*pi"').replace("0.5", '"1/16"'))
    assert case["t_end"] == 2 * math.pi
    assert case["mesh"] == {"shape": "disk", "radius": 1, "h": 0.0625, "center": [0, 0]}
    assert case["flow"]["boundary"] == "free"
    assert case["steps"] == {"kind": "error", "rtol": 1e-3, "dt_max": None}
    assert case["output"]["times"] == 20
    assert json.loads(json.dumps(case, allow_nan=False)) == case


@pytest.mark.parametrize(
    "kind", ["Porous Medium", "POROUS_MEDIUM", " porous–medium", "PorousMedium"]
)
def test_other_spellings_of_a_choice(kind):
    plain = CASE.replace('"1"', '"1"\nboundary = { Wall = "pinned" }')
    other = plain.replace("porous-medium", kind).replace("disk", "DISK").replace("pinned", "Pinned")
    assert resolve(other) == resolve(plain)
    assert resolve(other)["flow"]["boundary"] == {"Wall": "pinned"}


def test_a_whole_number_in_quotes():
    assert resolve(CASE.replace('"1"', '"1"\ndegree = "2"'))["flow"]["degree"] == 2
    with pytest.raises(InputError, match="whole number"):
        resolve(CASE.replace('"1"', '"1"\ndegree = "5/2"'))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t_end", "tend", "'tend' at the top.*Did you mean 't_end'"),
        ("[mesh]", "[Mesh]", "Did you mean 'mesh'"),
        ("shape", "shap", "Did you mean 'shape'"),
        ("radius", "raduis", "'raduis' in mesh. Did you mean 'radius'"),
        ('"disk"', '"disc"', "Did you mean 'disk'"),
        ('kind = "w', 'knd = "w', "Did you mean 'kind'"),
        ("flow.energy", "flow.energies", "Did you mean 'energy'"),
        ("porous-medium", "porous_media", r"energy\[1\].kind.*Did you mean 'porous-medium'"),
        ("m = 2", "", r"must give flow.energy\[1\].m"),
        ("m = 2", "m = 2\nV = 1", "belongs to the kind 'potential'"),
        ("m = 2", 'm = 2\nboundary = "pinned"', r"belongs under \[flow\], above"),
        ("t_end = 2.0\n[mesh]", "[mesh]\nt_end = 2.0", "Move t_end to the top"),
        ("m = 2", "m = 2\n[petsc]\nmax_density = 9", "Move max_density to the top"),
        ("m = 2", "m = 2\n[output]\ntimes = [1, 3]", "after t_end"),
        ("m = 2", "m = 2\n[output]\ntimes = 0.1", "list of times"),
        ("m = 2", "m = 2\n[output]\ntimes = 1000000000", "1,000,000"),
        ("m = 2", "m = 2\n[steps]\ndt = 0.1", "must give steps.kind"),
        ("h = 0.5", 'h = 0.5\nfile = "a.msh"', "not both"),
        ('shape = "disk"', "", "must give mesh.file, or mesh.shape"),
        ("h = 0.5", "h = 0.5\ncenter = [0]", "must have 2 entries"),
        ("h = 0.5", "h = 0", "mesh.h must be greater than 0"),
        ("2.0", "nan", "t_end must be a finite number"),
        ("2.0", "true", "t_end must be a finite number"),
        ("2.0", "9" * 400, "too large"),
        ("2.0", '2.0\nremesh = "false"', "without quotes"),
        ('"1"', '"1 +"', "flow.initial"),
        ('"1"', '{ field = "rho" }', "must come from mesh.file"),
        ('"1"', '"1"\nboundary = { 1 = "slide" }', "flow.boundary.1.*Did you mean 'sliding'"),
    ],
    ids=range(28),
)
def test_refusals(old, new, message):
    with pytest.raises(InputError, match=message):
        resolve(CASE.replace(old, new))


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.parametrize("name", catalogue.examples())
def test_a_value_of_the_wrong_type_never_crashes(name):
    tables = tomllib.loads(catalogue.examples()[name])
    for holder, key in list(places(tables)):
        right = holder[key]
        for holder[key] in (
            True,
            "",
            -math.inf,
            [[]],
            {"?": True},
            tomllib.loads("d=2020-01-01")["d"],
        ):
            with pytest.raises(InputError):
                schema.resolve(tables)
        holder[key] = right


def test_the_reference_names_every_key_kind_and_function():
    tables = [schema.SHAPES, schema.FLOWS, schema.ENERGIES, schema.KERNELS, schema.SCHEMES]
    words = {*schema.RUN, *schema.OUTPUT, *grammar.FUNCTIONS, *catalogue.examples()}
    for kinds in [*tables, schema.STEPS]:
        words.update(kinds, *kinds.values())
    assert not words - set(re.findall(r'`"?([\w-]+)', REFERENCE.read_text(encoding="utf-8")))


def test_the_reference_examples_resolve():
    first, *parts = re.findall(r"```toml\n(.*?)```", REFERENCE.read_text(encoding="utf-8"), re.S)
    for part in [first, *parts]:
        schema.resolve(tomllib.loads(first) | tomllib.loads(part))
