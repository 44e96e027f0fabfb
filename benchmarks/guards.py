"""Which test shows each threshold and each limit at work. Runs the tests in one process, and writes a CSV file.

python benchmarks/guards.py [--output FILE] [TESTS...]

constants.py varies the constants in healthy scenes, where most guards never act. This script watches them in the tests,
which also hold the faulty files and the odd scenes. A guard is an expression that names a constant:

    threshold      a comparison. It acts once it has come out both true and false.
    limit          an argument of clamp, clip, min or max. It acts once the result equals it.

A row names the first test in which its guard acted. A row without a test is a guard to drop, or a test to write.
"""

import argparse
import ast
import csv
import os
import re
import sys
from dataclasses import dataclass, field
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType

import numpy as np
import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent
SOURCE_FOLDERS = (ROOT / "torchrs", ROOT / "train")
CONSTANT_NAME = re.compile(r"_?[A-Z][A-Z0-9_]+")
LIMITING_METHOD = re.compile(r"clamp(_min|_max)?_?|clip|minimum|maximum")
INEQUALITIES = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass
class Guard:
    """One threshold or limit in the source, and what the tests have shown of it."""

    file: str
    line: int
    kind: str
    expression: str
    test: str = ""  # the first in which it acted
    outcomes: set[bool] = field(default_factory=set)  # of a threshold, so far
    limit: object = None  # a limit's latest value


GUARDS: list[Guard] = []


def outcomes_of(condition: object) -> set[bool]:
    """Which of true and false occur in a boolean, an array or a tensor."""
    values = condition.numpy(force=True) if isinstance(condition, torch.Tensor) else np.asarray(condition)
    return set(np.unique(values).tolist())


def watch(index: int, result: object) -> object:
    """Note whether a guard has acted in this result of its comparison or call, and pass the result on."""
    guard = GUARDS[index]
    if torch.compiler.is_compiling() or guard.test:
        return result
    try:
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():  # some tests count the operations
            guard.outcomes |= outcomes_of(result if guard.kind == "threshold" else result == guard.limit)
    except (RuntimeError, TypeError):  # a meta or fake tensor has no values
        return result
    needed = {True, False} if guard.kind == "threshold" else {True}
    if needed <= guard.outcomes:
        guard.test = os.environ.get("PYTEST_CURRENT_TEST", "an import").split("[")[0].split(" (")[0]
    return result


def remember(index: int, limit: object) -> object:
    """Keep a limit's value for `watch`, and pass it on."""
    if not torch.compiler.is_compiling():
        GUARDS[index].limit = limit
    return limit


def names_constant(node: ast.AST) -> bool:
    names = [getattr(part, "id", None) or getattr(part, "attr", "") for part in ast.walk(node)]
    return any(map(CONSTANT_NAME.fullmatch, names))


def limiting_arguments(call: ast.Call) -> list[ast.expr]:
    """The arguments of which the result is one. Other calls have none, and a `*pair` is not looked into."""
    if isinstance(call.func, ast.Attribute):
        is_descent = call.func.attr == "minimum" and len(call.args) + len(call.keywords) > 2  # `Descent.minimum`
        is_limiting = bool(LIMITING_METHOD.fullmatch(call.func.attr)) and not is_descent
    else:
        is_limiting = ast.unparse(call.func) in ("min", "max") and len(call.args) > 1
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    return [argument for argument in arguments if is_limiting and not isinstance(argument, ast.Starred)]


def wrapped(function: str, index: int, node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), [ast.Constant(index), node], [])


class Instrument(ast.NodeTransformer):
    """Passes each guard in a file's functions through `watch`."""

    def __init__(self, file: str) -> None:
        self.file = file

    def add(self, kind: str, node: ast.expr, expression: str) -> int:
        GUARDS.append(Guard(self.file, node.lineno, kind, expression))
        return len(GUARDS) - 1

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        expression = ast.unparse(node)
        is_guard = names_constant(node) and isinstance(node.ops[0], INEQUALITIES)
        self.generic_visit(node)
        return wrapped("_watch", self.add("threshold", node, expression), node) if is_guard else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", "")
        limits = list(filter(names_constant, limiting_arguments(node)))
        indices = {id(limit): self.add("limit", limit, f"{name}: {ast.unparse(limit)}") for limit in limits}

        def remembered(argument: ast.expr) -> ast.expr:
            index = indices.get(id(argument))
            visited = self.visit(argument)
            return visited if index is None else wrapped("_remember", index, visited)

        node.func = self.visit(node.func)
        node.args = list(map(remembered, node.args))
        for keyword in node.keywords:
            keyword.value = remembered(keyword.value)
        result: ast.expr = node
        for index in indices.values():
            result = wrapped("_watch", index, result)
        return result


def instrument_imports() -> None:
    """From now on, compile each of the package's files with its guards watched, and never from the cache."""
    usual_code = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        path = Path(loader.path).resolve()
        if not any(map(path.is_relative_to, SOURCE_FOLDERS)):
            return usual_code(loader, name)
        tree = Instrument(path.relative_to(ROOT).as_posix()).visit(ast.parse(path.read_text(encoding="utf-8")))
        vars(sys.modules[name]).update(_watch=watch, _remember=remember)
        return compile(ast.fix_missing_locations(tree), path, "exec")

    SourceFileLoader.get_code = get_code


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tests", nargs="*")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_suffix(".csv"))
    options = parser.parse_args()
    instrument_imports()
    pytest.main(["-q", "--tb=line", *options.tests])

    with options.output.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["file", "kind", "expression", "acts_in"])
        for guard in sorted(GUARDS, key=lambda guard: (guard.file, guard.line)):
            writer.writerow([guard.file, guard.kind, guard.expression, guard.test])
    print(f"{sum(bool(guard.test) for guard in GUARDS)} of {len(GUARDS)} guards acted.")
