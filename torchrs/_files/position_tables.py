"""Which columns of a table hold the positions, their times and their UEs."""

import itertools
import math
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError
from torchrs._files.cells import UNITS, Heading, is_unit, parse_label, parse_number
from torchrs._files.csv_tables import Row, Table, read_table

_PLAIN = r"(?:(?:true|ue|pos|position|coord)_?)*"
_QUALIFIER = r"(?:true|truth|gt|ref|ue|pos|position|pose|coord|coordinate|loc|location|point|translation|field|p|t)"
# The names of an axis, from the plainest. A later form counts only where no column has an earlier one.
_AXIS_FORMS = (
    _PLAIN + r"{axis}(?:_?pos|_?position)?",
    rf"(?:{_QUALIFIER}_?)*{{axis}}(?:_?{_QUALIFIER})*",
    r"{word}",
)
_AXIS_WORDS = {"x": "east(?:ing)?", "y": "north(?:ing)?", "z": "(?:ue_)?height|up"}
_TIME = re.compile(r"(?:t|time|time_?stamp)(?:_(?![xyz]$)[^\W_]+)?|stamp|date_?time")
_UE = re.compile(r"ue(?:_?(?:id|name|label))?")
_PERHAPS_UE = re.compile(r"(?:tag|device|user|body|node|mac|id|name|label)(?:_?(?:id|name))?")
_PERHAPS_HEIGHT = re.compile(r"(?:.*_)?(?:z|h|alt|altitude|elev|elevation)(?:_.*)?")
_TUM = ["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"]


@dataclass
class KnownPositions:
    """A file's rows, before they are matched to snapshots."""

    position: NDArray[Any]  # m, a row for each
    time: NDArray[Any] | None = None  # as stamped
    time_unit: str | None = None  # where the file says it
    ue: NDArray[Any] | None = None
    unreadable_time: InputError | None = None  # why its column of times is of no use


def read_positions(path: Path, count: int, with_times: bool, ues: NDArray[np.str_] | None) -> KnownPositions:
    """`count` snapshots tell an empty row from an unknown position, and their `ues` help to find the UEs' column."""
    table = read_table(path, _recognised)
    if not table.header:
        table.header = _implied_header(table)
    if not table.rows:
        raise InputError(f"{path} holds no positions. Give a row for each snapshot, under a header such as x,y,z.")
    names = [heading.name for heading in table.header]
    time_column = next((i for i, name in enumerate(names) if _TIME.fullmatch(name)), None)
    ue_column = _ue_column(table, ues)
    is_keyed = "snapshot" in names or ue_column is not None
    if not is_keyed:
        table.rows = _with_unknown_rows(table, count)

    known = KnownPositions(_coordinates(table), ue=None if ue_column is None else table.labels(ue_column))
    if "snapshot" in names:
        return _by_snapshot(table, names.index("snapshot"), known, count, ues)
    if time_column is not None and with_times:
        try:
            known.time, known.time_unit = table.times(time_column)
        except InputError as error:
            if table.holds_times(time_column):
                raise
            known.unreadable_time = error
        if names == _TUM:
            known.time_unit = known.time_unit or "s"
    return known


def _ue_column(table: Table, ues: NDArray[np.str_] | None) -> int | None:
    """The one called `ue`, or else one with a name such as `tag` that holds the labels of several of `ues`."""
    for column, heading in enumerate(table.header):
        if _UE.fullmatch(heading.name) and any(row.cell(column).strip() for row in table.rows):
            return column
    names = set() if ues is None else set(ues.tolist())
    for column, heading in enumerate(table.header):
        if _PERHAPS_UE.fullmatch(heading.name):
            in_file = {str(parse_label(row.cell(column))) for row in table.rows}
            if len(in_file) > 1 and in_file <= names:
                return column
    return None


def _axis_columns(header: list[Heading], axis: str) -> list[int]:
    """Those in a unit that is not understood come last, and those of another quantity, such as x_deg, are none."""
    lengths = [i for i, heading in enumerate(header) if not heading.unit or heading.unit in UNITS["m"]]
    doubtful = [i for i, heading in enumerate(header) if heading.unit and not is_unit(heading.unit)]
    for candidates, form in itertools.product((lengths, doubtful), _AXIS_FORMS):
        pattern = form.format(axis=axis, word=_AXIS_WORDS[axis])
        columns = [i for i in candidates if re.fullmatch(pattern, header[i].name)]
        if columns:
            return columns
    return []


def _is_known(heading: Heading) -> bool:
    is_axis = any(_axis_columns([heading], axis) for axis in "xyz")
    return is_axis or heading.name == "snapshot" or bool(_TIME.fullmatch(heading.name) or _UE.fullmatch(heading.name))


def _recognised(header: list[Heading]) -> int:
    """A header must name x and y."""
    return sum(map(_is_known, header)) if _axis_columns(header, "x") and _axis_columns(header, "y") else 0


def _implied_header(table: Table) -> list[Heading]:
    """Eight columns are a TUM trajectory. Two or three are x, y and z, and a running number may stand before them."""
    used = sorted({i for row in table.rows for i, cell in enumerate(row.cells) if cell.strip()})
    _refuse_unknown_header(table, used)
    if not used or len(table.rows[0].cells) == len(_TUM):
        return [Heading(name, text=name) for name in _TUM]
    first_column = [parse_number(row.cell(used[0])) for row in table.rows]
    count = len(first_column)
    if len(used) in (3, 4) and count > 2 and first_column in ([*range(count)], [*range(1, count + 1)]):
        used = used[1:]
    if len(used) not in (2, 3):
        raise InputError(f"{table.path} has {len(used)} columns and no header that names them. Add one, such as x,y,z.")
    names = dict(zip(used, "xyz", strict=False))
    return [Heading(names.get(i, ""), text=names.get(i, "")) for i in range(used[-1] + 1)]


def _refuse_unknown_header(table: Table, used: list[int]) -> None:
    """A line that has a cell for each column is a header, and says something that must not be passed over."""
    for row in table.titles if used else ():
        has_known_name = any(_is_known(heading) or heading.unit for heading in row.headings())
        spans_the_columns = row.width == used[-1] + 1 and all(row.cell(i).strip() for i in used[1:])
        if spans_the_columns and (has_known_name or not row.is_comment):
            text = ", ".join(cell.strip() for cell in row.cells[: row.width])
            raise table.error(
                row, f"the header {text[:80]!r} names no x and y. Write one such as time,x,y,z or x (mm),y (mm)."
            )


def _with_unknown_rows(table: Table, count: int) -> list[Row]:
    """Rows of separators or dashes alone are left out, unless the count shows that they are unknown positions."""
    for blank_rows in (table.blank_rows, [row for row in table.blank_rows if not row.width]):
        if len(table.rows) + len(blank_rows) == count:
            return sorted(table.rows + blank_rows)
    return table.rows


def _coordinates(table: Table) -> NDArray[np.float64]:
    """[rows, 2 or 3] m."""
    candidates = [columns for axis in "xyz" if (columns := _axis_columns(table.header, axis))]
    headings = [table.header[columns[0]] for columns in candidates]
    if any(len(columns) > 1 for columns in candidates):
        taken = ", ".join(f"'{heading.text}'" for heading in headings)
        warnings.warn(f"{table.path} has several columns for one axis. It is read from {taken}.", stacklevel=4)
    heights = [heading.text for heading in table.header if _PERHAPS_HEIGHT.fullmatch(heading.name)]
    if len(candidates) == 2 and heights:
        warnings.warn(f"{table.path}: '{heights[0]}' is not read. If it is the UE's height, call it z.", stacklevel=4)
    position = np.stack([table.numbers(columns[0], "m") for columns in candidates], 1)
    scales = {UNITS["m"][heading.unit] for heading in headings if heading.unit}
    unitless = [heading.text for heading in headings if not heading.unit]
    if unitless and scales - {1.0}:
        raise InputError(f"{table.path}: '{unitless[0]}' has no unit, and another axis has. Give each its unit.")
    if np.isinf(position).any():
        raise table.error(table.rows[np.isinf(position).any(1).argmax()], "a position is infinite.")
    return position


def _by_snapshot(
    table: Table, column: int, known: KnownPositions, count: int, ues: NDArray[np.str_] | None
) -> KnownPositions:
    """The rows in the order of their numbers. Fewer rows than snapshots must be numbered from 0."""
    numbers = table.numbers(column)
    if len(numbers) == count:
        keys = numbers.tolist() if known.ue is None else list(zip(numbers.tolist(), known.ue.tolist(), strict=True))
        if len(set(keys)) < count or np.isnan(numbers).any():  # as where each of several files counts anew
            return known
        order = np.argsort(numbers, kind="stable")
        return replace(known, position=known.position[order], ue=None if known.ue is None else known.ue[order])
    position = np.full((count, known.position.shape[1]), math.nan)
    lines: dict[float, int] = {}
    for row, number, place in zip(table.rows, numbers.tolist(), known.position, strict=True):
        if not (number.is_integer() and 0 <= number < count):
            raise table.error(row, f"'snapshot' must be a whole number from 0 to {count - 1}.")
        if number in lines and not np.array_equal(position[int(number)], place, equal_nan=True):
            raise table.error(row, f"snapshot {number:.0f} has another position on line {lines[number]}. Keep one.")
        lines[number] = row.line
        position[int(number)] = place
    if known.ue is not None and ues is not None:
        _check_senders(table, known.ue.astype(str), ues[numbers.astype(int)], set(ues.tolist()))
    return KnownPositions(position)


def _check_senders(table: Table, in_file: NDArray[np.str_], senders: NDArray[np.str_], names: set[str]) -> None:
    for row, name, sender in zip(table.rows, in_file, senders, strict=True):
        if name != sender and name in names:
            raise table.error(
                row, f"that snapshot is from UE '{sender}', not '{name}'. 'snapshot' counts the rows of all UEs from 0."
            )
