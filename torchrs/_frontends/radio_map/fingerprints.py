"""How much a snapshot resembles the labelled ones near the network's answer.

A network answers with a place that it knows, even for a UE where no label was. Such a snapshot correlates less with the
labels' maps of angle and delay, their fingerprints, than a snapshot from the labelled floor does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.features import MEAN_MAGNITUDE
from torchrs._model.tables import Tables

_NEAREST = 12  # labels that a snapshot is compared with
_SHIFTS = 4  # delay bins to each side, by which two snapshots' anchors may differ
_LEVELS = 16  # steps of a byte for each unit of magnitude, which leaves room for a path 24 dB above the map's mean


@dataclass(kw_only=True)
class Resemblance(Batch):
    correlation: Tensor  # [B]: with the most similar label, at the best shift in delay
    contrast: Tensor  # [B]: the variance of the snapshot's own magnitudes. Noise lowers it, and the correlation too.


def magnitudes(maps: Tensor, beams: int) -> Tensor:
    """The network's features [B, N, F] as magnitudes [B, N, delays, beams], without the stripes' levels."""
    return (maps[..., :-2] + MEAN_MAGNITUDE).unflatten(-1, (-1, beams))


class Fingerprints(Tables):
    places: Tensor  # [L, 2] m
    levels: Tensor  # [L, N, delays, beams]: the magnitudes, as bytes
    heard: Tensor  # [N]: false for a stripe that no label had

    def __init__(self, places: Tensor, levels: Tensor) -> None:
        super().__init__()
        self.register_buffer("places", places)
        self.register_buffer("levels", levels)
        self.keep(heard=levels.amax((0, 2, 3)) > 0)

    @classmethod
    def of(cls, places: Tensor, magnitude: Tensor) -> "Fingerprints":
        """From the labels' `places` [L, 2] m and their `magnitudes`."""
        return cls(places, (magnitude * _LEVELS).round().clamp(0, 255).to(torch.uint8))

    def forward(self, magnitude: Tensor, live: Tensor, place: Tensor) -> Resemblance:
        """Of snapshots' `magnitudes` with the labels nearest to `place` [B, 2] m, over the `live` stripes [B, N]."""
        nearest = torch.cdist(place, self.places).topk(min(_NEAREST, len(self.places)), largest=False).indices
        known = _centred(self.levels[nearest].float()) * live[:, None, :, None, None]
        correlation = self._correlations(magnitude, live, known).amax(1)
        variance = magnitude.var((2, 3))
        contrast = (variance * live).sum(1) / live.sum(1).clamp_min(1)
        return Resemblance(correlation=correlation, contrast=contrast)

    def correlations(self, magnitude: Tensor, live: Tensor) -> Tensor:
        """With every label, [B, L]."""
        return self._correlations(magnitude, live, _centred(self.levels.float()))

    @staticmethod
    def _correlations(magnitude: Tensor, live: Tensor, known: Tensor) -> Tensor:
        """[B, L], with the `known` maps [B or none, L, N, delays, beams]."""
        own = _centred(magnitude) * live[..., None, None]
        padded = pad(own, (0, 0, _SHIFTS, _SHIFTS))
        shifted = torch.stack([padded[:, :, shift : shift + own.shape[2]] for shift in range(2 * _SHIFTS + 1)], 1)
        products = normalize(shifted.flatten(2), dim=-1) @ normalize(known.flatten(-3), dim=-1).mT
        return products.amax(1)


def _centred(magnitude: Tensor) -> Tensor:
    return magnitude - magnitude.mean((-2, -1), keepdim=True)
