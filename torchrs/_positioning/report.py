"""The one place that makes a confidence and an `Estimate`.

confidence = P(the cycle is the true one) · P(‖error‖ < λ/4, given that cycle)

If a snapshot holds a second UE, either may be the one that is meant, so the confidence is halved. If the snapshot
contradicts the scene, the confidence is 0.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model.tables import table_like
from torchrs._positioning.error_radius import ErrorRadius
from torchrs._positioning.estimate import Estimate, Source, Status
from torchrs._scene import SPEED_OF_LIGHT

UNIFORM_PHASE = math.pi**2 / 3  # rad²: the variance of a phase of which nothing is known


@dataclass(kw_only=True)
class Solution(Batch):
    """Where positioning puts the UE."""

    position: Tensor  # [B, 3] m
    covariance: Tensor  # [B, 3, 3] m², given the cycle
    cycle_probability: Tensor  # [B]: that the basin of the float solution and the cycle are the true ones
    exceedance: Tensor  # [B, R]: the probability that the error exceeds each radius of `ErrorRadius`, over all cycles
    clock: Tensor  # [B] m
    phases: Tensor  # [B, 1 + N] rad, on the first carrier: the offset that the stripes share, then each one's own
    offset_covariance: Tensor  # [B, 2, 2]: of the clock and of that shared phase, given the cycle
    line_of_sight: Tensor  # [B, N]: its probability
    incoherent: Tensor  # [B]: true where the phases agree nowhere


@dataclass(kw_only=True)
class Diagnostics(Batch):
    """What a front end finds in a snapshot besides the lines of sight."""

    source: Tensor  # [B]: a `Source`
    snr: Tensor  # [B]: of the lines of sight together, over the thermal noise
    detected: Tensor  # [B]: true where that SNR stands above what a search finds in noise
    converged: Tensor  # [B]
    misfit: Tensor  # [B]: true where the snapshot contradicts the scene
    second_ue: Tensor  # [B]: true where another transmitter is heard, or may have been taken for this UE
    explained: Tensor  # [B]: true where the fitted paths leave no dense multipath to speak of
    unexplained: Tensor  # [B]: the share of the signal above the noise that the fitted paths surely leave
    dense_share: Tensor  # [B]: the dense multipath's share of the signal above the noise
    fallback: Tensor  # [B]: true where a learned start fitted poorly and the grid search was run
    scatterers: Tensor  # [B, J, 3] m, padded with NaN to the most that a snapshot may have
    scatterer_covariance: Tensor  # [B, J, 3, 3] m², padded alike
    residual_share: Tensor  # [B, N]: the share of each stripe's energy that the fit leaves
    # [B, 2]: the delay in m after which the snapshot's columns repeat, and the first one's offset in rad/m.
    comb: Tensor

    @classmethod
    def blank(cls, like: Tensor, source: Source, scatterers: int = 0) -> "Diagnostics":
        """Diagnostics with nothing amiss, in the shape, dtype and device of a tensor `like` [B, N]."""
        zero = torch.zeros_like(like[:, 0])
        no = torch.zeros_like(like[:, 0], dtype=torch.bool)
        return cls(
            source=torch.full_like(zero, int(source), dtype=torch.long),
            snr=zero + 1,
            detected=~no,
            converged=~no,
            misfit=no,
            second_ue=no,
            explained=~no,
            unexplained=zero,
            dense_share=zero,
            fallback=no,
            scatterers=like.new_full((len(like), scatterers, 3), torch.nan),
            scatterer_covariance=like.new_full((len(like), scatterers, 3, 3), torch.nan),
            residual_share=torch.zeros_like(like),
            comb=like.new_zeros(len(like), 2),
        )

    def given_by(self, source: Source) -> "Diagnostics":
        """These diagnostics, with another stage as the source of every row."""
        return replace(self, source=torch.full_like(self.source, int(source)))


def probability_within(covariance: Tensor, radius: Tensor | float) -> Tensor:
    """The probability [...] that a Gaussian error with this `covariance` Σ [..., D, D] is shorter than `radius`.

    The squared error has the mean tr Σ and the variance 2 tr Σ². It is taken to follow the gamma law with those
    moments (Satterthwaite, 1946), whose shape is a = (tr Σ)² / (2 tr Σ²). The result is the regularised incomplete
    gamma function P(a, a · radius² / tr Σ).
    """
    covariance = covariance.detach()  # torch cannot differentiate the gamma law by its shape
    mean = covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    half_variance = covariance.square().sum((-2, -1))
    shape = mean.square() / (2 * half_variance)
    return torch.special.gammainc(shape, radius**2 * shape / mean).nan_to_num(0)  # a fit that failed has no covariance


def confidence(solution: Solution, radius: float) -> Tensor:
    """The probability [B] that the position is within `radius` of the truth, if the scene is right."""
    return (solution.cycle_probability * probability_within(solution.covariance, radius)).nan_to_num(0).clamp(0, 1)


def with_confidence(solution: Solution, wanted: Tensor, radius: float) -> Solution:
    """The solution with the cycle's probability that gives it the `wanted` confidence [B].

    This is for a solution that stands for several hypotheses near it, whose confidences have been added up.
    """
    given_cycle = probability_within(solution.covariance, radius).clamp_min(1e-30)
    return replace(solution, cycle_probability=wanted / given_cycle)


def against_rival(probability: Tensor, rival: Tensor) -> Tensor:
    """The probability [B] of a position, once independent evidence gives another position the probability `rival`.

    For the `probability` p and the `rival` r, both cannot be right. Ruling that case out gives p (1 − r) / (1 − p r).
    """
    return probability * (1 - rival) / (1 - probability * rival).clamp_min(1e-12)


def report(
    solution: Solution,
    diagnostics: Diagnostics,
    error_radius: ErrorRadius,
    fix_radius: float,
    clock_offset: Tensor,
    phases: Tensor,
    centre: float,
) -> Estimate:
    """The estimate of a solution, with its confidence, its status and its error radius.

    `clock_offset` [B] s and `phases` [B, 1 + N] rad are the solution's offsets as they are reported. A reported
    phase is the solution's plus its clock times `centre`, which is how far in rad/m the phases' wavenumber lies above
    the carrier's. `fix_radius` is λ/4 in metres.
    """
    is_misfit = diagnostics.misfit | solution.incoherent
    status = (~(diagnostics.detected & diagnostics.converged)).long() * int(Status.NOT_CONVERGED)
    probability = (confidence(solution, fix_radius) / (1 + diagnostics.second_ue)).masked_fill(is_misfit, 0)
    # The UE may be anywhere if its snapshot contradicts the scene, or if the answer is another UE's position.
    is_lost = is_misfit | diagnostics.second_ue
    clock_offset_std, phase_offset_std = _offset_stds(solution.offset_covariance, centre)
    return Estimate(
        position=solution.position,
        clock_offset=clock_offset,
        phase_offset=phases[:, 0],
        scatterers=diagnostics.scatterers,
        position_covariance=solution.covariance,
        confidence=probability,
        status=status.masked_fill(is_misfit, int(Status.MODEL_MISFIT)),
        stripe_phase_offsets=phases[:, 1:],
        unexplained=diagnostics.unexplained,
        fallback=diagnostics.fallback,
        line_of_sight=solution.line_of_sight,
        dense_share=diagnostics.dense_share,
        clock_offset_std=clock_offset_std,
        phase_offset_std=phase_offset_std,
        scatterer_covariance=diagnostics.scatterer_covariance,
        error_radius=error_radius(solution.position, solution.covariance, probability, solution.exceedance, is_lost),
        source=diagnostics.source,
    )


def _offset_stds(offset_covariance: Tensor, centre: float) -> tuple[Tensor, Tensor]:
    """The standard deviations [B] of the clock offset in seconds, and of the phase φ + centre · clock in radians."""
    entries = offset_covariance.flatten(1)  # the clock's variance in m², the covariance twice, and φ's variance
    phase_variance = entries @ table_like(entries, [centre**2, centre, centre, 1])
    phase_variance = phase_variance.nan_to_num(UNIFORM_PHASE).clamp(0, UNIFORM_PHASE)
    return entries[:, 0].clamp_min(0).sqrt() / SPEED_OF_LIGHT, phase_variance.sqrt()
