"""Estimate files: .npz, .mat, .csv with a row per snapshot, and TUM trajectories."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchrs._base.columns import column_names, to_columns
from torchrs._base.errors import InputError
from torchrs._base.labels import as_array, as_column, seconds, ue_labels
from torchrs._base.paths import PathLike, check_input, check_output, whole_file
from torchrs._files.containers import open_container, write_arrays
from torchrs._files.csv_tables import read_table, write_table
from torchrs._files.tum import save_tum
from torchrs._positioning.estimate import OPTIONAL, SHAPES, Estimate, Source, as_batch

SUFFIXES = (".npz", ".csv", ".mat", ".tum")
MAP_SUFFIXES = (".npz", ".csv", ".mat")
_TYPES = {"status": torch.int64, "fallback": torch.bool, "source": torch.int64}


def save_estimate(path: PathLike, estimate: Estimate) -> None:
    """Write an estimate as .npz, .mat or .csv, whole or not at all. Shapes and units are `Estimate`'s.

    A name that ends in .tum gives the times and positions alone, as a TUM trajectory: NAME_LABEL.tum for each of
    several UEs.
    """
    path = check_output(path, SUFFIXES)
    if path.suffix.lower() == ".tum":
        return save_tum(path, as_batch(estimate))
    if path.suffix.lower() == ".csv":
        columns = estimate.to_dict()
        return write_table(path, columns | {"fallback": columns["fallback"].astype(int)})
    with whole_file(path) as scratch:
        write_arrays(scratch, {name: as_array(values) for name, values in vars(as_batch(estimate)).items()})


def save_map(path: PathLike, arrays: Mapping[str, Tensor]) -> None:
    """Write a `ScattererMap`'s arrays as .npz or .mat, or as .csv with a row for each scatterer."""
    if check_output(path, MAP_SUFFIXES).suffix.lower() == ".csv":
        return write_table(path, to_columns(arrays))
    with whole_file(path) as scratch:
        write_arrays(scratch, {name: as_array(values) for name, values in arrays.items()})


def load_estimate(path: PathLike) -> Estimate:
    """Read a file that `save_estimate` or a command wrote. Shapes and units are `Estimate`'s."""
    path = check_input(path)
    if path.suffix.lower() == ".tum":
        raise InputError(f"{path} holds times and positions alone. Read them with `load_positions`.")
    return _completed(_load_csv(path) if path.suffix.lower() == ".csv" else _load_arrays(path))


def _completed(estimate: Estimate) -> Estimate:
    """A file from before version 0.6 has no error radius and no source."""
    if estimate.error_radius is None:
        estimate.error_radius = torch.full_like(estimate.confidence, math.nan)
    if estimate.source is None:
        estimate.source = torch.full_like(estimate.status, int(Source.UNKNOWN))
    return estimate


def _load_arrays(path: Path) -> Estimate:
    with open_container(path) as file:
        file.check_version()
        fields = {}
        for name, shape in SHAPES.items():
            if name == "ue" and name in file.arrays:
                fields[name] = as_column(ue_labels(as_array(file.read(name)).ravel()))
            elif name in file.arrays and file.arrays[name].dtype.kind in "fiub":
                values = torch.from_numpy(np.array(file.read(name), np.float64)).to(_TYPES.get(name, torch.float64))
                fields[name] = values if shape else values.flatten()
            elif name not in OPTIONAL:
                raise InputError(f"{path} is not an estimate file: it has no '{name}'. It holds {file.listing()}.")
        return Estimate(**fields)


def _load_csv(path: Path) -> Estimate:
    table = read_table(path, lambda header: sum(_is_column(heading.name) for heading in header))
    columns = table.columns(_is_column)
    fields = {}
    for name, shape in _shapes(list(columns)).items():
        missing = [column for column in column_names(name, shape) if column not in columns]
        if missing:
            raise InputError(f"{path} is not an estimate file: it has no column '{missing[0]}'.")
        if name == "ue":
            fields[name] = as_column(table.labels(columns[name]))
        elif name == "time":
            fields[name] = torch.from_numpy(seconds(*table.times(columns[name])))
        else:
            values = np.array([table.numbers(columns[column]) for column in column_names(name, shape)])
            if name in _TYPES and np.isnan(values).any():
                raise table.error(table.rows[np.isnan(values).argmax()], f"'{name}' has no value.")
            values = values.T.reshape(len(table.rows), *shape).copy()
            fields[name] = torch.from_numpy(values).to(_TYPES.get(name, torch.float64))
    return Estimate(**fields)


def _is_column(name: str) -> bool:
    return any(name == field or (axes and name.startswith(f"{field}_")) for field, axes in SHAPES.items())


def _shapes(columns: list[str]) -> dict[str, tuple[int, ...]]:
    """The arrays that a file with these columns holds, and their shapes after the axis B."""
    sizes = {
        "3": 3,
        "N": sum(column.startswith("stripe_") for column in columns),
        "J": math.ceil(sum(column.startswith("scatterers_") for column in columns) / 3),
    }
    return {
        name: tuple(sizes[axis] for axis in axes)
        for name, axes in SHAPES.items()
        if name not in OPTIONAL
        or any(column.startswith(name) for column in columns)
        or (name == "scatterer_covariance" and "clock_offset_std" in columns)  # without scatterers it has no column
    }
