"""Filling the template with the tables and the pictures of a run."""

import platform
from pathlib import Path
from string import Template

from PIL import Image

from benchmarks.validation import runs, tables

_HEIGHT = 380
_STRIPS = {
    "allen_cahn_interfaces": ["constant-profiles", "degenerate-trajectories"],
    "waiting_time": ["m2-trajectories", "trajectory-steps"],
    "keller_segel_1d": ["profiles", "history"],
    "barenblatt": ["m2-adaptive-density", "m2-adaptive-front", "m5-adaptive-density"],
    "horseshoe": ["density-0.1", "density-0.6", "mesh-0.6"],
    "keller_segel_2d": ["light-m1-density", "heavy-m1-mesh", "heavy-m2-density"],
}


def write(out: Path, docs: Path) -> Path:
    """Write the page and its pictures from the results under `out`, and return its path."""
    records = {name: runs.saved(name, out) for name in runs.DEMOS}
    text = Template(Path(__file__).with_name("template.md").read_text("utf-8")).substitute(
        tables.build({name: record["figures"] for name, record in records.items()}),
        minutes=f"{sum(record['seconds'] for record in records.values()) / 60:.0f}",
        processor=_processor(),
    )
    (docs / "images").mkdir(parents=True, exist_ok=True)
    for demo, names in _STRIPS.items():
        strip = _side_by_side([out / demo / f"{name}.png" for name in names])
        strip.save(docs / "images" / f"validation-{demo.replace('_', '-')}.png", optimize=True)
    path = docs / "validation.md"
    path.write_text(text, "utf-8")
    return path


def _side_by_side(paths: list[Path]) -> Image.Image:
    images = [Image.open(path).convert("RGB") for path in paths]
    widths = [image.width * _HEIGHT // image.height for image in images]
    strip = Image.new("RGB", (sum(widths), _HEIGHT))
    for index, image in enumerate(images):
        strip.paste(image.resize((widths[index], _HEIGHT)), (sum(widths[:index]), 0))
    return strip.quantize(256)  # A palette makes the file a third of the size.


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())
