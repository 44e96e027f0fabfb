"""Which stripes see the UE directly, before their phases are looked at: from amplitudes, clutter and the outline.

A clear line of sight has the amplitude that its range and the element pattern predict, times an unknown
common level. A blocked one is weaker. Gain control can move any stripe by several dB, so this is a hint only.
"""

import math

import torch
from torch import Tensor

from torchrs._model.signal import SignalModel
from torchrs._model.tables import table_like

_RARE = 0.001  # the chance of a blocked or faulty stripe in a room without clutter
_MOST = 0.3  # and in the most furnished one. What blocks also scatters, so between these it follows the clutter,
_FURNISHED = 0.12  # whose share is this or more in furnished rooms, and a third of it in bare ones
# The probability of furniture where noise hides its clutter. From 0.1 to 0.5 the fix rates in traced and in bare rooms
# move by 0.02 at most, and a larger one makes a bare room's confidence too low.
_HIDDEN = 0.25
_THROUGH_WALL = 0.02  # the chance of a line of sight that the outline forbids: the float solution may be off
_LOSS_DB = 12.0
_LOSS_SPREAD_DB = 8.0  # from 3 dB behind wood to 30 dB behind concrete
_STEADY_DB = 1.5  # the deviation of a clear amplitude where gains hold still and the element pattern is known
_UNSTEADY_DB = 5.0  # and where either is not so
_STEADY = 0.8  # the chance that the gains hold still
_RAYLEIGH_DB = 5.6  # the deviation of noise alone
_TAILS = 5.0  # Student's degrees of freedom: echoes can fade a clear line of sight


def prior_line_of_sight(
    model: SignalModel, position: Tensor, strength: Tensor, noise: Tensor, clutter: Tensor, snr: Tensor
) -> Tensor:
    """The probability [B, N], from each LoS gain's power `strength` and its variance `noise`, both [B, N].

    `clutter` [B] is the dense multipath's share of the signal, and `snr` [B] the lines of sight's summed SNR. Three
    things are marginalised: whether noise hides furniture, whether the gains hold still, and their common level.
    """
    is_live = (strength > 0) & noise.isfinite()
    expected = (model.gains.towards(position) / model.geometry.ranges(position).clamp_min(0.3)).square()
    # The levels that are tried are those that the stripes themselves suggest: [B, level, N].
    level = (strength / expected)[:, :: -(-model.shape[0] // 16), None]
    predicted = level * expected[:, None]
    strength = strength[:, None]
    noise = noise[:, None]

    steady_db = torch.where(model.gains.elements[1].T > 0, _STEADY_DB, _UNSTEADY_DB)
    if_clear = torch.stack([_density(strength, predicted, noise, db) for db in (steady_db, _UNSTEADY_DB)])
    if_blocked = _density(strength, predicted * 10 ** (-_LOSS_DB / 10), noise, _LOSS_SPREAD_DB)

    # From here on the axes are [room, gains, B, level, N].
    clutters = torch.stack([clutter, _hidden_clutter(model, clutter, snr)])
    prior = _before_amplitudes(model, position, clutters)[:, None, :, None]
    clear = prior * if_clear
    either = clear + (1 - prior) * if_blocked

    log_likelihood = either.log().masked_fill(~is_live[:, None], 0).sum(-1)
    log_likelihood = log_likelihood.masked_fill(~(level[..., 0] > 0), -1e4)
    likelihood = (log_likelihood - log_likelihood.amax((0, 1, 3), keepdim=True)).exp()
    cases = [[room * gains for gains in (_STEADY, 1 - _STEADY)] for room in (1 - _HIDDEN, _HIDDEN)]
    weight = (table_like(likelihood, cases)[..., None, None] * likelihood)[..., None]
    probability = (weight * clear / either).sum((0, 1, 3)) / weight.sum((0, 1, 3))
    return probability.nan_to_num(0).clamp_max(1 - _RARE / 3) * is_live


def _hidden_clutter(model: SignalModel, clutter: Tensor, snr: Tensor) -> Tensor:
    """The share [B] that the clutter may have, where noise hides it: two standard deviations over the estimate.

    A tail lies in about two delay cells of each antenna. The energy of the noise in C cells has the standard deviation
    √C, in the units in which the signal's energy is the SNR. A scene that gives its dense multipath hides none.
    """
    if model.scene.dense_multipath is not None:
        return clutter
    cells = 2 * sum(model.scene.antenna_counts)
    std = math.sqrt(cells) / snr.clamp_min(1)
    return torch.hypot(clutter, 2 * std)


def _before_amplitudes(model: SignalModel, position: Tensor, clutter: Tensor) -> Tensor:
    """The probability [..., B, N or 1] of a line of sight, from the `clutter` [..., B] and the room's outline."""
    blocked = (_MOST * (clutter / _FURNISHED).square()).clamp(_RARE, _MOST)
    clear = (1 - blocked)[..., None]
    plan = model.geometry.plan
    if not len(plan.inner):
        return clear
    is_allowed = plan.clear(plan.confine(position)[:, None], model.geometry.anchors)
    return torch.where(is_allowed, clear, _THROUGH_WALL)


def _density(strength: Tensor, predicted: Tensor, noise: Tensor, deviation: Tensor | float) -> Tensor:
    """Of a power in dB, about the predicted one plus the noise, up to a constant."""
    share = noise / (predicted + noise)
    variance = deviation**2 * (1 - share).square() + _RAYLEIGH_DB**2 * share
    miss = 10 * (strength / (predicted + noise)).log10()
    return (1 + miss.square() / (_TAILS * variance)) ** (-(_TAILS + 1) / 2) * variance.rsqrt()
