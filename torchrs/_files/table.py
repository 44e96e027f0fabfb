"""A table's rows of text, and its columns as numbers, labels or times."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._base.time_stamps import PER_SECOND
from torchrs._files.cells import (
    UNITS,
    Heading,
    ambiguous_mark,
    decimal_mark,
    holds_finite_number,
    parse_date,
    parse_label,
    parse_number,
)

# The rows at a table's top that decide its separator, header, decimal mark and kind of time. It is a design choice:
# more than any block of titles, and few enough to try every separator on.
SAMPLED_ROWS = 100
_A_DATE = "a date such as 2026-03-01T10:00:00.25"


class Row(NamedTuple):
    """One row of a table."""

    line: int  # in the file, from 1
    cells: list[str]

    @property
    def width(self) -> int:
        """How many cells there are, up to the last that is filled."""
        width = len(self.cells)
        while width and not self.cells[width - 1].strip():
            width -= 1
        return width

    @property
    def is_numeric(self) -> bool:
        """Whether at least two cells are filled, and every cell is a number or an unknown value."""
        filled_count = sum(bool(cell.strip()) for cell in self.cells)
        return filled_count >= 2 and all(parse_number(cell) is not None for cell in self.cells)

    @property
    def is_mostly_text(self) -> bool:
        """Whether under half of the cells start as a number does, so that the row could be a header."""
        number_count = sum(bool(re.match(r"\s*[-+.]?\d", cell)) for cell in self.cells)
        return 2 * number_count < len(self.cells)

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with a # that is not a spreadsheet's mark of an unknown value.

        Such marks are an error such as #DIV/0!, and a run of #s among numbers, as a cell that is too narrow shows.
        """
        first = self.cells[0].strip()
        if not first.startswith("#"):
            return False
        if parse_number(first) is None:
            return True
        is_only_hashes = not first.strip("#")
        return is_only_hashes and not self.is_numeric

    def cell(self, column: int) -> str:
        """The cell in a column, which is empty past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    def headings(self) -> list[Heading]:
        """The row read as a header."""
        return [Heading.parse(cell) for cell in self.cells]


@dataclass
class Table:
    """A file's cells. Each method reads one column, and names the line of a cell that it cannot read."""

    path: Path
    header: list[Heading]  # empty if none was recognised
    titles: list[Row]  # what stands above the header, or else above the numbers
    rows: list[Row] = field(default_factory=list)
    # Rows of separators or dashes alone, which may stand for unknown values.
    blank_rows: list[Row] = field(default_factory=list)

    def error(self, row: Row, message: str) -> InputError:
        """An error that names the file and a row's line."""
        return InputError(f"{self.path}, line {row.line}: {message}")

    def columns(self, is_wanted: Callable[[str], bool]) -> dict[str, int]:
        """The number of each column whose name `is_wanted`. Every row must be long enough for all of them.

        Of one name in several units, the column that names no unit is taken, or else the first.
        """
        columns: dict[str, int] = {}
        for column, heading in enumerate(self.header):
            if not is_wanted(heading.name):
                continue
            if heading in self.header[:column]:
                raise InputError(f"{self.path} has two columns named '{heading.name}'.")
            if heading.name not in columns or not heading.unit:
                columns[heading.name] = column
        last_column = max(columns.values(), default=-1)
        for row in self.rows:
            if len(row.cells) <= last_column:
                raise self.error(row, f"it has {len(row.cells)} cells, and the header has {len(self.header)}.")
        return columns

    def cells(self, column: int) -> list[str]:
        """A column's text, with a cell for each row."""
        return [row.cell(column) for row in self.rows]

    def numbers(self, column: int, si_unit: str = "") -> NDArray[np.float64]:
        """A column [rows], converted from its heading's unit to `si_unit`. NaN stands for an unknown value."""
        return self._scale(column, si_unit) * self._parsed(column, parse_number, "a number")

    def labels(self, column: int) -> NDArray[Any]:
        """A column [rows] as whole numbers if all its filled cells are, and else as text."""
        cells = self.cells(column)
        labels = [parse_label(cell) for cell in cells]
        pairs = list(zip(labels, cells, strict=True))
        if any(isinstance(label, str) and cell.strip() for label, cell in pairs):
            texts = [label if isinstance(label, str) else cell.strip() for label, cell in pairs]
            return np.array(texts, str)
        if "" in labels:
            raise self.error(self.rows[labels.index("")], f"the cell{self._under(column)} is empty. Fill it in.")
        return np.array(labels, np.int64)

    def times(self, column: int) -> tuple[NDArray[np.float64], str | None]:
        """A column's time stamps [rows] and their unit, which is None where the table names none.

        Dates become seconds since 1970. Numbers in s, ms, us or ns keep their unit, and other units become seconds.
        """
        sample = [row.cell(column) for row in self.rows[:SAMPLED_ROWS]]
        date_count = sum(parse_date(cell) is not None for cell in sample)
        if date_count and date_count >= sum(map(holds_finite_number, sample)):
            return self._parsed(column, _parse_date_or_unknown, _A_DATE), "s"
        stamps = self._parsed(column, parse_number, f"a number, or {_A_DATE}")
        unit = self.header[column].unit
        if not unit:
            return stamps, None
        if unit in PER_SECOND:  # these stay ticks, so that a counter's wraps can still be seen
            return stamps, unit
        return stamps * self._scale(column, "s"), "s"

    def holds_times(self, column: int) -> bool:
        """Whether any cell of a column is a number or a date."""
        return any(holds_finite_number(cell) or parse_date(cell) is not None for cell in self.cells(column))

    def _parsed(self, column: int, parse: Callable[[str], float | None], expected: str) -> NDArray[np.float64]:
        """A column [rows] through `parse`. A cell for which that gives None is refused as not the `expected` thing."""
        cells = self._cells_by_column[column].tolist()
        self._refuse_ambiguous_marks(column, cells)
        # NumPy reads a column of plain numbers ten times as fast. But like Python, it would take 1_2 for 12.
        if parse is parse_number and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.array(cells, np.float64)
        values = [parse(cell) for cell in cells]
        if None in values:
            row = self.rows[values.index(None)]
            raise self.error(row, f"{row.cell(column).strip()[:40]!r}{self._under(column)} is not {expected}.")
        return np.array(values, np.float64)

    @cached_property
    def _cells_by_column(self) -> NDArray[np.object_]:
        """All cells as [columns, rows], from which many columns are read faster. Short rows end in empty cells."""
        width = len(self.header)
        full_rows = []
        for row in self.rows:
            is_full = len(row.cells) == width
            full_rows.append(row.cells if is_full else [row.cell(column) for column in range(width)])
        return np.array(full_rows, object).reshape(-1, width).T

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks of the unambiguous numbers in the first rows."""
        marks: set[str | None] = set()
        for row in self.rows[:SAMPLED_ROWS]:
            marks.update(decimal_mark(cell) for cell in row.cells)
        return {mark for mark in marks if mark is not None}

    def _refuse_ambiguous_marks(self, column: int, cells: list[str]) -> None:
        """Refuse a cell such as 1,500 where it may mean 1500. Everywhere else it is one and a half.

        It may mean 1500 if the comma is the decimal mark of no other number in its column or in the first rows, and
        either the point is, or the column is in millimetres. The same holds with the two marks swapped.
        """
        if not self._decimal_marks and self.header[column].unit != "mm":
            return
        for mark in {".", ","} - self._decimal_marks:
            if mark not in "".join(cells) or mark in map(decimal_mark, cells):
                continue
            for row, cell in zip(self.rows, cells, strict=True):
                if ambiguous_mark(cell) == mark:
                    raise self.error(
                        row,
                        f"in {cell.strip()!r}{self._under(column)}, the '{mark}' may group thousands. "
                        "Save the numbers without grouping, and with one decimal mark.",
                    )

    def _scale(self, column: int, si_unit: str) -> float:
        """The factor from a column's unit to `si_unit`, which is 1 if it names none. A wrong unit is refused."""
        unit = self.header[column].unit
        factors = UNITS[si_unit]
        if unit and unit not in factors:
            remedy = f"Use one of {', '.join(factors)}." if si_unit else "Leave it out."
            raise InputError(f"{self.path}: '{unit}'{self._under(column)} is no unit for that column. {remedy}")
        return factors.get(unit, 1.0)

    def _under(self, column: int) -> str:
        """The words with which a message names a column."""
        return f" under '{self.header[column].text}'"


def _parse_date_or_unknown(cell: str) -> float | None:
    """A date's seconds since 1970, NaN for an unknown value, and None for any other cell."""
    number = parse_number(cell)
    is_unknown = number is not None and math.isnan(number)
    return math.nan if is_unknown else parse_date(cell)
