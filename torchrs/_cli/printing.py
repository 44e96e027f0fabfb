"""Results as text on standard output."""

import math
import sys
from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

# The prefixes of each unit with their sizes, the largest first. Other units get none.
_PREFIXES = {"m": {"": 1.0, "m": 1e-3}, "s": {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}}
_ROUNDS_TO_ONE = 0.9995  # the least number that three digits print as 1
_TABLE_WIDTH = 200  # characters: more than any table needs, so that a narrow terminal cuts no digits


def print_pairs(pairs: Mapping[str, str]) -> None:
    """Print each name and its value on a line, with the values aligned."""
    width = max(map(len, pairs))
    for name, value in pairs.items():
        print(f"{name:<{width}}  {value}")


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table with its columns aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    Console(width=_TABLE_WIDTH, highlight=False, markup=False).print(table)


def note(text: str) -> None:
    """Print to standard error, which keeps remarks out of piped results."""
    print(text, file=sys.stderr)


def scaled(value: float, unit: str) -> str:
    """Three digits of a length or a time, with a prefix: 0.00044 m is 0.44 mm."""
    if not math.isfinite(value):
        return "unobservable" if math.isinf(value) else "n/a"
    sizes = _PREFIXES.get(unit, {"": 1.0})
    smallest = list(sizes)[-1]
    fitting = (prefix for prefix, size in sizes.items() if abs(value) >= _ROUNDS_TO_ONE * size)
    prefix = next(fitting, smallest)
    return f"{value / sizes[prefix]:.3g} {prefix}{unit}"
