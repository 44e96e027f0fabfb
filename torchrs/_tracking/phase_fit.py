"""How well a snapshot's phases fit at its track's position, under each fault of the scene: a likelihood-ratio test.

e are the phases' residuals at that position, and R their stated variances. What a small move of the UE and an offset
that all stripes share explain is first fitted out of e. With Student's t, the four hypotheses are

    sound      e ~ t(0, R)
    height     e + h · ∂e/∂z ~ t(0, R), for a height h that is N(0, σ²) off
    scatter    e ~ t(0, R + s²) for one of three s, or e less an antenna's pattern ~ t(0, R)
    phases     as sound, but most phases are uniform

`evidence.phases_at` gives the phases less their paths to a position. `evidence.carrier` [B, N, F] marks which of F
carriers each phase is on, and `evidence.offsets` [B, F] is each carrier's weighted circular mean of them.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import wrap
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import phase_likelihood, student_weight
from torchrs._tracking.error_budget import diagonal
from torchrs._tracking.state import StateLayout

# These are chosen. `benchmarks/tracking.py` measures whether the tracks' confidence holds with them.
CARRIED_STD = 0.05  # m: σ, of the height of a UE that is carried
_HEIGHTS = 21  # trials within ±2.5 σ. The count is odd, so that the middle one is the scene's height.
_SCATTER_STDS = (0.15, 0.3, 0.6)  # rad: s, from what multipath does anyway to where the phases wrap
# Of the stripes: so many still agree at the position that fits them best, even if their phases are wrong.
_AGREEING_SHARE = 0.3
# Nats by which one snapshot may put a hypothesis below the best, since the multipath at one position may be anything.
_MOST_LOG_RATIO = 8.0
# Among furniture a weak snapshot's odds may be so many times too high, alike for many steps in a row. In the traced lab
# under added noise, tracks fix alike from 4 to 10, and up to 0.22 fewer at 1.
_OVERSTATED_ODDS = 4.0


def with_cautious_odds(probability: Tensor) -> Tensor:
    """The probability whose odds are smaller by `_OVERSTATED_ODDS`."""
    return probability / (probability + _OVERSTATED_ODDS * (1 - probability))


class PhaseFitTest:
    """The test, with its trials on the filters' device: each height without scatter, then each scatter at h = 0."""

    def __init__(self, state: StateLayout) -> None:
        self.state = state
        heights = torch.linspace(-2.5, 2.5, _HEIGHTS, dtype=state.box.dtype, device=state.box.device)  # in σ
        self.log_prior_of_heights = (-heights[:, None].square() / 2).log_softmax(0)
        self.trial_heights = pad(CARRIED_STD * heights, (0, len(_SCATTER_STDS)))[:, None, None]
        self.trial_variances = pad(state.box.new_tensor(_SCATTER_STDS).square(), (_HEIGHTS, 0))[:, None, None]

    def __call__(self, evidence: Evidence, position: Tensor, variance: Tensor, phases: Tensor | float) -> Tensor:
        """The four hypotheses' log-likelihoods [B, 4] against sound, at a `position` [B, D] m.

        `phases` [B, N] rad are the stripes' own, or 0 where the scene gives them. The results count as far as the
        position's `variance` [B, D] m² leaves it one cycle: times exp(−k² v), for the wavenumber k and the variance v
        of its surest axis.
        """
        if not self.state.stripes:
            return position.new_zeros(len(position), 4)
        residual = evidence.phases_at(evidence.move_to(position[:, None]))[..., 0] - phases
        residual = wrap(residual - (evidence.carrier @ evidence.offsets(residual)[..., None])[..., 0])
        ratios = self._log_likelihoods(evidence, residual).nan_to_num(0)
        ratios = (ratios - ratios.amax(-1, keepdim=True)).clamp_min(-_MOST_LOG_RATIO)
        coherence = (-(self.state.wavenumber**2) * variance.amin(-1, keepdim=True)).exp()
        return (ratios - ratios[:, :1]) * coherence

    def _log_likelihoods(self, evidence: Evidence, residual: Tensor) -> Tensor:
        """Each hypothesis's log-likelihood [B, 4] of the phases' `residual` [B, N] rad, against uniform phases.

        That of the height is the mean over the trial heights by their prior. That of scatter is the plain mean over the
        three s and the two patterns. For wrong phases, each stripe's probability of a line of sight is scaled down.
        All hypotheses take that probability `with_cautious_odds`.
        """
        variance = diagonal(evidence.phase_covariance)
        line_of_sight = with_cautious_odds(evidence.line_of_sight)
        dof = evidence.dof[:, None]

        def log_likelihood(errors: Tensor, added_variance: Tensor | float = 0.0, share: float = 1.0) -> Tensor:
            likelihood, _ = phase_likelihood(wrap(errors), variance + added_variance, dof, share * line_of_sight)
            return likelihood.log().sum(-1)

        weight = line_of_sight / variance * student_weight(residual.square() / variance, dof).clamp_max(1)
        columns = self._without_move_and_offset(evidence, residual, weight)
        errors = columns[..., 0]
        by_height = columns[..., 1]
        trials = log_likelihood(errors + self.trial_heights * by_height, self.trial_variances)  # [trials, B]
        without_patterns, occam_penalty = _without_patterns(columns, line_of_sight / variance)
        of_scatters = torch.cat([trials[_HEIGHTS:], log_likelihood(without_patterns) - occam_penalty])

        sound = trials[_HEIGHTS // 2]
        height = (trials[:_HEIGHTS] + self.log_prior_of_heights).logsumexp(0)
        scatter = of_scatters.logsumexp(0) - math.log(len(of_scatters))
        wrong_phases = log_likelihood(errors, share=_AGREEING_SHARE)
        return torch.stack([sound, height, scatter, wrong_phases], -1)

    def _without_move_and_offset(self, evidence: Evidence, residual: Tensor, weight: Tensor) -> Tensor:
        """Six columns [B, N, 6], less what a move and an offset explain of each.

        They are the residual, its derivative by the height, the cosines of two angles, and their sines. A pattern is a
        sum of one angle's cosine and sine. The first angle is twice the ray's azimuth, for two lobes round the UE's
        antenna: a single lobe would look like a move. The second is the phase step between two antennas λ/2 apart, for
        ports that leak into each other. In a long room either pattern looks like a wrong height.

        The fit is by least squares with the `weight` [B, N] in 1/rad². Its unknowns are in radians: the move times the
        wavenumber, and each carrier's offset. `evidence.jacobian` [B, N, D] is the phases' derivative by the move.
        """
        state = self.state
        direction = evidence.ray / evidence.distance[..., None]
        twice_azimuth = 2 * torch.atan2(direction[..., 1], direction[..., 0])
        phase_step = math.pi * (direction * state.array_axes).sum(-1)  # the axes run along each stripe's row
        angles = torch.stack([twice_azimuth, phase_step], -1)
        by_height = state.wavenumbers[:, None] * direction[..., 2:]
        columns = torch.cat([residual[..., None], by_height, angles.cos(), angles.sin()], -1)

        design = torch.cat([evidence.jacobian / state.wavenumber, evidence.carrier], -1)
        coefficients, _ = _ridge_fit(design, columns, weight, prior_information=1e-3)
        return columns - design @ coefficients


def _without_patterns(columns: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals [2, B, N] once each pattern is fitted, and Occam's penalty [2, B] in nats for its two coefficients.

    `columns` are those of `_without_move_and_offset`, and `weight` [B, N] is in 1/rad². The coefficients c have the
    widest scatter s as their prior, and are marginalised by Laplace's approximation. With the normal matrix A, that
    costs (‖c‖² / s² + log det(s² A)) / 2.
    """
    residual = columns[..., :1]
    patterns = columns[..., 2:].unflatten(-1, (2, 2)).movedim(-1, 0)
    prior_information = _SCATTER_STDS[-1] ** -2
    coefficients, normal_matrix = _ridge_fit(patterns, residual, weight, prior_information)
    prior_cost = prior_information * coefficients.square().sum((-2, -1))
    occam_penalty = (prior_cost + torch.linalg.slogdet(normal_matrix / prior_information)[1]) / 2
    return (residual - patterns @ coefficients)[..., 0], occam_penalty


def _ridge_fit(design: Tensor, values: Tensor, weight: Tensor, prior_information: float) -> tuple[Tensor, Tensor]:
    """The coefficients (Aᵀ W A + λ I)⁻¹ Aᵀ W y of weighted least squares with a prior, and that normal matrix."""
    weighted = design.mT * weight[..., None, :]
    identity = torch.eye(design.shape[-1], dtype=design.dtype, device=design.device)
    normal_matrix = weighted @ design + prior_information * identity
    return torch.linalg.solve_ex(normal_matrix, weighted @ values)[0], normal_matrix
