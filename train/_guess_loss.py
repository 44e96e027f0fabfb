"""The loss of a first guess: the negative log-likelihood of the truth under a mixture of Student's laws.

For H guesses with probabilities pₕ, errors eₕᵢ and standard deviations σₕᵢ on the axes i, and ν degrees of freedom:

    loss = −log Σₕ pₕ Πᵢ (1 + eₕᵢ² / ((ν − 2) σₕᵢ²))^(−(ν + 1) / 2) / σₕᵢ

The I axes are the UE's free coordinates and, for a network that gives a clock, one delay. All are in metres. Student's
scale is σ √((ν − 2) / ν), and ν is `ROBUST_DOF`. This is a mixture density network (Bishop, 1994). Under Student's law
a wild error does not steer the training.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.initializers.scene_network import PositionMixture
from torchrs._frontends.initializers.start import Start
from torchrs._model.signal import SignalModel
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._scene import SPEED_OF_LIGHT, extents

from ._batch import TrainingBatch


class GuessErrors(NamedTuple):
    """A value for each snapshot, [B]. The errors are the magnitudes of the likeliest guess's."""

    loss: Tensor
    position: Tensor  # m
    clock: Tensor  # m; NaN for a network that gives no clock offset


def hypothesis_errors(model: SignalModel, hypotheses: PositionMixture, batch: TrainingBatch) -> GuessErrors:
    """The loss and the errors of a scene's network, whose guesses are of the position and of the mean pseudo-range.

    That pseudo-range is the clock offset in metres plus the mean range to the stripes.
    """
    mean_range = model.geometry.ranges(batch["position"]).mean(-1, keepdim=True)
    clock_offset = batch["clock_offset"][:, None] * SPEED_OF_LIGHT
    pseudo_range_error = _within_period(model, hypotheses.pseudo_range - mean_range - clock_offset)
    position_error = hypotheses.position - batch["position"][:, None]
    errors = torch.cat([position_error[..., : model.dimensions], pseudo_range_error[..., None]], -1)
    loss = _mixture_loss(errors, hypotheses.std, hypotheses.log_probability)
    clock_error = pseudo_range_error + mean_range - model.geometry.ranges(hypotheses.position).mean(-1)
    return _of_likeliest(loss, position_error, clock_error, hypotheses.log_probability)


def start_errors(model: SignalModel, start: Start, batch: TrainingBatch) -> GuessErrors:
    """The loss and the errors of a user's network, whose guesses may lack weights, deviations and a clock offset."""
    position_error = (start.position - batch["position"][:, None])[..., : model.dimensions]
    position_std = None if start.position_std is None else start.position_std[..., : model.dimensions]
    weight = torch.ones_like(position_error[..., 0]) if start.weight is None else start.weight
    log_probability = weight.clamp_min(1e-12).log().log_softmax(1)
    errors = position_error
    std = _std(position_error, position_std)
    clock_error = torch.full_like(weight, torch.nan)
    if start.clock_offset is not None:
        clock_error = _within_period(model, (start.clock_offset - batch["clock_offset"][:, None]) * SPEED_OF_LIGHT)
        clock_std = None if start.clock_std is None else start.clock_std[..., None] * SPEED_OF_LIGHT
        errors = torch.cat([position_error, clock_error[..., None]], -1)
        std = torch.cat([std, _std(clock_error[..., None], clock_std)], -1)
    loss = _mixture_loss(errors, std, log_probability)
    return _of_likeliest(loss, position_error, clock_error, log_probability)


def _std(errors: Tensor, stated_std: Tensor | None) -> Tensor:
    """The standard deviations [B, H, I] that a network states, or else the batch's root mean square on each axis."""
    if stated_std is None:
        stated_std = errors.detach().square().mean((0, 1)).sqrt().expand_as(errors)
    return stated_std.clamp_min(1e-6)


def _within_period(model: SignalModel, delay: Tensor) -> Tensor:
    """A `delay` in metres, wrapped to within half a period of zero. The subcarriers cannot tell its repeats apart."""
    period = extents.period(model.scene)
    return delay - period * (delay / period).round()


def _mixture_loss(errors: Tensor, std: Tensor, log_probability: Tensor) -> Tensor:
    """The loss [B] of `errors` [B, H, I], by the equation above."""
    squared = (errors / std).square() / (ROBUST_DOF - 2)
    cost = ((ROBUST_DOF + 1) / 2 * squared.log1p() + std.log()).sum(-1)
    return -(log_probability - cost).logsumexp(-1)


def _of_likeliest(loss: Tensor, position_error: Tensor, clock_error: Tensor, log_probability: Tensor) -> GuessErrors:
    """The loss, with the likeliest guess's errors out of `position_error` [B, H, D or 3] and `clock_error` [B, H]."""
    likeliest = log_probability.argmax(-1, keepdim=True)
    distance = position_error.detach().norm(dim=-1).gather(1, likeliest)
    clock = clock_error.detach().abs().gather(1, likeliest)
    columns = torch.cat([loss[:, None], distance, clock], 1)  # in one dtype
    return GuessErrors(*columns.unbind(1))
