"""The example cases that come with the package."""

from importlib import resources
from pathlib import Path

from lagfem.base.errors import InputError
from lagfem.cli.cases.spelling import shown, suggestion


def examples() -> dict[str, str]:
    """Return each example's text by its name. The first line is a comment that describes it."""
    folder = resources.files("lagfem.cli.cases") / "examples"
    return {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in sorted(folder.iterdir(), key=lambda file: file.name)
        if file.name.endswith(".toml")
    }


def listing() -> str:
    """Return a line for each example."""
    titles = {name: text.splitlines()[0].removeprefix("# ") for name, text in examples().items()}
    return "\n".join(f"{name:<16}{title}" for name, title in titles.items())


def write_example(name: str) -> Path:
    """Write an example into the current folder, unless a file of its name is there."""
    name = name.removesuffix(".toml")
    texts = examples()
    if name not in texts:
        raise InputError(f"There is no example {shown(name)}. {suggestion(name, texts)}")
    path = Path(f"{name}.toml")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(texts[name])
    except FileExistsError:
        raise InputError(f"{path} already exists. Move it, or work in another folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    return path
