"""The one reader and the one writer of tables. It reads them as people and spreadsheets save them."""

import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from torchrs._base import labels, limits
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike, whole_file
from torchrs._base.settings import decode
from torchrs._files.cells import (
    UNITS,
    Heading,
    ambiguous_mark,
    bare,
    decimal_mark,
    is_unit,
    marked_as_text,
    parse_date,
    parse_label,
    parse_number,
    parse_unit,
)

Columns = Mapping[str, NDArray[Any] | Sequence[Any]]
_SEPARATORS = ("\t", ";", "|", ",", " ")
_FIRST_ROWS = 100  # show the separator, and hold the header
_AT_ONCE = 4096  # rows


class Row(NamedTuple):
    line: int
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
        filled = sum(bool(cell.strip()) for cell in self.cells)
        return filled >= 2 and all(parse_number(cell) is not None for cell in self.cells)

    @property
    def is_mostly_text(self) -> bool:
        numbers = sum(bool(re.match(r"\s*[-+.]?\d", cell)) for cell in self.cells)
        return 2 * numbers < len(self.cells)

    @property
    def is_comment(self) -> bool:
        """A spreadsheet's error starts with # too, and a cell that is too narrow shows only #s."""
        first = self.cells[0].strip()
        if not first.startswith("#"):
            return False
        return parse_number(first) is None or not (first.strip("#") or self.is_numeric)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def headings(self) -> list[Heading]:
        return [Heading.parse(cell) for cell in self.cells]


@dataclass
class Table:
    """A file's cells. Each method reads one column, and names the line of a cell that it cannot read."""

    path: Path
    header: list[Heading]  # empty if none was recognised
    titles: list[Row]  # what stands above the header, or else above the numbers
    rows: list[Row] = field(default_factory=list)
    blank_rows: list[Row] = field(
        default_factory=list
    )  # separators or dashes alone, which may stand for unknown values

    def error(self, row: Row, message: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {message}")

    def columns(self, wanted: Callable[[str], bool]) -> dict[str, int]:
        """The number of each column whose name is `wanted`. Every row must reach all of them.

        Of one name in several units, the column that names no unit is taken, or else the first.
        """
        columns: dict[str, int] = {}
        for column, heading in enumerate(self.header):
            if not wanted(heading.name):
                continue
            if heading in self.header[:column]:
                raise InputError(f"{self.path} has two columns named '{heading.name}'.")
            if heading.name not in columns or not heading.unit:
                columns[heading.name] = column
        last = max(columns.values(), default=-1)
        for row in self.rows:
            if len(row.cells) <= last:
                raise self.error(row, f"it has {len(row.cells)} cells, and the header has {len(self.header)}.")
        return columns

    def numbers(self, column: int, si_unit: str = "") -> NDArray[np.float64]:
        """Converted from the heading's unit to `si_unit`. NaN stands for an unknown value."""
        return self._scale(column, si_unit) * self._parsed(column, parse_number, "a number")

    def labels(self, column: int) -> NDArray[Any]:
        """Whole numbers if all are, and else text."""
        values = [parse_label(row.cell(column)) for row in self.rows]
        filled = [value for value, row in zip(values, self.rows, strict=True) if row.cell(column).strip()]
        if not all(isinstance(value, int) for value in filled):
            texts = [
                value if isinstance(value, str) else row.cell(column).strip()
                for value, row in zip(values, self.rows, strict=True)
            ]
            return np.array(texts, str)
        if len(filled) < len(values):
            raise self.error(self.rows[values.index("")], f"the cell{self._under(column)} is empty. Fill it in.")
        return np.array(values, np.int64)

    def times(self, column: int) -> tuple[NDArray[np.float64], str | None]:
        """The stamps, and their unit for `labels.seconds`. That is None for numbers whose heading names none."""
        cells = [row.cell(column) for row in self.rows[:_FIRST_ROWS]]
        dates = sum(parse_date(cell) is not None for cell in cells)
        if dates and dates >= sum(_is_finite(parse_number(cell)) for cell in cells):
            return self._parsed(column, _date_or_unknown, "a date such as 2026-03-01T10:00:00.25"), "s"
        stamps = self._parsed(column, parse_number, "a number, or a date such as 2026-03-01T10:00:00.25")
        unit = self.header[column].unit
        if not unit or unit in labels.PER_SECOND:
            return stamps, unit or None
        return stamps * self._scale(column, "s"), "s"

    def holds_times(self, column: int) -> bool:
        """Whether any cell is a number or a date."""
        cells = (row.cell(column) for row in self.rows)
        return any(_is_finite(parse_number(cell)) or parse_date(cell) is not None for cell in cells)

    def _parsed(self, column: int, parse: Callable[[str], float | None], kind: str) -> NDArray[np.float64]:
        cells = self._cells[column].tolist()
        self._refuse_ambiguous_marks(column, cells)
        if parse is parse_number and "_" not in "".join(cells):  # Python takes 1_2 for 12
            with suppress(ValueError):
                return np.array(cells, np.float64)  # plain numbers, ten times as fast
        values = [parse(cell) for cell in cells]
        if None in values:
            row = self.rows[values.index(None)]
            raise self.error(row, f"{row.cell(column).strip()[:40]!r}{self._under(column)} is not {kind}.")
        return np.array(values, np.float64)

    @cached_property
    def _cells(self) -> NDArray[np.object_]:
        """[columns, rows]. Short rows end in empty cells."""
        width = len(self.header)
        rows = [row.cells if len(row.cells) == width else [*map(row.cell, range(width))] for row in self.rows]
        return np.array(rows, object).reshape(-1, width).T

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those that the first rows show beyond doubt."""
        return {mark for row in self.rows[:_FIRST_ROWS] for mark in map(decimal_mark, row.cells) if mark}

    def _refuse_ambiguous_marks(self, column: int, cells: list[str]) -> None:
        """1,500 is one and a half, unless the table has decimal points or the column is in millimetres."""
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
        unit = self.header[column].unit
        if unit and unit not in UNITS[si_unit]:
            mend = f"Use one of {', '.join(UNITS[si_unit])}." if si_unit else "Leave it out."
            raise InputError(f"{self.path}: '{unit}'{self._under(column)} is no unit for that column. {mend}")
        return UNITS[si_unit].get(unit, 1.0)

    def _under(self, column: int) -> str:
        return f" under '{self.header[column].text}'"


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _date_or_unknown(cell: str) -> float | None:
    number = parse_number(cell)
    return number if number is not None and math.isnan(number) else parse_date(cell)


def read_table(path: Path, recognised: Callable[[list[Heading]], int]) -> Table:
    """Read a table with any common separator and encoding.

    Its header is the line of which the most headings are `recognised`. Titles may stand above it, and a row of units
    under it. Without a header, the table starts at the first row of numbers.
    """
    text = _read_text(path)
    try:
        separator, header = _layout(text, recognised)
        rows = list(_rows(text, separator))
    except csv.Error:
        raise InputError(f"{path} is not a CSV text file.") from None
    if header is None:
        start = next((i for i, row in enumerate(rows) if row.is_numeric), len(rows))
        table = Table(path, header=[], titles=rows[:start])
        _add_rows(table, rows[start:])
        return table
    start = rows.index(header)
    table = Table(path, header=header.headings(), titles=rows[:start])
    if table.titles and _holds_units_alone(table.titles[-1]) and table.titles[-1].width > 1:
        _add_units(table, table.titles[-1])
    _add_rows(table, [row for row in rows[start + 1 :] if row.cells != header.cells])  # joined files repeat it
    _check_widths(table, header, separator)
    return table


def _read_text(path: Path) -> str:
    if path.stat().st_size > limits.MEMORY_BYTES // 4:
        raise InputError(f"{path} is too large for a table. Save its arrays as .npz.")
    try:
        return decode(path.read_bytes())
    except UnicodeError:
        raise InputError(f"{path} is not a CSV text file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _rows(text: str, separator: str) -> Iterator[Row]:
    """All but the empty lines."""
    lines: Iterator[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = map(_single_spaced, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if len(cells) > 1 or "".join(cells).strip():
            yield Row(reader.line_num, cells)


def _single_spaced(line: str) -> str:
    """One space between cells. A comment's mark joins the first cell, and a unit in brackets joins its name."""
    return re.sub(r"(?<=^[#%]) |(?<=\w) (?=[(\[])", "", " ".join(line.split()))


def _layout(text: str, recognised: Callable[[list[Heading]], int]) -> tuple[str, Row | None]:
    """The separator and the header. Without a header, the separator is the one that gives the most rows of numbers."""
    samples = {}
    for separator in _SEPARATORS:
        with suppress(csv.Error):  # under a wrong separator, a wide line is one overlong cell
            samples[separator] = list(itertools.islice(_rows(text, separator), _FIRST_ROWS))
    if not samples:
        raise csv.Error

    def merit(candidate: tuple[str, Row]) -> tuple[int, bool]:
        separator, row = candidate
        return recognised(row.headings()), len(row.cells) == len(samples[separator][-1].cells)

    candidates = [(separator, row) for separator, rows in samples.items() for row in rows if row.is_mostly_text]
    best = max(candidates, key=merit, default=None)
    if best is not None and merit(best)[0]:
        return best
    return max(samples, key=lambda separator: sum(row.is_numeric for row in samples[separator])), None


def _add_rows(table: Table, rows: list[Row]) -> None:
    """Sort out blank rows, comments, and the units or ruled lines under a header."""
    for row in rows:
        if not row.width:
            table.blank_rows.append(row)
        elif table.header and not table.rows and _gives_units(row):
            _add_units(table, row)
            if all(bare(cell) in ("", "-") for cell in row.cells):  # a dash also marks an unknown value
                table.blank_rows.append(row)
        elif not row.is_comment:
            table.rows.append(row)


def _holds_units_alone(row: Row) -> bool:
    return all(not unit or is_unit(unit) for unit in map(parse_unit, row.cells))


def _gives_units(row: Row) -> bool:
    """A UE may be called "m", so a row with other words in it gives units only if it holds no number."""
    if row.is_comment:
        return _holds_units_alone(row)
    has_numbers = any(_is_finite(parse_number(cell)) for cell in row.cells)
    return _holds_units_alone(row) or (not has_numbers and any(is_unit(parse_unit(cell)) for cell in row.cells))


def _add_units(table: Table, row: Row) -> None:
    for column, heading in enumerate(table.header):
        unit = parse_unit(row.cell(column))
        if unit and heading.unit and unit != heading.unit:
            raise table.error(row, f"'{unit}' contradicts the unit of '{heading.text}'. Keep one.")
        table.header[column] = replace(heading, unit=unit or heading.unit)


def _check_widths(table: Table, header: Row, separator: str) -> None:
    for row in table.rows:
        # Between spaces no cell can be empty, so a short row leaves open which column it lacks.
        if row.width > len(header.cells) or (separator == " " and row.width < header.width):
            mend = (
                "Separate them with commas." if separator == " " else "If commas are decimal marks, separate with ';'."
            )
            raise table.error(row, f"it has {row.width} cells, and the header has {header.width}. {mend}")


def write_table(path: PathLike, columns: Columns, digits: int | None = None) -> None:
    """Write a CSV file whole or not at all. Numbers keep all their digits, or so many. None is an empty cell."""
    with whole_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerow(columns)
        _write_rows(file, columns, digits)


def append_rows(path: PathLike, columns: Columns, digits: int | None = None) -> None:
    """To a file that `write_table` gave the same columns."""
    with Path(path).open("a", newline="", encoding="utf-8") as file:
        _write_rows(file, columns, digits)


def _write_rows(file: TextIO, columns: Columns, digits: int | None) -> None:
    writer = csv.writer(file)
    for first in range(0, max(map(len, columns.values()), default=0), _AT_ONCE):
        cells = [_formatted(values[first : first + _AT_ONCE], digits) for values in columns.values()]
        writer.writerows(zip(*cells, strict=True))


def _formatted(values: NDArray[Any] | Sequence[Any], digits: int | None) -> list[Any]:
    cells = values.tolist() if isinstance(values, np.ndarray) else values
    cells = [marked_as_text(cell) if isinstance(cell, str) else cell for cell in cells]
    if digits is None:
        return cells
    return [f"{cell:.{digits}g}" if isinstance(cell, float) else cell for cell in cells]
