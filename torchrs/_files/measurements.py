"""Files of `Measurements`: .npz, .mat, HDF5, and .csv with a line for each row.

The `VALUES` are `delay`, `cosines` and `phase`, and the `LABELS` are `time` and `ue`. In `SHAPES`, which gives each
field's axes after B, F is the axis of the carriers.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchrs._base.errors import InputError, prefixed_errors
from torchrs._base.labels import as_array, as_column, ue_labels
from torchrs._base.paths import PathLike, as_list, check_input, check_output, whole_file
from torchrs._base.time_stamps import check_time_unit, seconds
from torchrs._files.containers import open_container, write_arrays
from torchrs._files.csv_writer import write_table
from torchrs._files.hdf5_writer import HDF5_SUFFIXES, for_hdf5, new_hdf5
from torchrs._files.measurement_fields import Fields, fields_of_container, fields_of_table
from torchrs._files.position_arrays import arrange_positions
from torchrs._model.tables import on_cpu
from torchrs._positioning.measurements import LABELS, SHAPES, VALUES, Measurements, arrays_of, as_batch, checked
from torchrs._scene import Scene, SceneLike
from torchrs._scene.layout import array_axes

SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".csv")


def save_measurements(path: PathLike, measurements: Measurements) -> None:
    """Write them as .npz, .mat, .h5 or .csv, whole or not at all. Shapes and units are `Measurements`'."""
    path = check_output(path, SUFFIXES)
    batch = as_batch(measurements)[:]  # indexing broadcasts the deviations to their full shapes
    fields = _fields_of(batch)
    if fields.keys().isdisjoint(VALUES):
        raise InputError("The measurements hold no 'delay', 'cosines' or 'phase'.")
    if path.suffix.lower() == ".csv":
        write_table(path, batch.to_dict())
        return
    with whole_file(path) as scratch:
        if scratch.suffix in HDF5_SUFFIXES:
            _write_hdf5(scratch, fields)
        else:
            write_arrays(scratch, fields)


def _fields_of(measurements: Measurements) -> Fields:
    return {name: as_array(values) for name, values in arrays_of(measurements).items()}


def _write_hdf5(path: Path, fields: Fields) -> None:
    with new_hdf5(path) as (file, raise_if_failed):
        for name, values in fields.items():
            file[name] = for_hdf5(values)
        raise_if_failed()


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
    check_time_unit(time_unit)
    paths = as_list(path)
    scene = Scene.load(scene)
    if not paths:
        raise InputError("Name at least one file of measurements.")
    of_files = [_load_file(check_input(file_path), scene, truth, time_unit) for file_path in paths]
    fields = _joined(paths, of_files)
    # Times become seconds only now, since a counter may wrap between two files.
    if "time" in fields:
        fields["time"] = seconds(fields["time"], time_unit)
    if "ue" in fields:
        fields["ue"] = ue_labels(fields["ue"])
    return Measurements(**{name: as_column(values) for name, values in fields.items()})


def holds_measurements(path: PathLike) -> bool:
    """Whether a file is a table, or has `delay`, `cosines` or `phase` and no snapshots."""
    path = check_input(path)
    if path.suffix.lower() == ".csv":
        return True
    with open_container(path) as container:
        return container.holds_measurements()


def _load_file(path: Path, scene: Scene, with_positions: bool, time_unit: str | None) -> Fields:
    """One file's fields [B, ...], checked against the scene. Its labels are still as they are stored."""
    is_table = path.suffix.lower() == ".csv"
    stored = fields_of_table(path, time_unit) if is_table else fields_of_container(path, len(scene.stripes))
    stored_position = stored.pop("position", None)
    labels = {name: stored.pop(name).ravel() for name in LABELS if name in stored}
    with prefixed_errors(path):
        fields = _in_full(stored, scene)
    count = _row_count(fields)
    for name, values in labels.items():
        if len(values) != count:
            raise InputError(f"{path}: '{name}' has {len(values)} entries, but there are {count} rows.")
    if with_positions and stored_position is not None:
        position = arrange_positions(stored_position, count, scene, has_named_axes=is_table)
        if position is None:
            shape = list(stored_position.shape)
            raise InputError(f"{path}: 'position' has shape {shape}, but it must be [{count}, 3].")
        fields["position"] = position
    return fields | labels


def _in_full(stored: dict[str, Any], scene: Scene) -> Fields:
    """The values and deviations, each in its full shape. Phases that were stored without a carriers' axis stay so."""
    measurements = checked(Measurements(**stored), len(scene.stripes), array_axes(scene))
    fields = _fields_of(measurements)
    if "phase" in stored and stored["phase"].ndim < 3 and fields["phase"].shape[2] == 1:
        fields |= {name: values[:, :, 0] for name, values in fields.items() if "F" in SHAPES.get(name, "")}
    return fields


def _row_count(fields: Fields) -> int:
    return next(len(fields[name]) for name in VALUES if name in fields)


def _joined(paths: list[PathLike], of_files: list[Fields]) -> Fields:
    """The fields of several files, one's rows after another's. A file without positions gets NaN."""
    if any("position" in fields for fields in of_files):
        for fields in of_files:
            fields.setdefault("position", np.full((_row_count(fields), 3), np.nan))
    first = of_files[0]
    for path, fields in zip(paths, of_files, strict=True):
        _check_alike(fields, first, f"{path} and {paths[0]}")
    joined = {}
    for name, values in first.items():
        joined[name] = values if name == "carrier_hz" else np.concatenate([fields[name] for fields in of_files])
    return joined


def _check_alike(fields: Fields, other: Fields, file_names: str) -> None:
    """Refuse two files whose rows cannot follow each other."""
    unshared = sorted(fields.keys() ^ other.keys())
    if unshared:
        raise InputError(f"{file_names} do not hold the same arrays: one lacks '{unshared[0]}'.")
    if not np.array_equal(fields.get("carrier_hz", 0), other.get("carrier_hz", 0)):
        raise InputError(f"{file_names} have different carriers.")
    for name, values in fields.items():
        if values.shape[1:] != other[name].shape[1:]:
            raise InputError(f"{file_names} give '{name}' different shapes.")
    time_kinds = {fields["time"].dtype.kind, other["time"].dtype.kind} if "time" in fields else set()
    has_dates_or_durations = not time_kinds.isdisjoint("Mm")
    if has_dates_or_durations and len(time_kinds) > 1:
        raise InputError(f"{file_names} have 'time' of different kinds, such as dates and numbers. Give them one.")
