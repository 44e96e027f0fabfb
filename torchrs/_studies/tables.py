"""Rows of results as CSV and as Markdown."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchrs._base.paths import PathLike
from torchrs._files.csv_writer import Columns, append_rows, write_table

_DIGITS = 7  # significant digits in a CSV file: about what single precision holds


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    write_table(path, _columns(rows), _DIGITS)


def append_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Add rows to a file that has the same columns."""
    append_rows(path, _columns(rows), _DIGITS)


def _columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """Every key of any row as a column, in the order of first appearance. A row that lacks it has None."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """The text of a table, with floats to three significant digits."""
    lines = [header, ["---"] * len(header)]
    for row in rows:
        lines.append([f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
