"""Random numbers for a batch of links. A link is the channel from a snapshot's UE to one of its stripes."""

import torch
from torch import Tensor

from torchrs._model.sampler import Draws


class LinkDraws:
    """Draws in single precision for B snapshots of N links. Every result has the leading axes [B, N]."""

    def __init__(self, draws: Draws, count: int, stripes: int) -> None:
        self.draws = draws
        self.shape = (count, stripes)

    def per_link(self, low: float | Tensor, high: float | Tensor, *more_axes: int) -> Tensor:
        """Uniform values that are independent from link to link."""
        return self.draws.uniform(low, high, *self.shape, *more_axes).float()

    def per_snapshot(self, low: float, high: float) -> Tensor:
        """Uniform values that the links of one snapshot share."""
        return self.draws.uniform(low, high, self.shape[0], 1).float().expand(self.shape)

    def per_snapshot_or_zero(self, low: float, high: float) -> Tensor:
        """Like `per_snapshot`, with negative values set to zero. So an effect is absent from a share of snapshots."""
        return self.per_snapshot(low, high).clamp_min(0)

    def normal(self, *more_axes: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Standard normal values that are independent from link to link."""
        return self.draws.normal(*self.shape, *more_axes, dtype=dtype)
