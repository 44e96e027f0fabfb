"""A table of positions as people save it: a CSV file from any spreadsheet, or a TUM trajectory."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base import labels
from torchrs._base.errors import InputError
from torchrs._files.csv_tables import Row, numbers_or_text, parse_number, split_each_way

_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
_SPELLED = {"metre": "m", "meter": "m", "centi": "c", "milli": "m", "micro": "u", "nano": "n", "µ": "u", "μ": "u"}
_SPELLED |= {"second": "s", "sec": "s", "inche": "in", "inch": "in", "feet": "ft"}
_AXIS = re.compile(
    r"(?:(?:true|ue|pos|position|coord)[ _.-]*)*([xyz])"
    r"(?:[ _-]*(?:pos|position))?(?:[ _/]*[(\[]?(?:in )?(m|cm|mm)[)\]]?)?"
)
_TIME = re.compile(r"(?:t|time|time[ _]?stamp)(?:[ _/(\[]+(?:in )?(\w+)[)\]]?)?")
_TUM = ["timestamp_s", "x", "y", "z", "qx", "qy", "qz", "qw"]


@dataclass
class Table:
    position: NDArray[Any]  # m, a row for each
    time: NDArray[Any] | None = None  # as stamped
    time_unit: str | None = None  # where the file says it
    ue: NDArray[Any] | None = None


def read_table(path: Path, count: int) -> Table:
    """`count` snapshots tell an empty row from an unknown position."""
    tables = [[row for row in table if not _is_comment(row)] for table in split_each_way(path)]
    # The separator is the one that gives a header, or else the most rows of numbers.
    rows = max(tables, key=lambda table: (_header(table) is not None, sum(_is_data(cells) for _, cells in table)))
    if (found := _header(rows)) is None:
        names, rows = [], rows[next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows)) :]
    else:
        names, rows = _names(rows[found][1]), rows[found + 1 :]
    if not names and rows and len(rows[0][1]) == len(_TUM):
        names = _TUM
    units, rows = _units_row(names, rows)
    filled = [row for row in rows if any(row[1])]
    if not filled:
        raise InputError(f"{path} holds no positions. Give a row for each snapshot, under a header such as x,y,z.")
    # A row of separators alone is an empty row, unless the count shows that it stands for an unknown position.
    spaced = [row for row in rows if len(row[1]) > 1]
    rows = spaced if len(filled) != count == len(spaced) else filled
    columns = [(i, _UNITS.get(units.get(i, ""), unit)) for i, unit in _columns(path, names, filled)]
    values = np.array([[_number(path, row, column, len(names)) * unit for column, unit in columns] for row in rows])
    if "snapshot" in names:
        return Table(values if len(rows) == count else _by_snapshot(path, values, rows, names.index("snapshot"), count))
    table = Table(values, ue=np.array(_texts(rows, names.index("ue"))) if "ue" in names else None)
    for i, match in [(i, match) for i, name in enumerate(names) if (match := _TIME.fullmatch(name))][:1]:
        unit = units.get(i) or _unit(match[1] or "")
        table.time, table.time_unit = numbers_or_text(_texts(rows, i)), unit if unit in labels.PER_SECOND else None
    return table


def _names(cells: list[str]) -> list[str]:
    names = [cell.lower().lstrip("# ") for cell in cells]
    if {"tx", "ty"} <= {*names} and "x" not in names:
        return _TUM if names[4:] == _TUM[4:] else [re.sub("^t(?=[xyz]$)", "", name) for name in names]
    return names


def _unit(cell: str) -> str:
    """Such as mm for "[millimetres]"."""
    word = re.sub(r"(?<=\w{3})s$", "", cell.lower().strip("()[] "))
    return re.sub("|".join(_SPELLED), lambda match: _SPELLED[match[0]], word)


def _units_row(names: list[str], rows: list[Row]) -> tuple[dict[int, str], list[Row]]:
    """Each column's unit, if the row under the header gives x and y one; and the rows that follow."""
    first = next((i for i, (_, cells) in enumerate(rows) if any(cells)), None)
    units = {} if first is None else dict(enumerate(map(_unit, rows[first][1])))
    if first is None or not names or any(units.get(_axes(names)[axis][0]) not in _UNITS for axis in "xy"):
        return {}, rows
    return units, rows[first + 1 :]


def _texts(rows: list[Row], column: int) -> list[str]:
    return [cells[column] if column < len(cells) else "" for _, cells in rows]


def _is_comment(row: Row) -> bool:
    cells = row[1]
    return bool(cells) and cells[0].startswith("#") and _header([row]) is None and not _starts_with_error(cells)


def _starts_with_error(cells: list[str]) -> bool:
    """A cell that is too narrow shows only #s, as a ruled line does."""
    return parse_number(cells[0]) is not None and (bool(cells[0].strip("#")) or _is_data(cells))


def _axes(cells: list[str]) -> dict[str, tuple[int, float]]:
    """The column and the unit of x, y and z."""
    matches = [(i, _AXIS.fullmatch(name)) for i, name in reversed(list(enumerate(_names(cells))))]
    return {match[1]: (i, _UNITS[match[2] or "m"]) for i, match in matches if match}


def _header(rows: list[Row]) -> int | None:
    return next((i for i, (_, cells) in enumerate(rows[:50]) if {"x", "y"} <= _axes(cells).keys()), None)


def _is_data(cells: list[str]) -> bool:
    return sum(map(bool, cells)) >= 2 and all(parse_number(cell) is not None for cell in cells)


def _columns(path: Path, names: list[str], rows: list[Row]) -> list[tuple[int, float]]:
    if names:
        return [_axes(names)[axis] for axis in "xyz" if axis in _axes(names)]
    used = sorted({i for _, cells in rows for i, cell in enumerate(cells) if cell})
    first = [parse_number(cells[used[0]]) if len(cells) > used[0] else None for _, cells in rows]
    if len(used) in (3, 4) and len(rows) > 2 and first in ([*range(len(rows))], [*range(1, len(rows) + 1)]):
        used = used[1:]  # a running number
    if len(used) not in (2, 3):
        raise InputError(f"{path} has {len(used)} columns and no header that names them. Add one, such as x,y,z.")
    return [(column, 1.0) for column in used]


def _number(path: Path, row: Row, column: int, named: int) -> float:
    line, cells = row
    if named and any(cells[named:]):
        raise InputError(
            f"{path}, line {line} has more cells than the header. If commas are decimal marks, separate with ';'."
        )
    value = parse_number(cells[column] if column < len(cells) else "")
    if value is None:
        raise InputError(f"{path}, line {line}: {cells[column][:40]!r} is not a number of metres.")
    return value


def _by_snapshot(path: Path, values: NDArray, rows: list[Row], column: int, count: int) -> NDArray:
    whole = np.full((count, values.shape[1]), math.nan)
    for row, value in zip(rows, values, strict=True):
        if (number := _number(path, row, column, 0)) not in range(count):
            raise InputError(f"{path}, line {row[0]}: 'snapshot' must be a whole number from 0 to {count - 1}.")
        whole[int(number)] = value
    return whole
