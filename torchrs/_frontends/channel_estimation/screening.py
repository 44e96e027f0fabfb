"""What is missing from a comb's columns. They are an estimate's largest arrays, so the usual case reads them once.

An antenna or a column is missing if it holds only zeros and NaN. Any other NaN, or an infinity, makes the comb invalid.
Where only some stripes lack a column, either those stripes or that column are left out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.receiver.fragments import common_band
from torchrs._frontends.receiver.observation import screen
from torchrs._model.responses import energy

# The range of the loudest amplitude that needs no scaling. Its powers of 10^±20 leave single precision, which ends at
# 10^±38, room for every sum and ratio that follows.
_SAFE_AMPLITUDES = (1e-10, 1e10)
_SAMPLED_COLUMNS = 8  # a count, in which each antenna's samples are looked for first. It only affects the speed.


class ScreenedCombs(NamedTuple):
    """J combs of S symbols and C columns, and what they lack."""

    y: Tensor  # [J, S, N, M, C], with zeros for what is missing. It may be the tensor that was screened.
    is_live: Tensor  # [J, S, N, M]: false for a missing antenna
    has_column: Tensor  # [J, C]. An invalid comb has no column.


def screened(y: Tensor, fitted: Tensor, dtype: torch.dtype) -> ScreenedCombs:
    """The combs `y` [J, S, N, M, C] on the `fitted` antennas [N, M], with what is missing marked and set to zero.

    `fitted` is false for an antenna that is not in use. Only if some combs are not finite, or would leave the range of
    single precision, does `screen` scale each to a peak of 1. It also sets an invalid one to zero.

    A column that is dropped because only some stripes have it is marked, but keeps their samples.
    """
    checksums = _checksums(y.detach(), fitted)
    loudest = checksums.amax((1, 2))
    least_safe, most_safe = _SAFE_AMPLITUDES
    is_safe = (loudest > least_safe) & (loudest < most_safe)  # false for a NaN too
    if not bool(is_safe.all()):
        is_sent = torch.ones(1, y.shape[-1], dtype=torch.bool, device=y.device)
        y = screen(y.flatten(1, 2), fitted.repeat(y.shape[1], 1), is_sent, dtype).y.view(y.shape)
        checksums = _checksums(y.detach(), fitted)
    y = y.to(dtype)

    has_samples = _has_samples(y.detach())
    is_live = has_samples & fitted
    has_column = checksums.amax(1) > 0
    do_stripes_agree = torch.equal(checksums.amin(1) > 0, has_column)
    if not do_stripes_agree:
        is_in_common_band = common_band(checksums > 0)
        is_live = is_live & is_in_common_band.any(2)[:, None, :, None]
        has_column = is_in_common_band.any(1)
    if not torch.equal(is_live, has_samples):
        y = y * is_live[..., None]
    return ScreenedCombs(y, is_live, has_column)


def _checksums(y: Tensor, fitted: Tensor) -> Tensor:
    """|Re| + |Im| [J, N, C] of a weighted sum over each stripe's symbols and antennas.

    It is 0 where all of those samples are, and NaN where any is. One matrix product tells that faster than `any` does.
    The weights are irrational, so that samples which were integers cannot cancel.
    """
    _, symbols, _, antennas, _ = y.shape
    count = symbols * antennas
    weights = torch.arange(count, dtype=y.real.dtype, device=y.device).div(count).exp().view(symbols, 1, -1)
    interleaved = torch.view_as_real(y.resolve_conj()).flatten(-2)
    sums = (weights * fitted)[..., None, :] @ interleaved
    sums = sums[:, 0, :, 0] if symbols == 1 else sums.sum((1, 3))
    magnitudes = sums.abs()
    return magnitudes[..., ::2] + magnitudes[..., 1::2]


def _has_samples(y: Tensor) -> Tensor:
    """Which antennas [J, S, N, M] are not all zero. A few columns usually show that for all of them."""
    stride = math.ceil(y.shape[-1] / _SAMPLED_COLUMNS)
    has_sampled_column = (y[..., ::stride] != 0).any(-1)
    if bool(has_sampled_column.all()):
        return has_sampled_column
    return energy(y, 1) > 0
