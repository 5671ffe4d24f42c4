"""The reference: a page for each public module, with the docstrings of the names in `__all__`."""

import json
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

# The sections of the main page, by the subpackage that defines a name.
_SECTIONS = {
    "flows": "Flows",
    "terms": "Energies",
    "body": "Boundaries",
    "run": "Running",
    "schemes": "Schemes",
    "time": "Step controls",
    "stepping": "Taking single steps",
    "results": "Results",
    "base": "Errors and warnings",
}
# A user only constructs the classes of these subpackages. Their methods are for the solver.
_WITHOUT_METHODS = ("terms", "schemes", "time")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages. The source is read, not imported."""
    package = griffe.load("lagfem", search_paths=[Path(config.docs_dir).parent])
    assert isinstance(package, griffe.Module)
    submodules = [package[name] for name in _names(package) if name in package.modules]
    for module in [package, *submodules]:
        blocks = [f"# {module.path}", module.docstring.value if module.docstring else ""]
        if module is package:
            blocks.append("The [API page](../api.md) shows how these names work together.")
            blocks += _sections(package)
        else:
            blocks += [_entry(module[name], level=2) for name in _names(module)]
        page = "\n\n".join(blocks)
        files.append(File.generated(config, f"reference/{module.path}.md", content=page))
    return files


def _names(module: griffe.Module) -> list[str]:
    return [str(name) for name in module.exports or []]


def _sections(package: griffe.Module) -> list[str]:
    sections: dict[str, list[str]] = {title: [] for title in _SECTIONS.values()}
    for name in _names(package):
        if name not in package.modules:
            title = _SECTIONS.get(_subpackage(package[name]), "Other")
            sections.setdefault(title, []).append(_entry(package[name], level=3))
    return ["\n\n".join([f"## {title}", *names]) for title, names in sections.items() if names]


def _entry(member: griffe.Alias, level: int) -> str:
    """Return the instruction that makes mkdocstrings show one name."""
    options: dict[str, object] = {"heading_level": level}
    if _subpackage(member) in _WITHOUT_METHODS:
        options |= {"members": False, "inherited_members": False}
    if member.is_class and any("Enum" in str(base) for base in member.bases):
        options["show_if_no_docstring"] = True
    return f"::: {member.path}\n    options: {json.dumps(options)}"


def _subpackage(member: griffe.Alias) -> str:
    return member.canonical_path.split(".")[1]
