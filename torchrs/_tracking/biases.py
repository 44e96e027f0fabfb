"""Errors that last are filter states: first-order Gauss-Markov processes over the distance s that the UE travels.

    b ← ρ b + N(0, (1 − ρ²) Σ),    ρ = exp(−s / L)

This is the usual shaping filter for coloured measurement noise (Gelb, 1974), with distance in place of time. So a UE
that stands still keeps its multipath, however many snapshots it sends. There are D + N biases b: one on each axis of
the float solution, in m, and one in each phase, in rad.

A snapshot's `ErrorBudget` gives the covariance Σ of each kind of error: noise, and four kinds that last. Those are
dense multipath, the walls' echoes, clutter and misplaced stripes, and each has its own correlation length L. One state
holds their sum, and its 1 − ρ² is the kinds' mean, weighted by their variances.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._positioning.likelihood import ROBUST_DOF, student_weight
from torchrs._positioning.mixture import Mixture
from torchrs._tracking.error_budget import CLUTTER, DENSE, NOISE, ErrorBudget, diagonal
from torchrs._tracking.state import StateLayout

# The correlation lengths L, which `benchmarks/biases.py` measures in ray-traced walks.
_DENSE_LENGTH = 0.05  # wavelengths: dense multipath comes from all sides
_ECHO_LENGTH = 0.4  # wavelengths: a wall's echo comes from one side
CLUTTER_LENGTH = 0.2  # m: in furnished rooms the errors correlate by 0.4 over this distance, which is about 1 / e
INDEPENDENT_LENGTH = 0.6  # m: over this one they correlate by 0.2, and are taken for independent
_SITE_LENGTH = 2.0  # m, chosen as a typical range: over it the rays turn, and a misplaced stripe shows another error

# These are chosen. `benchmarks/tracking.py` measures whether the tracks' confidence and covariance hold with them.
_FAST_CLUTTER = 0.3  # of the clutter's variance counts as noise besides, for the part that fades within a wavelength
_RISE_TIME = 0.5  # s for which an error must look larger than it was before it is taken to last
_SETTLING_TIME = 0.2  # s over which a velocity's error moves a UE that stands still


def travel(state: StateLayout, belief: Mixture, backlash: Tensor, interval: Tensor) -> tuple[Tensor, Tensor]:
    """The metres s [U] that the likeliest filter travels in `interval` seconds, and its new `backlash` [U, D] m.

    A still UE's velocity is noise about zero. So, as in a gear's backlash, its moves count only once they add up to
    more than a radius: λ/8, plus two standard deviations of what that noise moves it by. The backlash is the summed
    move that has not counted yet, and s is by how much it passes the radius.
    """
    move = backlash + belief.mean[:, 0, state.velocity] * interval.nan_to_num(0, 0, 0)[:, None]
    radius = state.wavelength / 8 + 2 * _SETTLING_TIME * belief.variance[:, 0, state.velocity].mean(-1).sqrt()
    length = move.norm(dim=-1).clamp_min(1e-12)
    return (length - radius).clamp_min(0), move * (radius / length).clamp_max(1)[:, None]


@dataclass
class BiasTransition:
    """One step of the D + N biases, for each of U tracks.

    The risen variance is what passes from the noise into the biases in this step, where the errors have grown.
    """

    squared_correlation: Tensor  # [U, D + N]: ρ²
    steady_variance: Tensor  # [U, D + N]: ρ² times the last prior variance, plus the kinds' sum of (1 − ρ²) Σ
    process_noise: Tensor  # Q, [U, D + N, D + N]: the kinds' sum of (1 − ρ²) Σ, plus the risen variance
    fresh_covariance: Tensor  # [U, D + N, D + N]: the kinds' sum of Σ, for a filter that starts afresh
    prior_variance: Tensor  # [U, D + N]: `steady_variance` plus the risen variance, for the next step
    measurement_noise: Tensor  # [U, D + N, D + N]: all of the snapshot's error that the biases do not hold


class GaussMarkov:
    """The biases' model, with its correlation lengths on the filters' device."""

    def __init__(self, state: StateLayout) -> None:
        self.state = state
        lengths = [_DENSE_LENGTH * state.wavelength, _ECHO_LENGTH * state.wavelength, CLUTTER_LENGTH, _SITE_LENGTH]
        self.lengths = state.box.new_tensor(lengths)  # m, for each kind but the noise

    def transition(
        self, budget: ErrorBudget, prior_variance: Tensor, distance: Tensor, interval: Tensor
    ) -> BiasTransition:
        """The step over a `distance` [U] m and an `interval` [U] s, from the biases' `prior_variance` [U, D + N].

        A snapshot's budget may hold more than the biases do, as when a UE that stands still is shadowed. That excess
        counts as noise at first, and passes into the biases within `_RISE_TIME`.
        """
        kinds = budget.covariance[:, DENSE:]  # [U, 4, D + N, D + N]: all but the noise
        renewed_shares = -(-2 * (distance[:, None] / self.lengths)).expm1()  # each kind's 1 − ρ²
        total = kinds.sum(1)
        renewed = (kinds * renewed_shares[..., None, None]).sum(1)
        squared_correlation = (1 - diagonal(renewed) / (diagonal(total) + 1e-30)).clamp(0, 1)
        steady_variance = squared_correlation * prior_variance + diagonal(renewed)

        excess = (diagonal(total) - steady_variance).clamp_min(0)
        risen = excess * -(-interval.abs() / _RISE_TIME).expm1()[:, None]
        noise = torch.add(budget.covariance[:, NOISE], budget.covariance[:, CLUTTER], alpha=_FAST_CLUTTER)
        return BiasTransition(
            squared_correlation=squared_correlation,
            steady_variance=steady_variance,
            process_noise=renewed + risen.diag_embed(),
            fresh_covariance=total,
            prior_variance=steady_variance + risen,
            measurement_noise=noise + (excess - risen).diag_embed(),
        )

    def predict(self, belief: Mixture, transition: BiasTransition, restarts: int) -> None:
        """Take the step in place: b ← ρ b and P ← ρ P ρ + Q. The first `restarts` filters draw their biases afresh."""
        biases = self.state.biases
        correlation = self._correlation(belief, transition)
        if restarts:
            correlation[:, :restarts] = 0
        bias_rows = belief.covariance[..., biases, :]
        belief.mean[..., biases].mul_(correlation)
        bias_rows.mul_(correlation[..., None])
        belief.covariance[..., biases].mul_(correlation[..., None, :])
        bias_rows[:, restarts:, :, biases].add_(transition.process_noise[:, None])
        if restarts:
            bias_rows[:, :restarts, :, biases] = transition.fresh_covariance[:, None]

    def _correlation(self, belief: Mixture, transition: BiasTransition) -> Tensor:
        """Each filter's ρ [U, H, D + N]. A bias far beyond its usual size, such as a blocked path's, fades more slowly.

        Its correlation length grows by 1 / w, which makes ρ into ρ^w. w ≤ 1 is Student's weight of the bias's squared
        mean and of any variance beyond the steady one, over that steady variance.
        """
        biases = self.state.biases
        steady_variance = transition.steady_variance[:, None]
        extra_variance = (belief.variance[..., biases] - steady_variance).clamp_min(0)
        relative_square = (belief.mean[..., biases].square() + extra_variance) / steady_variance.clamp_min(1e-30)
        weight = student_weight(relative_square, ROBUST_DOF).clamp_max(1)
        return transition.squared_correlation.clamp_min(1e-300)[:, None] ** (weight / 2)
