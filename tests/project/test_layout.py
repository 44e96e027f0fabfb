"""Imports run down the table in docs/architecture.md, and the tests' folders are the package's."""

import ast
import re

import pytest
from helpers import ROOT

MANUAL = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\|.*\|(.*`.*)\|$", MANUAL.partition("## Layout")[2], re.M)[1:]
# Each row's first names, such as `_plots` or `plot.py`, with the number of the row from the bottom.
LEVELS = {name: level for level, row in enumerate(reversed(ROWS)) for name in re.findall(r"`(\w+)(?:\.py|/)?`", row)}
SOURCES = [
    *(path for path in (ROOT / "torchrs").rglob("*.py") if path.parent.name != "torchrs" or "__" not in path.name),
    *(ROOT / "train").glob("*.py"),
]


def layer_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[1] if parts[0] == "torchrs" else parts[0]


def imported_layers(path):
    """The names after `torchrs.` in all of a file's imports, also those inside functions, but for annotations."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING:")]
    modules = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom) and not node.level:
            modules += [f"{node.module}.{alias.name}" for alias in node.names]
    return {module.split(".")[1] for module in modules if module.startswith("torchrs.")}


def test_the_table_lists_every_part_of_the_package_and_nothing_else():
    assert set(LEVELS) == {layer_of(path) for path in SOURCES}


@pytest.mark.parametrize("layer", LEVELS)
def test_no_import_runs_upward(layer):
    for path in SOURCES:
        if layer_of(path) != layer:
            continue
        # A public name of `torchrs` itself may lie anywhere, so only the top layer can use it.
        levels = {name: LEVELS.get(name, max(LEVELS.values())) for name in imported_layers(path) - {"__version__"}}
        assert [name for name, level in levels.items() if level > LEVELS[layer]] == [], path


def test_every_folder_of_the_package_has_a_folder_of_tests():
    folders = {path.parent.name.strip("_") for path in (ROOT / "torchrs").glob("*/__init__.py")}
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested == folders | {"train", "project"}
