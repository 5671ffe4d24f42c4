"""A file is either the old one or the new one, whatever happens to the writer."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lagfem.base.atomic import replacing


def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path):
    path = tmp_path / "new" / "folder" / "state.npz"
    with replacing(path) as temporary:
        temporary.write_text("old")
    with replacing(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (path.parent, ".npz")
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("where", ["body", "fsync", "replace"])
def test_a_failure_leaves_only_the_old_file(tmp_path, monkeypatch, error, where):
    def fail(*_):
        raise error

    path = tmp_path / "state"
    path.write_text("old")
    if where != "body":
        monkeypatch.setattr(os, where, fail)
    with pytest.raises(error), replacing(path) as temporary:
        temporary.write_text("half")
        if where == "body":
            fail()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_kills_do_not_pile_up_temporaries(tmp_path):
    path = tmp_path / "state"
    path.write_text("old")
    # Loading the one file keeps the child from importing the whole solver.
    script = f"""
import os, runpy, signal
with runpy.run_path({sys.modules[replacing.__module__].__file__!r})["replacing"]("state") as file:
    file.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""
    for _ in range(3):
        child = subprocess.run([sys.executable, "-c", script], cwd=tmp_path)
        assert child.returncode == -signal.SIGKILL
    assert path.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2
    with replacing(path) as temporary, Path.open(temporary, "a") as file:
        file.write("new")
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]
