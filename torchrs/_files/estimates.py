"""Estimate files: .npz, .mat, .csv with a row per snapshot, and TUM trajectories.

`SHAPES` gives each field's axes after B, with one character for each: "J3" is [B, J, 3]. Older files lack the fields
in `OPTIONAL`. In a table a field has a column for each entry, such as position_x or scatterers_0_z.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.columns import column_names, to_columns
from torchrs._base.errors import InputError
from torchrs._base.labels import as_array, as_column, ue_labels
from torchrs._base.paths import PathLike, check_input, check_output, whole_file
from torchrs._base.time_stamps import seconds
from torchrs._files.containers import open_container, write_arrays
from torchrs._files.csv_reader import read_table
from torchrs._files.csv_writer import write_table
from torchrs._files.table import Table
from torchrs._files.tum import save_tum
from torchrs._positioning.estimate import OPTIONAL, SHAPES, Estimate, Source, as_batch

SUFFIXES = (".npz", ".csv", ".mat", ".tum")
MAP_SUFFIXES = (".npz", ".csv", ".mat")
_DISCRETE_TYPES = {"status": torch.int64, "fallback": torch.bool, "source": torch.int64}  # the rest is float64


def save_estimate(path: PathLike, estimate: Estimate) -> None:
    """Write an estimate as .npz, .mat or .csv, whole or not at all. Shapes and units are `Estimate`'s.

    A name that ends in .tum gives the times and positions alone, as a TUM trajectory: NAME_LABEL.tum for each of
    several UEs.
    """
    path = check_output(path, SUFFIXES)
    suffix = path.suffix.lower()
    if suffix == ".tum":
        save_tum(path, as_batch(estimate))
    elif suffix == ".csv":
        columns = estimate.to_dict()
        write_table(path, columns | {"fallback": columns["fallback"].astype(int)})
    else:
        _save_arrays(path, vars(as_batch(estimate)))


def save_map(path: PathLike, arrays: Mapping[str, Tensor]) -> None:
    """Write a `ScattererMap`'s arrays as .npz or .mat, or as .csv with a row for each scatterer."""
    path = check_output(path, MAP_SUFFIXES)
    if path.suffix.lower() == ".csv":
        write_table(path, to_columns(arrays))
    else:
        _save_arrays(path, arrays)


def _save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with whole_file(path) as scratch:
        write_arrays(scratch, {name: as_array(values) for name, values in arrays.items()})


def load_estimate(path: PathLike) -> Estimate:
    """Read a file that `save_estimate` or a command wrote. Shapes and units are `Estimate`'s."""
    path = check_input(path)
    suffix = path.suffix.lower()
    if suffix == ".tum":
        raise InputError(f"{path} holds times and positions alone. Read them with `load_positions`.")
    estimate = _load_csv(path) if suffix == ".csv" else _load_arrays(path)
    # A file from before release 0.6 has neither of these.
    if estimate.error_radius is None:
        estimate.error_radius = torch.full_like(estimate.confidence, math.nan)
    if estimate.source is None:
        estimate.source = torch.full_like(estimate.status, int(Source.UNKNOWN))
    return estimate


def _as_field(name: str, values: NDArray[Any]) -> Tensor:
    """A copy of an array of numbers, in the type of the estimate's field `name`."""
    return torch.from_numpy(np.array(values, np.float64)).to(_DISCRETE_TYPES.get(name, torch.float64))


def _load_arrays(path: Path) -> Estimate:
    """The estimate in a file with an array for each field."""
    with open_container(path) as container:
        container.check_version()
        fields = {}
        for name, row_axes in SHAPES.items():
            stored = container.arrays.get(name)
            if stored is not None and name == "ue":
                labels = as_array(container.read(name)).ravel()
                fields[name] = as_column(ue_labels(labels))
            elif stored is not None and stored.dtype.kind in "fiub":
                values = _as_field(name, container.read(name))
                fields[name] = values if row_axes else values.flatten()  # MATLAB stores [B] as [B, 1]
            elif name not in OPTIONAL:
                raise InputError(f"{path} is not an estimate file: it has no '{name}'. It holds {container.listing()}.")
        return Estimate(**fields)


def _load_csv(path: Path) -> Estimate:
    """The estimate in a table with a row for each snapshot."""
    # The header is the line that names the most columns of an estimate.
    table = read_table(path, header_score=lambda header: sum(_is_estimate_column(heading.name) for heading in header))
    columns = table.columns(_is_estimate_column)
    fields = {}
    for name, row_shape in _row_shapes(list(columns)).items():
        headings = column_names(name, row_shape)
        for heading in headings:
            if heading not in columns:
                raise InputError(f"{path} is not an estimate file: it has no column '{heading}'.")
        fields[name] = _read_field(table, name, [columns[heading] for heading in headings], row_shape)
    return Estimate(**fields)


def _read_field(table: Table, name: str, columns: list[int], row_shape: tuple[int, ...]) -> Any:
    """The estimate's field `name` as [B, *row_shape], from the table's `columns` that hold its entries."""
    if name == "ue":
        return as_column(table.labels(columns[0]))
    if name == "time":
        stamps, unit = table.times(columns[0])
        return torch.from_numpy(seconds(stamps, unit))
    entries = np.array([table.numbers(column) for column in columns])
    if name in _DISCRETE_TYPES and np.isnan(entries).any():
        raise table.error(table.rows[np.isnan(entries).argmax()], f"'{name}' has no value.")
    values = entries.T.reshape(len(table.rows), *row_shape)
    return _as_field(name, np.ascontiguousarray(values))


def _is_estimate_column(heading: str) -> bool:
    """Whether a heading is a field's name, or starts with that of a field that has several entries."""
    return any(heading == name or (row_axes and heading.startswith(f"{name}_")) for name, row_axes in SHAPES.items())


def _row_shapes(headings: list[str]) -> dict[str, tuple[int, ...]]:
    """The fields that a table with these headings holds, and each one's shape after the axis B."""
    stripe_columns = sum(heading.startswith("stripe_") for heading in headings)  # of `stripe_phase_offsets`
    scatterer_columns = sum(heading.startswith("scatterers_") for heading in headings)
    axis_sizes = {"3": 3, "N": stripe_columns, "J": math.ceil(scatterer_columns / 3)}
    row_shapes = {}
    for name, row_axes in SHAPES.items():
        has_columns = any(heading.startswith(name) for heading in headings)
        # Without scatterers their covariance has no column. It is there if the other deviations are.
        is_implied = name == "scatterer_covariance" and "clock_offset_std" in headings
        if name not in OPTIONAL or has_columns or is_implied:
            row_shapes[name] = tuple(axis_sizes[axis] for axis in row_axes)
    return row_shapes
