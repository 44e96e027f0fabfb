"""How much a snapshot resembles the labelled ones near the network's answer.

A network answers with a position that it knows, even for a UE where no label was. Such a snapshot correlates less with
the labels' maps of angle and delay, their fingerprints, than a snapshot from the labelled floor does. A map holds a
stripe's magnitudes over delays and beams, at a mean power of 1. Here L counts the labels.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.features import MEAN_MAGNITUDE
from torchrs._model.tables import Tables

# Two design choices. With more of either, a snapshot from elsewhere finds a match by luck, and with less a true one is
# missed.
_NEAREST_LABELS = 12  # the count of labels that a snapshot is compared with
_LARGEST_SHIFT = 4  # delay bins to each side, by which two snapshots' anchors may differ

_LEVELS_PER_UNIT = 16  # steps of a byte for each unit of magnitude. That leaves room for a path of 255 / 16, or 24 dB.
_STORED_POSITIONS = "places"  # the name of the labels' positions in a checkpoint


@dataclass(kw_only=True)
class Resemblance(Batch):
    """How like the labels each of B snapshots is."""

    correlation: Tensor  # [B]: with the most similar label, at the best shift in delay
    contrast: Tensor  # [B]: the variance of the snapshot's magnitudes. Noise lowers it, and the correlation too.


def magnitudes(maps: Tensor, beams: int) -> Tensor:
    """The network's features [B, N, F] as magnitudes [B, N, delays, beams].

    A stripe's features are its magnitudes less `MEAN_MAGNITUDE`, followed by two levels, which are dropped.
    """
    return (maps[..., :-2] + MEAN_MAGNITUDE).unflatten(-1, (-1, beams))


class Fingerprints(Tables):
    """The magnitudes over angle and delay of L labels, and their positions."""

    levels: Tensor  # [L, N, delays, beams]: the magnitudes, as bytes
    has_stripe: Tensor  # [N]: false for a stripe that no label had

    def __init__(self, positions: Tensor, levels: Tensor) -> None:
        super().__init__()
        self.register_buffer(_STORED_POSITIONS, positions)
        self.register_buffer("levels", levels)
        self.keep(has_stripe=levels.amax((0, 2, 3)) > 0)

    @classmethod
    def of(cls, positions: Tensor, magnitude: Tensor) -> "Fingerprints":
        """The fingerprints of labels at `positions` [L, 2] m, from their `magnitudes`."""
        return cls(positions, (magnitude * _LEVELS_PER_UNIT).round().clamp(0, 255).to(torch.uint8))

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Fingerprints":
        """The fingerprints whose `state_dict` holds these `tensors`."""
        return cls(tensors[_STORED_POSITIONS], tensors["levels"])

    @property
    def positions(self) -> Tensor:
        """The labels' positions [L, 2] m."""
        return self.get_buffer(_STORED_POSITIONS)

    def forward(self, magnitude: Tensor, is_live: Tensor, position: Tensor) -> Resemblance:
        """Compare snapshots' `magnitudes` with the labels nearest to `position` [B, 2] m, on live stripes [B, N]."""
        count = min(_NEAREST_LABELS, len(self.levels))
        nearest = torch.cdist(position, self.positions).topk(count, largest=False).indices
        label_maps = _without_mean(self.levels[nearest].float()) * is_live[:, None, :, None, None]
        correlation = _correlations(magnitude, is_live, label_maps).amax(1)
        contrast = (magnitude.var((2, 3)) * is_live).sum(1) / is_live.sum(1).clamp_min(1)
        return Resemblance(correlation=correlation, contrast=contrast)

    def correlations(self, magnitude: Tensor, is_live: Tensor) -> Tensor:
        """The correlation [B, L] of snapshots' `magnitudes` with every label.

        Unlike in `forward`, a label keeps the stripes that are not live [B, N] in its norm, which lowers the result.
        """
        return _correlations(magnitude, is_live, _without_mean(self.levels.float()))


def _correlations(magnitude: Tensor, is_live: Tensor, label_maps: Tensor) -> Tensor:
    """The snapshots' correlation coefficients [B, L] with `label_maps` [B or none, L, N, delays, beams].

    Each is taken over all stripes together, at the best shift in delay. A snapshot first loses each stripe's mean, and
    is zeroed where a stripe is not live. The `label_maps` must come without their means, and are not zeroed here.
    """
    maps = _without_mean(magnitude) * is_live[..., None, None]
    delays = maps.shape[2]
    padded = pad(maps, (0, 0, _LARGEST_SHIFT, _LARGEST_SHIFT))
    shifted = torch.stack([padded[:, :, shift : shift + delays] for shift in range(2 * _LARGEST_SHIFT + 1)], 1)
    by_shift = normalize(shifted.flatten(2), dim=-1) @ normalize(label_maps.flatten(-3), dim=-1).mT
    return by_shift.amax(1)


def _without_mean(magnitude: Tensor) -> Tensor:
    return magnitude - magnitude.mean((-2, -1), keepdim=True)
