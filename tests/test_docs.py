"""The examples in the manual run, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

import lagfem as lf
from lagfem.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("page", "picture"), [("README.md", "density.png"), ("docs/failures.md", "quality.png")]
)
def test_example_draws_its_picture(page, picture):
    run(page)
    assert Path(picture).stat().st_size > 10_000


def test_api_examples():
    assert run("docs/api.md")["peak"] > 15


def test_mesh_examples():
    assert any(isinstance(value, lf.meshes.mesh.Mesh) for value in run("docs/meshes.md").values())


def test_tutorial_and_its_case_file_agree():
    frames = run("docs/tutorial.md")["frames"]
    assert Path("channel/flow.gif").exists()
    Path("channel.toml").write_text(blocks("docs/tutorial.md", "toml")[0])
    assert main(["run", "channel.toml", "--out", "run", "--quiet"]) == 0
    energy = np.genfromtxt("run/history.csv", delimiter=",", names=True)["energy"][-1]
    assert energy == pytest.approx(frames.solutions[-1].history["energy"][-1], rel=2e-3)


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in lf.__all__ if name not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', page.read_text())
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
