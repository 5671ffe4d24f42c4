"""How a case file was saved changes nothing."""

import pytest

from lagfem.base.errors import InputError
from lagfem.cli.cases.text import MAX_BYTES, read_toml

TEXT = '# Densité, für Ångström\nt_end = 2.0 # °C\n[flow]\ninitial = """1 +\nx"""\n'
TABLES = {"t_end": 2.0, "flow": {"initial": "1 +\nx"}}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *[(m, e) for m in ("", "\ufeff") for e in ("utf-8", "utf-16-le", "utf-16-be")],
        ("\ufeff", "utf-32-le"),
        ("", "cp1252"),
        ("", "mac-roman"),
    ],
)
def test_encodings_and_line_ends(tmp_path, mark, encoding, newline):
    path = tmp_path / "case.toml"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_toml(path) == TABLES


def test_typography_is_undone_outside_strings(tmp_path):
    path = tmp_path / "case.toml"
    text = 'a\u00a0=\u00a0[−1, 1e–3] # it’s "\nb = “it’s #1”\nc = ‘x’\nd = TRUE\n'
    text += 'e = \'“−\u00a0= True”\'\nf = """\n\\"""–"""\n'
    path.write_text(text, encoding="utf-8")
    strings = {"b": "it’s #1", "c": "x", "e": "“−\u00a0= True”", "f": '"""–'}
    assert read_toml(path) == {"a": [-1, 1e-3], "d": True, **strings}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('file = "tête.msh"'.encode("cp1252"), "Save the file as UTF-8"),
        ('a = 1\nkind = "free”\n'.encode(), "line 2.*straight quotes"),
        (b"a = 1\nh = 0,5\n", "line 2.*decimals with a point"),
        (b"kind = free", "need quotes"),
        (b'file = "C:\\meshes\\a.msh"\n', "paths with /"),
        (b"[flow.energy]\nm = 2\n[flow.energy]\n", r"\[\[flow.energy\]\]"),
        (bytes(range(256)), "not valid TOML"),
        (b"a = " + b"9" * 5000, "not valid TOML"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#" * (MAX_BYTES + 1), "at most 2,000,000 bytes"),
    ],
    ids=range(10),
)
def test_refusals(tmp_path, data, message):
    path = tmp_path / "case.toml"
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_toml(path)


@pytest.mark.parametrize(("name", "cause"), [("absent.toml", "No such file"), (".", "directory")])
def test_no_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_toml(tmp_path / name)
