"""The measurement updates of a UE's filters. In a bank each splits every filter, and keeps the heaviest children.

the float solution = p + b + noise,    each phase(p) − b − θ = 2π · integer + noise
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.ambiguity_update import AmbiguityUpdate, heaviest
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.kalman import kalman_update
from torchrs._positioning.likelihood import phase_likelihood, student_cost, student_weight
from torchrs._positioning.mixture import NEVER, Mixture
from torchrs._tracking.state import State

_TURNS = 2  # tried on each side of the nearest, until the phases have placed the UE
_LOCKED = 2.0  # rad²: a prediction this sure has one cycle
OUTLIERS = 0.02  # the chance that a float solution has nothing to do with the UE
_MOST_SURPRISE = 1.0  # rad²: a lasting error that is this uncertain is as good as unknown
_OFFSET = 1e4  # rad²: of the UE's phase offset, which is so large that only the phases' differences count
_LEAST_ODDS = 10.0  # that a locked UE's phases are the predicted ones, and not uniform


@dataclass(kw_only=True)
class Children(Batch):
    belief: Mixture
    trusting: Tensor  # [U, H]: false for a filter that takes the snapshot for an outlier
    pruned: Tensor  # [U]: the share of the mass that was dropped


def with_position(state: State, belief: Mixture, modes: Modes, noise: Tensor, tails: Tensor, count: int) -> Children:
    """A filter has a child for each mode of the float solution, with the error t(0, `noise` [U, D, D]), or none."""
    p = state.position
    b = state.float_error
    places = modes.position.shape[1]
    tails = tails[:, None, None]
    innovation = modes.position[:, None] - (belief.mean[..., p] + belief.mean[..., b])[:, :, None]
    cross = belief.covariance[..., p, :] + belief.covariance[..., b, :]  # H P
    predicted = cross[..., p] + cross[..., b]
    root = torch.linalg.cholesky_ex(predicted + noise[:, None])[0]
    square = torch.linalg.solve_triangular(root, innovation.mT, upper=False).square().sum(-2)
    volume = (root.diagonal(dim1=-2, dim2=-1) * math.sqrt(2 * math.pi)).prod(-1, keepdim=True)
    density = modes.probability[:, None] * (-student_cost(square, tails, state.axes)).exp() / volume
    outlier = (1 - modes.probability.sum(-1)).clamp_min(OUTLIERS) / (state.box[1] - state.box[0]).prod()
    branches = torch.cat([density, outlier.view(-1, 1, 1).expand_as(volume)], -1)
    log_weight, heavy, pruned = heaviest(belief.log_weight[..., None] + branches.log(), count)
    parent = heavy // (places + 1)
    place = heavy % (places + 1)

    rows = torch.arange(len(place), device=place.device)[:, None]
    trusting = (place < places) & (log_weight > NEVER)
    chosen = (rows, parent, place.clamp_max(places - 1))
    used = trusting[..., None]
    weight = student_weight(square, tails, state.axes).clamp_max(1)[chosen][..., None, None]
    # An outlier's child sees nothing: its H is zero.
    spread = torch.where(used[..., None], predicted[rows, parent] + noise[:, None] / weight, state.identity)
    child = replace(belief.components(parent), log_weight=log_weight)
    kalman_update(
        child.mean, child.covariance, cross[rows, parent] * used[..., None], spread, innovation[chosen].where(used, 0)
    )
    child.covariance = child.covariance.lerp(child.covariance.mT, 0.5)  # rounding would grow in the other half
    return Children(belief=child, trusting=trusting, pruned=pruned)


def _phase_innovations(state: State, belief: Mixture, evidence: Evidence, held: Tensor) -> tuple[Tensor, Tensor]:
    """ν [U, H, P] before it is wrapped, and H [U, H, P, X]. `held` [U or 1, P, X] picks out each phase's b + θ."""
    move = evidence.move_to(belief.mean[..., state.position])
    slope = pad(evidence.jacobian_at(move).movedim(-1, 1), (0, held.shape[-1] - state.axes)) - held[:, None]
    return belief.mean @ held.mT - evidence.phases_at(move).mT, slope


def with_phases(
    state: State, children: Children, evidence: Evidence, held: Tensor, lasting: Tensor, independence: Tensor
) -> Children:
    """One stripe after another, the surest first. `evidence.variance` is the noise, and the offset φ is new.

    `held` [N, X] picks the states that each phase holds. `lasting` [U, N] is the chance that a surprise in a phase
    stays. Each likelihood is raised to the power `independence` [U].
    """
    belief = children.belief
    trusting = children.trusting
    pruned = children.pruned
    belief.covariance[..., state.phases, state.phases] += state.free * state.same_carrier
    order = (evidence.variance + evidence.multipath_variance + 1 - evidence.line_of_sight).argsort()
    damping = independence[:, None, None] - 1
    placing = state.axes + evidence.carrier.shape[-1]
    updates = AmbiguityUpdate(evidence.dof, state.free, _LOCKED).in_sequence(state.stripes, placing, _TURNS, 1)
    columns = torch.eye(state.stripes, dtype=independence.dtype, device=order.device)[order][:, None]
    held = held[order]
    lasting = lasting.gather(1, order)
    for n, one in enumerate(evidence.one_by_one(order)):
        miss, slope = _phase_innovations(state, belief, one, held[:, n : n + 1])
        miss = wrap(miss[..., 0])
        clear = one.line_of_sight * trusting
        update = updates[n]
        branches = update(belief, slope[:, :, 0], miss, one.variance, clear)
        branches.likelihood *= branches.likelihood.sum(-1, keepdim=True) ** damping
        belief, parent, lost = branches.children(belief, trusting.shape[1])
        # What the update could not explain may stay, and must not count against the filter again and again.
        assert branches.unexplained is not None
        assert branches.blocked is not None
        stays = torch.lerp(branches.blocked.double(), branches.unexplained.double(), lasting[:, n, None])
        surprise = (stays * clear * miss.square()).gather(1, parent)[..., None]
        error = belief.variance[..., state.phase_error]
        error += (columns[:, :, n] * surprise).clamp_max((_MOST_SURPRISE - error).clamp_min(0))
        trusting = trusting.gather(1, parent)
        pruned = pruned + lost
    return Children(belief=belief, trusting=trusting, pruned=pruned)


def with_locked_phases(state: State, belief: Mixture, evidence: Evidence) -> Tensor:
    """Update one filter for each UE by all phases at their nearest cycles, as RTKLIB does once its integers are fixed.

    A phase with Student's weight w has 1 / w times its predicted variance, and a blocked one counts for nothing.
    Returns whether [U] the phases pass the innovation test.
    """
    miss, slope = (values[:, 0] for values in _phase_innovations(state, belief, evidence, state.of_phase_errors[None]))
    noise = evidence.variance
    tails = evidence.dof[:, None]
    covariance = belief.covariance[:, 0]
    # Each carrier's offset is the weighted mean of its phases, and so what they share is no error.
    share = ((evidence.line_of_sight + 1e-9) / (noise + evidence.multipath_variance).sqrt())[
        ..., None
    ] * evidence.carrier
    share = evidence.carrier @ (share / share.sum(1, keepdim=True)).mT
    miss = wrap(miss - (share * phasor(miss)[:, None]).sum(-1).angle())
    apart = slope - share @ slope
    variance = (apart @ covariance * apart).sum(-1) + noise
    likelihood, seen = phase_likelihood(miss, variance, tails, evidence.line_of_sight)
    weight = (seen * student_weight(miss.square() / variance, tails).clamp_max(1)).clamp_min(1e-9)

    cross = slope @ covariance
    noise = (noise + (1 / weight - 1) * variance).diag_embed() + _OFFSET * state.same_carrier
    kalman_update(belief.mean[:, 0], covariance, cross, torch.baddbmm(noise, cross, slope.mT), miss)
    # Fitting an offset of the precision λ gains √(2π λ) by itself (Occam's factor).
    occam = (2 * math.pi * ((weight / variance)[:, None] @ evidence.carrier)).clamp_min(1).log().sum((1, 2)) / 2
    return likelihood.log().sum(-1) - occam > math.log(_LEAST_ODDS)
