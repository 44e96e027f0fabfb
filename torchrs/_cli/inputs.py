"""What the commands that read snapshots share."""

from argparse import Namespace
from contextlib import AbstractContextManager
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.labels import as_array, as_column
from torchrs._base.paths import PathLike
from torchrs._cli.printing import note
from torchrs._files.measurements import holds_measurements, load_measurements
from torchrs._files.positions import load_positions
from torchrs._files.reader import SnapshotReader, open_snapshots
from torchrs._pipeline.measurements import refuse_snapshot_options
from torchrs._pipeline.options import for_any_scene
from torchrs._positioning.measurements import Measurements, conjugated
from torchrs._scene import Scene
from torchrs._site.check.check import Report, examine
from torchrs._site.check.findings import Finding
from torchrs._site.check.measurement_faults import measurement_findings
from torchrs._site.check.sample import Sample
from torchrs._tracking.timing import timing


def paths(options: Namespace) -> list[str | None]:
    """Every file that a command reads, so that no output replaces one."""
    named = (getattr(options, name, None) for name in ("scene", "checkpoint", "calibration", "positions", "config"))
    return [*named, *(options.files or [])]


def snapshots(options: Namespace, scene: Scene) -> AbstractContextManager[SnapshotReader]:
    return open_snapshots(options.files, scene, options.key, options.axes, options.conjugate)


def measurements(options: Namespace, scene: Scene) -> Measurements | None:
    """The files' measurements, with the positions of --positions in place of their own. None for snapshots."""
    kinds = [holds_measurements(path) for path in options.files] if options.key is None else [False]
    if not any(kinds):
        return None
    if not all(kinds):
        raise InputError(
            f"{options.files[kinds.index(False)]} holds snapshots, and other files measurements. Give one kind."
        )
    if options.axes:
        raise InputError("--axes needs snapshots, and these are measurements. Leave it out.")
    if options.command == "check":
        refuse_snapshot_options({"init": options.init, "checkpoint": options.checkpoint})
    elif options.command != "calibrate":
        refuse_snapshot_options(estimator_options(options))
    found = load_measurements(
        options.files, scene, truth=not (options.ignore_truth or options.positions), time_unit=options.time_unit
    )
    if options.conjugate:
        if found.phase is None:
            raise InputError("--conjugate turns the phases' sign, and these measurements have none. Leave it out.")
        found = conjugated(found)
    if options.interval is not None:
        found.time = as_column(timing(len(found), found.time, found.ue, options.interval, "s").stamps)
    if options.positions:
        when = len(found) if found.time is None else found.time
        found.position = load_positions(options.positions, scene, when, found.ue, time_unit=options.time_unit)
    return found


def truth(options: Namespace, reader: SnapshotReader) -> dict[str, Tensor]:
    """The files' truth, with the positions of --positions in place of their own."""
    found = {} if options.ignore_truth else reader.truth(positions=not options.positions)
    if options.positions:
        found["position"] = positions(options, reader, options.positions)
    return found


def positions(options: Namespace, reader: SnapshotReader, path: PathLike) -> Tensor:
    times, ues = stamps(options, reader)
    return load_positions(
        path, reader.scene, reader.count if times is None else times, ues, time_unit=options.time_unit
    )


def _labels(reader: SnapshotReader, strict: bool, time_unit: str | None) -> dict[str, Any]:
    """The UEs of a slot that have no labels are numbered from 0."""
    numbered = {"ue": torch.arange(reader.count) % reader.ues} if reader.ues > 1 else {}
    return numbered | reader.labels(strict, time_unit)


def stamps(options: Namespace, reader: SnapshotReader) -> tuple[NDArray | None, NDArray | None]:
    """The snapshots' times in seconds and their UEs, for a job that needs neither: None for what is of no use."""
    given = _labels(reader, False, options.time_unit)
    ues = as_array(given["ue"]) if "ue" in given else None
    try:
        return timing(reader.count, given.get("time"), ues, options.interval, "s").stamps, ues
    except InputError:
        if options.interval is not None:
            raise
        return None, ues


def walk_labels(options: Namespace, reader: SnapshotReader) -> dict[str, Any]:
    """`time`, `ue`, `interval` and `time_unit`, for a job that follows UEs."""
    given = _labels(reader, True, options.time_unit)
    return {
        "time": given.get("time"),
        "ue": given.get("ue"),
        "interval": options.interval,
        "time_unit": options.time_unit and "s",
    }


def estimator_options(options: Namespace) -> dict[str, Any]:
    memory = options.memory_mb
    return {
        "init": options.init,
        "scatterers": options.scatterers,
        "max_scatterers": options.max_scatterers,
        "coherent": not options.noncoherent,
        "checkpoint": options.checkpoint,
        "calibration": options.calibration,
        "grid_step": options.grid_step,
        "precision": options.precision,
        "memory_bytes": None if memory is None else limits.check_count("--memory-mb", memory, 1, 2**30) * 2**20,
        "compile": options.compile,
    }


def examined(options: Namespace, reader: SnapshotReader, position: Tensor | None, device: Any) -> Report:
    """The check of a bounded sample."""
    sample = Sample.drawn(reader.scene, *reader.by_ue(), position, *stamps(options, reader))
    init = (
        for_any_scene(reader.scene, options.init, options.checkpoint)
        if options.command == "check"
        else {"init": "auto"}
    )
    report = examine(reader.scene, sample, options.calibration, not options.noncoherent, device, init)
    return _for_flags(options, report)


def examined_measurements(options: Namespace, scene: Scene, measured: Measurements) -> Report:
    return _for_flags(
        options, Report(measurement_findings(scene, measured, options.calibration, not options.noncoherent))
    )


def _for_flags(options: Namespace, report: Report) -> Report:
    for found in report.findings:
        if options.conjugate and found["kind"] == "conjugated":
            found["message"] = found["message"].replace("with --conjugate", "without --conjugate")
    return report


def warn_of(findings: list[Finding]) -> None:
    for found in findings[:8]:
        note(f"warning: {found['kind']}: {found['message']}")
    if len(findings) > 8:
        note(f"warning: `torchrs check` lists {len(findings) - 8} more findings.")
