"""The site's network: from magnitudes over angle and delay to a probability for each cell of the floor.

Scoring cells follows Gönültaş, Lei, Langerman, Huang and Studer (2022). The input holds no phase, so the network
ignores the UE's phase offset and every stripe's.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.network import Architecture, StripeLayers
from torchrs._model import arguments
from torchrs._model.responses import energy, unit_rows
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents
from torchrs._scene.layout import mounts

_ENCODER = 96  # outputs of each stripe's own layers
_MOST_DELAYS = 65  # a larger site gets one bin for each resolution cell in place of two
_PEAK_CELLS = 3.0  # the answer is the mean over so many cells around the likeliest one


def beam_count(scene: Scene) -> int:
    """Two beams for each antenna of a line, and one for each of a panel."""
    return min(max(len(mount.offsets) * (1 if mount.aperture[:2].all() else 2) for mount in mounts(scene)), 96)


def architecture_for(scene: Scene, width: int, depth: int) -> Architecture:
    """With delays that span the site's diagonal."""
    resolution = extents.resolution(scene)
    reach = min(extents.diagonal(scene) / 2 + 2 * resolution, extents.period(scene) / 2)
    fine = 2 * math.ceil(2 * reach / resolution) + 1
    coarse = 2 * math.ceil(reach / resolution) + 1
    delays = min(max(min(fine, _MOST_DELAYS), coarse), 1024)
    return Architecture(
        beams=beam_count(scene),
        delays=delays,
        first_delay_m=-reach,
        delay_step_m=2 * reach / (delays - 1),
        encoder=_ENCODER,
        width=width,
        depth=depth,
        hypotheses=1,
    )


@dataclass(kw_only=True)
class Guess(Batch):
    """What the network says of each snapshot."""

    place: Tensor  # [B, 2] m
    std: Tensor  # [B] m, on each axis, of its probabilities about that place. It is not calibrated.


class PlaceNetwork(StripeLayers):
    """For a square lattice of `cells` [G, 2] m, which are `step` metres apart."""

    cells: Tensor

    def __init__(
        self, model: SignalModel, architecture: Architecture, cells: Tensor, step: float, seed: int = 0
    ) -> None:
        super().__init__(model, architecture, len(cells), seed)
        self.step = step
        self.register_buffer("cells", cells.double())

    def anchors(self, channel: Tensor) -> Tensor:
        """A delay [B, N or 1] m in the midst of the paths of channels [B, N, M, K]. It follows the clock offset.

        All stripes count alike, so that it does not jump to whichever is loudest.
        """
        levelled = unit_rows(channel.flatten(2)).view_as(channel)
        return self.features.profile.anchors(levelled, self._flat_pilots(channel), self.features.own_delays)

    def maps(self, channel: Tensor, anchors: Tensor) -> Tensor:
        """The features [B, N, F] of channels [B, N, M, K], at delays behind their `anchors`."""
        return self.features.behind(channel, self._flat_pilots(channel), anchors)

    def forward(self, maps: Tensor, kept: Tensor) -> Tensor:
        """Each cell's log-probability [B, G], from the stripes that are `kept` [B, N]."""
        weight = kept / kept.float().mean(1, keepdim=True).clamp_min(1e-6)
        return self.outputs(maps, weight).log_softmax(1)

    def guess(self, log_probability: Tensor) -> Guess:
        probability = log_probability.double().exp()
        likeliest = self.cells[probability.argmax(1)]
        peak = probability * (torch.cdist(likeliest, self.cells) < _PEAK_CELLS * self.step)
        place = peak @ self.cells / peak.sum(1, keepdim=True)
        variance = (probability * torch.cdist(place, self.cells).square()).sum(1) / 2
        return Guess(place=place, std=(variance + self.step**2 / 12).sqrt())

    def _flat_pilots(self, channel: Tensor) -> Tensor:
        return arguments.unit_pilots(self.model.scene, None, channel.device)


def live_stripes(channel: Tensor) -> Tensor:
    """Which stripes [B, N] of channels [B, N, M, K] are not missing."""
    return energy(channel, 2) > 0
