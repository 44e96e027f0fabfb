"""What is missing from a comb's columns. They are the largest arrays of an estimate, so each is read only twice."""

import torch
from torch import Tensor

from torchrs._frontends.receiver.fragments import common_band
from torchrs._frontends.receiver.observation import screen
from torchrs._model.responses import energy

_SAFE_ENERGY = (1e-20, 1e20)  # of the loudest antenna: single precision then holds every power that follows


def screened(y: Tensor, fitted: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Combs `y` [J, S, N, M, C] with zeros for what is missing, their live antennas [J, S, N, M] and columns [J, C].

    The rules are those of `screen` and `common_band`. An invalid comb has no live column. The result may be `y` itself.
    """
    energies = energy(y.detach(), 1)
    loudest = energies.flatten(1).amax(1)
    if not bool(((loudest > _SAFE_ENERGY[0]) & (loudest < _SAFE_ENERGY[1])).all()):  # a NaN fails this too
        all_sent = torch.ones(1, y.shape[-1], dtype=torch.bool, device=y.device)
        y = screen(y.flatten(1, 2), fitted.repeat(y.shape[1], 1), all_sent, dtype)[0].view(y.shape)
        energies = energy(y.detach(), 1)
    y = y.to(dtype)
    live = (energies > 0) & fitted
    kept = _has_samples(y.detach(), live)
    if not bool(kept.all()):
        kept = common_band(kept)
    live = live & kept.byte().amax(2).bool()[:, None, :, None]
    if not torch.equal(live, energies > 0):
        y = y * live[..., None]
    return y, live, kept.byte().amax(1).bool()


def _has_samples(y: Tensor, live: Tensor) -> Tensor:
    """Where [J, N, C] any live antenna of a stripe is not zero.

    A weighted sum over the antennas shows that faster than `any`. The weights are irrational, so that samples which
    were integers cannot cancel.
    """
    count = y.shape[1] * y.shape[3]
    weights = torch.arange(count, dtype=y.real.dtype, device=y.device).div(count).exp().view(y.shape[1], 1, -1)
    parts = torch.view_as_real(y.resolve_conj()).flatten(-2)
    sums = ((weights * live)[..., None, :] @ parts).sum((1, 3))
    return (sums[..., ::2].abs() + sums[..., 1::2].abs()) > 0
