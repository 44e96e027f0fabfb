"""From the flags that several commands share to snapshots, measurements, their labels, and an estimator's arguments.

`options` holds the flags of `shared_flags.py`. A `SnapshotReader` reads the files on demand. Its `ues` is the number of
UEs in each snapshot, and its `count` the number of rows B: one for each UE in each snapshot. `timing` checks the rows'
times, or makes them from --interval, and its `stamps` are the result in seconds.
"""

from argparse import Namespace
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs import InputError, Measurements, Scene, Snapshots, load_measurements, load_positions, open_snapshots
from torchrs._base import limits
from torchrs._base.labels import as_array, as_column
from torchrs._base.paths import PathLike
from torchrs._files.measurements import holds_measurements
from torchrs._files.reader import SnapshotReader
from torchrs._pipeline.measurements import refuse_snapshot_options
from torchrs._pipeline.options import Options
from torchrs._positioning.measurements import conjugated
from torchrs._tracking.timing import timing

_INPUT_FLAGS = ("scene", "checkpoint", "calibration", "positions", "config")
_MOST_MEMORY_MB = 2**30  # MiB, which is the 2⁵⁰ bytes that an estimator accepts. It only refuses a mistake.


class RowLabels(NamedTuple):
    """When each of B rows was taken, and by which UE. None is unknown."""

    time: NDArray | None  # [B] s
    ue: NDArray | None  # [B]


def paths(options: Namespace) -> list[str | None]:
    """Every file that a command reads, so that no output replaces one."""
    named = [getattr(options, flag, None) for flag in _INPUT_FLAGS]
    return [*named, *(options.files or [])]


def snapshot_reader(options: Namespace, scene: Scene) -> SnapshotReader:
    """Open the command's files as one run of snapshots. Nothing is read yet."""
    return open_snapshots(options.files, scene, key=options.key, axes=options.axes, conjugate=options.conjugate)


def all_snapshots(options: Namespace, reader: SnapshotReader) -> Snapshots:
    """The whole file in memory, with its truth."""
    return Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, **truth(options, reader))


def measurements(options: Namespace, scene: Scene) -> Measurements | None:
    """The files' measurements, changed as the flags say. None if the files hold snapshots."""
    if not _are_measurements(options):
        return None
    _refuse_snapshot_flags(options)
    has_truth = not (options.ignore_truth or options.positions)
    rows = load_measurements(options.files, scene, truth=has_truth, time_unit=options.time_unit)
    if options.conjugate:
        if rows.phase is None:
            raise InputError("--conjugate turns the phases' sign, and these measurements have none. Leave it out.")
        rows = conjugated(rows)
    if options.interval is not None:
        rows.time = as_column(timing(len(rows), rows.time, rows.ue, options.interval, time_unit="s").stamps)
    if options.positions:
        time_or_count = len(rows) if rows.time is None else rows.time
        rows.position = load_positions(options.positions, scene, time_or_count, rows.ue, time_unit=options.time_unit)
    return rows


def _are_measurements(options: Namespace) -> bool:
    """Whether the files hold measurements. A --key names snapshots, and files of both kinds are refused."""
    if options.key is not None:
        return False
    verdicts = [holds_measurements(path) for path in options.files]
    if any(verdicts) and not all(verdicts):
        snapshot_file = options.files[verdicts.index(False)]
        raise InputError(f"{snapshot_file} holds snapshots, and other files measurements. Give one kind.")
    return any(verdicts)


def _refuse_snapshot_flags(options: Namespace) -> None:
    """Refuse the flags that measurements have no use for."""
    if options.axes:
        raise InputError("--axes needs snapshots, and these are measurements. Leave it out.")
    if options.command == "check":
        refuse_snapshot_options({"init": options.init, "checkpoint": options.checkpoint})
    elif options.command != "calibrate":
        refuse_snapshot_options(estimator_options(options))


def truth(options: Namespace, reader: SnapshotReader) -> dict[str, Tensor]:
    """The files' true arrays by name, with the positions of --positions in place of their own."""
    arrays = {} if options.ignore_truth else reader.truth(positions=not options.positions)
    if options.positions:
        arrays["position"] = positions(options, reader, options.positions)
    return arrays


def truth_of_measurements(rows: Measurements) -> dict[str, Tensor]:
    """The true arrays of measurements by name. They hold at most a position."""
    return {} if rows.position is None else {"position": rows.position}


def positions(options: Namespace, reader: SnapshotReader, path: PathLike) -> Tensor:
    """The positions [B, 3] m of a file, matched to the snapshots by their times, or without those by their order."""
    labels = optional_labels(options, reader)
    time_or_count = reader.count if labels.time is None else labels.time
    return load_positions(path, reader.scene, time_or_count, labels.ue, time_unit=options.time_unit)


def optional_labels(options: Namespace, reader: SnapshotReader) -> RowLabels:
    """The snapshots' times and UEs, for a command that needs neither. Labels that are of no use become None."""
    labels = _file_labels(reader, is_strict=False, time_unit=options.time_unit)
    ue = as_array(labels["ue"]) if "ue" in labels else None
    try:
        return RowLabels(timing(reader.count, labels.get("time"), ue, options.interval, time_unit="s").stamps, ue)
    except InputError:
        if options.interval is not None:
            raise
        return RowLabels(None, ue)


def walk_labels(options: Namespace, reader: SnapshotReader) -> dict[str, Any]:
    """The arguments `time`, `ue`, `interval` and `time_unit`, for a call that follows UEs and so needs sound labels."""
    labels = _file_labels(reader, is_strict=True, time_unit=options.time_unit)
    return {
        "time": labels.get("time"),
        "ue": labels.get("ue"),
        "interval": options.interval,
        "time_unit": loaded_time_unit(options),
    }


def loaded_time_unit(options: Namespace) -> str | None:
    """The `time_unit` to pass on with times that were loaded, and so are already in seconds.

    It is "s" if --time-unit was given. Otherwise it is None, and the callee checks that the times look like seconds.
    """
    return None if options.time_unit is None else "s"


def _file_labels(reader: SnapshotReader, is_strict: bool, time_unit: str | None) -> dict[str, Any]:
    """The file's `time` in seconds and its `ue`, where it has them. A slot's UEs without labels are numbered from 0.

    A label that does not fit the rows is refused if `is_strict`, or with several UEs in a slot, and else dropped.
    """
    labels = reader.labels(is_strict, time_unit)
    if reader.ues > 1 and "ue" not in labels:
        return labels | {"ue": torch.arange(reader.count) % reader.ues}
    return labels


def estimator_options(options: Namespace) -> dict[str, Any]:
    """The arguments of an `Estimator` that the flags give."""
    memory_bytes = None
    if options.memory_mb is not None:
        memory_bytes = limits.check_count("--memory-mb", options.memory_mb, 1, _MOST_MEMORY_MB) * 2**20
    return {
        "init": options.init,
        "scatterers": options.scatterers,
        "max_scatterers": options.max_scatterers,
        "coherent": not options.noncoherent,
        "checkpoint": options.checkpoint,
        "calibration": options.calibration,
        "grid_step": options.grid_step,
        "precision": options.precision,
        "memory_bytes": memory_bytes,
        "compile": options.compile,
    }


def init_line(options: Namespace, scene: Scene) -> dict[str, str]:
    """The summary's line on what `--init auto` picks for snapshots, and why. It is empty for any other `--init`."""
    choice = Options(**estimator_options(options)).choice(scene)
    return {"init": f"{choice.init}, because {choice.reason}"} if choice.reason else {}
