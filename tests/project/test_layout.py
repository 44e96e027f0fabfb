"""Imports run down the table in docs/architecture.md."""

import ast

from helpers import ROOT

LAYERS = [
    "_base",
    "_scene",
    "_model",
    "_positioning",
    "_frontends",
    "_files",
    "_pipeline",
    "_estimator",
    "_tracking",
    "_site",
    "_planning",
]


def test_no_import_runs_upward():
    for number, layer in enumerate(LAYERS):
        for path in (ROOT / "torchrs" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
            used = {parts[1] for parts in modules if parts[0] == "torchrs" and len(parts) > 1}
            assert used <= set(LAYERS[: number + 1]), path
