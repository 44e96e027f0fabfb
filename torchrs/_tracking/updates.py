"""The measurement updates of a UE's filters. In a bank each splits every filter, and keeps the heaviest children.

For the position p, the biases b and the stripes' phases θ:

    the float solution = p + b + noise,    each phase(p) − b − θ = 2π · integer + noise

phase(p) is a measured phase, rotated back by its path to p. θ includes the offset φ that the UE adds to all stripes of
one carrier, which is new in every snapshot. A belief is a Gaussian sum of H filters for each of U tracks. In formulas,
P is a filter's covariance, and H the measurement's Jacobian by the state.

The evidence's `line_of_sight` is each phase's prior probability of one. Its `carrier` [U, P, F] marks the one of F
carriers that a phase is on, and the state's `same_carrier` [N, N] is 1 for two phases on the same.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import phasor, wrap
from torchrs._positioning.ambiguity_update import AmbiguityUpdate, Branches, heaviest
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.kalman import kalman_update
from torchrs._positioning.likelihood import phase_likelihood, student_cost, student_weight
from torchrs._positioning.mixture import NEVER, Mixture
from torchrs._positioning.observables import UNKNOWN_PHASE
from torchrs._tracking.state import StateLayout

# These are chosen. `benchmarks/tracking.py` measures the tracks that they give.
_CYCLES_WHILE_PLACING = 2  # tried to each side of the nearest, until the phases have placed the UE
_CYCLES_AFTERWARDS = 1  # tried to each side once the UE is placed
_LOCKED_VARIANCE = 2.0  # rad². The next cycle is 4.4 deviations from such a prediction, so it has only one.
OUTLIER_PROBABILITY = 0.02  # that a float solution has nothing to do with the UE
_MOST_PHASE_BIAS = 1.0  # rad²: a bias that is this uncertain is as good as unknown
_LEAST_ODDS = 10.0  # that a locked UE's phases are the predicted ones, and not uniform


@dataclass(kw_only=True)
class Children(Batch):
    """The filters after an update."""

    belief: Mixture
    uses_snapshot: Tensor  # [U, H]: false for a filter that takes the snapshot for an outlier
    pruned: Tensor  # [U]: the share of the mass that was dropped


@dataclass
class PhaseModel:
    """How a snapshot's phases depend on the state, and on the snapshots before."""

    terms: Tensor  # [N, X]: picks the states that each phase holds besides its path, such as b + θ
    multipath_share: Tensor  # [U, N]: of each phase's variance, taken as the probability that its outlier will stay
    independence: Tensor  # [U]: the share of an independent snapshot that this one is worth


def with_position(
    state: StateLayout, belief: Mixture, modes: Modes, noise: Tensor, dof: Tensor, count: int
) -> Children:
    """The `count` heaviest children after the float solution, whose error is t(0, `noise` [U, D, D]) with `dof` [U].

    The `modes` are the C positions at which the snapshot may put the UE. A filter has a child for each, and one more
    that takes the snapshot for an outlier.
    """
    p = state.position
    b = state.float_bias
    mode_count = modes.position.shape[1]
    dof = dof[:, None, None]
    innovation = modes.position[:, None] - (belief.mean[..., p] + belief.mean[..., b])[:, :, None]  # [U, H, C, D]
    cross_covariance = belief.covariance[..., p, :] + belief.covariance[..., b, :]  # H P
    predicted_covariance = cross_covariance[..., p] + cross_covariance[..., b]  # H P Hᵀ
    root = torch.linalg.cholesky_ex(predicted_covariance + noise[:, None])[0]
    squared_innovation = torch.linalg.solve_triangular(root, innovation.mT, upper=False).square().sum(-2)

    likelihood = _float_likelihood(state, modes, root, squared_innovation, dof)
    log_weight, numbers, pruned = heaviest(belief.log_weight[..., None] + likelihood.log(), count)
    parent = numbers // (mode_count + 1)
    mode = numbers % (mode_count + 1)
    uses_snapshot = (mode < mode_count) & (log_weight > NEVER)

    # Student's weight widens the noise of a child that is far off. An outlier's child has H = 0, and stays as it is.
    rows = torch.arange(len(mode), device=mode.device)[:, None]
    chosen = (rows, parent, mode.clamp_max(mode_count - 1))
    is_used = uses_snapshot[..., None]
    weight = student_weight(squared_innovation, dof, state.axes).clamp_max(1)[chosen][..., None, None]
    widened = predicted_covariance[rows, parent] + noise[:, None] / weight
    innovation_covariance = torch.where(is_used[..., None], widened, state.identity)
    used_cross = cross_covariance[rows, parent] * is_used[..., None]
    child = replace(belief.components(parent), log_weight=log_weight)
    kalman_update(child.mean, child.covariance, used_cross, innovation_covariance, innovation[chosen].where(is_used, 0))
    child.covariance = child.covariance.lerp(child.covariance.mT, 0.5)  # rounding would make it asymmetric
    return Children(belief=child, uses_snapshot=uses_snapshot, pruned=pruned)


def _float_likelihood(
    state: StateLayout, modes: Modes, root: Tensor, squared_innovation: Tensor, dof: Tensor
) -> Tensor:
    """Each branch's density [U, H, C + 1]: Student's t for a mode, and uniform over the region for an outlier.

    Each is times its prior probability. `root` [U, H, D, D] is the Cholesky factor of the innovation's covariance S,
    and `squared_innovation` [U, H, C] is eᵀ S⁻¹ e for the innovation e. Student's density is exp(−`student_cost`)
    / √det(2π S).
    """
    volume = (root.diagonal(dim1=-2, dim2=-1) * math.sqrt(2 * math.pi)).prod(-1, keepdim=True)
    of_modes = modes.probability[:, None] * (-student_cost(squared_innovation, dof, state.axes)).exp() / volume
    outlier_probability = (1 - modes.probability.sum(-1)).clamp_min(OUTLIER_PROBABILITY)
    low, high = state.box
    of_outlier = outlier_probability / (high - low).prod()
    return torch.cat([of_modes, of_outlier.view(-1, 1, 1).expand_as(volume)], -1)


def _phase_innovations(state: StateLayout, belief: Mixture, evidence: Evidence, terms: Tensor) -> tuple[Tensor, Tensor]:
    """The innovations b + θ − phase(p) of P phases, [U, H, P] rad and not wrapped, and their Jacobian [U, H, P, X].

    The Jacobian is that of phase(p) − b − θ, whose measured value is 0. `terms` [U or 1, P, X] picks b + θ from the
    state.
    """
    move = evidence.move_to(belief.mean[..., state.position])
    by_position = pad(evidence.jacobian_at(move).movedim(-1, 1), (0, terms.shape[-1] - state.axes))
    return belief.mean @ terms.mT - evidence.phases_at(move).mT, by_position - terms[:, None]


def with_phases(state: StateLayout, children: Children, evidence: Evidence, model: PhaseModel) -> Children:
    """The children after a scalar update by each stripe's phase in turn, the surest first.

    `evidence.variance` is the phases' noise. A filter branches over whole cycles, and over whether the stripe is
    blocked. It takes one phase for each carrier's φ and D more to place the UE, and until then more cycles are tried.
    Each filter's likelihood, the sum over its branches, is raised to the power `model.independence`. The part of
    each squared innovation that later snapshots will repeat is added to the variance of that phase's bias.
    """
    belief = children.belief
    uses_snapshot = children.uses_snapshot
    pruned = children.pruned
    # Each carrier gets a new offset φ, with a variance so large that it says nothing.
    belief.covariance[..., state.phases, state.phases] += state.free_variance * state.same_carrier

    # In this order, the probability that a stripe is blocked counts as so many rad².
    order = (evidence.variance + evidence.multipath_variance + 1 - evidence.line_of_sight).argsort()
    terms = model.terms[order]
    multipath_share = model.multipath_share.gather(1, order)
    stripe_masks = torch.eye(state.stripes, dtype=model.independence.dtype, device=order.device)[order][:, None]
    damping = model.independence[:, None, None] - 1
    placing = state.axes + evidence.carrier.shape[-1]
    update = AmbiguityUpdate.of(evidence.dof, state.free_variance, _LOCKED_VARIANCE)
    updates = update.in_sequence(state.stripes, placing, _CYCLES_WHILE_PLACING, _CYCLES_AFTERWARDS)

    for n, phase in enumerate(evidence.one_by_one(order)):
        innovation, jacobian = _phase_innovations(state, belief, phase, terms[:, n : n + 1])
        innovation = wrap(innovation[..., 0])
        line_of_sight = phase.line_of_sight * uses_snapshot
        branches = updates[n](belief, jacobian[:, :, 0], innovation, phase.variance, line_of_sight)
        branches.likelihood *= branches.likelihood.sum(-1, keepdim=True) ** damping
        belief, parent, pruned_now = branches.children(belief, uses_snapshot.shape[1])

        unexplained = _staying_share(branches, multipath_share[:, n, None]) * line_of_sight * innovation.square()
        _widen_phase_biases(state, belief, stripe_masks[:, :, n] * unexplained.gather(1, parent)[..., None])
        uses_snapshot = uses_snapshot.gather(1, parent)
        pruned = pruned + pruned_now
    return Children(belief=belief, uses_snapshot=uses_snapshot, pruned=pruned)


def _staying_share(branches: Branches, multipath_share: Tensor) -> Tensor:
    """The share [U, H] of a squared innovation that the update has left, and that later snapshots will repeat.

    Multipath, which is the `multipath_share` [U, 1] of the error, repeats all that was left unexplained. Else only a
    blockage repeats. The share is 0 for a filter that still has several cycles.

    `unexplained` is the mean, over a filter's branches, of the squared share of the measurement that each ignores.
    `blocked` is the posterior probability that the stripe is blocked.
    """
    assert branches.unexplained is not None
    assert branches.blocked is not None
    return torch.lerp(branches.blocked.double(), branches.unexplained.double(), multipath_share)


def _widen_phase_biases(state: StateLayout, belief: Mixture, added: Tensor) -> None:
    """Add variances [U, H, N] rad² in place, so that an outlier which stays does not count against a filter again."""
    variance = belief.variance[..., state.phase_bias]
    variance += added.clamp_max((_MOST_PHASE_BIAS - variance).clamp_min(0))


def with_locked_phases(state: StateLayout, belief: Mixture, evidence: Evidence) -> Tensor:
    """Update one filter for each UE in place, by all phases at their nearest cycles, as RTKLIB does once it has a fix.

    A phase's noise is raised until its innovation has 1 / w times its predicted variance. w is Student's weight times
    the probability of a line of sight, so a blocked phase counts for nothing. A large variance that all phases of a
    carrier share leaves φ free.

    Returns whether [U] the phases pass the innovation test: their likelihood must be well above that of uniform ones.
    """
    innovation, jacobian = _phase_innovations(state, belief, evidence, state.phase_terms[None])
    innovation = innovation[:, 0]
    jacobian = jacobian[:, 0]
    covariance = belief.covariance[:, 0]
    dof = evidence.dof[:, None]

    # Each carrier's offset is the weighted mean of its phases, and so what they share is no error.
    averaging = _averaging_matrix(evidence)
    innovation = wrap(innovation - (averaging * phasor(innovation)[:, None]).sum(-1).angle())
    centred_jacobian = jacobian - averaging @ jacobian
    variance = (centred_jacobian @ covariance * centred_jacobian).sum(-1) + evidence.variance
    # The likelihood is over that of a uniform phase, and the probability of a line of sight is the posterior one.
    likelihood, line_of_sight = phase_likelihood(innovation, variance, dof, evidence.line_of_sight)
    weight = (line_of_sight * student_weight(innovation.square() / variance, dof).clamp_max(1)).clamp_min(1e-9)

    cross_covariance = jacobian @ covariance
    noise = (evidence.variance + (1 / weight - 1) * variance).diag_embed() + UNKNOWN_PHASE * state.same_carrier
    innovation_covariance = torch.baddbmm(noise, cross_covariance, jacobian.mT)
    kalman_update(belief.mean[:, 0], covariance, cross_covariance, innovation_covariance, innovation)

    # Fitting an offset with the precision I raises the likelihood by √(2π I) by itself, which is Occam's factor.
    offset_precision = (weight / variance)[:, None] @ evidence.carrier
    occam_penalty = (2 * math.pi * offset_precision).clamp_min(1).log().sum((1, 2)) / 2
    return likelihood.log().sum(-1) - occam_penalty > math.log(_LEAST_ODDS)


def _averaging_matrix(evidence: Evidence) -> Tensor:
    """The matrix [U, P, P] that replaces each phase by the weighted mean of those on its carrier."""
    weight = (evidence.line_of_sight + 1e-9) / (evidence.variance + evidence.multipath_variance).sqrt()
    by_carrier = weight[..., None] * evidence.carrier
    return evidence.carrier @ (by_carrier / by_carrier.sum(1, keepdim=True)).mT
