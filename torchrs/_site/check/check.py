"""Finding what is wrong with a file. Many faults are invisible in one snapshot and plain over a hundred."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._files.calibration import POOR, Calibration, already_applied, loaded
from torchrs._frontends.channel_estimation.recording import estimator_for, is_shared, needs_channel_estimation
from torchrs._frontends.channel_estimation.slots import received
from torchrs._frontends.front_end import Located
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._frontends.receiver.fragments import common_band
from torchrs._frontends.receiver.observation import channels
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.responses import delay_response, wrap
from torchrs._model.tables import check_device, on_cpu
from torchrs._pipeline.measurements import refuse_snapshot_options
from torchrs._pipeline.options import for_any_scene
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene, SceneLike, extents
from torchrs._site.calibration.band_response import band_response
from torchrs._site.calibration.calibrate import check_units
from torchrs._site.check import (
    antenna_faults,
    converter_faults,
    lag_faults,
    layout_faults,
    path_faults,
    scene_faults,
    signal_faults,
)
from torchrs._site.check.column_faults import BAND_LOSS, band_finding, column_faults, in_own_columns
from torchrs._site.check.findings import FEWEST_PLACES, Finding, finding
from torchrs._site.check.measurement_faults import measurement_findings
from torchrs._site.check.phase_causes import phase_findings
from torchrs._site.check.phase_models import PhaseTest
from torchrs._site.check.sample import Sample
from torchrs._site.labels.faults import examine_snapshots
from torchrs._tracking.timing import slot_labels, time_column

_FAR_OFF = 0.6  # m: the most by which a stripe is taken to be misplaced
_WITHOUT_CALIBRATION = ("band_response", "reversed_stripe", "swapped_stripes", "antenna_order")
_ONE_CAUSE = ("carrier", "ue_antenna", "uncalibrated")  # each makes sound stripes look misplaced too
_IN_PLACE = 0.4  # the mean cosine of a misfit in phase: a stripe that is far off leaves under half of this
_LOCATED = 0.9  # the median confidence of a file that is in order
_POOR_FIT = 0.1  # the median unexplained share that furniture leaves
_MOSTLY_MISFIT = 0.4  # of the snapshots. With four stripes, up to half of uncalibrated ones fit somewhere by chance.
_SHARED = 0.25  # of the snapshots with a second UE. Furniture passes for one in about a hundredth.
_OFTEN_CUT = 0.1  # of the snapshots: a stripe that lacks columns in so many is alive
_FALSE_DETECTIONS = 0.03  # of the snapshots: pure noise gives under 0.02
_NONE_VALID = "No snapshot is valid: each has a stray NaN, an infinity, or only zeros."
_NO_SIGNAL = "The snapshots hold only noise. Check that the UE sends, the array's name (--key), and the pilots."
_CALIBRATE = (
    "The likeliest cause is missing calibration of the antennas: run `torchrs calibrate` at known positions and pass "
    "--calibration. Else check the axis order (--axes) and the scene's geometry."
)


@dataclass
class Report:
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
        y: Complex [B, N, M, K], or Measurements. Those hold their own `position`, `time` and `ue`.
        pilots: Complex [K] or [B, K]. Constant by default. With [B or 1, U, K], `position` has B·U rows.
        position: Known positions [B, 3] m, with NaN for unknown ones. They are tested against the snapshots.
        calibration: A Calibration or its file.
        coherent: False for stripes that share no phase.
        device: Where the snapshots are fitted.
        init: "auto", "grid", "general" or "learned": what reads the snapshots.
        checkpoint: A general network's weights, for "learned".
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
        given = {
            name: values for name, values in (("position", position), ("time", time), ("ue", ue)) if values is not None
        }
        return measurement_findings(scene, replace(y, **given), calibration, coherent)
    y, pilots = received(scene, y, pilots)
    time, _ = slot_labels(y, time, None)
    if position is not None:
        (position,) = arguments.same_batch(
            len(y), position=arguments.per_item("position", position, (3,), torch.device("cpu"))
        )
    when = None if time is None else time_column(time, len(y), None)
    sample = Sample.drawn(scene, y, pilots, position, when, ue)
    return examine(scene, sample, calibration, coherent, device, for_any_scene(scene, init, checkpoint)).findings


def examine(
    scene: Scene,
    sample: Sample,
    calibration: Calibration | PathLike | None,
    coherent: bool,
    device: str | torch.device,
    reader: dict[str, Any],
) -> Report:
    """`check` on a sample, with each stripe's residuals. `reader` chooses the initializer."""
    calibration = loaded(calibration, scene)
    if sample.position is not None:
        check_units(scene, sample.position)
    samples = sample.as_received(scene.shape[2])
    clipped, share = converter_faults.clipping(samples)
    if unsigned := converter_faults.lost_sign(samples):
        return Report(unsigned)
    if share > converter_faults.SEVERE:
        return Report(clipped)

    of_labels = []
    if (known := sample.known) is not None:
        verdict = examine_snapshots(scene, sample.source, sample.pilots, known.position, known.time, known.ue)
        of_labels = verdict.findings
        sample = replace(sample, position=None if verdict.is_wrong else verdict.position[sample.rows])
    report = _of_channels(scene, sample, calibration, coherent, device, reader)
    if report.findings:  # a fault of the channels may be why the labels do not fit
        of_labels = [entry for entry in of_labels if entry["kind"] != "unexplained"]
    return replace(report, findings=clipped + of_labels + report.findings)


def _of_channels(
    scene: Scene,
    sample: Sample,
    calibration: Calibration | None,
    coherent: bool,
    device: str | torch.device,
    reader: dict[str, Any],
) -> Report:
    make = functools.partial(_pipelines, coherent=coherent, device=check_device(device), reader=reader)
    pipeline, plain = make(scene, calibration)
    with torch.no_grad():
        y, valid = sample.channels(pipeline.model)
        if not valid.any():
            return Report([finding("no_signal", _NONE_VALID)])
        sample = sample.only(valid)
        y, is_cut = _on_common_columns(y[valid])
        slots = sample.slots(scene.shape[2])
        correction = None if calibration is None else calibration.correction(scene).cpu()
        if not needs_channel_estimation(scene, slots):
            return _on_one_band(pipeline, plain, sample, y, is_cut)

        columns = column_faults(plain, y, is_shared(slots.pilots))
        if columns.mend is None:
            return Report(columns.findings)
        sample = _on_tones(scene, sample, columns.mend, correction)
        report = _after_resampling(make, calibration, sample, is_cut)
    assert sample.to_tones is not None
    assert sample.to_tones.subcarriers is not None
    others = [in_own_columns(entry, sample.to_tones.subcarriers, scene) for entry in report.findings]
    return replace(report, findings=columns.findings + others)


def _pipelines(
    scene: Scene, calibration: Calibration | None, coherent: bool, device: torch.device, reader: dict[str, Any]
) -> tuple[SnapshotPipeline, SnapshotPipeline]:
    """One for the tests, and one for trials, which must not rest on a tail that may be declared wrongly."""
    scene = scene.replace(reflections="free")
    pipeline = SnapshotPipeline(scene, scatterers=0, coherent=coherent, calibration=calibration, **reader).to(device)
    if scene.dense_multipath is None:
        return pipeline, pipeline
    bare = scene.replace(dense_multipath=None)
    return pipeline, SnapshotPipeline(bare, "grid", 0, coherent=coherent, calibration=calibration).to(device)


def _on_common_columns(y: Tensor) -> tuple[Tensor, Tensor]:
    """The channels without what only some stripes have, and the stripes [N] that this often leaves out whole."""
    has_samples = (y != 0).any(2)
    kept = common_band(has_samples)
    is_left_out = has_samples.any(2) & ~kept.any(2)
    return y * kept[:, :, None], is_left_out.double().mean(0) > _OFTEN_CUT


def _on_tones(scene: Scene, sample: Sample, mend: Tensor, correction: Tensor | None) -> Sample:
    """The sample without its bad columns, on the subcarriers that suit it."""
    slots = sample.slots(scene.shape[2])
    if not mend.all():
        slots = replace(slots, pilots=slots.pilots.cpu() * (mend != 0))
    factor = torch.where(mend != 0, mend, 1).expand(scene.shape)
    to_tones = estimator_for(scene, slots, factor if correction is None else factor * correction)
    return replace(sample, source=slots, pilots=None, to_tones=to_tones)


def _after_resampling(
    make: Callable[..., tuple[SnapshotPipeline, SnapshotPipeline]],
    calibration: Calibration | None,
    sample: Sample,
    is_cut: Tensor,
) -> Report:
    recording = sample.recording()
    if found := _second_ue(recording.has_rival):
        return Report(found)
    pipeline, plain = make(recording.scene, calibration and already_applied(calibration, recording.scene))
    y, valid = channels(pipeline.model, recording.y, recording.pilots)
    if not valid.any():
        return Report([finding("no_signal", _NO_SIGNAL)])
    return _on_one_band(pipeline, plain, sample.only(valid), y[valid], is_cut)


def _on_one_band(
    pipeline: SnapshotPipeline, plain: SnapshotPipeline, sample: Sample, y: Tensor, is_cut: Tensor
) -> Report:
    """For the sample's valid channels `y`. A stripe that `is_cut` [N] was left out for lack of columns."""
    scene = pipeline.scene
    calibration = pipeline.calibration
    if found := scene_faults.time_domain(plain, y):
        return Report(found)
    found = signal_faults.bad_columns(scene, y)
    if signal_faults.holds_signal(y) is False:
        return Report([*found, finding("no_signal", _NO_SIGNAL)])
    y, wiring = _wiring_faults(plain, y, is_cut)
    test = _single_antennas if needs_coherent_search(scene) else _arrays
    jumps = any(entry["kind"] == "antenna_phase_jumps" for entry in wiring)  # they would spoil every later test
    report = Report() if jumps else test(pipeline, calibration, y, sample)
    if any(entry["kind"] == "uncalibrated" for entry in report.findings):
        # A calibration learns the band too, and random phases fit some other order of the antennas better by chance.
        wiring = [entry for entry in wiring if entry["kind"] not in _WITHOUT_CALIBRATION]
    poor = [finding("uncalibrated", POOR)] if calibration is not None and calibration.poor else []
    # Swapping I and Q conjugates a stripe and also turns it by a quarter. That is no second fault.
    turned = [entry.get("stripe") for entry in wiring if entry["kind"] == "conjugated"]
    later = [entry for entry in report.findings if entry.get("stripe", -1) not in turned]
    return replace(report, findings=poor + found + wiring + later)


def _wiring_faults(pipeline: SnapshotPipeline, y: Tensor, is_cut: Tensor) -> tuple[Tensor, list[Finding]]:
    """Dead, copied and misordered channels. Each is mended in the sample before the next is looked for."""
    weights = pipeline.receiver.weights
    fitted = pipeline.model.responses.fitted
    found = signal_faults.frozen_stripes(y)
    expected = (fitted if weights is None else fitted & (weights > 0)).cpu() & ~is_cut[:, None]
    expected[[entry["stripe"] for entry in found]] = False
    found += signal_faults.dead_receivers(y, expected) + layout_faults.copies(pipeline, y)
    if jumps := antenna_faults.phase_jumps(pipeline.model, y):
        return y, found + jumps
    for _ in range(layout_faults.MENDS):
        if (mend := layout_faults.best_mend(pipeline, y)) is None:
            break
        y = mend.apply(y)
        found = [*found, mend.finding]
    found += signal_faults.turned_column(pipeline.scene, y)
    response, loss = band_response(pipeline.scene, pipeline.calibrated(y), BAND_LOSS)
    return (y, found) if response is None else (y / response.to(y.dtype), [*found, band_finding(response, loss)])


def _arrays(pipeline: SnapshotPipeline, calibration: Calibration | None, y: Tensor, sample: Sample) -> Report:
    """From coarse to fine: the delays, the antennas' calibration, then the angles and the phases."""
    scene = pipeline.scene
    (seen, rows) = pipeline.read(y)
    residuals = _residuals(pipeline, seen, sample.time[rows])
    position = sample.position
    if found := scene_faults.outside_region(pipeline, calibration, y):
        return Report(found, residuals)
    if found := lag_faults.lagging_stripes(pipeline, sample.only(rows), y[rows], seen.estimate):
        return Report(found, residuals)
    late, cables = _delay_faults(pipeline, calibration, y, seen)
    if late:
        if not cables.any() or late[0]["kind"] == "normalised_delays":
            return Report(late, residuals)
        y = y * delay_response(-cables, pipeline.model.responses.wavenumbers.cpu(), y.dtype)[:, None]  # H e^(jkℓ)
        seen, rows = pipeline.read(y)
    if found := _second_ue(seen.diagnostics.second_ue) or _uncalibrated(seen, calibration):
        return Report(late + found, residuals)
    if seen.diagnostics.detected.double().mean() < _FALSE_DETECTIONS:
        return Report([*late, finding("no_signal", _NO_SIGNAL)], residuals)
    heard = rows_where(seen.diagnostics.detected)
    found = _geometry_faults(pipeline, take(seen, heard), sample.time[rows[heard]])
    if not found and position is not None:
        found = path_faults.offset_from_truth(scene, seen.estimate, position[rows])
    # A misplaced stripe is also early or late, by as much as it is off. That is no second fault.
    misplaced = {entry.get("stripe") for entry in found if entry["kind"] == "misplaced_stripe"}
    late = [entry for entry in late if entry["stripe"] not in misplaced or abs(cables[entry["stripe"]]) >= _FAR_OFF]
    return Report(late + found, residuals)


def _delay_faults(
    pipeline: SnapshotPipeline, calibration: Calibration | None, y: Tensor, seen: Located
) -> tuple[list[Finding], Tensor]:
    """Each stripe's cable [N] m, as median(delay − range − clock) at positions that the angles alone give."""
    scene = pipeline.scene
    poor = seen.estimate.unexplained.median() > _POOR_FIT
    if scene.sync == "none" or scene.shape[2] == 1 or not (poor or path_faults.delays_in_doubt(scene, seen)):
        return [], torch.zeros(0)
    located = seen.estimate.confidence.median() > _LOCATED
    tight = path_faults.delay_residuals(scene, seen)
    if extents.gives_angles(scene):
        loose = SnapshotPipeline(scene.replace(sync="none", tolerance=None), scatterers=0, calibration=calibration)
        seen, _ = loose.to(pipeline.model.device).read(y)
    if _mostly_misfit(seen):  # then it is not the delays, or not they alone
        return [], torch.zeros(0)
    found, cables = path_faults.delay_faults(scene, seen)
    # A hidden stripe is late too. But it is on time wherever it does see the UE, which a cable never is.
    hidden = (tight.abs() < cables.abs() / 4).sum(0) >= (tight.isfinite().sum(0) / 2).clamp_min(FEWEST_PLACES)
    hidden &= ~path_faults.is_late_alike_everywhere(scene, seen)
    # And it is late anew in every snapshot. UEs that are located surely show that the clocks agree.
    kept = [entry for entry in found if (not hidden[entry["stripe"]] if "stripe" in entry else not located)]
    return kept, cables * ~hidden


def _mostly_misfit(seen: Located) -> bool:
    return bool(seen.diagnostics.misfit.double().mean() > _MOSTLY_MISFIT)


def _second_ue(is_heard: Tensor) -> list[Finding]:
    if (share := is_heard.double().mean()) < _SHARED or len(is_heard) < FEWEST_PLACES:
        return []
    message = (
        f"In {share:.0%} of the snapshots another transmitter is in the same columns, as with SRS's cyclic shifts. An "
        "estimate may be of either UE. Give all UEs' pilots as [1, U, K], and keep each UE's timing near its shift."
    )
    return [finding("second_ue", message)]


def _uncalibrated(seen: Located, calibration: Calibration | None) -> list[Finding]:
    if not _mostly_misfit(seen):
        return []
    mend = _CALIBRATE if calibration is None else "The calibration does not hold for these snapshots: make it again."
    return [
        finding("uncalibrated", f"The model leaves {seen.estimate.unexplained.nanmedian():.0%} of the signal. {mend}")
    ]


def _geometry_faults(pipeline: SnapshotPipeline, seen: Located, time: Tensor) -> list[Finding]:
    """Angles find the large errors, which the phases would alias. The phases find the small ones."""
    if not pipeline.coherent:
        return path_faults.placement_faults(pipeline.scene, seen, [])
    test = PhaseTest(pipeline.scene, seen.evidence, time, pipeline.unknowns.phase_variance())
    by_phase = phase_findings(test)
    if by_phase and by_phase[0]["kind"] in _ONE_CAUSE:
        return by_phase
    # Multipath can bend a stripe's angles and delays along a whole walk. If its phase fits, it has not moved.
    by_angle = path_faults.placement_faults(pipeline.scene, seen, rows_where(test.coherence() > _IN_PLACE).tolist())
    if by_angle and by_phase and by_angle[0]["kind"] == by_phase[0]["kind"] == "ue_height":
        return by_phase
    return by_angle or by_phase


def _residuals(pipeline: SnapshotPipeline, seen: Located, time: Tensor) -> dict[str, Tensor]:
    predicted = pipeline.model.geometry.direct(seen.evidence.position.to(pipeline.model.device))[0].cpu()
    residual = path_faults.observables(seen).value - predicted
    blocked = seen.evidence.line_of_sight <= 0.5
    phases = {"Phase (rad)": PhaseTest(pipeline.scene, seen.evidence, time).residuals()} if pipeline.coherent else {}
    return phases | {
        "Angle (degrees)": residual[..., 1].rad2deg().masked_fill(blocked, math.nan),
        "Delay (m)": path_faults.delay_residuals(pipeline.scene, seen),
        "Share of the energy left": seen.diagnostics.residual_share,
    }


def _single_antennas(pipeline: SnapshotPipeline, calibration: Calibration | None, y: Tensor, sample: Sample) -> Report:
    seen, rows = pipeline.read(y)
    scene = pipeline.scene
    estimate = seen.estimate
    position = sample.position
    found = _uncalibrated(seen, calibration) or antenna_faults.antenna_phases(scene, calibration, y[rows], estimate)
    if not found and position is not None:
        found = path_faults.offset_from_truth(scene, estimate, position[rows])
    return Report(found, {"Phase (rad)": wrap(estimate.stripe_phase_offsets - estimate.phase_offset[:, None])})
