"""A stripe that lacks a part of the band, as when its fronthaul drops packets.

Its zeros are no samples: taken for such, they bend its delay and its phase. The stages need the same columns at all
stripes, so either those columns or that stripe are left out.
"""

import torch
from torch import Tensor

_FEWEST_LOST = 0.02  # of the columns. Fewer may be samples that were rounded to zero, and bend nothing.
_STRIPE_WORTH = 2.0  # times its share of the samples, since it also adds a direction. Measured with 4 to 6 stripes.
_LEAST_KEPT = 1 / 3  # of the samples. Where less would remain, nothing is left out.


def common_band(has_samples: Tensor) -> Tensor:
    """Which columns [B, N, K] of each stripe to keep, from those where it `has_samples`."""
    columns = has_samples.any(1, keepdim=True)
    stripes = has_samples.any(2, keepdim=True)
    lost = 1 - has_samples.sum(2, keepdim=True) / columns.sum(2, keepdim=True).clamp_min(1)
    is_kept = lost <= (_STRIPE_WORTH / stripes.sum(1, keepdim=True)).clamp_max(0.5)
    is_lost_column = (is_kept & (lost > _FEWEST_LOST) & ~has_samples).any(1, keepdim=True)
    kept = is_kept & columns & ~is_lost_column
    is_enough = kept.sum((1, 2), keepdim=True) >= _LEAST_KEPT * has_samples.sum((1, 2), keepdim=True)
    return torch.where(is_enough, kept, stripes & columns)
