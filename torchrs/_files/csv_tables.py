"""Tables of numbers as people and spreadsheets save them, with any separator and decimal mark."""

import csv
import math
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.settings import decode

Row = tuple[int, list[str]]  # a line's number, and its cells
_SEPARATORS = ("\t", ";", "|", ",", " ")
_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_ERROR_CELL = re.compile(r"#[¡¿]?[\w/.]+[!?]|#N/?[ADV]|#{3,}|Err:\d+")  # such as #DIV/0!, in any language
# What a spreadsheet would run as a formula, or turn into a number, a time, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[\s=+@'#-].*|[\d\s.,%$€()]+(e[+-]?\d+)?|\d+([-/:.]\d+){1,2}([ T][\d:.]+)?( ?[ap]m)?|true|false"
    r"|(\d+[-/ ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d*",
    re.IGNORECASE | re.DOTALL,
)
_AT_ONCE = 4096  # rows


def split_each_way(path: Path) -> list[list[Row]]:
    """The file's cells, once for each separator that it may use."""
    if path.stat().st_size > limits.MEMORY_BYTES // 8:
        raise InputError(f"{path} is too large for a table. Save its arrays as .npz.")
    try:
        lines = re.split(r"\r\n|\r|\n", decode(path.read_bytes()))
        return [_cells(lines, separator) for separator in _SEPARATORS]
    except (UnicodeError, csv.Error):
        raise InputError(f"{path} is not a CSV text file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _cells(lines: list[str], separator: str) -> list[Row]:
    lines = [re.sub("^# ", "#", " ".join(line.split())) for line in lines] if separator == " " else lines
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, [cell.strip().strip("'") for cell in cells]) for cells in reader]


def parse_number(cell: str) -> float | None:
    """With a point or a comma as the decimal mark. Where both stand, the first groups the thousands."""
    if cell.lower() in _UNKNOWN or _ERROR_CELL.fullmatch(cell):
        return math.nan
    cell = re.sub(r"(?<=\d)[ '](?=\d{3})", "", cell)
    if "," in cell and "." in cell:
        if not re.fullmatch(r"[+-]?\d{1,3}([.,])\d{3}(\1\d{3})*[.,]\d+", cell):
            return None
        cell = cell.replace(min(",.", key=cell.index), "")
    is_number = re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE](\d{1,2}|[+-]\d{1,3}))?", cell)  # 1e234 is a label
    return float(cell.replace(",", ".")) if is_number else None


def numbers_or_text(cells: list[str]) -> NDArray[Any]:
    numbers = [parse_number(cell) for cell in cells]
    return np.array(cells if None in numbers else numbers)


def read_columns(
    path: Path, wanted: Callable[[str], bool], text: Collection[str], others: Callable[[list[str]], object] = len
) -> dict[str, NDArray[Any]]:
    """The columns whose names, in lower case, are `wanted`. They hold numbers, but those in `text` need not.

    `others` hears of the names of the rest.
    """

    def names(row: Row) -> list[str]:
        return [re.sub(r"[\s-]+", "_", cell.lower().lstrip("# ")) for cell in row[1]]

    # The header is the line that names the most columns, under any separator.
    headers = [(table, i) for table in split_each_way(path) for i in range(min(len(table), 50))]
    table, first = max(headers, key=lambda at: sum(map(wanted, names(at[0][at[1]]))))
    header, rows = names(table[first]), [row for row in table[first + 1 :] if any(row[1]) and not _is_comment(row)]
    columns = {name: i for i, name in enumerate(header) if wanted(name)}
    if unread := [cell for cell, name in zip(table[first][1], header, strict=True) if name and not wanted(name)]:
        others(unread)
    for name in (name for name in columns if header.count(name) > 1):
        raise InputError(f"{path} has two columns named '{name}'.")
    if columns and not rows:
        raise InputError(f"{path} has a header and no rows.")
    for line, cells in rows if columns else ():
        if any(cells[len(header) :]) or len(cells) <= max(columns.values()):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, and the header has {len(header)}. "
                "If commas are decimal marks, separate with ';'."
            )
    return {
        name: _labels([cells[i] for _, cells in rows]) if name in text else _numbers(path, name, i, rows)
        for name, i in columns.items()
    }


def _is_comment(row: Row) -> bool:
    return row[1][0].startswith("#") and parse_number(row[1][0]) is None


def _labels(cells: list[str]) -> NDArray[Any]:
    """Whole numbers keep all their digits. Those with leading zeros are names."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in cells):
        return np.array([int(cell) for cell in cells], np.int64)
    return np.array(cells) if any(re.fullmatch(r"0\d+", cell) for cell in cells) else numbers_or_text(cells)


def _numbers(path: Path, name: str, column: int, rows: list[Row]) -> NDArray[np.float64]:
    values = np.empty(len(rows))
    for i, (line, cells) in enumerate(rows):
        cell = cells[column]
        if (value := float(cell) if cell.lower() in ("inf", "-inf") else parse_number(cell)) is None:
            raise InputError(f"{path}, line {line}: {cell[:40]!r} under '{name}' is not a number.")
        values[i] = value
    return values


def write_columns(path: Path, columns: Mapping[str, NDArray[Any]]) -> None:
    """Text that a spreadsheet would take for something else gets an apostrophe in front."""
    safe = [
        np.array([f"'{cell}" if _NOT_TEXT.fullmatch(cell) else cell for cell in column])
        if column.dtype.kind == "U"
        else column
        for column in columns.values()
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for first in range(0, len(safe[0]), _AT_ONCE):
            writer.writerows(zip(*(column[first : first + _AT_ONCE].tolist() for column in safe), strict=True))
