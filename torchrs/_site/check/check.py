"""`check`: what is wrong with a file. Many faults are invisible in one snapshot and plain over a hundred."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import Calibration, as_calibration
from torchrs._frontends.channel_estimation.slots import streamed
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.tables import check_device, on_cpu
from torchrs._pipeline.measurements import refuse_snapshot_options
from torchrs._pipeline.options import for_any_scene
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene, SceneLike
from torchrs._site.calibration.calibrate import check_units
from torchrs._site.check import converter_faults
from torchrs._site.check.findings import Finding, worded
from torchrs._site.check.measurement_faults import measurement_findings
from torchrs._site.check.sample import Sample
from torchrs._site.check.snapshot_faults import CheckSettings, snapshot_faults
from torchrs._site.labels.faults import examine_snapshots
from torchrs._tracking.timing import slot_labels, time_column


@dataclass
class Report:
    """A check's findings, and the residuals for its picture."""

    findings: list[Finding] = field(default_factory=list)
    residuals: dict[str, Tensor] = field(default_factory=dict)  # each [B, N], under its axis label


@on_cpu
def check(
    scene: SceneLike,
    y: Values | Measurements,
    *,
    pilots: Values | None = None,
    position: Values | None = None,
    calibration: Calibration | PathLike | None = None,
    coherent: bool = True,
    device: str | torch.device = "cpu",
    init: str = "auto",
    checkpoint: PathLike | None = None,
    time: Values | None = None,
    ue: Values | None = None,
) -> list[Finding]:
    """Say what is wrong with snapshots, measurements or their scene, and how to mend it. It looks at up to 128 rows.

    Errors within the scene's `tolerance` are no finding. docs/checking.md lists the kinds.

    Args:
        scene: A Scene, a preset's name or a path.
        y: Complex [B, N, M, K], or a file from `open_snapshots`. Or Measurements, which hold their own `position`,
            `time` and `ue`.
        pilots: Complex [K] or [B, K]. Constant by default. With [B or 1, U, K], `position` has B·U rows.
        position: Known positions [B, 3] m, with NaN for unknown ones. They are tested against the snapshots.
        calibration: A Calibration or its file.
        coherent: False for stripes that share no phase.
        device: Where the snapshots are fitted.
        init: "auto", "grid", "general" or "learned": what reads the snapshots.
        checkpoint: A general network's weights, for "general" or "learned".
        time: [B] s, or dates. Without it the rows are taken as in order.
        ue: [B], integers or text, where the positions are of several walks.

    Returns:
        The findings, the likeliest first. Each is a dict with `kind` and `message`, and with `stripe`,
        `antenna` or `column` where it is about one. The kind `units` has the `field` and its likely `unit`, and
        `carrier` has the `offset_hz`.
    """
    scene = Scene.load(scene)
    if isinstance(y, Measurements):
        refuse_snapshot_options({"init": init, "checkpoint": checkpoint})
        if pilots is not None:
            raise InputError("pilots go with snapshots. Measurements need none.")
        labels = {"position": position, "time": time, "ue": ue}
        given = {name: values for name, values in labels.items() if values is not None}
        return measurement_findings(scene, replace(y, **given), calibration, coherent)
    sample = sample_of(scene, y, pilots, position, time, ue)
    front_end = for_any_scene(scene, init, checkpoint)  # refuses a network for one scene, since a check varies it
    return examine(scene, sample, calibration, coherent, device, front_end).findings


def sample_of(
    scene: Scene, y: Values, pilots: Values | None, position: Values | None, time: Values | None, ue: Values | None
) -> Sample:
    """The snapshots that `check` looks at, drawn from its arguments of the same names."""
    y, pilots = streamed(scene, y, pilots)
    time, _ = slot_labels(y, time, ue=None)  # a time for each row, since a slot's UEs share one
    if position is not None:
        position = arguments.per_item("position", position, (3,), torch.device("cpu"))
        (position,) = arguments.same_batch(len(y), position=position)
    seconds = None if time is None else time_column(time, len(y), unit=None)
    return Sample.drawn(scene, y, pilots, position, seconds, ue)


def examine(
    scene: Scene,
    sample: Sample,
    calibration: Calibration | PathLike | None,
    coherent: bool,
    device: str | torch.device,
    front_end: dict[str, Any],
) -> Report:
    """The check of a sample of snapshots: first of its raw numbers, then of its labels, then of its channels.

    Samples that lost their sign or are severely clipped end the check, since they would pass for other faults. The test
    of the labels hands on repaired positions, or none if they are wrong. `front_end` holds the options of `Estimator`
    that choose what reads the snapshots.

    The labels are the known positions. Their fault `unexplained` says that they do not fit, and no repair mends that.
    """
    calibration = as_calibration(calibration, scene)
    if sample.position is not None:
        check_units(scene, sample.position)  # raises if the positions seem not to be in metres
    raw_samples = sample.as_received(columns=scene.shape[2])
    clipping_faults, clipped_share = converter_faults.clipping(raw_samples)
    sign_faults = converter_faults.lost_sign(raw_samples)
    if sign_faults or clipped_share > converter_faults.SEVERE_SHARE:
        return Report(worded(sign_faults or clipping_faults))

    label_faults = []
    if sample.labels is not None:
        labels = sample.labels
        verdict = examine_snapshots(scene, sample.source, sample.pilots, labels.position, labels.time, labels.ue)
        label_faults = verdict.faults
        sample = replace(sample, position=None if verdict.is_wrong else verdict.position[sample.rows])
    diagnosis = snapshot_faults(scene, sample, calibration, CheckSettings(coherent, check_device(device), front_end))
    if diagnosis.faults:  # a fault of the channels may be why the labels do not fit
        label_faults = [fault for fault in label_faults if fault.kind != "unexplained"]
    return Report(worded(clipping_faults + label_faults + diagnosis.faults), diagnosis.residuals)
