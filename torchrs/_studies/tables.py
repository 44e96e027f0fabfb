"""Rows of results as CSV and as Markdown."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchrs._base.paths import PathLike
from torchrs._files.csv_tables import Columns, append_rows, write_table

_DIGITS = 7


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    write_table(path, _columns(rows), _DIGITS)


def append_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """To a file with the same columns."""
    append_rows(path, _columns(rows), _DIGITS)


def _columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [
        header,
        ["---"] * len(header),
        *([f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
