"""Estimate files: .npz, .mat, .csv with a row per snapshot, and TUM trajectories."""

import csv
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrs._base.columns import column_names, to_columns
from torchrs._base.errors import InputError, one_line
from torchrs._base.labels import as_array, as_column, ue_labels
from torchrs._base.paths import PathLike, check_input, check_output, whole_file
from torchrs._files.containers import open_container, write_arrays
from torchrs._files.csv_tables import write_columns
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
    with whole_file(path) as scratch:
        if scratch.suffix != ".csv":
            arrays = vars(as_batch(estimate)).items()
            write_arrays(scratch, {name: as_array(value) for name, value in arrays})
            return
        columns = estimate.to_dict()
        columns["fallback"] = columns["fallback"].astype(int)
        write_columns(scratch, columns)


def save_map(path: PathLike, arrays: Mapping[str, Tensor]) -> None:
    """Write a `ScattererMap`'s arrays as .npz or .mat, or as .csv with a row for each scatterer."""
    with whole_file(check_output(path, MAP_SUFFIXES)) as scratch:
        if scratch.suffix == ".csv":
            write_columns(scratch, to_columns(arrays))
        else:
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
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            names, *rows = csv.reader(file)
        ue = None
        if names[-1:] == ["ue"]:
            names, ue = names[:-1], _read_labels([row.pop() for row in rows if row])
        table = torch.from_numpy(np.array(rows, np.float64).reshape(-1, len(names)))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is not an estimate file: {one_line(error)}") from None
    stripes, coordinates = (sum(name.startswith(start) for name in names) for start in ("stripe_", "scatterers_"))
    sizes = {"3": 3, "N": stripes, "J": coordinates // 3}
    shapes = {
        name: tuple(sizes[axis] for axis in axes)
        for name, axes in SHAPES.items()
        if name not in OPTIONAL
        or any(column.startswith(name) for column in names)
        or (name == "scatterer_covariance" and "clock_offset_std" in names)  # without scatterers it has no column
    }
    if names != [column for name, shape in shapes.items() for column in column_names(name, shape)]:
        raise InputError(f"{path} is not an estimate file: its columns are not those that torchrs writes.")
    parts = zip(shapes.items(), table.split([math.prod(shape) for shape in shapes.values()], 1), strict=True)
    return Estimate(
        ue=ue, **{n: part.reshape(len(table), *shape).to(_TYPES.get(n, torch.float64)) for (n, shape), part in parts}
    )


def _read_labels(cells: list[str]) -> Any:
    if all(re.fullmatch(r"-?\d{1,19}", cell) for cell in cells):
        return torch.tensor([int(cell) for cell in cells], dtype=torch.int64)
    return np.array([cell.removeprefix("'") for cell in cells])
