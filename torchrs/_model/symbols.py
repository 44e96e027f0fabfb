"""Several OFDM symbols of one snapshot, combined into one."""

import torch
from torch import Tensor

from torchrs._model.responses import phasor, power


def combined(symbols: Tensor, each_stripe: bool, pilots: Tensor | None = None) -> Tensor:
    """The mean [B, N, M, K] of `symbols` [B, S, N, M, K], at the phase of the first symbol that has one.

    A carrier frequency offset rotates each symbol as a whole or, with `each_stripe`, at each stripe by another angle.
    So each is first rotated onto the sum of those before it. With `pilots` s [B or 1, S, K] that differ between the
    symbols y, the result is the least-squares channel Σ y s* / Σ |s|². A zero or a NaN is left out of the mean.
    Where that leaves nothing, the result is the first symbol's value.
    """
    if symbols.shape[1] == 1 and pilots is None:
        return symbols[:, 0]
    is_live = symbols.isfinite() & (symbols != 0)
    matched = torch.where(is_live, symbols, 0).to(torch.complex128)
    weight = is_live.double()
    if pilots is not None:
        matched = matched * pilots[:, :, None, None].conj()
        weight = weight * power(pilots)[:, :, None, None]
    axes = (-2, -1) if each_stripe else (-3, -2, -1)
    total = matched[:, 0]
    for symbol in matched.unbind(1)[1:]:
        correlation = (symbol * total.conj()).sum(axes, keepdim=True).detach()
        total = total + symbol * phasor(-(correlation + 0).angle())  # adding 0 turns −0, whose angle is π, into 0
    mean = total / weight.sum(1).clamp_min(torch.finfo(torch.float64).tiny)
    return torch.where(is_live.any(1), mean.to(symbols.dtype), symbols[:, 0])
