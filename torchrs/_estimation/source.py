"""What turns received snapshots into evidence: the solver's stages, or a coherent search."""

from dataclasses import dataclass

from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.evidence import Evidence
from torchrs._estimation.result import Estimate
from torchrs._initializers.start import Start
from torchrs._model.tables import Tables
from torchrs._solver.band import Band
from torchrs._solver.observation import Observation


@dataclass(kw_only=True)
class Sightings(Batch):
    """What each stripe measures of its line of sight by itself."""

    value: Tensor  # [B, N, 1 + A]: the range plus the clock offset in metres, then the direction cosines
    variance: Tensor  # [B, N, 1 + A]
    residual: Tensor  # [B, N, 1 + A]: `value` less what the float solution and an exact scene give
    phase: Tensor  # [B, N] rad, as it arrives at the band's centre
    phase_variance: Tensor  # [B, N] rad², without the scene's tolerance
    left: Tensor  # [B, N]: the share of each stripe's energy that the fit leaves


@dataclass(kw_only=True)
class Request(Batch):
    """What is known beforehand about each snapshot's UE."""

    start: Start | None = None  # guesses, in place of the initializer's
    near: Tensor | None = None  # [B, 2, 3] m: a place and its standard deviations. They replace the search.


@dataclass(kw_only=True)
class Reading(Batch):
    estimate: Estimate  # from each snapshot alone
    evidence: Evidence
    misfit: Tensor
    sightings: Sightings | None = None


class Source(Tables):
    def forward(self, band: Band, observation: Observation, request: Request, resolve: bool, sight: bool) -> Reading:
        """Without `resolve` the estimate may end at the float solution. `sight` asks for each stripe's sightings."""
        raise NotImplementedError

    def shares_left(self, band: Band, observation: Observation) -> Tensor:
        """The share [B, N or 1] of each stripe's energy that a quick fit leaves."""
        raise NotImplementedError
