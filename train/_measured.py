"""Measured snapshots with their positions: to mix into the simulated batches, or as a radio map's labels.

Their clock offsets are unknown, so each gets the one at which the stripes hear the most from its position.
"""

import math
import warnings

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike
from torchrs._base.slicing import slices
from torchrs._files.calibration import Calibration, already_applied, as_calibration, correction_and_weights
from torchrs._frontends.channel_estimation.slots import received
from torchrs._frontends.initializers.clock_search import clock_towards
from torchrs._frontends.initializers.user_network import at_unit_peak
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model import arguments
from torchrs._model.responses import energy
from torchrs._model.sampler import Sampler
from torchrs._model.signal import SignalModel
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import on_cpu
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._site.calibration.calibrate import known_values
from torchrs._site.labels.faults import examine_snapshots
from torchrs._site.radio_map.labels import Labels
from torchrs._site.resampled import resampled_recording

from ._batch import TrainingBatch

# What changes each time that a measured snapshot is drawn. These are design choices: with less the network learns the
# snapshots by heart, and with more they no longer resemble the site.
_ADDED_NOISE_DB = (-20.0, 10.0)  # over a snapshot's own mean power
_GAIN_STD = 0.2  # nepers, on each stripe
_DROPPED = 0.08  # the probability that a stripe is zeroed


@on_cpu
def prepare(scene: Scene, data: Snapshots, calibration: Calibration | PathLike | None) -> TrainingBatch:
    """The valid snapshots with a position, calibrated and at unit power, with the clock offset in s that each shows."""
    band, observation, position = _received(scene, data, calibration)
    y, pilots = band.for_search(observation)  # as if all rows had these same pilots [K]
    y = y * pilots.sgn().conj().to(y.dtype)  # without the pilots' phases, as simulated snapshots have constant pilots
    mean_power = y.abs().square().mean((1, 2, 3), keepdim=True)
    return {
        "y": y / mean_power.sqrt(),
        "position": position,
        "clock_offset": clock_towards(band, observation, position) / SPEED_OF_LIGHT,
    }


@on_cpu
def on_few_tones(
    scene: Scene, data: Snapshots, calibration: Calibration | PathLike | None
) -> tuple[Scene, Snapshots, Calibration | None]:
    """The scene, the snapshots and the calibration after an estimator's channel estimation, if they need one.

    Slots then have a row for each UE, and a wide band is resampled to a few tones. The channels are calibrated by
    then, so the calibration that is returned corrects nothing more.
    """
    calibration = as_calibration(calibration, scene)
    y, pilots = received(scene, data.y, data.pilots)
    recording = resampled_recording(scene, y, pilots, calibration, finds_cables=False)
    if recording is None:
        return scene, data, calibration
    channels = Snapshots(y=recording.y, pilots=recording.pilots, position=data.position)
    if calibration is not None:
        calibration = already_applied(calibration, recording.scene)
    return recording.scene, channels, calibration


@on_cpu
def labels(scene: Scene, data: Snapshots, calibration: Calibration | PathLike | None) -> Labels:
    """A radio map's labels: the valid channels with a position, calibrated and at unit power, with clocks in m."""
    band, observation, position = _received(scene, data, calibration)
    _warn_of_other_height(scene, position)
    channel = band.channel(observation)  # the samples over their pilots, and zero where missing
    mean_power = energy(channel, axes=3) / (channel != 0).sum((1, 2, 3))
    chunks = slices(len(position), channel[0].numel(), channel.device)
    return Labels(
        channel=channel * mean_power.rsqrt()[:, None, None, None],
        position=position,
        clock=torch.cat([clock_towards(band, take(observation, rows), position[rows]) for rows in chunks]),
    )


@on_cpu
def refuse_wrong_labels(scene: Scene, data: Snapshots, calibration: Calibration | PathLike | None) -> None:
    """Raise if the positions contradict their snapshots.

    A network would learn such labels, and its validation on the same labels would not show it.
    """
    y, pilots = received(scene, data.y, data.pilots)
    position = _positions(scene, data, len(y))
    verdict = examine_snapshots(scene, y, pilots, position, data.time, data.ue, as_calibration(calibration, scene))
    # A finding of the kind "unexplained" has not been traced to the labels, so it only warns.
    if any(finding["kind"] != "unexplained" for finding in verdict.findings):
        raise InputError(" ".join([*verdict.messages, "To train on them as they are, pass --no-check."]))
    verdict.warn()


def _positions(scene: Scene, data: Snapshots, count: int) -> Tensor:
    """The known positions [count, 3] m, on the CPU. A row that has none is NaN."""
    if data.position is None:
        raise InputError(
            "Training on measured snapshots needs their positions. Pass --positions, such as a survey's walk.npz."
        )
    return known_values(scene, count, data.position)["position"]


def _warn_of_other_height(scene: Scene, position: Tensor) -> None:
    """Warn if the labels' median height is off the scene's by more than λ/4 and the tolerance together."""
    height = float(position[:, 2].median())
    allowed = scene.wavelength / 4 + (scene.tolerance.ue_height_m if scene.tolerance else 0.0)
    if scene.ue_height_m is not None and abs(height - scene.ue_height_m) > allowed:
        warnings.warn(
            f"The labels lie at a height of {height:.3g} m, and the scene's 'ue_height_m' is {scene.ue_height_m:.3g}. "
            "The map answers at the scene's height, so correct whichever is wrong.",
            stacklevel=5,
        )


def _received(
    scene: Scene, data: Snapshots, calibration: Calibration | PathLike | None
) -> tuple[Band, Observation, Tensor]:
    """The band, the valid snapshots that have a position, once calibrated, and those positions [B, 3] m."""
    y = arguments.snapshots(scene, data.y).detach().cpu()
    position = _positions(scene, data, len(y))
    calibration = as_calibration(calibration, scene)
    # The weights make the antennas' noise equally strong within each stripe, and not across the stripes.
    correction, weights = correction_and_weights(calibration, scene, across_stripes=False)
    receiver = Receiver(SignalModel(scene), torch.complex64, correction, weights)
    is_known = position.isfinite().all(-1)
    if is_known.any():
        pilots = arguments.any_pilots(scene, data.pilots, len(y))
        band, observation, valid_rows = receiver(y[is_known], arguments.pilots_of(pilots, is_known))
        if len(valid_rows):
            return band, observation, position[is_known][valid_rows]
    raise InputError("No measured snapshot is valid and has a known position.")


def draw(sampler: Sampler, measured: TrainingBatch, count: int) -> TrainingBatch:
    """Random rows, with fresh noise, gains and dropped stripes, so that the network cannot learn them by heart.

    Each row is then scaled to a peak of 1.
    """
    rows = sampler.uniform(0, len(measured["y"]), count).long()
    batch = {name: values[rows.to(values.device)].to(rows.device) for name, values in measured.items()}
    y = batch["y"]
    stripes = sampler.model.shape[0]
    gains = (_GAIN_STD * sampler.normal(count, stripes, 1, 1)).exp()
    is_live = sampler.uniform(0, 1, count, stripes, 1, 1) > _DROPPED
    noise_std = (sampler.uniform(*_ADDED_NOISE_DB, count, 1, 1, 1) * (math.log(10) / 20)).exp()
    noise = noise_std.float() * sampler.normal(*y.shape, dtype=y.dtype) * (y != 0)  # what is missing stays zero
    return batch | {"y": at_unit_peak(y * (gains * is_live).float() + noise)}


def draw_for_links(sampler: Sampler, measured: TrainingBatch, count: int) -> TrainingBatch:
    """Random rows for `SiteLoss`, which adapts the general network to measured snapshots.

    Each has a standard normal error [3], which that loss scales and adds to the position to make a first guess. Their
    keys begin with `site_`, so that they can go beside a batch of the general network's links.
    """
    batch = draw(sampler, measured, count)
    batch["start_error"] = sampler.normal(count, 3)
    return {f"site_{name}": values for name, values in batch.items()}
