"""The gallery: an index, and for each demo a page with its description, pictures and source."""

import ast
import subprocess
import sys
import tempfile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

# Full-size pictures in docs/images whose names do not follow from their demo's.
_PICTURE_NAMES = {"merging_drops": "drops"}
_PICTURE_TYPES = (".gif", ".png")

_INDEX = """\
# Gallery

Each demo is a short script that ends in a picture. The demos share the command line and the charts
in [`demos/_common.py`](../../demos/_common.py).

<div class="grid cards gallery" markdown>

{cards}

</div>
"""

_PAGE = """\
# {title}

{description}

{pictures}

{origin} This command runs the demo, and writes its pictures to `output/{name}`:

```sh
.venv/bin/python demos/{name}.py
```

## Source

The shared functions that it imports are in [`demos/_common.py`](../../demos/_common.py).

````python
{source}
````
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages, and list them in the navigation."""
    docs = Path(config.docs_dir)
    menu = next(entry["Gallery"] for entry in config.nav or [] if "Gallery" in entry)
    cards = []
    for demo in sorted((docs.parent / "demos").glob("[!_]*.py")):
        source = demo.read_text("utf-8")
        description = ast.get_docstring(ast.parse(source))
        if not description:
            raise PluginError(f"demos/{demo.name} needs a docstring, which the gallery shows.")
        pictures = _stored_pictures(demo, docs)
        origin = "The picture comes from a run at full size."
        if not pictures:
            pictures = _drawn_pictures(demo, files, config)
            origin = "The picture comes from a coarse run, with the option `--small`."
        title, summary = _title(demo), " ".join(description.split("\n\n")[0].split())
        page = _PAGE.format(
            title=title,
            description=description,
            pictures="\n\n".join(f"![{Path(path).stem}]({path})" for path in pictures),
            origin=origin,
            name=demo.stem,
            source=source,
        )
        link = f"{demo.stem}.md"
        files.append(File.generated(config, f"gallery/{link}", content=page))
        menu.append(f"gallery/{link}")
        cards.append(f"- [![{title}]({pictures[0]}) **{title}**]({link})\n\n    {summary}")
    index = _INDEX.format(cards="\n\n".join(cards))
    files.append(File.generated(config, "gallery/index.md", content=index))
    return files


def _title(demo: Path) -> str:
    title = demo.stem.replace("allen_cahn", "Allen–Cahn").replace("keller_segel", "Keller–Segel")
    words = [word.upper() if word[:1].isdigit() else word for word in title.split("_")]
    return title[0].upper() + " ".join(words)[1:]


def _stored_pictures(demo: Path, docs: Path) -> list[str]:
    """Return the paths, from the gallery, of the demo's pictures in docs/images."""
    name = _PICTURE_NAMES.get(demo.stem, demo.stem.replace("_", "-"))
    paths = (
        f"images/{start}{name}{end}" for start in ("", "validation-") for end in _PICTURE_TYPES
    )
    return [f"../{path}" for path in paths if (docs / path).exists()]


def _drawn_pictures(demo: Path, files: Files, config: MkDocsConfig) -> list[str]:
    """Run the demo small, add its pictures to the site, and return their paths from the gallery."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, str(demo), "--small", "--out", out]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise PluginError(f"demos/{demo.name} failed:\n{result.stderr}")
        pictures = {
            f"{demo.stem}/{path.name}": path.read_bytes()
            for path in sorted(Path(out).iterdir())
            if path.suffix in _PICTURE_TYPES
        }
    if not pictures:
        raise PluginError(f"demos/{demo.name} drew no picture, and the gallery needs one.")
    for path, content in pictures.items():
        files.append(File.generated(config, f"gallery/{path}", content=content))
    return list(pictures)
