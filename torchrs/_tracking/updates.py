"""The measurement updates of a Gaussian sum: each splits every filter into children, and keeps the heaviest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model.responses import wrap
from torchrs._positioning.ambiguity_update import AmbiguityUpdate, heaviest
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.likelihood import student, student_weight
from torchrs._positioning.mixture import Mixture
from torchrs._tracking.state import State

_TURNS = 2  # tried on each side of the nearest
_LOCKED = 2.0  # rad²: a prediction this sure has one cycle
OUTLIERS = 0.02  # the chance that a float solution has nothing to do with the UE
_MOST_SURPRISE = 1.0  # rad²: a lasting error that is this uncertain is as good as unknown


@dataclass(kw_only=True)
class Children(Batch):
    belief: Mixture
    trusting: Tensor  # [U, H]: false for a filter that takes the snapshot for an outlier
    pruned: Tensor  # [U]: the share of the mass that was dropped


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
    log_weight, heavy, pruned = heaviest(belief.log_weight[..., None] + branches.log(), count)
    parent, place = heavy // (places + 1), heavy % (places + 1)

    rows, trusting = torch.arange(len(place), device=place.device)[:, None], place < places
    chosen = rows, parent, place.clamp_max(places - 1)
    weight = student_weight(square, tails, state.axes).clamp_max(1)[chosen][..., None, None]
    system = [predicted[rows, parent] + noise[:, None] / weight, cross[rows, parent], innovation[chosen][..., None]]
    child = replace(belief.components(parent), log_weight=log_weight)
    for row in _whitened(torch.cat(system, -1), trusting):
        child.mean.addcmul_(row[..., :-1], row[..., -1:])
        child.covariance.addcmul_(row[..., :-1, None], row[..., None, :-1], value=-1)
    child.covariance = child.covariance.lerp(child.covariance.mT, 0.5)  # rounding would grow in the other half
    return Children(belief=child, trusting=trusting, pruned=pruned)


def _whitened(system: Tensor, used: Tensor) -> Iterator[Tensor]:
    """The rows of L⁻¹ [H P, ν], where L Lᵀ = S, by elimination on [S, H P, ν]. They are zero where not `used`."""
    for _ in range(system.shape[-2]):
        row = (system[..., 0, 1:] * (used * system[..., 0, 0].rsqrt())[..., None]).nan_to_num(0, 0, 0)
        system, left = system[..., 1:, 1:], system.shape[-2] - 1
        system = torch.addcmul(system, row[..., :left, None], row[..., None, :], value=-1) if left else system
        yield row[..., left:]


def with_phases(
    state: State, children: Children, evidence: Evidence, lasting: Tensor, independence: Tensor
) -> Children:
    """One stripe after another, the surest first. `evidence.variance` is the noise, and the offset φ is new.

    `lasting` [U, N] is the chance that a surprise in a phase stays. Each likelihood is raised to the
    power `independence` [U].
    """
    belief, trusting, pruned = children.belief, children.trusting, children.pruned
    belief.covariance[..., state.phases, state.phases] += state.free * state.same_carrier
    order = (evidence.variance + evidence.multipath_variance + 1 - evidence.line_of_sight).argsort()
    turns, count, damping = (
        AmbiguityUpdate(evidence.tails, _TURNS, state.free, _LOCKED),
        trusting.shape[1],
        independence[:, None, None] - 1,
    )
    columns = torch.eye(state.stripes, dtype=independence.dtype, device=order.device)[order][:, None]
    held = state.of_phase_errors[order][:, None]
    lasting = columns * lasting.gather(1, order)[:, None, :, None]
    for n, one in enumerate(evidence.one_by_one(order)):
        # The measurement is phase(p) − b − θ = 2π · integer.
        move = one.move_to(belief.mean[..., state.position])
        slope = torch.nn.functional.pad(one.slopes_at(move)[:, 0].mT, (0, state.size - state.axes))
        miss = wrap((belief.mean * held[:, :, n]).sum(-1) - one.phases_at(move)[:, 0])
        clear = one.line_of_sight * trusting
        branches = turns(belief, slope - held[:, :, n], miss, one.variance, clear)
        branches.likelihood *= branches.likelihood.sum(-1, keepdim=True) ** damping
        belief, parent, lost = branches.children(belief, count)
        # What the update could not explain may stay, and must not count against the filter again and again.
        assert branches.unexplained is not None
        surprise = (branches.unexplained * clear * miss.square()).gather(1, parent)[..., None]
        error = belief.variance[..., state.phase_error]
        error += (lasting[:, :, n] * surprise).clamp_max((_MOST_SURPRISE - error).clamp_min(0))
        trusting, pruned = trusting.gather(1, parent), pruned + lost
    return Children(belief=belief, trusting=trusting, pruned=pruned)


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """And the determinant, of symmetric 2 × 2 or 3 × 3 matrices. By cofactors: LAPACK takes a microsecond for each."""
    if matrix.shape[-1] == 2:
        a, b, _, d = matrix.flatten(-2).unbind(-1)
        cofactors = torch.stack([d, -b, -b, a], -1).view_as(matrix)
    else:
        cofactors = torch.linalg.cross(matrix.roll(-1, -2), matrix.roll(-2, -2))
    determinant = (matrix[..., 0, :] * cofactors[..., 0, :]).sum(-1)
    return cofactors / determinant[..., None, None], determinant
