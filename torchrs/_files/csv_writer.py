"""Writing named columns as a CSV file that spreadsheets open without changing it."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from torchrs._base.paths import PathLike, whole_file
from torchrs._files.cells import marked_as_text

Columns = Mapping[str, NDArray[Any] | Sequence[Any]]
# Rows that are Python objects at one time. It is a design choice: more take memory, and fewer take more slicing.
_ROWS_AT_ONCE = 4096


def write_table(path: PathLike, columns: Columns, digits: int | None = None) -> None:
    """Write a CSV file whole or not at all. Numbers keep all their digits, or so many. None is an empty cell."""
    with whole_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerow(columns)
        _write_rows(file, columns, digits)


def append_rows(path: PathLike, columns: Columns, digits: int | None = None) -> None:
    """Add rows to a file that `write_table` wrote with the same columns."""
    with Path(path).open("a", newline="", encoding="utf-8") as file:
        _write_rows(file, columns, digits)


def _write_rows(file: TextIO, columns: Columns, digits: int | None) -> None:
    """Write the columns' values, a row to a line."""
    writer = csv.writer(file)
    row_count = max(map(len, columns.values()), default=0)
    for start in range(0, row_count, _ROWS_AT_ONCE):
        cells = [_as_cells(values[start : start + _ROWS_AT_ONCE], digits) for values in columns.values()]
        writer.writerows(zip(*cells, strict=True))


def _as_cells(values: NDArray[Any] | Sequence[Any], digits: int | None) -> list[Any]:
    """A column's values for `csv.writer`, with floats rounded to so many significant `digits`.

    Text that a spreadsheet would take for something else gets an apostrophe in front.
    """
    cells = values.tolist() if isinstance(values, np.ndarray) else values
    cells = [marked_as_text(cell) if isinstance(cell, str) else cell for cell in cells]
    if digits is None:
        return cells
    return [f"{cell:.{digits}g}" if isinstance(cell, float) else cell for cell in cells]
