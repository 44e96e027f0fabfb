"""What the joint fit is asked: a frame of data, its noise level, and priors.

A parameter vector x holds the UE's position, clock and phase, the site's errors and the scatterers, in the columns of
`_model/unknowns`. Costs are negative log-likelihoods in nats: squared errors divided by the noise level.
"""

import enum
from dataclasses import dataclass

from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.receiver.band import Frame


class Phase(enum.Enum):
    """What the phases of the lines of sight are tied to."""

    FREE = enum.auto()  # nothing: the noncoherent cost
    COHERENT = enum.auto()  # the position and x's phase: joint maximum likelihood (JML)
    CLOSED_FORM = enum.auto()  # the position and the paper's closed-form phase: relaxed maximum likelihood (RML)


@dataclass(kw_only=True)
class Problem(Batch):
    """All that defines the cost of B snapshots as a function of x."""

    frame: Frame
    noise: Tensor  # [B]: the variance of a whitened sample
    ridge: Tensor  # [B, N, P]: the noise level over each gain's prior variance
    prior: Tensor | None = None  # [B, 2, X]: a Gaussian on x, as its centre and 1 / (2 variance)
    scatterer_count: Tensor | None = None  # [B]: how many of x's scatterers exist, where the rows differ in that
    stripe_noise: Tensor | None = None  # [B, N]: in place of `noise`, where the stripes differ
    coherence: Tensor | None = None  # [B, N]: from 0 for a phase that stays free to 1, the default, for a tied one
    phase_bias: Tensor | None = None  # [B, N] rad: what multipath is known to add to each line of sight

    @property
    def levels(self) -> Tensor:
        """The noise level of each stripe, [B, N or 1]."""
        return self.noise[:, None] if self.stripe_noise is None else self.stripe_noise
