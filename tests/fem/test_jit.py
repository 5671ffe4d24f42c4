"""Where compiled code goes, also for a user who can write almost nowhere."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lagfem

pytestmark = pytest.mark.slow

SCRIPT = """
import sys, ufl, lagfem as lf
from lagfem.fem import jit

mesh = lf.meshes.interval(0, 1, 4)
flow = lf.WassersteinFlow(mesh, 1 + ufl.SpatialCoordinate(mesh)[0], lf.Entropy())
form = ufl.TestFunction(flow.body.layout.space)[0] * ufl.dx
jit.compile_forms(mesh.comm, [form], {"cache_dir": sys.argv[1]} if sys.argv[1:] else {})
print(lf.__file__)
"""


def run(folder, home, *arguments, **variables):
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_"))}
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, *map(str, arguments)],
        cwd=folder,
        env=kept | {"HOME": str(home)} | variables,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_neither_the_package_nor_the_home_folder_need_be_writable(tmp_path):
    # A file where a folder is needed stops root too, as permissions would not.
    package = tmp_path / "lagfem"
    shutil.copytree(Path(lagfem.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for path in package.rglob("__init__.py"):
        path.with_name("__pycache__").touch()
    home = tmp_path / "home"
    (home / ".config").mkdir(parents=True)
    (home / ".cache").touch()
    assert run(tmp_path, home, PYTHONPATH=str(tmp_path)).startswith(str(package))


def test_only_the_chosen_cache_is_written(tmp_path):
    run(tmp_path, tmp_path / "home", tmp_path / "chosen")
    assert {path.parent for path in tmp_path.rglob("*.so")} == {tmp_path / "chosen" / "lagfem"}


def test_the_options_file_of_dolfinx_is_followed(tmp_path):
    options = {"cache_dir": str(tmp_path / "named"), "cffi_extra_compile_args": ["-O0"]}
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps(options))
    run(tmp_path, tmp_path / "home")
    assert [path.parent.parent.name for path in tmp_path.rglob("*.so")] == ["named"] * 2
