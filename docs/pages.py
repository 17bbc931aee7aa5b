"""Gather the site's pages in `build/docs`: `python -m docs.pages`.

They are those of `docs`, and others that are made from the README, the examples and the docstrings.
"""

import ast
import shutil
import textwrap
from pathlib import Path

import jnis

ROOT = Path(__file__).parent.parent


def _from_root(name: str) -> str:
    """A page of the repository's root, with its links as the site needs them."""
    text = (ROOT / name).read_text().replace("](docs/", "](")
    return text.replace("(CONTRIBUTING.md)", "(contributing.md)")


def examples() -> dict[str, str]:
    """The source of each one that can be run, in the order of the tutorial's table."""
    sources = {path.stem: path.read_text() for path in ROOT.glob("examples/*.py")}
    table = (ROOT / "docs/tutorial.md").read_text().split("## Examples")[1]
    names = [name for name, source in sources.items() if "__main__" in source]
    return {name: sources[name] for name in sorted(names, key=lambda own: table.index(f"`{own}"))}


def _gallery() -> str:
    page = ["# Gallery", "Run each from the repository's root, with `python -m examples.NAME`."]
    for name, source in examples().items():
        summary, code = ast.get_docstring(ast.parse(source)), f"```python\n{source}```"
        page += [f"## {name}", str(summary), f"![What `{name}` finds](gallery/{name}.png)"]
        page += ['??? example "Source"', textwrap.indent(code, "    ")]
    return "\n\n".join(page)


def _docstrings() -> str:
    """In the order of the overview, which starts with the estimators."""
    overview = (ROOT / "docs/api.md").read_text()
    names = sorted(jnis.__all__, key=lambda name: overview.index(f"`{name}"))
    return "# Docstrings\n\n" + "\n\n".join(f"::: jnis.{name}" for name in names)


if __name__ == "__main__":
    shutil.rmtree(folder := ROOT / "build/docs", ignore_errors=True)
    shutil.copytree(ROOT / "docs", folder, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    pages = {
        "index.md": _from_root("README.md"),
        "contributing.md": _from_root("CONTRIBUTING.md"),
        "examples.md": _gallery(),
        "docstrings.md": _docstrings(),
    }
    for name, text in pages.items():
        (folder / name).write_text(text)
