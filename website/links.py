"""Links that leave docs/, which work in the repository, are given a target on the site.

The README becomes the home page, the folder of demos becomes the gallery, and any other file of the
repository gets a page that shows its text.
"""

import logging
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_LOG = logging.getLogger("mkdocs.hooks.links")
# Code is matched first, so that what only looks like a link in it is passed over.
_LINK = re.compile(
    r'(?P<ticks>`+).+?(?P=ticks)|(?P<start>\]\(|<img[^>]*? src=")(?P<path>[\w./-]+)(?=[)#"])',
    re.DOTALL,
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the home page, and rewrite the links of all pages."""
    docs = Path(config.docs_dir)
    readme = (docs.parent / "README.md").read_text("utf-8")
    home = File.generated(config, "index.md", content=readme)
    files.append(home)
    for page in files.documentation_pages():
        _rewrite(page, docs.parent if page is home else (docs / page.src_uri).parent, files, config)
    return files


def _rewrite(page: File, folder: Path, files: Files, config: MkDocsConfig) -> None:
    """Rewrite the links of a page, which are written relative to `folder`."""

    def replace(link: re.Match[str]) -> str:
        if link["ticks"]:
            return link[0]
        uri = _site_path(Path(os.path.normpath(folder / link["path"])), files, config)
        if uri is None:
            # MkDocs would not notice this in an <img> tag.
            _LOG.warning("%s links to %s, which is not a file.", page.src_uri, link["path"])
            return link[0]
        return link["start"] + os.path.relpath(uri, Path(page.src_uri).parent)

    page.content_string = _LINK.sub(replace, page.content_string)


def _site_path(target: Path, files: Files, config: MkDocsConfig) -> str | None:
    """Return where a file of the repository is on the site, and add it there if need be."""
    docs = Path(config.docs_dir)
    if target.is_relative_to(docs):
        uri = target.relative_to(docs).as_posix()
        return uri if files.get_file_from_path(uri) else None
    name = os.path.relpath(target, docs.parent)
    if known := {"README.md": "index.md", "demos": "gallery/index.md"}.get(name):
        return known
    if not (target.is_file() and target.is_relative_to(docs.parent)):
        return None
    # MkDocs leaves out names that start with a dot.
    uri = f"source/{name}.md".replace("/.", "/dot-")
    if not files.get_file_from_path(uri):
        text = f"# `{name}`\n\n````{target.suffix[1:]}\n{target.read_text('utf-8')}\n````\n"
        files.append(File.generated(config, uri, content=text))
    return uri
