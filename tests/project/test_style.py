"""The code keeps the rules of CONTRIBUTING.md."""

import ast
from collections import Counter

import pytest
from helpers import ROOT
from project import style


@pytest.mark.parametrize("folder", ["torchrs", "train", "tests", "benchmarks", "docs"])
def test_no_file_breaks_a_rule(folder):
    is_source = folder in ("torchrs", "train")
    assert [fault for path in (ROOT / folder).rglob("*.py") for fault in style.faults(path, is_source)] == []


def test_no_two_classes_share_a_name():
    names = Counter()
    for path in [*(ROOT / "torchrs").rglob("*.py"), *(ROOT / "train").rglob("*.py")]:
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        names.update(node.name.strip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("a, b = c, d", "several things"),
        ("a, b = (f(x) for x in c)", "several things"),
        ("f(a := b)", "inside an expression"),
        ("assert a and b", "joins assertions"),
        ("found = f()", "field's words"),
        ("def f(spread): ...", "field's words"),
        ("def f():\n    a()\n    b()", "no docstring"),
        ('def f():\n    """Long."""\n' + "    a()\n" * 31, "has 31 lines"),
        ("import a\n_LIMIT = 3", "no unit"),
    ],
)
def test_each_rule_can_fail(tmp_path, code, message):
    (tmp_path / "a.py").write_text(code)
    (fault,) = style.faults(tmp_path / "a.py", is_source=True)
    assert message in fault
