"""The style sheet, and the font for formulas."""

from importlib.metadata import distribution
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Copy them into the site."""
    # Brackets and integrals stretch only in a maths font, which a reader's machine may lack.
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    for name, path in (("maths.ttf", font), ("style.css", Path(__file__).with_name("style.css"))):
        files.append(File.generated(config, f"assets/{name}", abs_src_path=str(path)))
    config.extra_css.append("assets/style.css")
    return files
