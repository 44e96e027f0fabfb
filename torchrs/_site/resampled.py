"""A site's jobs run on a few tones, and what they learn is brought back to the scene's own columns."""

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


def resampled_recording(
    scene: Scene, y: Tensor | Slots, pilots: Tensor | None, calibration: Calibration | None, finds_cables: bool = True
) -> Recording | None:
    """The calibrated channels on the CPU, or None for single snapshots that are best as they are."""
    slots = y if isinstance(y, Slots) else Slots.of(y, pilots, scene.shape[2])
    correction = None if calibration is None else calibration.correction(scene).cpu()
    if slots is not y and not needs_channel_estimation(scene, slots):
        return None
    with full_precision(torch.device("cpu")):
        return Recording.of(estimator_for(scene, slots, correction, finds_cables), slots)


def with_band_response(
    scene: Scene, y: Tensor | Slots, pilots: Tensor | None, given: Calibration | None
) -> Calibration | None:
    """The `given` calibration with the response that single snapshots on a wide band show, if it has none yet.

    A response with steps spreads each path over all delays, so it must be taken out before the tones are formed.
    """
    if isinstance(y, Slots) or not is_wide(scene) or (given is not None and given.band_response is not None):
        return given
    response = shared_response(SignalModel(scene), y.detach().cpu(), pilots)
    if response is None:
        return given
    zeros = torch.zeros(scene.shape[:2], dtype=torch.float64)
    return replace(given or Calibration(scene=scene, phases=zeros, delays=zeros), band_response=response)


def on_own_columns(scene: Scene, given: Scene) -> Scene:
    """A `scene` on tones, with the subcarriers and the dense multipath of the `given` one again."""
    return scene.model_copy(update={"subcarriers": given.subcarriers, "dense_multipath": given.dense_multipath})


def calibration_on_scene_columns(learned: Calibration, given: Scene, applied: Calibration | None) -> Calibration:
    """What was `learned` on tones, for the `given` scene's columns, together with what had been `applied` before."""
    response = learned.band_response
    if response is not None:
        tones = wavenumbers_of(learned.scene.subcarriers)
        order = np.argsort(tones)
        columns = wavenumbers_of(given.subcarriers)
        response = torch.from_numpy(np.interp(columns, tones[order], response.numpy()[order]))
    whole = replace(learned, scene=on_own_columns(learned.scene, given), band_response=response)
    if applied is None:
        return whole
    return replace(
        whole,
        phases=wrap(whole.phases + applied.phases),
        delays=whole.delays + applied.delays,
        gains=_product(whole.gains, applied.gains),
        band_response=_product(whole.band_response, applied.band_response),
    )


def with_whole_delay(learned: Calibration, recording: Recording, position: Tensor, clock_offset: Tensor) -> Calibration:
    """With the whole periods of the tones in the delay that all antennas share.

    Known positions [R, 3] m and clock offsets [R] s fix that delay only modulo the period. The windows show the rest.
    """
    if recording.scene.sync == "none":  # no delay is shared
        return learned
    ranges = SignalModel(recording.scene).geometry.ranges(position).mean(1)
    pseudo_range = ranges + SPEED_OF_LIGHT * (clock_offset + learned.delays.mean())
    skipped = recording.skipped_periods(pseudo_range)[recording.y.flatten(1).any(1)].nanmedian().nan_to_num(0)
    turn = Responses(recording.scene).wavenumbers[0] * skipped
    return replace(learned, phases=wrap(learned.phases + turn), delays=learned.delays + skipped / SPEED_OF_LIGHT)


def _product(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """None stands for ones."""
    return second if first is None else first if second is None else first * second


def with_whole_clocks(estimate: Estimate, recording: Recording) -> Estimate:
    """The clock offsets with the whole periods of the tones that each UE's window shows, and the phases to match."""
    ranges = SignalModel(recording.scene).geometry.ranges(estimate.position)
    direct = ranges[:, 0] if recording.scene.sync == "none" else ranges.mean(1)
    clock = SPEED_OF_LIGHT * estimate.clock_offset
    skipped = recording.skipped_periods(direct + clock).nan_to_num(0)
    turn = Responses(recording.scene).centre * skipped
    return replace(
        estimate,
        clock_offset=estimate.clock_offset + skipped / SPEED_OF_LIGHT,
        phase_offset=wrap(estimate.phase_offset + turn),
        stripe_phase_offsets=wrap(estimate.stripe_phase_offsets + turn[:, None]),
    )
