"""The probability that each stripe sees the UE directly, from amplitudes, clutter and the room's outline, but no phase.

A clear line of sight has the power that its range and the element pattern predict, times an unknown level that all
stripes share. A blocked one is weaker. A receiver's gain control can move any stripe by several dB, so this is a hint
only. By Bayes' rule, with the prior p of a clear stripe and the densities f of its power,

    P(clear | case) = p f_clear / (p f_clear + (1 − p) f_blocked)

A case fixes three things that are not known: whether the room has more clutter than noise lets the estimate show,
whether the receivers' gains are steady, and the common level. The result is the mean over the cases, each weighted by
its prior times the product of all stripes' denominators.
"""

import math

import torch
from torch import Tensor

from torchrs._model.signal import SignalModel
from torchrs._model.tables import table_like

# The prior probability of a blocked or faulty stripe. What blocks also scatters, so between these it grows with the
# square of the clutter's share. Design choices: larger ones lower a bare room's confidence, and smaller ones trust
# blocked phases.
_LEAST_BLOCKED = 0.001  # in a room without clutter
_MOST_BLOCKED = 0.3  # in the most furnished one
_FURNISHED_CLUTTER = 0.12  # share of the signal: furnished rooms have this or more, and bare ones a third of it
# The probability of furniture where noise hides its clutter. From 0.1 to 0.5 the fix rates in traced and in bare rooms
# move by 0.02 at most, and a larger one makes a bare room's confidence too low.
_HIDDEN_FURNITURE = 0.25
_THROUGH_WALL = 0.02  # probability of a line of sight that the outline forbids. A design choice: the fit may be off
_MOST_CLEAR = 1 - _LEAST_BLOCKED / 3  # probability. A design choice: the right amplitude does not rule a fault out
# The loss of a blocked line of sight. Design choices, which cover 3 dB behind wood to 30 dB behind concrete.
_LOSS_DB = 12.0  # its mean
_LOSS_STD_DB = 8.0  # its standard deviation
# The standard deviation of a clear line of sight's power. Design choices: smaller ones take fading for blockage.
_STEADY_STD_DB = 1.5  # where the gains hold still and the element pattern is known
_UNSTEADY_STD_DB = 5.0  # where either is not so
# The prior probability that the gains hold still. A design choice: a larger one takes gain control for blockage.
_STEADY_GAINS = 0.8
_NOISE_STD_DB = 5.6  # of an exponentially distributed power: (10 / ln 10) π / √6
_DOF = 5.0  # Student's degrees of freedom. A design choice: echoes can fade a clear line of sight
# In metres, where the inverse-distance law ends. A design choice: nearer, a small error in position changes the
# predicted power too much.
_NEAREST_RANGE = 0.3
_MOST_LEVELS = 16  # count of common levels that are tried. A design choice: the work is this times the stripes


def prior_line_of_sight(
    model: SignalModel, position: Tensor, gain_power: Tensor, gain_variance: Tensor, clutter: Tensor, snr: Tensor
) -> Tensor:
    """The probability [B, N] that each stripe has a clear line of sight.

    Args:
        position: The UE's, [B, 3] m.
        gain_power: The power of each fitted LoS gain, [B, N].
        gain_variance: That gain's variance, [B, N].
        clutter: The dense multipath's share of the signal, [B].
        snr: The lines of sight's summed SNR, [B].
    """
    is_live = (gain_power > 0) & gain_variance.isfinite()
    path_gain = (model.gains.towards(position) / model.geometry.ranges(position).clamp_min(_NEAREST_RANGE)).square()
    # The common levels that are tried are those that the stripes themselves suggest: [B, level, 1].
    stride = math.ceil(model.shape[0] / _MOST_LEVELS)
    level = (gain_power / path_gain)[:, ::stride, None]
    if_clear, if_blocked = _densities(model, gain_power[:, None], level * path_gain[:, None], gain_variance[:, None])

    # From here on the axes are [furniture hidden, gains unsteady, B, level, N].
    clutters = torch.stack([clutter, _hidden_clutter(model, clutter, snr)])
    prior = _prior_from_room(model, position, clutters)[:, None, :, None]
    joint_clear = prior * if_clear
    marginal = joint_clear + (1 - prior) * if_blocked

    log_likelihood = marginal.log().masked_fill(~is_live[:, None], 0).sum(-1)
    log_likelihood = log_likelihood.masked_fill(~(level[..., 0] > 0), -1e4)  # a missing stripe suggests no level
    case_axes = (0, 1, 3)
    likelihood = (log_likelihood - log_likelihood.amax(case_axes, keepdim=True)).exp()
    room_priors = (1 - _HIDDEN_FURNITURE, _HIDDEN_FURNITURE)
    case_prior = [[room * _STEADY_GAINS, room * (1 - _STEADY_GAINS)] for room in room_priors]
    weight = (table_like(likelihood, case_prior)[..., None, None] * likelihood)[..., None]
    probability = (weight * joint_clear / marginal).sum(case_axes) / weight.sum(case_axes)
    return probability.nan_to_num(0).clamp_max(_MOST_CLEAR) * is_live


def _densities(model: SignalModel, measured: Tensor, predicted: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The `measured` powers' densities if clear, [2, ...] for steady and unsteady gains, and if blocked, [...]."""
    has_known_pattern = model.gains.elements[1].T > 0  # only an element that the scene gives has a front-to-back ratio
    steady_std_db = torch.where(has_known_pattern, _STEADY_STD_DB, _UNSTEADY_STD_DB)
    if_steady = _density(measured, predicted, noise, steady_std_db)
    if_unsteady = _density(measured, predicted, noise, _UNSTEADY_STD_DB)
    if_blocked = _density(measured, predicted * 10 ** (-_LOSS_DB / 10), noise, _LOSS_STD_DB)
    return torch.stack([if_steady, if_unsteady]), if_blocked


def _density(measured: Tensor, predicted: Tensor, noise: Tensor, std_db: Tensor | float) -> Tensor:
    """Student's density of a `measured` power in dB, about the `predicted` one plus the `noise`, up to a constant.

    Its variance goes from `std_db`² for a strong path to that of pure noise, as the noise's share of the power grows.
    """
    noise_share = noise / (predicted + noise)
    variance = std_db**2 * (1 - noise_share).square() + _NOISE_STD_DB**2 * noise_share
    error_db = 10 * (measured / (predicted + noise)).log10()
    return (1 + error_db.square() / (_DOF * variance)) ** (-(_DOF + 1) / 2) * variance.rsqrt()


def _hidden_clutter(model: SignalModel, clutter: Tensor, snr: Tensor) -> Tensor:
    """The share [B] that the clutter may have where noise hides it: √(estimate² + (2 standard deviations)²).

    Dense multipath lies in about two delay cells of each antenna. The energy of the noise in C cells has the standard
    deviation √C, in the units in which the signal's energy is the `snr`. A scene that gives its dense multipath hides
    none.
    """
    if model.scene.dense_multipath is not None:
        return clutter
    cells = 2 * sum(model.scene.antenna_counts)
    std = math.sqrt(cells) / snr.clamp_min(1)
    return torch.hypot(clutter, 2 * std)


def _prior_from_room(model: SignalModel, position: Tensor, clutter: Tensor) -> Tensor:
    """The prior p [..., B, N or 1] of a clear stripe, from the `clutter`'s share [..., B] and the room's outline.

    1 − p grows with the square of the clutter. A stripe that an inner wall hides from the `position` has almost no p.
    """
    blocked = (_MOST_BLOCKED * (clutter / _FURNISHED_CLUTTER).square()).clamp(_LEAST_BLOCKED, _MOST_BLOCKED)
    clear = (1 - blocked)[..., None]
    plan = model.geometry.plan
    if not len(plan.inner):
        return clear
    is_allowed = plan.clear(plan.confine(position)[:, None], model.geometry.anchors)
    return torch.where(is_allowed, clear, _THROUGH_WALL)
