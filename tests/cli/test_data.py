"""Table files as people and spreadsheets save them."""

import numpy as np
import pytest

import lagfem as lf
from lagfem.cli.cases import columns, data, schema
from lagfem.cli.cases.readers import table


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **keys):
        path = tmp_path / "depth.csv"
        path.write_bytes(text.encode(encoding))
        given = table(schema.STORED_DATA)("depth", {"file": str(path), **keys})
        return data.load("depth", given, progress=True)

    return load


def assert_holds(found, axis, values):
    assert repr(found) == repr(lf.Table(axis, values))
    assert found(np.array(axis, dtype=float)[None])[0] == pytest.approx(values)


@pytest.mark.parametrize(
    "text",
    [
        "−2,4\n3,7.5\n",
        "\ufeff-2,4\r3,7.5\r\x1a",
        "sep=;\nWell 7, 2021\nYear;2021\n\nx;depth\nm;cm\n-2;4\n3;7,5\n",
        "x,2021\n-2,4\n3,7.5\n",
        ",x,depth\n0,-2,4\n1,3,7.5\n",
        ",0,1\n4,-2,4\n9,3,7.5\n",
        ",0\n-2,4\n3,7.5\n",
        "\tx\tdepth\n0\t-2\t4\n1\t3\t7.5\n",
        '"","x","depth"\n"1",-2,4\n"2",3,7.5\n',
        '"-2","4"\n"3","7,5"\n',
        '"-2,4"\n"3,7.5"\n',
        "-2,0 4\n3 7,5\n",
        "-2.0;4\n3;7,5\n",
        "\t-2\t4\n\t3\t0.75D1\n",
        "#N/A rows were removed\n#NOTE!\n#### 2 rows\n-2,4 #N/A\n#0,1\n3,7.5\n",
    ],
)
def test_layouts(load, text):
    assert_holds(load(text), [-2, 3], [4, 7.5])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-8-sig"])
def test_encodings(load, encoding):
    assert_holds(load("Höhe;°C\r\n-2;4\r\n3;7,5\r\n", encoding), [-2, 3], [4, 7.5])


@pytest.mark.parametrize(
    ("text", "keys", "values"),
    [
        ("0\t800\n1\t2,125", {"decimal": "."}, [800, 2125]),
        ("0\t800\n1\t2,125", {"decimal": ","}, [800, 2.125]),
        ("0;800,5\n1;2.125", {"decimal": ","}, [800.5, 2125]),
        ("0\t0,125\n1\t2,125", {}, [0.125, 2.125]),
        ("0;1,125\n1;2,125", {}, [1.125, 2.125]),
        ("0\t1.125\n1\t2.125", {}, [1.125, 2.125]),
        ("0,800\n1,2.125", {}, [800, 2.125]),
        ("0;1.000,5\n1;2\u00a0125", {}, [1000.5, 2125]),
        ('0,"1,000.5"\n1,"2,125,000"', {}, [1000.5, 2125000]),
    ],
)
def test_decimals_and_thousands(load, text, keys, values):
    assert_holds(load(text, **keys), [0, 1], values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x\ty\n0\t800\n1\t2,125", r'comma in 2,125 on line 3 .* "\." if it means 2125'),
        ("0;800,5\n1;2.125", r'point in 2\.125 on line 2 .* "," if it means 2125'),
        ("0;800\n1;2.125", "line 2 is ambiguous"),
        ("0;800\n1;2,125", "line 2 is ambiguous"),
        ('0,8\n1,"2,125"', "line 2 is ambiguous"),
        ("# A\x0cnote\r\n\r\nx,y\r\n0,1\r\n#DIV/0!,2\r\n2,3", "Line 5 has '#DIV/0!'"),
        ("#N/A\t1\n1\t2\n2\t3", "Line 1 has '#N/A'"),
        ("NaN,1\n1,2\n2,3", "Line 1 has 'NaN'"),
        ("<0,1\n1,2\n2,3", "Line 1 has '<0'"),
        ("x,y\nO,1\n1,2\n2,3", "Line 2 has 'O'"),
        ("x,y\n0,\n1,\n2,3\n3,4", "Line 2 has no value in column 2"),
        ("x,y\n,5\n1,2\n2,3", "Line 2 has no value in column 1"),
        ("0,0,\n0,1,2\n1,0,3\n1,1,4", "Line 1 has no value in column 3"),
        ("0,1\n1,1e999", "Line 2 has '1e999'"),
        ("0,1\n1,2,5", "Line 2 has 3 columns"),
        ("day,y\n2021-03-01,1\n2021-03-02,2", "Line 2 is '2021-03-01,1'"),
        ("t,rain,heat\n0,1,5\n1,2,6", "each point of a grid once"),
        ("0,0,1\n0,0,1\n1,1,1\n1,0,1", "each point of a grid once"),
        ("", "needs rows of numbers"),
    ],
)
def test_faults_name_their_line(load, text, message):
    with pytest.raises(lf.InputError, match=message):
        load(text)


def test_headings_that_are_numbers(load, capsys):
    text = "0,1\n2,4\n3,7\n"
    assert_holds(load(text), [0, 2, 3], [1, 4, 7])
    assert "read 3 rows, from line 1" in capsys.readouterr().out
    assert_holds(load(text, header_lines=1), [2, 3], [4, 7])
    assert "read 2 rows, from line 2" in capsys.readouterr().out
    with pytest.raises(lf.InputError, match="Line 1 has 'x'"):
        load("x,y\n" + text, header_lines=0)


def test_an_unnamed_coordinate_is_kept(load):
    assert load(",y,h\n0,0,1\n0,1,2\n1,0,3\n1,1,4")(1, 0) == pytest.approx(3)


@pytest.mark.parametrize(("separator", "mark"), [",.", ";,", "\t.", " ,"])
def test_a_file_of_many_blocks(load, monkeypatch, separator, mark):
    monkeypatch.setattr(columns, "_BLOCK_LINES", 4)
    lines = [f"{i}{separator}{i}{mark}5" for i in range(20)]
    assert_holds(load("\n".join(lines)), range(20), np.arange(20) + 0.5)
    for fault in ("nan", "", "#N/A"):
        lines[13] = f"13{separator}{fault}"
        with pytest.raises(lf.InputError, match="Line 14 has"):
            load("\n".join(lines))


def test_an_ambiguous_number_in_a_late_block(load, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK_LINES", 4)
    with pytest.raises(lf.InputError, match="line 11 is ambiguous"):
        load("".join(f"{i};{100 * i:,}\n" for i in range(12)).replace(",", "."))
