"""The check of a command's input: as `torchrs check` prints it, and as other commands warn of it afterwards.

A finding is a dict with a `kind` and a `message`, and a list of them has the likeliest first. `position` [B, 3] m holds
the file's true positions, if it has any.
"""

from argparse import Namespace

import torch
from torch import Tensor

from torchrs import InputError, Measurements, Scene, check
from torchrs._cli import inputs
from torchrs._cli.printing import note
from torchrs._files.reader import SnapshotReader
from torchrs._pipeline.options import for_any_scene
from torchrs._site.check.check import Report, examine, sample_of
from torchrs._site.check.findings import Finding

_MOST_WARNINGS = 8  # a count of findings: more would push a command's own summary off the screen


def check_file(options: Namespace, reader: SnapshotReader, position: Tensor | None, device: torch.device) -> Report:
    """What `torchrs.check` finds in a sample of the file's rows, and beside it each stripe's residuals for --plot."""
    labels = inputs.optional_labels(options, reader)
    sample = sample_of(reader.scene, reader, pilots=None, position=position, time=labels.time, ue=labels.ue)
    front_end = for_any_scene(reader.scene, options.init, options.checkpoint)  # the estimator's `init` and `checkpoint`
    report = examine(reader.scene, sample, options.calibration, not options.noncoherent, device, front_end)
    _fit_advice_to_flags(options, report.findings)
    return report


def check_measurements(options: Namespace, scene: Scene, measurements: Measurements) -> list[Finding]:
    """What `torchrs.check` finds in measurements."""
    findings = check(scene, measurements, calibration=options.calibration, coherent=not options.noncoherent)
    _fit_advice_to_flags(options, findings)
    return findings


def warn_of_file(options: Namespace, reader: SnapshotReader, position: Tensor | None, device: torch.device) -> None:
    """Warn of what is wrong with the snapshots. A check that fails only warns too, since the estimates are written."""
    if options.no_check:
        return
    try:
        labels = inputs.optional_labels(options, reader)
        findings = check(
            reader.scene,
            reader,
            position=position,
            calibration=options.calibration,
            coherent=not options.noncoherent,
            device=device,
            time=labels.time,
            ue=labels.ue,
        )
    except InputError as error:
        note(f"warning: {error}")
        return
    _fit_advice_to_flags(options, findings)
    _warn(findings)


def warn_of_measurements(options: Namespace, scene: Scene, measurements: Measurements) -> None:
    """Warn of what is wrong with the measurements."""
    if not options.no_check and len(measurements):
        _warn(check_measurements(options, scene, measurements))


def _fit_advice_to_flags(options: Namespace, findings: list[Finding]) -> None:
    """Where the sign is wrong and --conjugate was given, advise leaving that flag out."""
    for finding in findings:
        if options.conjugate and finding["kind"] == "conjugated":
            finding["message"] = finding["message"].replace("with --conjugate", "without --conjugate")


def _warn(findings: list[Finding]) -> None:
    """Print the likeliest findings, and how many more there are."""
    for finding in findings[:_MOST_WARNINGS]:
        note(f"warning: {finding['kind']}: {finding['message']}")
    if len(findings) > _MOST_WARNINGS:
        note(f"warning: `torchrs check` lists {len(findings) - _MOST_WARNINGS} more findings.")
