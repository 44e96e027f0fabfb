"""Which columns of a table hold the positions, their times and their UEs.

A TUM trajectory, the format of the TUM RGB-D benchmark, has no header and eight columns: a time in seconds, a position
and a quaternion.
"""

import itertools
import math
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._files.cells import UNITS, Heading, is_unit, parse_label, parse_number
from torchrs._files.csv_reader import read_table
from torchrs._files.position_arrays import KnownPositions
from torchrs._files.table import Row, Table
from torchrs._files.ue_names import Names

# Patterns for a heading's name, which is in lower case with underscores.
_PLAIN_PREFIX = r"(?:(?:true|ue|pos|position|coord)_?)*"
_QUALIFIER = r"(?:true|truth|gt|ref|ue|pos|position|pose|coord|coordinate|loc|location|point|translation|field|p|t)"
# The names of an axis, from the plainest. A later form counts only where no column has an earlier one.
_AXIS_FORMS = (
    _PLAIN_PREFIX + r"{axis}(?:_?pos|_?position)?",  # x, pos_x or xpos
    rf"(?:{_QUALIFIER}_?)*{{axis}}(?:_?{_QUALIFIER})*",  # gt_x, tx or field_pose_position_x
    r"{word}",  # one of _AXIS_WORDS
)
_AXIS_WORDS = {"x": "east(?:ing)?", "y": "north(?:ing)?", "z": "(?:ue_)?height|up"}
_TIME = re.compile(r"(?:t|time|time_?stamp)(?:_(?![xyz]$)[^\W_]+)?|stamp|date_?time")  # t or time_gps, but not t_x
_UE = re.compile(r"ue(?:_?(?:id|name|label))?")
_PERHAPS_UE = re.compile(r"(?:tag|device|user|body|node|mac|id|name|label)(?:_?(?:id|name))?")
_PERHAPS_HEIGHT = re.compile(r"(?:.*_)?(?:z|h|alt|altitude|elev|elevation)(?:_.*)?")
_TUM_NAMES = ["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"]


def read_position_table(path: Path, count: int, with_times: bool, ues: Names | None) -> KnownPositions:
    """The positions in a CSV file or a TUM trajectory, with its UEs and, if asked for, its times.

    `count` is the number of snapshots. Blank rows stand for unknown positions if that makes as many rows. `ues` [B]
    names each snapshot's UE, which helps to find the UEs' column. A column `snapshot` puts the rows in the snapshots'
    order, and any times are then left unread.
    """
    table = read_table(path, _header_score)
    has_header = bool(table.header)
    if not has_header:
        table.header = _implied_header(table)
    if not table.rows:
        raise InputError(f"{path} holds no positions. Give a row for each snapshot, under a header such as x,y,z.")
    names = [heading.name for heading in table.header]
    ue_column = _ue_column(table, ues)
    if "snapshot" not in names and ue_column is None:  # only its place says which snapshot a row belongs to
        table.rows = _with_unknown_rows(table, count)
    known = KnownPositions(_coordinates(table), has_named_axes=has_header)
    if ue_column is not None:
        known.ue = table.labels(ue_column)
    if "snapshot" in names:
        numbers = table.numbers(names.index("snapshot"))
        if len(numbers) == count:
            return _sorted_by_number(known, numbers)
        return _placed_by_number(table, known, numbers, count, ues)
    return _with_times(table, known) if with_times else known


def _axis_columns(header: list[Heading], axis: str) -> list[int]:
    """The columns that fit the axis "x", "y" or "z" best. A column of another quantity, such as x_deg, never fits.

    One in a wrong unit fits only if no other does, so that its unit is then refused by name.
    """
    in_lengths = [column for column, heading in enumerate(header) if not heading.unit or heading.unit in UNITS["m"]]
    in_wrong_units = [column for column, heading in enumerate(header) if _has_wrong_unit(heading)]
    for candidates, form in itertools.product((in_lengths, in_wrong_units), _AXIS_FORMS):
        pattern = form.format(axis=axis, word=_AXIS_WORDS[axis])
        columns = [column for column in candidates if re.fullmatch(pattern, header[column].name)]
        if columns:
            return columns
    return []


def _has_wrong_unit(heading: Heading) -> bool:
    """Whether a column that may be meant as an axis has a unit that is no length.

    That is a unit that is not understood, or one from a row of units. A heading that itself names a known unit, such as
    x_deg, is another quantity, and does not count.
    """
    if not heading.unit or heading.unit in UNITS["m"]:
        return False
    return not is_unit(Heading.parse(heading.text).unit)


def _is_known(heading: Heading) -> bool:
    """Whether a heading names an axis, the snapshots' numbers, a time or a UE."""
    is_axis = any(_axis_columns([heading], axis) for axis in "xyz")
    is_label = bool(_TIME.fullmatch(heading.name) or _UE.fullmatch(heading.name))
    return is_axis or is_label or heading.name == "snapshot"


def _header_score(header: list[Heading]) -> int:
    """How many of the headings are known, or 0 unless they name both x and y."""
    names_x_and_y = _axis_columns(header, "x") and _axis_columns(header, "y")
    return sum(map(_is_known, header)) if names_x_and_y else 0


def _implied_header(table: Table) -> list[Heading]:
    """The header of a table that has none.

    Eight columns are a TUM trajectory. Two or three are x, y and z, and a running number may stand before them.
    """
    columns = _filled_columns(table)
    if columns:
        _refuse_unknown_header(table, columns)
    if not columns or len(table.rows[0].cells) == len(_TUM_NAMES):
        return [Heading(name, text=name) for name in _TUM_NAMES]
    if len(columns) in (3, 4) and _is_running_number(table.cells(columns[0])):
        columns = columns[1:]
    if len(columns) not in (2, 3):
        raise InputError(
            f"{table.path} has {len(columns)} columns and no header that names them. Add one, such as x,y,z."
        )
    header = [Heading("")] * (columns[-1] + 1)
    for column, axis in zip(columns, "xyz", strict=False):
        header[column] = Heading(axis, text=axis)
    return header


def _filled_columns(table: Table) -> list[int]:
    """The columns in which any row has something."""
    columns: set[int] = set()
    for row in table.rows:
        columns.update(column for column, cell in enumerate(row.cells) if cell.strip())
    return sorted(columns)


def _is_running_number(cells: list[str]) -> bool:
    """Whether a column counts its rows from 0 or from 1. With one or two rows, that could be a coordinate."""
    numbers = [parse_number(cell) for cell in cells]
    count = len(numbers)
    return count > 2 and numbers in (list(range(count)), list(range(1, count + 1)))


def _refuse_unknown_header(table: Table, filled_columns: list[int]) -> None:
    """Refuse a title that has a cell for each column. It is a header, and may give an order or a unit.

    A title is a row above the numbers. One that is a comment is refused only if it holds a known name or a unit.
    """
    for row in table.titles:
        has_known_name = any(_is_known(heading) or heading.unit for heading in row.headings())
        ends_with_the_data = row.width == filled_columns[-1] + 1
        heads_each_column = all(row.cell(column).strip() for column in filled_columns[1:])  # an index may have none
        if ends_with_the_data and heads_each_column and (has_known_name or not row.is_comment):
            text = ", ".join(cell.strip() for cell in row.cells[: row.width])
            raise table.error(
                row, f"the header {text[:80]!r} names no x and y. Write one such as time,x,y,z or x (mm),y (mm)."
            )


def _ue_column(table: Table, ues: Names | None) -> int | None:
    """The column called `ue`, or else one with a name such as `tag` that holds several of `ues`, and nothing else."""
    for column, heading in enumerate(table.header):
        if _UE.fullmatch(heading.name) and any(cell.strip() for cell in table.cells(column)):
            return column
    snapshot_names = set() if ues is None else set(ues.tolist())
    for column, heading in enumerate(table.header):
        if _PERHAPS_UE.fullmatch(heading.name):
            names = {str(parse_label(cell)) for cell in table.cells(column)}
            if len(names) > 1 and names <= snapshot_names:
                return column
    return None


def _with_unknown_rows(table: Table, count: int) -> list[Row]:
    """The table's rows, and its blank ones too if that gives `count`: those are then unknown positions."""
    empty_rows = [row for row in table.blank_rows if not row.width]  # without the dashes that may stand for units
    for blank_rows in (table.blank_rows, empty_rows):
        if len(table.rows) + len(blank_rows) == count:
            return sorted(table.rows + blank_rows)
    return table.rows


def _coordinates(table: Table) -> NDArray[np.float64]:
    """The positions [rows, 2 or 3] m."""
    candidates_of_axes = [_axis_columns(table.header, axis) for axis in "xyz"]
    columns = [candidates[0] for candidates in candidates_of_axes if candidates]
    headings = [table.header[column] for column in columns]
    if any(len(candidates) > 1 for candidates in candidates_of_axes):
        listed = ", ".join(f"'{heading.text}'" for heading in headings)
        warnings.warn(f"{table.path} has several columns for one axis. It is read from {listed}.", stacklevel=4)
    heights = [heading.text for heading in table.header if _PERHAPS_HEIGHT.fullmatch(heading.name)]
    if len(columns) == 2 and heights:
        warnings.warn(f"{table.path}: '{heights[0]}' is not read. If it is the UE's height, call it z.", stacklevel=4)
    position = np.stack([table.numbers(column, "m") for column in columns], 1)
    without_unit = [heading.text for heading in headings if not heading.unit]
    if without_unit and any(heading.unit not in ("", "m") for heading in headings):
        raise InputError(f"{table.path}: '{without_unit[0]}' has no unit, and another axis has. Give each its unit.")
    is_infinite = np.isinf(position).any(1)
    if is_infinite.any():
        raise table.error(table.rows[is_infinite.argmax()], "a position is infinite.")
    return position


def _with_times(table: Table, known: KnownPositions) -> KnownPositions:
    """The positions with the table's first column of times. One that holds no time at all is only noted."""
    names = [heading.name for heading in table.header]
    time_columns = [column for column, name in enumerate(names) if _TIME.fullmatch(name)]
    if not time_columns:
        return known
    try:
        time, unit = table.times(time_columns[0])
    except InputError as error:
        if table.holds_times(time_columns[0]):
            raise
        return replace(known, time_error=error)
    if names == _TUM_NAMES:  # that format is in seconds
        unit = unit or "s"
    return replace(known, time=time, time_unit=unit)


def _sorted_by_number(known: KnownPositions, numbers: NDArray[np.float64]) -> KnownPositions:
    """A row for each snapshot, in the order of their `numbers`.

    If a number is unknown or repeats for one UE, as where joined files each count anew, the rows keep their order.
    """
    keys = numbers.tolist() if known.ue is None else list(zip(numbers.tolist(), known.ue.tolist(), strict=True))
    if len(set(keys)) < len(keys) or np.isnan(numbers).any():
        return known
    order = np.argsort(numbers, kind="stable")
    return replace(known, position=known.position[order], ue=None if known.ue is None else known.ue[order])


def _placed_by_number(
    table: Table, known: KnownPositions, numbers: NDArray[np.float64], count: int, ues: Names | None
) -> KnownPositions:
    """A position for each of `count` snapshots, from rows whose `numbers` count those from 0. The others are NaN."""
    position = np.full((count, known.position.shape[1]), math.nan)
    line_of_snapshot: dict[int, int] = {}
    for row, number, row_position in zip(table.rows, numbers.tolist(), known.position, strict=True):
        if not (number.is_integer() and 0 <= number < count):
            raise table.error(row, f"'snapshot' must be a whole number from 0 to {count - 1}.")
        snapshot = int(number)
        if snapshot in line_of_snapshot and not np.array_equal(position[snapshot], row_position, equal_nan=True):
            earlier_line = line_of_snapshot[snapshot]
            raise table.error(row, f"snapshot {number:.0f} has another position on line {earlier_line}. Keep one.")
        line_of_snapshot[snapshot] = row.line
        position[snapshot] = row_position
    if known.ue is not None and ues is not None:
        _check_senders(table, known.ue.astype(str), ues[numbers.astype(int)], set(ues.tolist()))
    return KnownPositions(position, has_named_axes=True)


def _check_senders(table: Table, file_ues: Names, senders: Names, snapshot_names: set[str]) -> None:
    """Refuse a row that names another of the snapshots' UEs than the one that sent its snapshot."""
    for row, name, sender in zip(table.rows, file_ues, senders, strict=True):
        if name != sender and name in snapshot_names:
            raise table.error(
                row, f"that snapshot is from UE '{sender}', not '{name}'. 'snapshot' counts the rows of all UEs from 0."
            )
