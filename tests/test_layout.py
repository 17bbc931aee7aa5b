"""The packages are layers, and no module is part of an import cycle."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parent.parent
# A package imports only from those before it.
LAYERS = [
    "core", "functions", "points", "paths", "distributions", "polygon", "engine", "estimators",
    "queueing", "chaos", "automatic", "rare", "tails", "interface", "models", "storage", "plot",
]  # fmt: skip


def imports():
    """For each module, those of jnis that it imports, inside functions too."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("jnis/**/*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jnis":
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {own if own in files else node.module for own in inner}
            elif isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names if alias.name in files}
    return graph


def test_no_import_cycle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_no_import_from_a_higher_layer():
    def layer(name):
        return LAYERS.index(name.split(".")[1]) if "." in name else len(LAYERS)

    upward = [
        (name, own) for name, used in imports().items() for own in used if layer(own) > layer(name)
    ]
    assert upward == []
    assert [path.name for path in ROOT.glob("jnis/*.py")] == ["__init__.py"]
