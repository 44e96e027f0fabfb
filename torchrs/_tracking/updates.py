"""The measurement updates of a Gaussian sum: each splits every filter into children, and keeps the heaviest."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.evidence import Evidence, Modes
from torchrs._estimation.likelihood import phase_density, student, student_weight
from torchrs._model.responses import wrap
from torchrs._tracking.mixture import NEVER, Mixture
from torchrs._tracking.state import State

_TURNS = 2  # tried on each side of the nearest
_LOCKED = 2.0  # rad²: a prediction this sure has one cycle, so its children are pooled into one
OUTLIERS = 0.02  # the chance that a float solution has nothing to do with the UE
_MOST_SURPRISE = 1.0  # rad²: a lasting error that is this uncertain is as good as unknown


@dataclass(kw_only=True)
class Children(Batch):
    belief: Mixture
    trusting: Tensor  # [U, H]: false for a filter that takes the snapshot for an outlier
    pruned: Tensor  # [U]: the share of the mass that was dropped


def _heaviest(log_weight: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Of children [U, H, branches]: the heaviest ones' log-weights, parents and branches, and the share pruned."""
    flat = log_weight.flatten(1).nan_to_num(NEVER, NEVER, NEVER)
    top, chosen = flat.topk(count, sorted=False)
    share = (flat - top.amax(1, keepdim=True)).clamp_min_(-60).exp_()  # exp is slow where it underflows
    pruned = 1 - share.gather(1, chosen).sum(1) / share.sum(1)
    return top, chosen // log_weight.shape[2], chosen % log_weight.shape[2], pruned.clamp_min(0)


def with_position(state: State, belief: Mixture, modes: Modes, noise: Tensor, tails: Tensor, count: int) -> Children:
    """The measurement z = p + b + t(0, `noise` [U, D, D]). A filter has a child for each mode z, and one for none.

    ν = z − H x,    S = H P Hᵀ + R,    K = P Hᵀ S⁻¹,    x ← x + K ν,    P ← P − K H P
    """
    p, b, places, tails = state.position, state.float_error, modes.place.shape[1], tails[:, None, None]
    innovation = modes.place[:, None] - (belief.mean[..., p] + belief.mean[..., b])[:, :, None]
    cross = belief.covariance[..., p, :] + belief.covariance[..., b, :]  # H P
    predicted = cross[..., p] + cross[..., b]
    inverse, determinant = _inverse(predicted + noise[:, None])
    square = (innovation[..., None] * inverse[:, :, None] * innovation[..., None, :]).sum((-2, -1))
    density = -student(square, tails, state.axes) - ((2 * math.pi) ** state.axes * determinant[..., None]).log() / 2
    outlier = (1 - modes.probability.sum(-1)).clamp_min(OUTLIERS) / (state.box[1] - state.box[0]).prod()
    branches = torch.cat([modes.probability[:, None] * density.exp(), outlier.view(-1, 1, 1) + 0 * square[..., :1]], -1)
    log_weight, parent, place, pruned = _heaviest(belief.log_weight[..., None] + branches.log(), count)

    rows, trusting = torch.arange(len(place), device=place.device)[:, None], place < places
    chosen = rows, parent, place.clamp_max(places - 1)
    child, cross = belief.components(parent), cross[rows, parent]
    weight = student_weight(square, tails, state.axes).clamp_max(1)[chosen][..., None, None]
    gain = (_inverse(predicted[rows, parent] + noise[:, None] / weight)[0] @ cross).nan_to_num(0, 0, 0)
    gain = gain * trusting[..., None, None]  # Kᵀ
    covariance = child.covariance - gain.mT @ cross
    updated = Mixture(
        mean=child.mean + (gain * innovation[chosen][..., None]).sum(-2),
        covariance=(covariance + covariance.mT) / 2,  # rounding would grow in the other half, step by step
        log_weight=log_weight,
    )
    return Children(belief=updated, trusting=trusting, pruned=pruned)


def with_phases(
    state: State, children: Children, evidence: Evidence, wavenumber: float, lasting: Tensor, news: Tensor
) -> Children:
    """One stripe after another, the surest first. `evidence.variance` is the noise, and the offset φ is new.

    `lasting` [U, N] is the chance that a surprise in a phase stays. Each likelihood is raised to the power `news` [U].
    """
    children.belief.covariance[..., state.phases, state.phases] += state.free
    order = (evidence.variance + evidence.multipath_variance + 1 - evidence.line_of_sight).argsort()
    rows = torch.arange(len(order), device=order.device)[:, None]
    for stripe in order.split(1, 1):
        names = ("phase", "slope", "ray", "distance", "variance", "line_of_sight")
        one = replace(evidence, **{name: getattr(evidence, name)[rows, stripe] for name in names})
        column = torch.arange(state.stripes, device=order.device) == stripe[..., None]
        children = _with_phase(state, children, one, wavenumber, column, lasting[rows, stripe], news)
    return children


def _with_phase(
    state: State,
    children: Children,
    evidence: Evidence,
    wavenumber: float,
    column: Tensor,
    lasting: Tensor,
    news: Tensor,
) -> Children:
    """The measurement phase(p) − b − θ = 2π · integer, of the stripe in `column` [U, 1, N]."""
    belief = children.belief
    move = evidence.move_to(belief.mean[..., state.position])
    slope = torch.zeros_like(belief.mean)  # h
    slope[..., state.position] = evidence.slopes_at(move, wavenumber)[:, 0].mT
    slope[..., state.phase_error] = slope[..., state.phases] = -column.double()
    held = ((belief.mean[..., state.phase_error] + belief.mean[..., state.phases]) * column).sum(-1)
    nearest = wrap(held - evidence.phases_at(move, wavenumber)[:, 0])
    cross = (slope[..., None, :] @ belief.covariance)[..., 0, :]  # h P
    variance = (cross * slope).sum(-1).clamp_min(0) + evidence.variance  # S
    clear, tails = evidence.line_of_sight * children.trusting, evidence.tails[:, None, None]
    likelihood, step, shrink, surprise = _branches(nearest, variance, evidence.variance, clear, tails, state.free)
    likelihood = likelihood * likelihood.sum(-1, keepdim=True) ** (news[:, None, None] - 1)
    log_weight, parent, branch, pruned = _heaviest(belief.log_weight[..., None] + likelihood.log(), len(move[0, 0]))

    rows = torch.arange(len(parent), device=parent.device)[:, None]
    step, shrink, surprise = (values[rows, parent, branch][..., None] for values in (step, shrink, surprise))
    child, gain = belief.components(parent), (cross / variance[..., None])[rows, parent]  # K
    child.log_weight = log_weight
    child.mean.addcmul_(gain, step)
    child.covariance.addcmul_(gain[..., None], (gain * -shrink)[..., None, :])
    # What the update could not explain may stay, and must not count against the filter again and again.
    error = child.variance[..., state.phase_error]
    error += column * (lasting[..., None] * surprise).clamp_max((_MOST_SURPRISE - error).clamp_min(0))
    return Children(belief=child, trusting=children.trusting.gather(1, parent), pruned=children.pruned + pruned)


def _branches(
    nearest: Tensor, variance: Tensor, noise: Tensor, clear: Tensor, tails: Tensor, free: float
) -> tuple[Tensor, ...]:
    """For each whole turn, and last for a phase that is ignored: the likelihood, s and c, and the square left over.

    A child is x + K s with the covariance P − c K Kᵀ. All arguments but `tails` are [U, H].
    """
    pad = torch.nn.functional.pad
    turns = torch.arange(-_TURNS, _TURNS + 1, dtype=nearest.dtype, device=nearest.device)
    innovation, variance, clear = nearest[..., None] + 2 * math.pi * turns, variance[..., None], clear[..., None]
    is_free, locked = variance > free / 4, variance - noise[..., None] < _LOCKED
    density = torch.where(is_free, (turns == 0).double(), phase_density(innovation, variance, tails))
    # What the listed turns do not cover stays with the child that ignores the phase.
    covered = torch.where(is_free, 1, torch.erf(math.pi * (2 * _TURNS + 1) / (2 * variance).sqrt()))
    likelihood = torch.cat([clear * density, 1 - clear * covered], -1)
    weight = pad(student_weight(innovation.square() / variance, tails).clamp_max(1), (0, 1))
    step, shrink = weight * pad(innovation, (0, 1)), weight * variance
    surprise = (1 - weight).square() * clear * nearest[..., None].square() * locked

    # A locked filter has one child, with the mean and the variance of all its branches.
    total = likelihood.sum(-1, keepdim=True)
    mean, square, pooled_shrink, left = (
        (likelihood * values).sum(-1, keepdim=True) / total for values in (step, step.square(), shrink, surprise)
    )
    return (
        torch.where(locked, total * pad(turns == 0, (0, 1)), likelihood),
        torch.where(locked, mean, step),
        torch.where(locked, pooled_shrink - square + mean.square(), shrink),
        left.expand_as(step),
    )


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """And the determinant, of symmetric 2 × 2 or 3 × 3 matrices. By cofactors: LAPACK takes a microsecond for each."""
    if matrix.shape[-1] == 2:
        a, b, _, d = matrix.flatten(-2).unbind(-1)
        cofactors = torch.stack([d, -b, -b, a], -1).view_as(matrix)
    else:
        cofactors = torch.linalg.cross(matrix.roll(-1, -2), matrix.roll(-2, -2))
    determinant = (matrix[..., 0, :] * cofactors[..., 0, :]).sum(-1)
    return cofactors / determinant[..., None, None], determinant
