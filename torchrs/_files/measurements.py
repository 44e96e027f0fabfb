"""Measurement files: .npz, .mat, HDF5, and .csv with a row for each."""

import difflib
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from torchrs._base import labels
from torchrs._base.errors import InputError, check_choice, nearest
from torchrs._base.paths import PathLike, check_input, check_output, whole_file
from torchrs._files.containers import open_container, write_arrays
from torchrs._files.csv_tables import Table, read_table, write_table
from torchrs._files.hdf5 import new_hdf5
from torchrs._files.positions import arrange_positions
from torchrs._model.tables import on_cpu
from torchrs._positioning.measurements import LABELS, SHAPES, VALUES, Measurements, arrays_of, as_batch, checked
from torchrs._scene import Scene, SceneLike
from torchrs._scene.layout import array_axes

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv")
_FIELDS = (*SHAPES, *LABELS, "carrier_hz")
_SI_UNITS = {"delay": "s", "clock_offset": "s", "phase": "rad", "position": "m", "carrier_hz": "hz"}
_COLUMN = re.compile(r"([a-z_]+?)((?:_\d+)*|_[xyz])")


def save_measurements(path: PathLike, measurements: Measurements) -> None:
    """Write them as .npz, .mat, .h5 or .csv, whole or not at all. Shapes and units are `Measurements`'."""
    path = check_output(path, SUFFIXES)
    whole = as_batch(measurements)[:]
    arrays = {name: labels.as_array(values) for name, values in arrays_of(whole).items()}
    if not arrays.keys() & {*VALUES}:
        raise InputError("The measurements hold no 'delay', 'cosines' or 'phase'.")
    if path.suffix.lower() == ".csv":
        return write_table(path, whole.to_dict())
    with whole_file(path) as scratch:
        if scratch.suffix in (".h5", ".hdf5"):
            with new_hdf5(scratch) as (file, check):
                for name, values in arrays.items():
                    file[name] = values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
                check()
        else:
            write_arrays(scratch, arrays)


@on_cpu
def load_measurements(
    path: PathLike | Sequence[PathLike], scene: SceneLike, *, truth: bool = True, time_unit: str | None = None
) -> Measurements:
    """Read a .npz, .mat, HDF5 or .csv file. Shapes and units are `Measurements`', with every deviation in full.

    Args:
        path: The file, or a list of files whose rows follow each other.
        scene: Gives N and A.
        truth: False leaves `position` unread.
        time_unit: Of the file's `time`, if that holds numbers: "s" (the default), "ms", "us" or "ns".
    """
    check_choice("time_unit", time_unit or "s", list(labels.PER_SECOND))
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    scene = Scene.load(scene)
    if not paths:
        raise InputError("Name at least one file of measurements.")
    whole = _joined(paths, [_load(check_input(each), scene, truth, time_unit) for each in paths])
    if "time" in whole:
        whole["time"] = labels.seconds(whole["time"], time_unit)
    if "ue" in whole:
        whole["ue"] = labels.ue_labels(whole["ue"])
    return Measurements(**{name: labels.as_column(values) for name, values in whole.items()})


def holds_measurements(path: PathLike) -> bool:
    """Whether a file has `delay`, `cosines` or `phase`, and no snapshots."""
    path = check_input(path)
    if path.suffix.lower() == ".csv":
        return True
    with open_container(path) as file:
        return file.holds_measurements()


def _load(path: Path, scene: Scene, truth: bool, time_unit: str | None) -> dict[str, NDArray[Any]]:
    stripes = len(scene.stripes)
    axes = array_axes(scene)
    is_table = path.suffix.lower() == ".csv"
    arrays: dict[str, Any] = _from_csv(path, time_unit) if is_table else _from_container(path, stripes)
    position = arrays.pop("position", None)
    stamps = {name: arrays.pop(name).ravel() for name in LABELS if name in arrays}
    try:
        given = Measurements(**arrays)
        whole = checked(given, stripes, axes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    found = {name: labels.as_array(values) for name, values in arrays_of(whole).items()}
    if "phase" in arrays and arrays["phase"].ndim < 3 and found["phase"].shape[2] == 1:  # as it was saved
        found |= {name: values[:, :, 0] for name, values in found.items() if "F" in SHAPES.get(name, "")}
    for name in (name for name, values in stamps.items() if len(values) != len(whole)):
        raise InputError(f"{path}: '{name}' has {len(stamps[name])} entries, but there are {len(whole)} rows.")
    if truth and position is not None:
        if (arranged := arrange_positions(position, len(whole), scene)) is None:
            raise InputError(f"{path}: 'position' has shape {list(position.shape)}, but it must be [{len(whole)}, 3].")
        found["position"] = arranged
    return found | stamps


def _from_container(path: Path, stripes: int) -> dict[str, NDArray[Any]]:
    with open_container(path) as file:
        file.check_version()
        if not file.arrays.keys() & {*VALUES}:
            raise InputError(f"{path} has no 'delay', 'cosines' or 'phase'. It holds {file.listing()}.")
        arrays = {name: labels.as_array(file.read(name)) for name in _FIELDS if name in file.arrays}
        _warn_of_unread(path, [name for name in file.arrays if name not in (*_FIELDS, "format_version")])
    if path.suffix.lower() == ".mat":  # MATLAB has no arrays of fewer than two axes
        for name in arrays.keys() - {*VALUES, "position"}:
            if arrays[name].shape in ((1, 1), (stripes, 1)) and name not in ("cosines_std", *LABELS):
                arrays[name] = arrays[name][:, 0]
        if "clock_offset_std" in arrays:
            arrays["clock_offset_std"] = arrays["clock_offset_std"].ravel()
    return arrays


def _warn_of_unread(path: Path, names: list[str]) -> None:
    if names:
        listed = ", ".join(f"'{name}'" for name in names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
        hint = difflib.get_close_matches(re.split(r"[^a-z_]|_\d", names[0].lower())[0], _FIELDS, 1)
        advice = f" If that is '{hint[0]}', rename it." if hint else ""
        warnings.warn(f"{path}: {listed} {'is' if len(names) == 1 else 'are'} not read.{advice}", stacklevel=2)


def _from_csv(path: Path, time_unit: str | None) -> dict[str, NDArray[Any]]:
    """A column's name is its field's, and then its place on each axis: `phase_2_0` is stripe 2 on carrier 0."""
    table = read_table(path, lambda header: sum(_place(heading.name) is not None for heading in header))
    columns = table.columns(lambda name: _place(name) is not None)
    places: dict[str, dict[tuple[int, ...], NDArray[Any]]] = {}
    for name, column in columns.items():
        field, index = _place(name) or ("", ())
        places.setdefault(field, {})[index] = _values(table, column, field, time_unit)
    if not places.keys() & {*VALUES}:
        raise InputError(f"{path} has no columns such as delay_0, cosines_0_0 or phase_0. {nearest('', _FIELDS[:3])}")
    if not table.rows:
        raise InputError(f"{path} has a header and no rows.")
    unread = [heading.text for i, heading in enumerate(table.header) if heading.name and i not in columns.values()]
    _warn_of_unread(path, unread)
    arrays = {field: _stacked(path, field, parts) for field, parts in places.items()}
    for name, values in arrays.items():
        # One column for all stripes: give it axes to broadcast along.
        if SHAPES.get(name) and values.ndim == 1:
            arrays[name] = values.reshape(
                -1, *[1] * (arrays.get(name.removesuffix("_std"), values[:, None]).ndim - 1) or [1]
            )
    if "carrier_hz" in arrays:
        if not np.array_equal(
            arrays["carrier_hz"], np.broadcast_to(arrays["carrier_hz"][0], arrays["carrier_hz"].shape)
        ):
            raise InputError(f"{path}: carrier_hz must be the same in every row.")
        arrays["carrier_hz"] = arrays["carrier_hz"][0]
    return arrays


def _values(table: Table, column: int, field: str, time_unit: str | None) -> NDArray[Any]:
    """In SI units, but times are in `time_unit`, as those of the other files are."""
    if field == "ue":
        return table.labels(column)
    if field == "time":
        stamps, unit = table.times(column)
        if unit in (None, time_unit):
            return stamps
        return labels.seconds(stamps, unit) * labels.PER_SECOND[time_unit or "s"]
    return table.numbers(column, _SI_UNITS.get(field.removesuffix("_std"), ""))


def _place(column: str) -> tuple[str, tuple[int, ...]] | None:
    """The field and the index that a column's name stands for."""
    match = _COLUMN.fullmatch("carrier_hz" if column == "carrier" else column)  # its unit was taken off
    if not match or match[1] not in _FIELDS:
        return None
    return match[1], tuple("xyz".index(part) if part in "xyz" else int(part) for part in match[2].split("_")[1:])


def _stacked(path: Path, field: str, parts: dict[tuple[int, ...], NDArray[Any]]) -> NDArray[Any]:
    shape = [max(index[axis] for index in parts) + 1 for axis in range(min(map(len, parts)))]
    if len({len(index) for index in parts}) > 1 or len(parts) != np.prod(shape, dtype=float):
        raise InputError(f"{path}: the columns of '{field}' must count from 0 on each axis, with none left out.")
    return np.stack([parts[index] for index in np.ndindex(*shape)], -1).reshape(-1, *shape)


def _joined(paths: list[PathLike], parts: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    if any("position" in part for part in parts):
        for part in parts:
            part.setdefault("position", np.full((len(next(part[n] for n in VALUES if n in part)), 3), np.nan))
    for path, part in zip(paths, parts, strict=True):
        if differing := sorted(part.keys() ^ parts[0].keys()):
            raise InputError(f"{path} and {paths[0]} do not hold the same arrays: one lacks '{differing[0]}'.")
        if not np.array_equal(part.get("carrier_hz", 0), parts[0].get("carrier_hz", 0)):
            raise InputError(f"{path} and {paths[0]} have different carriers.")
        if differing := [name for name in part if part[name].shape[1:] != parts[0][name].shape[1:]]:
            raise InputError(f"{path} and {paths[0]} give '{differing[0]}' different shapes.")
    return {n: v if n == "carrier_hz" else np.concatenate([part[n] for part in parts]) for n, v in parts[0].items()}
