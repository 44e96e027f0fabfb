"""The loss of a first guess: the negative log-likelihood of the truth under a mixture of Student's laws."""

import torch
from torch import Tensor

from torchrs._frontends.initializers.network import Hypotheses
from torchrs._frontends.initializers.start import Start
from torchrs._model.signal import SignalModel
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._scene import SPEED_OF_LIGHT, extents

from ._links import Batch


def scene_errors(model: SignalModel, found: Hypotheses, batch: Batch) -> Tensor:
    """Rows [B, 3] of the loss and of the likeliest guess's errors in position and clock, in metres."""
    mean_range = model.geometry.ranges(batch["position"]).mean(-1, keepdim=True)
    late = _within_period(model, found.pseudo_range - mean_range - batch["clock_offset"][:, None] * SPEED_OF_LIGHT)
    miss = found.position - batch["position"][:, None]
    loss = _loss(torch.cat([miss[..., : model.dimensions], late[..., None]], -1), found.spread, found.log_probability)
    clock = late + mean_range - model.geometry.ranges(found.position).mean(-1)
    return _rows(loss, miss, clock, found.log_probability)


def own_errors(model: SignalModel, start: Start, batch: Batch) -> Tensor:
    """The same for a user's network. Its clock error is NaN where it gives no clock offset."""
    miss = (start.position - batch["position"][:, None])[..., : model.dimensions]
    weight = torch.ones_like(miss[..., 0]) if start.weight is None else start.weight
    log_probability = weight.clamp_min(1e-12).log().log_softmax(1)
    errors = miss
    spread = _spread(miss, None if start.position_std is None else start.position_std[..., : miss.shape[-1]])
    late = torch.full_like(weight, torch.nan)
    if start.clock_offset is not None:
        late = _within_period(model, (start.clock_offset - batch["clock_offset"][:, None]) * SPEED_OF_LIGHT)
        given = None if start.clock_std is None else start.clock_std[..., None] * SPEED_OF_LIGHT
        errors = torch.cat([miss, late[..., None]], -1)
        spread = torch.cat([spread, _spread(late[..., None], given)], -1)
    return _rows(_loss(errors, spread, log_probability), miss, late, log_probability)


def _spread(errors: Tensor, given: Tensor | None) -> Tensor:
    """A network that does not state its error gets the batch's, on each axis."""
    return (errors.detach().square().mean((0, 1)).sqrt().expand_as(errors) if given is None else given).clamp_min(1e-6)


def _within_period(model: SignalModel, late: Tensor) -> Tensor:
    period = extents.period(model.scene)
    return late - period * (late / period).round()


def _loss(errors: Tensor, spread: Tensor, log_probability: Tensor) -> Tensor:
    """For errors [B, H, ·] with the standard deviations `spread`. Under Student's law a wild miss does not steer."""
    square = (errors / spread).square() / (ROBUST_DOF - 2)
    return -(log_probability - ((ROBUST_DOF + 1) / 2 * square.log1p() + spread.log()).sum(-1)).logsumexp(-1)


def _rows(loss: Tensor, miss: Tensor, clock: Tensor, log_probability: Tensor) -> Tensor:
    best = log_probability.argmax(-1, keepdim=True)
    return torch.cat([loss[:, None], *(e.detach().gather(1, best) for e in (miss.norm(dim=-1), clock.abs()))], 1)
