"""A track's confidence: the one place that turns the filters' weights and covariances into a probability.

The filters give a sum of Gaussians, with log-weights ℓ and covariances P. If their model were exact, the confidence
would be the mass within λ/4 of the answer. It is not exact, and each of its known defects has one term here:

    (1) w ∝ exp(β ℓ)                              Evidence that counted twice is discounted, as in a power likelihood.
    (2) P ← g P                                   Two directions in time that share their biases claim too small a P.
    (3) F = ((1 − a) F(P) + a F(k P)) (1 − s)     The size of multipath is only guessed: a scale mixture.
    (4) t = Σ w F / (1 + pruned)                  The sum is over the components near the answer.
    (5) confidence = P(sound) t′ + P(astray) c q

F(P) is the probability that a Gaussian error is shorter than λ/4. f is the guessed share of P: the part that comes from
biases whose size the scene does not give. In equation (3) it is ten times too small with the probability a, so
k = 1 + 9 f. A track that leans on predicted echoes has slipped a cycle of one with the probability s. With u the
probability that the echoes are not as the scene predicts them, which the code calls `unverified`, a = u / 2 and
s = `SLIP_PROBABILITY` · u (1 − u). In equation (4), `pruned` is the dropped filters' mass over the others'.

Equation (5) is the mean over the hypotheses of `faults`. A track is sound if the filters' model holds, and astray if it
has slipped a cycle or follows another antenna. c is the snapshot's own confidence, t′ is t given the snapshot's own
choice of the cycle, and q is the probability that the track is a fix if the snapshot is.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._model.disturbance import solve_positive
from torchrs._positioning.estimate import Source
from torchrs._positioning.likelihood import MULTIPATH_DOF, student_weight
from torchrs._positioning.mixture import NEVER, Mixture
from torchrs._positioning.report import against_rival, probability_within
from torchrs._tracking.bank import SLIP_PROBABILITY
from torchrs._tracking.biases import INDEPENDENT_LENGTH
from torchrs._tracking.faults import ASTRAY, HEIGHT, SCATTER, SOUND
from torchrs._tracking.phase_fit import CARRIED_STD
from torchrs._tracking.rows import MotionPosterior, TrackedRows, TrackPoint
from torchrs._tracking.state import StateLayout
from torchrs._tracking.tracks import Tracks

# Where stripes are misplaced. Over 64 sites in `paper` with stripes 1 cm off, these two shares take the sure and wrong
# rows from 3.7% to under 0.5%.
_MISPLACED_DISCOUNT = 0.45  # the share of a cycle's log-odds that is dropped: 1 − β
_MISPLACED_GUESS = 0.2  # the least share of the biases whose size counts as guessed

# These are chosen. `benchmarks/tracking.py` measures whether the confidence and the covariance hold with them.
_UNDERRATED_PROBABILITY = 0.5  # a / u: that multipath which no prediction verifies is stronger than was guessed
_UNDERRATED_FACTOR = 10.0  # times the guessed variance that it then has
# The least share of two directions' summed variances that their difference has, however much of their errors they
# share.
_LEAST_DIFFERENCE = 0.2


def motion_posterior(state: StateLayout, tracks: Tracks, belief: Mixture | None = None) -> MotionPosterior:
    """The tracks' belief about the motion, or another `belief` of theirs, with equation (1) for misplaced stripes.

    Those err in phase, delay and angle at once, and the filters count each. So β falls from 1 with the scene's
    `misplacement`, which is from 0 to 1. The share of the position p's variance that comes from the biases b is
    tr(P_pb P_bb⁻¹ P_bp) / tr(P_pp), in the likeliest filter.
    """
    covariance = tracks.belief.covariance[:, 0]  # the filters come with the likeliest first
    p = state.position
    b = state.biases
    by_biases = covariance[:, p, b] @ solve_positive(covariance[:, b, b], covariance[:, b, p])
    bias_share = by_biases.diagonal(dim1=1, dim2=2).sum(-1) / tracks.belief.variance[:, 0, p].sum(-1)

    belief = belief or tracks.belief
    log_weight = belief.log_weight * (1 - _MISPLACED_DISCOUNT * state.misplacement)
    guessed_share = tracks.novelty.guessed_share.clamp_min(_MISPLACED_GUESS * state.misplacement)
    return MotionPosterior(
        belief=replace(belief.marginal(state.motion), log_weight=log_weight),
        pruned=tracks.pruned,
        bias_share=bias_share.nan_to_num(1).clamp(0, 1),
        is_locked=tracks.is_locked,
        novelty=replace(tracks.novelty, guessed_share=guessed_share),
        phases=state.learned_phases(tracks.belief),
    )


def discounted_for_overlap(belief: Mixture, travelled: Tensor) -> Mixture:
    """One direction's belief with equation (1) for the biases that the other direction has met too.

    A track that has `travelled` [B] m holds n = 1 + that / `INDEPENDENT_LENGTH` independent draws of them. Both
    directions hold the present draw, and so count n + 1 together. Hence β = n / (n + 1).
    """
    draws = 1 + travelled[:, None] / INDEPENDENT_LENGTH
    return replace(belief, log_weight=belief.log_weight * draws / (draws + 1))


def product_widening(
    first: Mixture, terms: Mixture, whitened: Tensor, correlation: Tensor, clutter_share: Tensor
) -> Tensor:
    """g [B, H] of equation (2), for the `terms` of the product of two directions, whose `first` is the forward one.

        g = (1 + 4 ρ a b / (a + b)²) · (1 + `clutter_share` · max(1 / w − 1, 0))

    Here a and b are the variances of the two directions' positions, and ρ [B] is their errors' `correlation`. With
    equal variances, the product's error is 1 + ρ times what it claims. For unequal ones ρ is scaled by 4 a b / (a +
    b)², which is less than the exact 2 √(a b) / (a + b).

    The two positions' difference should have the variance a + b − 2 ρ √(a b). `whitened` [B, H, 2 D] is the difference
    of the positions and then of the velocities, for ρ = 0. w = (ν + D) / (ν + d²) is Student's weight, where ν is
    `MULTIPATH_DOF` and d² is the positions' squared difference over its variance. A weight under 1 shows that the
    clutter is stronger than was guessed. `clutter_share` [B] is the clutter's share of the float solution's variance.
    """
    axes = terms.mean.shape[-1] // 2  # the state is the position and the velocity
    heaviest = terms.log_weight.argmax(1, keepdim=True)
    product_variance = terms.variance[..., :axes].sum(-1).gather(1, heaviest)
    second_share = (product_variance / first.variance[:, :1, :axes].sum(-1)).clamp(0, 1)  # b / (a + b)
    balance = second_share * (1 - second_share)  # a b / (a + b)²
    for_correlation = 1 + 4 * correlation[:, None] * balance

    expected_square = (1 - 2 * correlation[:, None] * balance.sqrt()).clamp_min(_LEAST_DIFFERENCE)
    squared_difference = whitened[..., :axes].square().sum(-1) / expected_square
    excess = (1 / student_weight(squared_difference, MULTIPATH_DOF, axes) - 1).clamp_min(0).nan_to_num(0)
    return for_correlation * (1 + clutter_share[:, None] * excess)


def _fix_probability(posterior: MotionPosterior, radius: float) -> Tensor:
    """F [B, H] of equation (3), for each component.

    The guess cannot be far off where the echoes' phases are those that the scene predicts. But a track that leans on
    a prediction which is only half verified may have slipped a cycle of an echo.
    """
    covariance = posterior.belief.covariance[..., : posterior.axes, : posterior.axes]
    factor = 1 + (_UNDERRATED_FACTOR - 1) * posterior.bias_share * posterior.novelty.guessed_share  # k
    as_guessed, if_underrated = probability_within(
        torch.stack([covariance, covariance * factor.view(-1, 1, 1, 1)]), radius
    )
    unverified = posterior.novelty.unverified[:, None]
    echo_slipped = SLIP_PROBABILITY * unverified * (1 - unverified)  # s
    return torch.lerp(as_guessed, if_underrated, _UNDERRATED_PROBABILITY * unverified) * (1 - echo_slipped)


def track_point(posterior: MotionPosterior, radius: float) -> TrackPoint:
    """The position with the most probability within `radius`, and that probability t of equation (4)."""
    axes = posterior.axes
    novelty = posterior.novelty
    weight = posterior.belief.log_weight.softmax(1) / (1 + posterior.pruned[:, None])
    chosen, confidence = _likeliest_cluster(posterior.belief, weight * _fix_probability(posterior, radius), radius)
    # The share of the covariance that comes from unverified clutter is only a guess, and is reported at twice its size.
    # It is the biases' share, times the clutter's share of the float solution's variance, times u.
    by_clutter = posterior.bias_share * novelty.clutter_share * novelty.unverified
    return TrackPoint(
        motion=chosen.mean[:, 0],
        covariance=chosen.covariance[:, 0, :axes, :axes] * (1 + by_clutter)[:, None, None],
        overall_std=posterior.belief.collapsed().variance[:, 0, :axes].sqrt(),
        confidence=confidence.clamp(0, 1),
        is_locked=posterior.is_locked,
        novelty=novelty,
        phases=posterior.phases,
    )


def _likeliest_cluster(belief: Mixture, confidences: Tensor, radius: float) -> tuple[Mixture, Tensor]:
    """The cluster of components whose `confidences` [B, H] add up to the most, as one Gaussian, and that sum [B].

    Each component has a cluster: those whose positions lie within half the `radius` m of its own.
    """
    if belief.count == 1:
        return belief, confidences[:, 0]
    position = (belief.mean - belief.mean[:, :1])[..., : belief.mean.shape[-1] // 2]
    is_near = torch.cdist(position, position) < radius / 2
    best = ((is_near * confidences[:, None]).sum(-1) + 1e-3 * confidences).argmax(1)  # a tie goes to the surest
    members = is_near[torch.arange(len(best), device=best.device), best]
    cluster = replace(belief, log_weight=confidences.log().clamp_min(NEVER)).pooled(members[:, None])
    return cluster, (members * confidences).sum(-1)


@dataclass
class Confidences:
    """Equation (5) for a row's two candidates, the track's position and the snapshot's own. Each field is [B]."""

    of_track: Tensor
    of_snapshot: Tensor
    has_estimate: Tensor  # the probability that the snapshot was searched, and held a signal
    sound: Tensor  # P(sound): that the filters' model holds, or that its fault moves the UE by under λ/4
    astray: Tensor  # P(astray): that the track says nothing of this snapshot


def over_all_faults(tracked: TrackedRows, distance: Tensor, radius: float, has_cycles: bool) -> Confidences:
    """The confidences of the two candidates, which lie a `distance` [B] m apart.

    A fix lies within the `radius` m of the truth. If the snapshot is one, the track surely is too where the snapshot's
    error is under radius − distance, which gives q. So for candidates that lie near, t′ = max(t, c q). Of two that lie
    apart at most one is a fix, and Bayes' rule gives t′ = t (1 − c) / (1 − t c).

    A sound track has taken in all of its snapshot but the choice of the cycle. So c enters t′ only if the stripes'
    phases are used, which `has_cycles` says.

    The snapshot's confidence is P(sound) c′ + P(astray) c. Where the two lie near, c′ = c. Where they lie apart,
    c′ = c (1 − t) / (1 − t c), or 0 without `has_cycles`.
    """
    snapshot = tracked.snapshot_estimate
    has_estimate = tracked.is_searched * tracked.track.novelty.signal_probability
    of_track = tracked.track.confidence  # t
    of_snapshot = snapshot.confidence * has_estimate  # c
    radii = torch.stack([(radius - distance).clamp_min(0), radius + 0 * distance])
    within_margin, within_radius = probability_within(snapshot.position_covariance, radii)
    both_fixed = within_margin / within_radius.clamp_min(1e-30)  # q

    rival = of_snapshot * has_cycles
    is_near = distance < radius
    track_if_sound = torch.where(is_near, torch.maximum(of_track, rival * both_fixed), against_rival(of_track, rival))
    snapshot_if_sound = torch.where(is_near, of_snapshot, against_rival(rival, of_track))
    sound = _sound_probability(tracked, radius)
    astray = tracked.faults[:, ASTRAY].sum(-1)  # of the two hypotheses: a slipped cycle, and another antenna
    return Confidences(
        of_track=sound * track_if_sound + astray * of_snapshot * both_fixed,
        of_snapshot=sound * snapshot_if_sound + astray * of_snapshot,
        has_estimate=has_estimate,
        sound=sound,
        astray=astray,
    )


def _sound_probability(tracked: TrackedRows, radius: float) -> Tensor:
    """The probability [B] that the filters' model holds, or that a fault of the scene moves the UE by under `radius`.

    Those faults are a wrong height and phases that scatter. Either is taken to move the UE by a Gaussian error of
    `CARRIED_STD`. They show in the phases of the lines of sight. A row that a radio map has placed by its echoes does
    not use those phases, and its own confidence was measured on the site as it is, so they do it no harm.
    """
    weights = tracked.faults
    source = tracked.snapshot_estimate.source
    assert source is not None
    is_harmless = torch.full_like(weights[:, SOUND], math.erf(radius / CARRIED_STD / math.sqrt(2)))
    is_harmless = is_harmless.masked_fill(source == int(Source.RADIO_MAP_ECHOES), 1)
    return weights[:, SOUND] + (weights[:, HEIGHT] + weights[:, SCATTER]) * is_harmless
