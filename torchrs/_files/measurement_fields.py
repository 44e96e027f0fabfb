"""The fields of `Measurements` in one file, as they are stored: from its named arrays, or from a table's columns.

The `VALUES` are `delay`, `cosines` and `phase`, and the `LABELS` are `time` and `ue`. `SHAPES` gives the axes after B
of the values, of their deviations and of `position`.
"""

import difflib
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrs._base.errors import InputError, nearest
from torchrs._base.labels import as_array
from torchrs._base.time_stamps import PER_SECOND, seconds
from torchrs._files.cells import Heading
from torchrs._files.containers import open_container
from torchrs._files.csv_reader import read_table
from torchrs._files.table import Table
from torchrs._positioning.measurements import LABELS, SHAPES, VALUES

Fields = dict[str, NDArray[Any]]
_FIELD_NAMES = (*SHAPES, *LABELS, "carrier_hz")
_SI_UNITS = {"delay": "s", "clock_offset": "s", "phase": "rad", "position": "m", "carrier_hz": "hz"}
_COLUMN_NAME = re.compile(r"([a-z_]+?)((?:_\d+)*|_[xyz])")  # a field's name, and then its indices
_LISTED_NAMES = 8  # that a warning gives. It is a design choice, which keeps the warning to about a line.


def fields_of_container(path: Path, stripes: int) -> Fields:
    """The arrays of a .npz, .mat or HDF5 file, for a scene of so many `stripes`. It warns of any others."""
    with open_container(path) as container:
        container.check_version()
        if container.arrays.keys().isdisjoint(VALUES):
            raise InputError(f"{path} has no 'delay', 'cosines' or 'phase'. It holds {container.listing()}.")
        fields = {name: as_array(container.read(name)) for name in _FIELD_NAMES if name in container.arrays}
        _warn_of_unread(path, [name for name in container.arrays if name not in (*_FIELD_NAMES, "format_version")])
    if path.suffix.lower() == ".mat":
        fields = {name: _without_matlab_axis(name, values, stripes) for name, values in fields.items()}
    return fields


def _without_matlab_axis(name: str, values: NDArray[Any], stripes: int) -> NDArray[Any]:
    """A field without the second axis that MATLAB gives to a number, or to a vector with a value for each stripe."""
    if name == "clock_offset_std":
        return values.ravel()
    keeps_its_shape = name in (*VALUES, *LABELS, "position", "cosines_std")
    if not keeps_its_shape and values.shape in ((1, 1), (stripes, 1)):
        return values[:, 0]
    return values


def _warn_of_unread(path: Path, names: list[str]) -> None:
    """Warn of a file's arrays or columns that are no field, and offer the field that the first of them resembles."""
    if not names:
        return
    listed = ", ".join(f"'{name}'" for name in names[:_LISTED_NAMES])
    if len(names) > _LISTED_NAMES:
        listed += f" and {len(names) - _LISTED_NAMES} more"
    verb = "is" if len(names) == 1 else "are"
    stem = re.split(r"[^a-z_]|_\d", names[0].lower())[0]  # without its indices and its unit
    similar = difflib.get_close_matches(stem, _FIELD_NAMES, 1)
    advice = f" If that is '{similar[0]}', rename it." if similar else ""
    warnings.warn(f"{path}: {listed} {verb} not read.{advice}", stacklevel=2)


class _FieldEntry(NamedTuple):
    """What a column holds: `phase_2_0` is the field `phase` at the indices (2, 0), which is stripe 2 on carrier 0."""

    field: str
    indices: tuple[int, ...]


def _entry_of(column_name: str) -> _FieldEntry | None:
    """The entry that a column's name stands for, or None if it names no field."""
    if column_name == "carrier":  # the heading's parser took `_hz` for a unit
        column_name = "carrier_hz"
    match = _COLUMN_NAME.fullmatch(column_name)
    if not match or match[1] not in _FIELD_NAMES:
        return None
    suffixes = match[2].split("_")[1:]
    return _FieldEntry(match[1], tuple("xyz".index(suffix) if suffix in "xyz" else int(suffix) for suffix in suffixes))


def _header_score(header: list[Heading]) -> int:
    """How many of a line's cells name a field. The line with the most is taken for the table's header."""
    return sum(_entry_of(heading.name) is not None for heading in header)


def fields_of_table(path: Path, time_unit: str | None) -> Fields:
    """The fields [B, ...] of a CSV file, in SI units but with `time` in `time_unit`. It warns of any other columns."""
    table = read_table(path, _header_score)
    columns = table.columns(lambda name: _entry_of(name) is not None)
    entries: dict[str, dict[tuple[int, ...], NDArray[Any]]] = {}
    for name, column in columns.items():
        entry = _entry_of(name)
        assert entry is not None
        entries.setdefault(entry.field, {})[entry.indices] = _read_column(table, column, entry.field, time_unit)
    if entries.keys().isdisjoint(VALUES):
        advice = nearest("", _FIELD_NAMES[:3])  # no name is near an empty word, so this lists those three
        raise InputError(f"{path} has no columns such as delay_0, cosines_0_0 or phase_0. {advice}")
    if not table.rows:
        raise InputError(f"{path} has a header and no rows.")
    other_headings = [heading for column, heading in enumerate(table.header) if column not in columns.values()]
    _warn_of_unread(path, [heading.text for heading in other_headings if heading.name])
    fields = {name: _stacked(path, name, by_indices) for name, by_indices in entries.items()}
    fields = {name: _broadcastable(name, fields) for name in fields}
    if "carrier_hz" in fields:
        fields["carrier_hz"] = _shared_carriers(path, fields["carrier_hz"])
    return fields


def _read_column(table: Table, column: int, field: str, time_unit: str | None) -> NDArray[Any]:
    """One column [B] of a field, in its SI unit. Times are in `time_unit`, as those of the other kinds of file are."""
    if field == "ue":
        return table.labels(column)
    if field == "time":
        stamps, unit = table.times(column)
        if unit in (None, time_unit):
            return stamps
        return seconds(stamps, unit) * PER_SECOND[time_unit or "s"]
    quantity = field.removesuffix("_std")
    return table.numbers(column, _SI_UNITS.get(quantity, ""))


def _stacked(path: Path, field: str, columns: dict[tuple[int, ...], NDArray[Any]]) -> NDArray[Any]:
    """A field [B, ...] from its `columns` [B], which are keyed by their indices. None may be left out."""
    axis_counts = {len(indices) for indices in columns}
    row_shape = [max(along_axis) + 1 for along_axis in zip(*columns, strict=False)]
    if len(axis_counts) > 1 or len(columns) != math.prod(row_shape):
        raise InputError(f"{path}: the columns of '{field}' must count from 0 on each axis, with none left out.")
    in_order = [columns[indices] for indices in np.ndindex(*row_shape)]
    return np.stack(in_order, -1).reshape(-1, *row_shape)


def _broadcastable(name: str, fields: Fields) -> NDArray[Any]:
    """One of the fields. If one column stands for all stripes, it gets axes of length 1 to broadcast along.

    A deviation gets as many axes as the values that it belongs to.
    """
    values = fields[name]
    if not SHAPES.get(name) or values.ndim != 1:
        return values
    quantity = fields.get(name.removesuffix("_std"), values)
    row_axes = max(quantity.ndim - 1, 1)
    return values.reshape(-1, *[1] * row_axes)


def _shared_carriers(path: Path, carriers: NDArray[Any]) -> NDArray[Any]:
    """The one row of carriers that a table repeats in each of its rows."""
    if not (carriers == carriers[0]).all():
        raise InputError(f"{path}: carrier_hz must be the same in every row.")
    return carriers[0]
