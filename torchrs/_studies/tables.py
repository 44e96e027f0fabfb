"""Rows of results as CSV and as Markdown."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from torchrs._base.paths import PathLike, whole_file


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    with whole_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        _write(file, rows, header=True)


def append_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """To a file with the same columns."""
    with Path(path).open("a", newline="", encoding="utf-8") as file:
        _write(file, rows, header=False)


def _write(file: TextIO, rows: Sequence[Mapping[str, Any]], header: bool) -> None:
    writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
    if header:
        writer.writeheader()
    writer.writerows({k: f"{v:.7g}" if isinstance(v, float) else v for k, v in row.items()} for row in rows)


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [
        header,
        ["---"] * len(header),
        *([f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
