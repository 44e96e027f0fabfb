"""A site's jobs on a wide band or on slots run on a few tones. Their results return to the scene's columns.

A column is one of the scene's K subcarriers. On tones that are Δf apart, a delay repeats with the period c / Δf in
metres, which is shorter than on the columns. So a fit on tones lacks whole periods. The channel estimator has found a
window of delays for each UE on the columns, and that window gives them back: a recording's `skipped_periods` is the
multiple of the period, in metres, that brings a row's pseudo-range nearest to the middle of its window.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._frontends.channel_estimation.recording import Recording, estimator_for, needs_channel_estimation
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.channel_estimation.tones import is_wide, wavenumbers_of
from torchrs._model.responses import Responses, wrap
from torchrs._model.signal import SignalModel
from torchrs._model.tables import full_precision
from torchrs._positioning.estimate import Estimate
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._site.calibration.band_response import shared_response
from torchrs._site.calibration.offsets import blank_calibration


def resampled_recording(
    scene: Scene, y: Tensor | Slots, pilots: Tensor | None, calibration: Calibration | None, finds_cables: bool = True
) -> Recording | None:
    """The calibrated channels on tones, on the CPU. It is None for single snapshots that need no channel estimator.

    With `finds_cables`, the windows of delays are widened for the differences between the stripes' cables.
    """
    slots = y if isinstance(y, Slots) else Slots.of(y, pilots, scene.shape[2])
    correction = None if calibration is None else calibration.correction(scene).cpu()
    if slots is not y and not needs_channel_estimation(scene, slots):
        return None
    with full_precision(torch.device("cpu")):
        return Recording.of(estimator_for(scene, slots, correction, finds_cables), slots)


def with_band_response(
    scene: Scene, y: Tensor | Slots, pilots: Tensor | None, given: Calibration | None
) -> Calibration | None:
    """The `given` calibration, with the gain over frequency that all antennas share in the snapshots `y`.

    It stays as it is for slots, on a narrow band, if it has such a response already, or if the snapshots show none that
    is worth correcting. A response with steps smears each path over all delays, so it must be taken out before the
    tones are formed.
    """
    has_response = given is not None and given.band_response is not None
    if isinstance(y, Slots) or not is_wide(scene) or has_response:
        return given
    response = shared_response(SignalModel(scene), y.detach().cpu(), pilots)
    if response is None:
        return given
    return replace(given or blank_calibration(scene), band_response=response)


def calibration_on_scene_columns(learned: Calibration, given: Scene, applied: Calibration | None) -> Calibration:
    """What was `learned` on tones, for the `given` scene's columns, together with what had been `applied` before.

    The band response is interpolated linearly over frequency. Two calibrations combine as their factors do: phases and
    delays add, and gains multiply.
    """
    response = learned.band_response
    if response is not None:
        tones = wavenumbers_of(learned.scene.subcarriers)
        order = np.argsort(tones)
        columns = wavenumbers_of(given.subcarriers)
        response = torch.from_numpy(np.interp(columns, tones[order], response.numpy()[order]))
    band = {"subcarriers": given.subcarriers, "dense_multipath": given.dense_multipath}
    on_columns = replace(learned, scene=learned.scene.model_copy(update=band), band_response=response)
    if applied is None:
        return on_columns
    return replace(
        on_columns,
        phases=wrap(on_columns.phases + applied.phases),
        delays=on_columns.delays + applied.delays,
        gains=_product(on_columns.gains, applied.gains),
        band_response=_product(on_columns.band_response, applied.band_response),
    )


def _product(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The product of two gains, where None stands for ones."""
    if first is None:
        return second
    if second is None:
        return first
    return first * second


def with_whole_delay(learned: Calibration, recording: Recording, position: Tensor, clock_offset: Tensor) -> Calibration:
    """The calibration with the whole periods of the tones in the delay that all antennas share.

    The known positions [R, 3] m and clock offsets [R] s of the recording's R rows fix that delay only modulo the
    period. The length L that it lacks is the median over the rows. Adding L rotates every tone by the same −k L, for a
    tone's wavenumber k from the carrier, so the phases gain k L and the calibration stays the same on the tones.
    """
    if recording.scene.sync == "none":  # no delay is shared
        return learned
    ranges = SignalModel(recording.scene).geometry.ranges(position).mean(1)
    pseudo_range = ranges + SPEED_OF_LIGHT * (clock_offset + learned.delays.mean())
    has_samples = recording.y.flatten(1).any(1)
    skipped_length = recording.skipped_periods(pseudo_range)[has_samples].nanmedian().nan_to_num(0)
    skipped_phase = Responses(recording.scene).wavenumbers[0] * skipped_length
    return replace(
        learned,
        phases=wrap(learned.phases + skipped_phase),
        delays=learned.delays + skipped_length / SPEED_OF_LIGHT,
    )


def with_whole_clocks(estimate: Estimate, recording: Recording) -> Estimate:
    """The estimate with the whole periods of the tones in its clock offsets, and with the phases that match those.

    An estimate's phases refer to the carrier. For a clock that grows by the length L they gain k L, where k is the
    wavenumber from the carrier to the band's centre, so that the phases at the centre stay. Where the stripes share no
    clock, the clock offset is the first stripe's.
    """
    ranges = SignalModel(recording.scene).geometry.ranges(estimate.position)
    reference_range = ranges[:, 0] if recording.scene.sync == "none" else ranges.mean(1)
    clock = SPEED_OF_LIGHT * estimate.clock_offset
    skipped_length = recording.skipped_periods(reference_range + clock).nan_to_num(0)
    skipped_phase = Responses(recording.scene).centre * skipped_length
    return replace(
        estimate,
        clock_offset=estimate.clock_offset + skipped_length / SPEED_OF_LIGHT,
        phase_offset=wrap(estimate.phase_offset + skipped_phase),
        stripe_phase_offsets=wrap(estimate.stripe_phase_offsets + skipped_phase[:, None]),
    )
