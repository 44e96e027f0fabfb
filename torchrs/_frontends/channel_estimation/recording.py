"""A whole recording on one set of subcarriers, for the jobs that learn from all of its snapshots together."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._frontends.channel_estimation.aliasing import wrapped
from torchrs._frontends.channel_estimation.cables import measured_cable_spread
from torchrs._frontends.channel_estimation.channel_estimator import ChannelEstimator
from torchrs._frontends.channel_estimation.slots import Slots
from torchrs._frontends.channel_estimation.subcarrier_choice import are_scene_columns, suited_subcarriers
from torchrs._frontends.channel_estimation.tones import on_tones
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents
from torchrs._scene.sections import Subcarriers

# The count of slots in which the empty columns are looked for. It is a design choice: more cost time, and fewer may
# miss a band that a UE hops to.
_SAMPLED_SLOTS = 32


@dataclass(frozen=True)
class Recording:
    """The slots' channels, one row for each UE. A row that is invalid, or whose UE is not heard, is all zeros."""

    scene: Scene  # on the K′ subcarriers of `y`
    y: Tensor  # [R, N, M, K′], calibrated
    pilots: Tensor  # [K′] or [R, K′], real
    delay: Tensor  # [R] m: the middle of each UE's window of delays. NaN where it kept the scene's columns.
    period: Tensor  # [R] m, after which the delays repeat on the columns that it was sent on
    has_rival: Tensor  # [R]: true where its window of delays holds a second UE

    @classmethod
    def of(cls, estimator: ChannelEstimator, slots: Slots) -> "Recording":
        """The recording of the `slots` on the `estimator`'s fixed subcarriers, and on its device."""
        assert estimator.subcarriers is not None
        scene = on_tones(estimator.scene, estimator.subcarriers)
        device = estimator.fitted.device
        y = torch.zeros(len(slots), *scene.shape, dtype=estimator.precision, device=device)
        pilots = torch.ones(len(slots), scene.shape[2], dtype=torch.float64, device=device)
        delay = torch.full_like(pilots[:, 0], torch.nan)
        period = delay.clone()
        has_rival = torch.zeros_like(delay, dtype=torch.bool)
        with torch.no_grad():
            channels = estimator(slots).get(estimator.subcarriers)
        if channels is not None:
            rows = channels.rows
            y[rows] = channels.y
            pilots[:] = channels.pilots[0]  # invalid rows take a valid row's pilots, so that all may share them
            pilots[rows] = channels.pilots
            arrival = channels.arrival
            if arrival is not None:
                y[rows] *= arrival.is_heard[:, None, None, None]
                delay[rows] = arrival.delay[:, 0]  # all stripes have the same window
                period[rows] = arrival.comb[:, 0]  # a comb is given by its period and its first wavenumber
                has_rival[rows] = arrival.has_rival
        are_common = len(pilots) > 0 and bool((pilots == pilots[0]).all() & pilots.any())
        return cls(scene, y, pilots[0] if are_common else pilots, delay, period, has_rival)

    def skipped_periods(self, pseudo_range: Tensor) -> Tensor:
        """The whole periods of the tones, in metres [R], that must be added to a `pseudo_range` [R] m, or NaN.

        The tones give a pseudo-range only modulo their period. With these it lies in its UE's window of delays.
        """
        tone_period = extents.period(self.scene)
        missing_delay = wrapped(self.delay - pseudo_range, self.period)
        return tone_period * torch.round(missing_delay / tone_period)

    @property
    def channel(self) -> Tensor:
        """The channel H = y / pilots [R, N, M, K′], with zeros for what is missing."""
        pilots = self.pilots[..., None, None, :].to(self.y.dtype)
        return torch.where(pilots != 0, self.y / pilots, 0)


def common_subcarriers(scene: Scene, slots: Slots, cable_spread: float = 0.0) -> Subcarriers:
    """The subcarriers that suit all `slots` together, for cables whose delays differ by `cable_spread` metres.

    They are chosen for the columns that have pilots in any slot, and samples in any of a few slots.
    """
    has_pilots = (slots.pilots != 0).any(1).any(0).cpu()
    has_samples = torch.zeros_like(has_pilots)
    for _, symbol in slots.sampled_symbols(_SAMPLED_SLOTS):
        has_samples |= (symbol != 0).flatten(0, 1).any(0)
    is_used = has_pilots & has_samples
    indices = np.array(scene.subcarrier_indices)
    if is_used.any():
        indices = indices[is_used.numpy()]
    return suited_subcarriers(scene, indices, is_shared(slots.pilots), cable_spread=cable_spread)


def needs_channel_estimation(scene: Scene, slots: Slots) -> bool:
    """Whether the slots have several UEs or symbols, or suit other subcarriers than the scene's."""
    if not len(slots):
        return False
    if slots.ues > 1:
        return True
    first_slot = slots.read([0])  # [1, S, N, M, K], for S symbols
    symbols = first_slot.shape[1]
    return symbols > 1 or common_subcarriers(scene, slots) != scene.subcarriers


def estimator_for(scene: Scene, slots: Slots, correction: Tensor | None, finds_cables: bool = True) -> ChannelEstimator:
    """A channel estimator on the CPU that takes all `slots` to their `common_subcarriers`.

    `correction` [N, M, K] is a calibration's factor on the samples. With `finds_cables`, the cables' delays that it
    leaves are measured, and the windows of delays make room for them.
    """
    model = SignalModel(scene)
    subcarriers = common_subcarriers(scene, slots)
    cable_spread = 0.0
    if finds_cables and scene.sync != "none" and not are_scene_columns(scene, subcarriers):
        cable_spread = measured_cable_spread(model, slots, correction)
    if cable_spread:
        subcarriers = common_subcarriers(scene, slots, cable_spread)
    has_antenna = model.responses.has_antenna  # [N, M]: false for the padding of a smaller array
    return ChannelEstimator(scene, has_antenna, correction, subcarriers=subcarriers, cable_spread=cable_spread)


def is_shared(pilots: Tensor) -> bool:
    """Whether any column of the `pilots` [B, U, K] carries two UEs."""
    return pilots.shape[1] > 1 and bool(((pilots != 0).sum(1) > 1).any())
