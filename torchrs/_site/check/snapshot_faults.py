"""The order in which a sample's channels are tested: columns, receivers and wiring, and then the model's fit.

Each fault is mended in the sample before the next is looked for. One that cannot be mended ends the search, since it
would spoil every later test. A `Sample` is B rows from all over a file. A `Diagnosis` holds its faults, and the fit's
residuals [B, N] for a plot.

The channels `y` [B, N, M, K] are the snapshots divided by their pilots, with zeros for what is missing. A column is one
of the K subcarriers. A wide band or a slot is first resampled to a few tones, as for an estimate.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrs._files.calibration import Calibration, already_applied
from torchrs._frontends.channel_estimation.recording import estimator_for, is_shared, needs_channel_estimation
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._frontends.receiver.fragments import common_band
from torchrs._frontends.receiver.observation import channels
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene
from torchrs._site.check import antenna_faults, causes, column_faults, layout_faults, receiver_faults, scene_faults
from torchrs._site.check.findings import Fault
from torchrs._site.check.fit_faults import Diagnosis, array_faults, second_ue, single_antenna_faults
from torchrs._site.check.repairs import Repaired
from torchrs._site.check.sample import Sample

# A calibration learns the band too, and random phases fit some other order of the antennas better by luck. So these
# kinds are not named beside `uncalibrated`.
_MIMICKED_WITHOUT_CALIBRATION = ("band_response", "reversed_stripe", "swapped_stripes", "antenna_order")
# Of the snapshots. Chosen: a stripe that is left out of so many for lack of columns is alive, and must not be called
# dead.
_OFTEN_CUT = 0.1


class _Pipelines(NamedTuple):
    """The two pipelines that fit the sample."""

    declared: SnapshotPipeline  # in the scene as it is declared
    for_trials: SnapshotPipeline  # for trying repairs: it ignores the scene's dense multipath, which may be wrong


@dataclass(frozen=True)
class CheckSettings:
    """How a check reads snapshots."""

    coherent: bool  # whether the stripes' carrier phases are used
    device: torch.device
    front_end: dict[str, Any]  # the options of `Estimator` that choose the front end

    def pipelines(self, scene: Scene, calibration: Calibration | None) -> _Pipelines:
        """Pipelines without scatterers, which leave the reflections' gains free."""
        scene = scene.replace(reflections="free")
        shared: dict[str, Any] = {"scatterers": 0, "coherent": self.coherent, "calibration": calibration}
        declared = SnapshotPipeline(scene, **shared, **self.front_end).to(self.device)
        if scene.dense_multipath is None:
            return _Pipelines(declared, declared)
        for_trials = SnapshotPipeline(scene.replace(dense_multipath=None), init="grid", **shared).to(self.device)
        return _Pipelines(declared, for_trials)


def snapshot_faults(
    scene: Scene, sample: Sample, calibration: Calibration | None, settings: CheckSettings
) -> Diagnosis:
    """The faults of a sample's channels. On a wide band the columns are tested first, and all else on the tones."""
    pipelines = settings.pipelines(scene, calibration)
    with torch.no_grad():
        y, is_valid = sample.channels(pipelines.declared.model)
        if not is_valid.any():
            return Diagnosis([causes.no_valid_snapshot()])
        sample = sample.only(is_valid)
        y, is_cut = _on_common_columns(y[is_valid])
        slots = sample.slots(columns=scene.shape[2])
        correction = None if calibration is None else calibration.correction(scene).cpu()
        if not needs_channel_estimation(scene, slots):
            return _on_one_band(pipelines, sample, y, is_cut)

        ues_share_columns = is_shared(slots.pilots)
        columns = column_faults.wide_band_faults(pipelines.for_trials, y, ues_share_columns)
        if columns.correction is None:  # no factor on each column mends the fault, as with delay taps
            return Diagnosis(columns.faults)
        sample = _on_tones(scene, sample, columns.correction, correction)
        diagnosis = _after_resampling(sample, calibration, settings, is_cut)
    assert sample.to_tones is not None
    assert sample.to_tones.subcarriers is not None
    others = [column_faults.on_scene_columns(fault, sample.to_tones.subcarriers, scene) for fault in diagnosis.faults]
    return replace(diagnosis, faults=columns.faults + others)


def _on_common_columns(y: Tensor) -> tuple[Tensor, Tensor]:
    """The channels on the columns that all stripes have, and which stripes [N] are often cut.

    A stripe that lacks too many columns in a snapshot is cut: it is zeroed there, so that the others keep their band.
    """
    has_samples = (y != 0).any(2)
    is_common = common_band(has_samples)
    is_left_out = has_samples.any(2) & ~is_common.any(2)
    return y * is_common[:, :, None], is_left_out.double().mean(0) > _OFTEN_CUT


def _on_tones(scene: Scene, sample: Sample, column_correction: Tensor, calibration_correction: Tensor | None) -> Sample:
    """The sample on the tones that suit it, after its channels are multiplied by both corrections.

    `column_correction` [K] undoes the columns' faults, and a column with a 0 is left out. The calibration's is
    [N, M, K].
    """
    slots = sample.slots(columns=scene.shape[2])
    is_good = column_correction != 0
    if not is_good.all():
        slots = replace(slots, pilots=slots.pilots.cpu() * is_good)
    correction = torch.where(is_good, column_correction, 1).expand(scene.shape)
    if calibration_correction is not None:
        correction = correction * calibration_correction
    return replace(sample, source=slots, pilots=None, to_tones=estimator_for(scene, slots, correction))


def _after_resampling(
    sample: Sample, calibration: Calibration | None, settings: CheckSettings, is_cut: Tensor
) -> Diagnosis:
    """The faults of a sample on its tones, whose channels are already calibrated."""
    recording = sample.recording()
    faults = second_ue(has_second_ue=recording.has_rival)
    if faults:
        return Diagnosis(faults)
    if calibration is not None:
        calibration = already_applied(calibration, recording.scene)
    pipelines = settings.pipelines(recording.scene, calibration)
    y, is_valid = channels(pipelines.declared.model, recording.y, recording.pilots)
    if not is_valid.any():
        return Diagnosis([causes.only_noise()])
    return _on_one_band(pipelines, sample.only(is_valid), y[is_valid], is_cut)


def _on_one_band(pipelines: _Pipelines, sample: Sample, y: Tensor, is_cut: Tensor) -> Diagnosis:
    """The faults of the sample's valid channels `y`, on the subcarriers of the pipelines' scene.

    `is_cut` [N] is from `_on_common_columns`. The tests of spurs and of the wiring zero what they name in `y`.
    """
    scene = pipelines.declared.scene
    calibration = pipelines.declared.calibration
    delay_taps = scene_faults.time_domain(pipelines.for_trials, y)
    if delay_taps:
        return Diagnosis(delay_taps)
    spurs = column_faults.spurs(scene, y)
    if receiver_faults.holds_only_noise(y):
        return Diagnosis([*spurs, causes.only_noise()])

    y, wiring = _wiring_faults(pipelines.for_trials, y, is_cut)
    if any(fault.kind == "antenna_phase_jumps" for fault in wiring):  # they are not mended, and would spoil the fit
        diagnosis = Diagnosis([])
    elif needs_coherent_search(scene):  # its angles and delays give no position
        diagnosis = single_antenna_faults(pipelines.declared, y, sample)
    else:
        diagnosis = array_faults(pipelines.declared, y, sample)

    if any(fault.kind == "uncalibrated" for fault in diagnosis.faults):
        wiring = [fault for fault in wiring if fault.kind not in _MIMICKED_WITHOUT_CALIBRATION]
    # Swapping I and Q conjugates a stripe, and also adds π / 2 to its phase. That is no second fault, so none of
    # the fit's faults at such a stripe is reported.
    conjugated_stripes = {fault.stripe for fault in wiring if fault.kind == "conjugated"} - {None}
    of_the_fit = [fault for fault in diagnosis.faults if fault.stripe not in conjugated_stripes]
    of_calibration = [causes.poor_calibration()] if calibration is not None and calibration.poor else []
    return replace(diagnosis, faults=of_calibration + spurs + wiring + of_the_fit)


def _wiring_faults(pipeline: SnapshotPipeline, y: Tensor, is_cut: Tensor) -> tuple[Tensor, list[Fault]]:
    """The mended channels, and their dead, copied and misordered receivers and columns.

    Stripes that repeat the row before, wrong pilots and jumps of the antennas' phases are named too. Jumps end the
    search. Else the best rearrangement is applied, and a gain over frequency that all antennas share is divided out.
    """
    weights = pipeline.receiver.weights
    is_expected = pipeline.model.responses.has_antenna  # [N, M]: the antennas that exist
    if weights is not None:  # a calibration gives no weight to an antenna that it knows to be dead
        is_expected = is_expected & (weights > 0)
    is_expected = is_expected.cpu() & ~is_cut[:, None]
    faults = receiver_faults.frozen_stripes(y)
    is_expected[[fault.values["stripe"] for fault in faults]] = False
    faults += receiver_faults.dead_receivers(y, is_expected)
    faults += receiver_faults.copied_stripes(pipeline, y)
    jumps = antenna_faults.phase_jumps(pipeline.model, y)
    if jumps:
        return y, faults + jumps

    rearranged = Repaired(y).after_best(lambda sample: layout_faults.best_rearrangement(pipeline, sample))
    y = rearranged.sample
    faults += rearranged.faults
    faults += column_faults.wrong_pilot(pipeline.scene, y)
    response = column_faults.material_response(pipeline, y)
    if response is None:
        return y, faults
    return y / response.gain.to(y.dtype), [*faults, column_faults.response_fault(response)]
