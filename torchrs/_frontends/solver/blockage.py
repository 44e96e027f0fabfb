"""Which stripes see the UE directly, before their phases are looked at: from amplitudes, clutter and the outline.

A clear line of sight has the amplitude that its range and the element pattern predict, times an unknown
common level. A blocked one is weaker. Gain control can move any stripe by several dB, so this is a hint only.
"""

import torch
from torch import Tensor

from torchrs._model.signal import SignalModel

_RARE = 0.001  # the chance of a blocked or faulty stripe in a room without clutter
_MOST = 0.3  # and in the most furnished one. What blocks also scatters, so between these it follows the clutter,
_FURNISHED = 0.12  # whose share is this or more in furnished rooms, and a third of it in bare ones
_THROUGH_WALL = 0.02  # the chance of a line of sight that the outline forbids: the float solution may be off
_LOSS_DB, _LOSS_SPREAD_DB = 12.0, 8.0  # from 3 dB behind wood to 30 dB behind concrete
_STEADY_DB = 1.5  # the deviation of a clear amplitude where gains hold still and the element pattern is known
_UNSTEADY_DB = 5.0  # and where either is not so
_STEADY = 0.8  # the chance that the gains hold still
_RAYLEIGH_DB = 5.6  # the deviation of noise alone
_TAILS = 5.0  # Student's degrees of freedom: echoes can fade a clear line of sight


def prior_line_of_sight(
    model: SignalModel, position: Tensor, strength: Tensor, noise: Tensor, clutter: Tensor
) -> Tensor:
    """The probability [B, N], from each LoS gain's power `strength` and its variance `noise`, both [B, N]."""
    geometry, live = model.geometry, (strength > 0) & noise.isfinite()
    clear = (1 - (_MOST * (clutter / _FURNISHED).square()).clamp(_RARE, _MOST))[:, None].expand_as(strength)
    if len(geometry.plan.inner):
        clear = torch.where(
            geometry.plan.clear(geometry.plan.confine(position)[:, None], geometry.anchors), clear, _THROUGH_WALL
        )
    expected = (model.gains.towards(position) / geometry.ranges(position).clamp_min(0.3)).square()
    # The common level is marginalised over those that the stripes themselves suggest: [B, level, N].
    suggested = (strength / expected)[:, :: -(-model.shape[0] // 16), None]
    predicted, strength, noise = suggested * expected[:, None], strength[:, None], noise[:, None]
    steady = torch.where(model.gains.elements[1].T > 0, _STEADY_DB, _UNSTEADY_DB)
    blocked = (1 - clear)[:, None] * _density(strength, predicted * 10 ** (-_LOSS_DB / 10), noise, _LOSS_SPREAD_DB)
    seen = clear[:, None] * torch.stack([_density(strength, predicted, noise, s) for s in (steady, _UNSTEADY_DB)])
    weight = (seen + blocked).log().masked_fill(~live[:, None], 0).sum(-1).masked_fill(~(suggested[..., 0] > 0), -1e4)
    weight = (weight - weight.amax((0, 2), keepdim=True)).exp()
    weight = torch.stack([_STEADY * weight[0], (1 - _STEADY) * weight[1]])[..., None]
    chance = (weight * seen / (seen + blocked)).sum((0, 2)) / weight.sum((0, 2))
    return chance.nan_to_num(0).clamp_max(1 - _RARE / 3) * live


def _density(strength: Tensor, predicted: Tensor, noise: Tensor, deviation: Tensor | float) -> Tensor:
    """Of a power in dB, about the predicted one plus the noise, up to a constant."""
    share = noise / (predicted + noise)
    variance = deviation**2 * (1 - share).square() + _RAYLEIGH_DB**2 * share
    miss = 10 * (strength / (predicted + noise)).log10()
    return (1 + miss.square() / (_TAILS * variance)) ** (-(_TAILS + 1) / 2) * variance.rsqrt()
