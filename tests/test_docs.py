"""The examples in the manual run, its links lead somewhere, and its site builds."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from invariants import assert_balance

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


@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
@pytest.mark.parametrize(
    ("page", "picture"), [("README.md", "density.png"), ("docs/failures.md", "quality.png")]
)
def test_example_draws_its_picture(page, picture):
    run(page)
    assert Path(picture).stat().st_size > 10_000


def test_running_examples():
    assert run("docs/running.md")["peak"] > 15


def test_held_mesh_example():
    assert run("docs/held-mesh.md")["solution"].history["held"][-1]


def test_mesh_changes_example():
    actions = [event.action for event in run("docs/mesh-changes.md")["solution"].events]
    assert actions.index("remesh") < actions.index("hold")


def test_accuracy_example():
    assert run("docs/accuracy.md")["solution"].error_estimate < 1e-3


@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
def test_equation_and_coupling_examples():
    names = run("docs/equations.md")
    assert names["entered"] == pytest.approx(2, rel=1e-3)
    assert np.abs(names["phases"]) == pytest.approx([0.9073, 0.9073], abs=2e-3)
    names = run("docs/coupling.md")
    assert names["peak"] > 1.1 and 0.1 < names["product"] < 0.5
    assert names["left_in_the_bath"] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
def test_front_examples():
    names = run("docs/fronts.md")
    assert names["radii"] == pytest.approx(np.sqrt(1 + 0.3**2 / 2), rel=1e-3)
    found = [names[each] for each in ("rear", "nose", "interface")]
    assert found == pytest.approx([-1.1041, 1.5875, 2.225], rel=3e-3)


@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
def test_data_and_result_examples():
    names = run("docs/data.md")
    assert (names["flux"], names["mass"]) == pytest.approx((1 / 100.9, 4 * np.pi), rel=1e-5)
    names = run("docs/results.md")
    assert names["copy"].tracers[0] == pytest.approx([0.2, 0], abs=2e-3)
    assert 0.6 < names["share_ahead"] < 0.7 and Path("panels.pdf").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lagfem.LagfemWarning")
def test_the_notebook():
    names = {}
    for cell in json.loads((ROOT / "demos" / "aquifer.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    history = names["history"]
    assert_balance(history)
    assert history["max_density"].max() < 1.01
    assert 0 < history["in the clay"][-1] < np.pi * 0.45 * 0.2
    assert Path("aquifer.pdf").stat().st_size > 10_000


def test_mesh_examples():
    assert any(isinstance(value, lf.meshes.mesh.Mesh) for value in run("docs/meshes.md").values())


@pytest.mark.slow
def test_tutorial_and_its_case_file_agree():
    frames = run("docs/tutorial.md")["frames"]
    assert Path("channel/flow.gif").exists()
    Path("channel.toml").write_text(blocks("docs/tutorial.md", "toml")[0])
    assert main(["run", "channel.toml", "--out", "run", "--quiet"]) == 0
    energy = np.genfromtxt("run/history.csv", delimiter=",", names=True)["energy"][-1]
    assert energy == pytest.approx(frames.solutions[-1].history["energy"][-1], rel=2e-3)


def test_the_checkpoint_is_read_as_its_page_says():
    flow = lf.WassersteinFlow(
        lf.meshes.interval(-1, 1, 20), lambda x: 1 - x[0] ** 2, lf.PorousMedium(2)
    )
    moved = lf.solve(flow, 0.1, out="run").flow_map.x.array
    names = run("docs/files.md")
    assert names["header"]["t"] == 0.1
    assert np.sort(names["positions"].ravel()) == pytest.approx(np.sort(moved))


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


NEW_DEMO = """'A drop that nobody listed.'
import pathlib, sys
pathlib.Path(sys.argv[-1], "drop.png").write_text(sys.argv[1])
"""


def build_site(folder, page):
    """Build a copy of the site, with one more page and one more demo."""
    for name in ("demos", "docs", "lagfem", "website"):
        shutil.copytree(ROOT / name, folder / name, ignore=lambda *_: ["__pycache__"])
    # The pages may link to anything else in the repository.
    for path in ROOT.iterdir():
        if path.name not in ("build", "mkdocs.yml") and not (folder / path.name).exists():
            (folder / path.name).symlink_to(path)
    # `make docs` runs the demos that have no stored picture. Here, only the new one is run.
    for name in ("allen-cahn-convergence", "porous-medium-convergence"):
        shutil.copy(ROOT / "docs/images/corridor.png", folder / f"docs/images/{name}.png")
    (folder / "demos" / "new_drop.py").write_text(NEW_DEMO)
    (folder / "docs" / "new.md").write_text(page)
    settings = (ROOT / "mkdocs.yml").read_text()
    (folder / "mkdocs.yml").write_text(settings.replace("\nnav:\n", "\nnav:\n  - new.md\n"))
    command = [sys.executable, "-m", "mkdocs", "build"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
def test_the_site_has_formulas_a_reference_and_a_gallery_and_needs_no_network(tmp_path):
    page = "# New\n\nLet $x_1$ be\n\n$$\n\\begin{aligned} a &< \\frac{b}{c} \\end{aligned}\n$$\n"
    result = build_site(tmp_path, page)
    assert result.returncode == 0, result.stderr
    site = tmp_path / "build" / "site"
    pages = {path.relative_to(site).as_posix(): path.read_text() for path in site.rglob("*.html")}

    assert all(tag in pages["new.html"] for tag in ("<msub>", "<mtable", "<mfrac>"))
    for module in (lf, lf.kernels, lf.meshes):
        for name in set(module.__all__) - {"kernels", "meshes"}:
            assert f'id="{module.__name__}.{name}"' in pages[f"reference/{module.__name__}.html"]
    assert "A drop that nobody listed." in pages["gallery/index.html"]
    assert 'src="new_drop/drop.png"' in pages["gallery/new_drop.html"]
    assert (site / "gallery" / "new_drop" / "drop.png").read_text() == "--small"
    assert not re.findall(r'(?:src|<link[^>]* href)="(?:https?:)?//[^"]*', "".join(pages.values()))


@pytest.mark.slow
def test_the_site_refuses_what_is_broken(tmp_path):
    mistakes = {
        "[a](absent.md)": "absent.md",
        "[a](installation.md#no-anchor)": "#no-anchor",
        "[a](../lagfem/absent.py)": "absent.py",
        '<img src="images/absent.png">': "absent.png",
        "[a][lagfem.Absent]": "lagfem.Absent",
        "$\\absent x$": "\\absent",
        "$unclosed": "$unclosed",
    }
    result = build_site(tmp_path, "\n\n".join(["# New", *mistakes]))
    assert result.returncode != 0
    warnings = "\n".join(line for line in result.stderr.splitlines() if "WARNING " in line)
    assert [text for text in mistakes.values() if text not in warnings] == []
