"""What is missing from a comb's columns. They are an estimate's largest arrays, so the usual case reads them once."""

import math

import torch
from torch import Tensor

from torchrs._frontends.receiver.fragments import common_band
from torchrs._frontends.receiver.observation import screen
from torchrs._model.responses import energy

_SAFE_SIZE = (1e-10, 1e10)  # of the loudest sample: single precision then holds every power that follows
_SAMPLED_COLUMNS = 8


def screened(y: Tensor, fitted: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Combs `y` [J, S, N, M, C] with zeros for what is missing, their live antennas [J, S, N, M] and columns [J, C].

    The rules are those of `screen` and `common_band`. An invalid comb has no live column. The result may be `y` itself.
    """
    sums = _antenna_sums(y.detach(), fitted)
    loudest = sums.amax((1, 2))
    if not bool(((loudest > _SAFE_SIZE[0]) & (loudest < _SAFE_SIZE[1])).all()):  # a NaN fails this too
        all_sent = torch.ones(1, y.shape[-1], dtype=torch.bool, device=y.device)
        y = screen(y.flatten(1, 2), fitted.repeat(y.shape[1], 1), all_sent, dtype)[0].view(y.shape)
        sums = _antenna_sums(y.detach(), fitted)
    y = y.to(dtype)
    has_samples = _has_samples(y.detach())
    live = has_samples & fitted
    columns = sums.amax(1) > 0
    if not torch.equal(sums.amin(1) > 0, columns):  # some stripes have columns that others lack
        kept = common_band(sums > 0)
        live = live & kept.any(2)[:, None, :, None]
        columns = kept.any(1)
    return y if torch.equal(live, has_samples) else y * live[..., None], live, columns


def _antenna_sums(y: Tensor, fitted: Tensor) -> Tensor:
    """The size [J, N, C] of a weighted sum over each stripe's antennas. It is 0 where all are, and NaN where any is.

    That is faster than `any`. The weights are irrational, so that samples which were integers cannot cancel.
    """
    count = y.shape[1] * y.shape[3]
    weights = torch.arange(count, dtype=y.real.dtype, device=y.device).div(count).exp().view(y.shape[1], 1, -1)
    parts = torch.view_as_real(y.resolve_conj()).flatten(-2)
    sums = (weights * fitted)[..., None, :] @ parts
    sizes = (sums[:, 0, :, 0] if y.shape[1] == 1 else sums.sum((1, 3))).abs()
    return sizes[..., ::2] + sizes[..., 1::2]


def _has_samples(y: Tensor) -> Tensor:
    """Which antennas [J, S, N, M] are not all zero. A few columns usually show that for all."""
    in_a_few = (y[..., :: math.ceil(y.shape[-1] / _SAMPLED_COLUMNS)] != 0).any(-1)
    return in_a_few if bool(in_a_few.all()) else energy(y, 1) > 0
