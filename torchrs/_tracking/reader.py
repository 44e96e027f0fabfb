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
from torchrs._tracking.updates import OUTLIERS

_MISFIT_CHANCE = 0.1  # that a snapshot which the model does not fit still shows where the UE is
_FOLLOWABLE = 0.25  # of a beam's width: a fit starts from a prediction that is this sure
_LEAST_HOLD = 0.03  # m: however sure a prediction is, the fit may move this far from it

Parts = list[tuple[Located, Tensor]]  # valid snapshots, each part with its rows


class Reader:
    def __init__(self, pipeline: Pipeline, y: Rows, pilots: Tensor | None) -> None:
        self.pipeline = pipeline
        self.y = y
        self.pilots = pilots
        self.beam = beam_size(pipeline.model)
        self.astray = _FOLLOWABLE / 2 * self.beam  # m: a float solution's phases do not hold this far from it

    def searched(self, rows: Tensor, **options: Any) -> Parts:
        return list(self.pipeline.chunks(self.y, self.pilots, rows, **options))

    def followed(self, rows: Tensor, position: Tensor, spread: Tensor) -> Parts:
        """Near the predictions [len(rows), D] m, which have the standard deviations `spread`."""
        if not len(rows):
            return []
        near = self.pipeline.model.ue_region[0].repeat(len(self.y), 2, 1)
        near[rows, :, : position.shape[1]] = torch.stack([position, (spread.square() + _LEAST_HOLD**2).sqrt()], 1)
        return self.searched(rows, request=Request(near=near))

    def followable(self, spread: Tensor) -> Tensor:
        return (spread.amax(-1) < _FOLLOWABLE * self.beam) & (self.pipeline.stripe_phases > 0)

    def is_astray(self, found: Located, position: Tensor) -> Tensor:
        return found.evidence.move_to(position[:, None]).norm(dim=(1, 2)) > self.astray


@dataclass(kw_only=True)
class TrackInput(Batch):
    """What the filters take of a snapshot."""

    evidence: Evidence  # with the doubt that it has anything to do with the UE
    snr: Tensor
    detected: Tensor

    @classmethod
    def of(cls, found: Located) -> "TrackInput":
        modes = found.evidence.modes
        misfit = found.estimate.status == int(Status.MODEL_MISFIT)
        chance = torch.where(misfit, _MISFIT_CHANCE, 1 - OUTLIERS)[:, None]
        evidence = replace(found.evidence, modes=replace(modes, probability=modes.probability * chance))
        return cls(evidence=evidence, snr=found.diagnostics.snr, detected=found.diagnostics.detected)


def in_order(parts: Parts) -> tuple[Located, Tensor]:
    rows = [valid for _, valid in parts]
    if len(parts) == 1:
        return parts[0]
    return join([part for part, _ in parts], rows), torch.cat(rows).sort().values
