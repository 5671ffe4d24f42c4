"""Installed outside the checkout, the command runs a case. Nothing is downloaded."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check"]
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def files_of(package):
    paths = (path for path in package.rglob("*") if path.is_file())
    return {path.relative_to(package) for path in paths if "__pycache__" not in path.parts}


@pytest.fixture
def source(tmp_path):
    """What the Dockerfile copies, which must be enough to install from."""
    folder = tmp_path / "source"
    folder.mkdir()
    lines = re.findall(r"^COPY (.*) \S+$", (ROOT / "docker" / "Dockerfile").read_text(), re.M)
    for name in " ".join(lines).split():
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=lambda *_: ["__pycache__"])
        else:
            shutil.copy(ROOT / name, folder)
    return folder


def as_wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source.parent, source)
    return next(source.parent.glob("lagfem-*.whl"))


def as_git_url(source):
    shutil.copy(ROOT / ".gitignore", source)
    # A user's own settings, such as hooks and signing, stay out of this commit.
    clean = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    git = ["git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Add the package"]):
        run(*git, *arguments, env=clean)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_the_installed_command_runs_an_example(tmp_path, source, package):
    site, work = tmp_path / "site", tmp_path / "a folder"
    expected = files_of(source / "lagfem")
    run(*PIP, "install", *OFFLINE, "--target", site, package(source))
    assert files_of(site / "lagfem") == expected
    assert list(site.glob("lagfem-*.dist-info/licenses/LICENSE"))

    work.mkdir()
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    there = {"cwd": work, "env": os.environ | {"PYTHONPATH": path}}
    locate = "from importlib.util import find_spec; print(find_spec('lagfem').origin)"
    assert run(sys.executable, "-c", locate, **there).startswith(str(site))

    run(site / "bin" / "lagfem", "example", "porous-medium", **there)
    case = work / "porous-medium.toml"
    case.write_text(case.read_text().replace("h = 0.08", "h = 0.4"))
    if package is as_git_url:
        return  # Its files are the wheel's, and a first run compiles for a long time.
    run(site / "bin" / "lagfem", "run", case.name, "--out", "out", **there)
    assert json.loads((work / "out" / "summary.json").read_text())["status"] == "finished"
    assert list(work.glob("out/*.png"))


def test_requirements_are_pinned_and_leave_the_users_dolfinx_alone():
    def names(requirements):
        return {re.match(r"[\w-]*", line)[0].lower() for line in requirements}

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = names((ROOT / "constraints.txt").read_text().splitlines())
    for group in [project["dependencies"], *project["optional-dependencies"].values()]:
        assert names(group) <= pinned
    assert not re.search("dolfinx|fenics|petsc|mpi", " ".join(project["dependencies"]))


def import_lagfem(folder, missing=()):
    """Import lagfem in a new process that looks in `folder` first and lacks some modules."""
    script = f"import sys; sys.modules.update(dict.fromkeys({missing!r})); import lagfem"
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("source", "finding"),
    [
        ("__version__ = '0.10.0.post2'", "found DOLFINx 0.10.0.post2 at"),
        ("__version__ = '0.12.0.dev0'", "found DOLFINx 0.12.0.dev0 at"),
        ("__version__ = '0.110.0'", "found DOLFINx 0.110.0 at"),
        ("", "found DOLFINx of an unknown version"),
        ("raise ImportError('no libpetsc.so')", "does not load (no libpetsc.so)"),
    ],
)
def test_another_dolfinx_is_named(tmp_path, source, finding):
    (tmp_path / "dolfinx.py").write_text(source)
    message = import_lagfem(tmp_path).stderr.splitlines()[-1]
    assert message.startswith("ImportError: lagfem needs DOLFINx 0.11, but")
    assert finding in message


def test_a_missing_dolfinx_is_named_before_its_own_dependencies(tmp_path):
    result = import_lagfem(tmp_path, missing=["dolfinx", "mpi4py", "petsc4py", "basix", "ufl"])
    assert "lagfem needs DOLFINx 0.11, but found no DOLFINx." in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("version", ["3.22.4", "3.9.1"])
def test_an_old_petsc4py_is_named(tmp_path, version):
    (tmp_path / "dolfinx.py").write_text("__version__ = '0.11.0'")
    (tmp_path / "petsc4py.py").write_text(f"__version__ = {version!r}")
    message = import_lagfem(tmp_path).stderr.splitlines()[-1]
    assert f"lagfem needs petsc4py 3.23 or later, but found {version} at" in message
