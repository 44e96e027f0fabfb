"""The rules of CONTRIBUTING.md that a program can check. Run it on files or folders to list what breaks them."""

import ast
import sys
from pathlib import Path

LONGEST_FUNCTION = 30  # lines of code, which is about one screen
# Whole words of a name, for which the field has its own. CONTRIBUTING.md has the table.
DIALECT = {
    *("slopes", "miss", "misses", "lasting", "doubt", "doubts", "chance", "chances"),
    *("found", "seen", "own", "ours", "theirs"),
}
# These are the field's words in `delay_spread` or `is_left_out`, but say nothing as a whole name.
VAGUE = {"left", "spread", "spreads", "turn", "turns", "turned", "slope", "place", "places"}
# Released names stay, whatever their words.
RELEASED = {"fix_chance", "turns", "place"}
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


def double_assignments(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.NamedExpr):
            yield node.lineno, "assigns inside an expression"
        if isinstance(node, ast.Assign) and _is_double(node):
            yield node.lineno, "assigns several things at once"


def _is_double(node):
    """Unpacking what one call returns is one step, and so is a swap."""
    target = node.targets[0]
    if not isinstance(target, ast.Tuple):
        return False
    if isinstance(node.value, ast.Tuple):
        return [ast.unparse(name) for name in target.elts] != [ast.unparse(name) for name in node.value.elts][::-1]
    return isinstance(node.value, ast.GeneratorExp)


def joined_assertions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Assert) and isinstance(node.test, ast.BoolOp) and isinstance(node.test.op, ast.And):
            yield node.lineno, "joins assertions with `and`"


def dialect(tree):
    fields = {node.target for node in ast.walk(tree) if isinstance(node, ast.AnnAssign)}
    for node in ast.walk(tree):
        name = _defined_name(node).strip("_").lower()
        if name in RELEASED and (node in fields or name == "fix_chance"):
            continue
        if name in VAGUE or DIALECT & set(name.split("_")):
            yield node.lineno, f"`{name}` does not say what it holds in the field's words"


def _defined_name(node):
    if isinstance(node, (*FUNCTIONS, ast.ClassDef)):
        return node.name
    if isinstance(node, ast.arg):
        return node.arg
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        return node.id
    if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
        return node.attr
    return ""


def long_functions(tree):
    for node in ast.walk(tree):
        if isinstance(node, FUNCTIONS):
            body = node.body[1:] if ast.get_docstring(node) else node.body
            length = sum(_length(statement) for statement in body)
            if length > LONGEST_FUNCTION:
                yield node.lineno, f"`{node.name}` has {length} lines"


def _length(statement):
    """A call that only lists its arguments is one step, however many lines they take."""
    if isinstance(statement, (ast.Return, ast.Assign, ast.AnnAssign, ast.Expr, ast.Raise)):
        return min(statement.end_lineno - statement.lineno + 1, 3)
    return statement.end_lineno - statement.lineno + 1


def missing_docstrings(tree):
    """A function of one statement may speak for itself, and a class's docstring covers its special methods."""
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    for node in [*tree.body, *(member for owner in classes for member in owner.body)]:
        is_function = isinstance(node, FUNCTIONS) and len(node.body) > 1 and not node.name.startswith("__")
        if (is_function or isinstance(node, ast.ClassDef)) and not ast.get_docstring(node):
            yield node.lineno, f"`{node.name}` has no docstring"


def bare_constants(tree, lines):
    """A number at a module's top level has a comment beside it or above it."""
    for node in tree.body:
        if not isinstance(node, (ast.Assign, ast.AnnAssign)):
            continue
        values = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
        has_number = any(type(value) in (int, float) for value in values)
        has_comment = any("  # " in line for line in lines[node.lineno - 1 : node.end_lineno])
        if has_number and not has_comment and not lines[node.lineno - 2].startswith("#"):
            yield node.lineno, "this constant has no unit and no origin"


def faults(path, is_source):
    """Each breach in a file, as a line of text. Tests and benchmarks only have to keep to one step a line."""
    text = path.read_text(encoding="utf-8")
    tree = ast.parse(text)
    breaches = [*double_assignments(tree), *joined_assertions(tree)]
    if is_source:
        breaches += [*dialect(tree), *long_functions(tree), *missing_docstrings(tree)]
        breaches += bare_constants(tree, text.split("\n"))
    return [f"{path}:{line}: {message}" for line, message in sorted(set(breaches))]


if __name__ == "__main__":
    for argument in map(Path, sys.argv[1:]):
        for file in sorted(argument.rglob("*.py")) if argument.is_dir() else [argument]:
            for fault in faults(file, is_source=not {"tests", "benchmarks", "docs"} & set(file.parts)):
                print(fault)
