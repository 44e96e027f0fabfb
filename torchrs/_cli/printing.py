"""Results as text on standard output."""

import math
import sys
from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def print_pairs(pairs: Mapping[str, str]) -> None:
    width = max(map(len, pairs))
    for name, value in pairs.items():
        print(f"{name:<{width}}  {value}")


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    Console(width=200, highlight=False, markup=False).print(table)


def note(text: str) -> None:
    print(text, file=sys.stderr)


def scaled(value: float, unit: str) -> str:
    """Three digits of a length or a time, with a prefix: 0.00044 m is 0.44 mm."""
    if not math.isfinite(value):
        return "unobservable" if math.isinf(value) else "n/a"
    prefixes = {"m": [("", 1.0), ("m", 1e-3)], "s": [("", 1.0), ("m", 1e-3), ("u", 1e-6), ("n", 1e-9)]}.get(
        unit, [("", 1.0)]
    )
    prefix, size = next((entry for entry in prefixes if abs(value) >= 0.9995 * entry[1]), prefixes[-1])
    return f"{value / size:.3g} {prefix}{unit}"
