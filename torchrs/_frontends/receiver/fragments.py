"""Which samples to keep when a stripe lacks a part of the band, as when its fronthaul drops packets.

The lost columns hold zeros. Taken for samples, those would bias the stripe's delay and its phase. The stages need the
same columns at all stripes, so either those columns or that stripe are left out.
"""

import torch
from torch import Tensor

# Share of the columns. A design choice: fewer may be samples that were rounded to zero, and bias nothing.
_LEAST_LOST_SHARE = 0.02
# Ratio: a stripe is worth so many times its share of the samples, since it also adds a direction. Measured with 4 to
# 6 stripes.
_STRIPE_WORTH = 2.0
_MOST_LOST_SHARE = 0.5  # of the columns. A design choice: a stripe that lacks more would cost all others most of theirs
# Share of the samples. Where less would remain, as when each stripe lacks another part of the band, nothing is left
# out. A design choice between bias and noise.
_LEAST_KEPT_SHARE = 1 / 3


def common_band(has_samples: Tensor) -> Tensor:
    """A mask [B, N, K] of the columns to keep of each stripe, from the mask [B, N, K] of those that hold samples."""
    is_live_column = has_samples.any(1, keepdim=True)
    is_live_stripe = has_samples.any(2, keepdim=True)
    lost_share = 1 - has_samples.sum(2, keepdim=True) / is_live_column.sum(2, keepdim=True).clamp_min(1)

    # A stripe stays if dropping its lost columns at all stripes costs less than dropping the stripe.
    stripe_worth = (_STRIPE_WORTH / is_live_stripe.sum(1, keepdim=True)).clamp_max(_MOST_LOST_SHARE)
    is_kept_stripe = lost_share <= stripe_worth
    is_lost_column = (is_kept_stripe & (lost_share > _LEAST_LOST_SHARE) & ~has_samples).any(1, keepdim=True)
    is_kept = is_kept_stripe & is_live_column & ~is_lost_column

    is_enough = is_kept.sum((1, 2), keepdim=True) >= _LEAST_KEPT_SHARE * has_samples.sum((1, 2), keepdim=True)
    return torch.where(is_enough, is_kept, is_live_stripe & is_live_column)
