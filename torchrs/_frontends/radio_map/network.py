"""The site's network: from magnitudes over angle and delay to a probability for each cell of the floor.

Scoring cells follows Gönültaş, Lei, Langerman, Huang and Studer (2022). The input holds no phase, so the network
ignores the UE's phase offset and every stripe's.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.scene_network import Architecture, StripeLayers
from torchrs._model import arguments
from torchrs._model.responses import energy, unit_rows
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene, extents
from torchrs._scene.layout import mounts

# The network's sizes are design choices: larger ones train more slowly, and smaller ones resolve less.
_ENCODER_WIDTH = 96  # the count of outputs of each stripe's encoder
_MOST_BEAMS = 96  # a count, which a line of 48 antennas or a panel of 96 reaches
_MOST_FINE_DELAYS = 65  # bins. A span of over 32 resolution cells gets fewer than two for each, down to one.
_MOST_DELAYS = 1024  # bins: the most that an `Architecture` allows, for a site of over a thousand cells
_MARGIN_CELLS = 2  # resolution cells beyond the site's delays, on each side
# The answer is the mean within so many lattice steps of the likeliest cell. It is a design choice: a smaller radius
# draws the answer to the lattice, and a larger one averages over distant modes.
_PEAK_RADIUS = 3.0


def beam_count(scene: Scene) -> int:
    """The number of beams: two for each antenna of a line, or one for each of a panel, on the largest stripe."""
    counts = []
    for mount in mounts(scene):
        is_panel = mount.aperture[:2].all()  # it has a length both along its rows and up its columns
        counts.append(len(mount.offsets) * (1 if is_panel else 2))
    return min(max(counts), _MOST_BEAMS)


def architecture_for(scene: Scene, width: int, depth: int) -> Architecture:
    """The architecture of a scene's network, whose delays span the site's diagonal around an anchor."""
    resolution = extents.resolution(scene)
    half_span = min(extents.diagonal(scene) / 2 + _MARGIN_CELLS * resolution, extents.period(scene) / 2)
    at_two_per_cell = 2 * math.ceil(2 * half_span / resolution) + 1
    at_one_per_cell = 2 * math.ceil(half_span / resolution) + 1
    delays = max(min(at_two_per_cell, _MOST_FINE_DELAYS), at_one_per_cell)
    delays = min(delays, _MOST_DELAYS)
    return Architecture(
        beams=beam_count(scene),
        delays=delays,
        first_delay_m=-half_span,
        delay_step_m=2 * half_span / (delays - 1),
        encoder=_ENCODER_WIDTH,
        width=width,
        depth=depth,
        hypotheses=1,
    )


@dataclass(kw_only=True)
class NetworkGuess(Batch):
    """What the network says of each snapshot."""

    position: Tensor  # [B, 2] m
    std: Tensor  # [B] m, on each axis, of its probabilities about that position. It is not calibrated.


class FloorNetwork(StripeLayers):
    """A classifier over the G `cells` of a square lattice on the floor, which are `step` metres apart."""

    cells: Tensor  # [G, 2] m

    def __init__(
        self, model: SignalModel, architecture: Architecture, cells: Tensor, step: float, seed: int = 0
    ) -> None:
        super().__init__(model, architecture, len(cells), seed)
        self.step = step
        self.register_buffer("cells", cells.double())

    def anchors(self, channel: Tensor) -> Tensor:
        """A delay [B, N or 1] m in the midst of the paths of channels [B, N, M, K]. It follows the clock offset.

        It is the peak of the blurred power delay profile. All stripes count alike in that, so that it does not jump to
        whichever is loudest. Stripes that share no clock get an anchor each.
        """
        at_equal_power = unit_rows(channel.flatten(2)).view_as(channel)
        return self.features.profile.anchors(
            at_equal_power, self._flat_pilots(channel), self.features.has_stripe_delays
        )

    def maps(self, channel: Tensor, anchors: Tensor) -> Tensor:
        """The features [B, N, F] of channels [B, N, M, K], at delays that are counted from their `anchors`.

        A stripe's features are its magnitudes over beams and delays, normalised by their mean power. Two logarithms
        follow: of that power over its mean across the stripes, and over the stripe's power on one subcarrier.
        """
        return self.features.behind(channel, self._flat_pilots(channel), anchors)

    def forward(self, maps: Tensor, is_live: Tensor) -> Tensor:
        """Each cell's log-probability [B, G], as the softmax of the layers' outputs for the features `maps` [B, N, F].

        The encodings of the live stripes [B, N] are scaled up to make up for the others, which are set to zero.
        """
        weight = is_live / is_live.float().mean(1, keepdim=True).clamp_min(1e-6)
        return self.outputs(maps, weight).log_softmax(1)

    def guess(self, log_probability: Tensor) -> NetworkGuess:
        """The mean position around the likeliest cell, from each cell's `log_probability` [B, G], and its deviation.

        The variance on each axis is half the mean squared distance of all cells from that position, plus that of a
        uniform point within one cell.
        """
        probability = log_probability.double().exp()
        likeliest = self.cells[probability.argmax(1)]
        is_near_peak = torch.cdist(likeliest, self.cells) < _PEAK_RADIUS * self.step
        peak_probability = probability * is_near_peak
        position = peak_probability @ self.cells / peak_probability.sum(1, keepdim=True)
        variance_over_cells = (probability * torch.cdist(position, self.cells).square()).sum(1) / 2
        variance_in_cell = self.step**2 / 12
        return NetworkGuess(position=position, std=(variance_over_cells + variance_in_cell).sqrt())

    def _flat_pilots(self, channel: Tensor) -> Tensor:
        return arguments.unit_pilots(self.model.scene, pilots=None, device=channel.device)


def live_stripes(channel: Tensor) -> Tensor:
    """Which stripes [B, N] of channels [B, N, M, K] are not missing."""
    return energy(channel, axes=2) > 0
