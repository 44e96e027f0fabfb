"""How a tracker reads its snapshots: by a search of the room, or near a prediction."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import Batch, Rows, join
from torchrs._frontends.front_end import Located, Request
from torchrs._frontends.initializers.beams import beam_size
from torchrs._pipeline.base import Pipeline
from torchrs._positioning.estimate import Status
from torchrs._positioning.evidence import Evidence
from torchrs._tracking.updates import OUTLIER_PROBABILITY

# These are chosen. `benchmarks/tracking.py` measures the tracks that they give.
_SOUND_DESPITE_MISFIT = 0.1  # the probability that a snapshot which the model does not fit still shows its UE
_FOLLOWABLE = 0.25  # of a beam's width: a prediction that is this sure lies within the fit's main lobe
_LEAST_PRIOR_STD = 0.03  # m: however sure a prediction is, the fit may move this far from it

Parts = list[tuple[Located, Tensor]]  # batches of valid snapshots as they were read, each with its rows' numbers


class SnapshotSource:
    """The snapshots `y` with their `pilots`, of which any rows can be read in either way."""

    def __init__(self, pipeline: Pipeline, y: Rows, pilots: Tensor | None) -> None:
        self.pipeline = pipeline
        self.y = y
        self.pilots = pilots
        self.beam = beam_size(pipeline.model)  # m: a beam's width at a typical range
        # m: the phases are linearised at the float solution, and that holds only this near to it
        self.linear_range = _FOLLOWABLE / 2 * self.beam

    def searched(self, rows: Tensor, **options: Any) -> Parts:
        """The valid ones of these `rows`, each searched for in the whole room, unless a `request` says where it is."""
        return list(self.pipeline.chunks(self.y, self.pilots, rows, **options))

    def followed(self, rows: Tensor, position: Tensor, std: Tensor) -> Parts:
        """The valid ones of these `rows`, each read near its predicted `position` [len(rows), D] m with that `std`."""
        if not len(rows):
            return []
        # [B, 2, 3] m: a position and its standard deviations. A known height is that of the region's corner.
        near = self.pipeline.model.ue_region[0].repeat(len(self.y), 2, 1)
        near[:, 1] = _LEAST_PRIOR_STD
        near[rows, :, : position.shape[1]] = torch.stack([position, (std.square() + _LEAST_PRIOR_STD**2).sqrt()], 1)
        return self.searched(rows, request=Request(near=near))

    def is_followable(self, std: Tensor) -> Tensor:
        """Which predictions [U], with these deviations [U, D] m, are sure enough to read a snapshot near them.

        No prediction is followed where the evidence holds no phases of stripes, as on the coherent grid.
        """
        return (std.amax(-1) < _FOLLOWABLE * self.beam) & (self.pipeline.phase_count > 0)

    def is_far(self, located: Located, position: Tensor) -> Tensor:
        """Which float solutions [B] lie so far from a `position` [B, D] m that their phases do not hold there."""
        return located.evidence.move_to(position[:, None]).norm(dim=(1, 2)) > self.linear_range


@dataclass(kw_only=True)
class TrackInput(Batch):
    """What the filters take of a snapshot."""

    evidence: Evidence  # whose modes allow for an outlier
    snr: Tensor  # [B]: of the lines of sight together, over the thermal noise
    detected: Tensor  # [B]: true where that SNR stands above what a search finds in noise

    @classmethod
    def of(cls, located: Located) -> "TrackInput":
        """The input of snapshots that were read, with their modes' probabilities scaled down for an outlier.

        The modes are the positions at which a snapshot may put its UE. One that contradicts the scene is most likely an
        outlier.
        """
        modes = located.evidence.modes
        is_misfit = located.estimate.status == int(Status.MODEL_MISFIT)
        sound_probability = torch.where(is_misfit, _SOUND_DESPITE_MISFIT, 1 - OUTLIER_PROBABILITY)[:, None]
        evidence = replace(located.evidence, modes=replace(modes, probability=modes.probability * sound_probability))
        return cls(evidence=evidence, snr=located.diagnostics.snr, detected=located.diagnostics.detected)


def in_order(parts: Parts) -> tuple[Located, Tensor]:
    """The parts as one batch in the order of their rows, and those rows."""
    if len(parts) == 1:
        return parts[0]
    rows = [valid for _, valid in parts]
    return join([located for located, _ in parts], rows), torch.cat(rows).sort().values
