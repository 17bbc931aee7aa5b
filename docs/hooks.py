"""The pages of the site that are made from the README, the examples and the docstrings."""

import ast
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import jnis

ROOT = Path(__file__).parent.parent


def _from_root(name: str) -> str:
    """A page of the repository's root, with its links as the site needs them."""
    text = (ROOT / name).read_text().replace("](docs/", "](")
    return text.replace("(CONTRIBUTING.md)", "(contributing.md)")


def _examples() -> str:
    page = ["# Examples", "Run each from the repository's root, with `python -m examples.NAME`."]
    for path in sorted(ROOT.glob("examples/[!_]*.py")):
        source = path.read_text()
        if "__main__" in source:
            summary = ast.get_docstring(ast.parse(source))
            page += [f"## {path.stem}", str(summary), f"```python\n{source}```"]
    return "\n\n".join(page)


def _docstrings() -> str:
    return "# Docstrings\n\n" + "\n\n".join(f"::: jnis.{name}" for name in jnis.__all__)


def on_files(files: Files, config: Any) -> Files:
    """MkDocs calls this with the pages that it has found."""
    pages = {
        "index.md": _from_root("README.md"),
        "contributing.md": _from_root("CONTRIBUTING.md"),
        "examples.md": _examples(),
        "docstrings.md": _docstrings(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files
