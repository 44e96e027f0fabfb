"""Finding the table in a CSV file, as people and spreadsheets save it: its separator, header, units and rows.

A row's `width` counts its cells up to the last that is filled. `bare` gives a cell without its spaces and quotes, and
`parse_unit` the unit's symbol that it spells, which is empty for a dash.
"""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.text import decode
from torchrs._files.cells import Heading, bare, holds_finite_number, is_unit, parse_unit
from torchrs._files.table import SAMPLED_ROWS, Row, Table

HeaderScore = Callable[[list[Heading]], int]  # how many of a row's headings the caller knows. 0 means it is no header.
_SEPARATORS = ("\t", ";", "|", ",", " ")  # where two fit equally well, the earlier is taken
_LARGEST_TABLE = limits.MEMORY_BYTES // 4  # bytes. It is a design choice: the cells take several times the file's size.


class _TableLayout(NamedTuple):
    """How a file's text divides into a table."""

    separator: str
    header: Row | None


def read_table(path: Path, header_score: HeaderScore) -> Table:
    """The table in a file with any common separator and encoding.

    Its header is the line with the highest `header_score`. Titles may stand above it, and a row of units above or
    under it. Without a header, the table starts at the first row of numbers.
    """
    text = _read_text(path)
    try:
        separator, header = _find_layout(text, header_score)
        rows = list(_split_rows(text, separator))
    except csv.Error:
        raise InputError(f"{path} is not a CSV text file.") from None
    if header is None:
        return _table_without_header(path, rows)
    table = _table_under_header(path, rows, header)
    _check_widths(table, header, separator)
    return table


def _read_text(path: Path) -> str:
    """A file's whole text. One that is too large, or is no text, is refused."""
    if path.stat().st_size > _LARGEST_TABLE:
        raise InputError(f"{path} is too large for a table. Save its arrays as .npz.")
    try:
        return decode(path.read_bytes())
    except UnicodeError:
        raise InputError(f"{path} is not a CSV text file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _split_rows(text: str, separator: str) -> Iterator[Row]:
    """The text's rows under a separator, without its empty lines."""
    lines: Iterator[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = map(_single_spaced, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if len(cells) > 1 or "".join(cells).strip():
            yield Row(reader.line_num, cells)


def _single_spaced(line: str) -> str:
    """A line with one space between cells. A leading # or % joins the first cell, and "x (mm)" becomes one cell."""
    line = " ".join(line.split())
    return re.sub(r"(?<=^[#%]) |(?<=\w) (?=[(\[])", "", line)


def _find_layout(text: str, header_score: HeaderScore) -> _TableLayout:
    """The separator and the header with the highest score, or else the separator with the most rows of numbers."""
    samples = {}
    for separator in _SEPARATORS:
        with suppress(csv.Error):  # under a wrong separator, a wide line is one overlong cell
            samples[separator] = list(itertools.islice(_split_rows(text, separator), SAMPLED_ROWS))
    if not samples:
        raise csv.Error
    # Among equal scores, a row with as many cells as the last sampled one wins, and after that the earlier row. The
    # first rank is one that no row with a score of 0 can beat.
    best_layout = None
    best_rank = (0, True)
    for separator, rows in samples.items():
        for row in rows:
            if not row.is_mostly_text:
                continue
            rank = (header_score(row.headings()), len(row.cells) == len(rows[-1].cells))
            if rank > best_rank:
                best_layout = _TableLayout(separator, row)
                best_rank = rank
    if best_layout is not None:
        return best_layout
    numeric_rows = {separator: sum(row.is_numeric for row in rows) for separator, rows in samples.items()}
    return _TableLayout(max(numeric_rows, key=numeric_rows.__getitem__), header=None)


def _table_without_header(path: Path, rows: list[Row]) -> Table:
    """The table that starts at the first row of numbers."""
    start = next((index for index, row in enumerate(rows) if row.is_numeric), len(rows))
    table = Table(path, header=[], titles=rows[:start])
    _add_rows(table, rows[start:])
    return table


def _table_under_header(path: Path, rows: list[Row], header: Row) -> Table:
    """The table under one of the rows. Repeats of that `header`, as in files that were joined, are left out."""
    start = rows.index(header)
    table = Table(path, header=header.headings(), titles=rows[:start])
    if table.titles:
        row_above = table.titles[-1]
        if _holds_units_alone(row_above) and row_above.width > 1:
            _add_units(table, row_above)
    _add_rows(table, [row for row in rows[start + 1 :] if row.cells != header.cells])
    return table


def _add_rows(table: Table, rows: list[Row]) -> None:
    """Add rows to a table as data, as blank rows, or as the units or ruled line under its header. Drop comments."""
    for row in rows:
        is_under_header = table.header and not table.rows
        if not row.width:
            table.blank_rows.append(row)
        elif is_under_header and _gives_units(row):
            _add_units(table, row)
            if all(bare(cell) in ("", "-") for cell in row.cells):  # a dash also marks an unknown value
                table.blank_rows.append(row)
        elif not row.is_comment:
            table.rows.append(row)


def _holds_units_alone(row: Row) -> bool:
    """Whether each cell is a unit, a dash or empty."""
    return all(not unit or is_unit(unit) for unit in map(parse_unit, row.cells))


def _gives_units(row: Row) -> bool:
    """Whether a row under the header gives the columns' units.

    A UE may be called "m", so a row with other words in it gives units only if it holds no number.
    """
    if _holds_units_alone(row):
        return True
    if row.is_comment or any(map(holds_finite_number, row.cells)):
        return False
    return any(is_unit(parse_unit(cell)) for cell in row.cells)


def _add_units(table: Table, row: Row) -> None:
    """Give each heading the unit that a row has in its column. Refuse one that contradicts the heading's own."""
    for column, heading in enumerate(table.header):
        unit = parse_unit(row.cell(column))
        if unit and heading.unit and unit != heading.unit:
            raise table.error(row, f"'{unit}' contradicts the unit of '{heading.text}'. Keep one.")
        table.header[column] = replace(heading, unit=unit or heading.unit)


def _check_widths(table: Table, header: Row, separator: str) -> None:
    """Refuse a row whose cells cannot be matched to the header's."""
    is_spaced = separator == " "
    remedy = "Separate them with commas." if is_spaced else "If commas are decimal marks, separate with ';'."
    for row in table.rows:
        # Between spaces no cell can be empty, so a short row leaves open which column it lacks.
        if row.width > len(header.cells) or (is_spaced and row.width < header.width):
            raise table.error(row, f"it has {row.width} cells, and the header has {header.width}. {remedy}")
