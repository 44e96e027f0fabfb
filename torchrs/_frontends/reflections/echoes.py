"""Predicted reflections as evidence: the likelihood of one stripe's paths, with its line of sight's gain α free.

    γₚ = α (κₚ mₚ(d) + εₚ),    εₚ ~ CN(0, (1 − κₚ²) |mₚ|²),    mₚ(d) = mₚ exp(−j k (uₚ − u₀) · d)

γₚ is path p's gain, and m is what the room predicts for it, relative to the line of sight's. u is the direction in
which the path grows longer, d a move of the UE, and k the wavenumber. κ says how well the prediction correlates with
the truth. κ = 0 is the paper's model, with free reflections.

With ε marginalised, the data y has a covariance R, and the paths' responses C give the normal equations Λ = Cᴴ R⁻¹ C
and b = Cᴴ R⁻¹ y. Then, with μ = κ m(d) and α marginalised too,

    log L(d) = |μᴴ b|² / μᴴ Λ μ − log μᴴ Λ μ + constant,    α = μᴴ b / μᴴ Λ μ

As an axis, C counts the positions at which this is evaluated. x is a parameter vector, as in `_model/unknowns`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.receiver.band import Band, Frame, frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import POSITION, Rays
from torchrs._model.projection import Projection, project
from torchrs._model.responses import energy, phasor, power

# The correlation κ where the scene gives none. Design choices: a larger one gains more where the prediction holds, and
# loses more where it does not.
FLOOR_CORRELATION = 0.94  # of floors and ceilings
WALL_CORRELATION = 0.87  # of walls
_LEVEL_NORMAL = 0.9  # the least vertical component of a floor's or a ceiling's normal, which allows a slope of 26°
# Variances of ε. Design choices: without them, one path's small error would rule the true position out.
_DIRECT_VARIANCE = 0.01  # share of its power: a line of sight is not exactly as predicted either
_LEAST_VARIANCE = 0.01  # share of a perfect mirror's power: what a surface returns where Fresnel says nothing
# The prior probability that a clear stripe's paths follow this model at all. A design choice: near 1, a single hidden
# wall rules the true position out.
_FOLLOWS_MODEL = 0.85
# Ratio of the disturbance to the level that a fit leaves, since the fit has absorbed what lies near the paths in delay
# and angle. A design choice: a smaller one takes clutter for evidence.
_CLUTTER_RATIO = 3.0


@dataclass(kw_only=True)
class EchoTerms(Batch):
    """What each stripe's echoes say at C positions: [B, N, C], with a last axis D for a derivative by the position."""

    log_ratio: Tensor  # of the likelihood, to that of free reflections
    probability: Tensor  # the posterior probability that the stripe follows the prediction
    bias: Tensor  # rad: α's phase, less what it is with free reflections
    variance_ratio: Tensor  # α's variance over what it is with free reflections
    gradient: Tensor | None = None  # of `log_ratio`
    hessian: Tensor | None = None  # [D, D]: Gauss-Newton's, of −`log_ratio`
    bias_jacobian: Tensor | None = None  # rad/m: of `bias`


class _RoomPrediction(NamedTuple):
    """What the room predicts of each stripe's L paths."""

    gains: Tensor  # [B, N, L]: m
    correlation: Tensor  # [B, N, L]: κ
    variances: Tensor  # [2, B, N, L]: of ε, with that κ and with free reflections
    phase_jacobian: Tensor  # [B, N, L, D] rad/m: −k (uₚ − u₀)


class _GainFit(NamedTuple):
    """The fit of α at C positions."""

    mean_gains: Tensor  # [B, N, L, C]: μ
    weighted: Tensor  # [B, N, L, C]: Λ μ
    precision: Tensor  # [B, N, C]: μᴴ Λ μ, the inverse of α's variance
    correlation: Tensor  # [B, N, C]: μᴴ b


@dataclass(kw_only=True)
class Echoes(Batch):
    """Each stripe's likelihood log L(d), near one position for each snapshot."""

    position: Tensor  # [B, 3] m: where d is 0
    mean_gains: Tensor  # [B, N, L]: μ at d = 0
    predicted_gains: Tensor  # [B, N, L]: m
    phase_jacobian: Tensor  # [B, N, L, D] rad/m: −k (uₚ − u₀)
    matrix: Tensor  # [B, N, L, L]: Λ
    vector: Tensor  # [B, N, L]: b
    constant: Tensor  # [B, N]: that of log L, less the log-likelihood with free reflections
    free_correlation: Tensor  # [B, N]: μᴴ b with free reflections, which has α's phase
    free_precision: Tensor  # [B, N]: μᴴ Λ μ with free reflections
    prior: Tensor  # [B, N]: the probability that the stripe follows the prediction

    @classmethod
    def at(cls, band: Band, observation: Observation, x: Tensor, line_of_sight: Tensor) -> "Echoes":
        """The likelihood near the parameters x, within centimetres of which only the carrier's phases change.

        `line_of_sight` [B, N] is the probability that each stripe is clear. R holds ε and white noise. ε is scaled by
        the α of a fit with free reflections. The noise is `_CLUTTER_RATIO` times the level that would disturb a line of
        sight as much as the noise and the dense multipath that this fit leaves.
        """
        position = x[:, POSITION]
        frame, fit = fit_of_scene(band, observation, x)
        direct_gain = fit.gains()[:, :, 0]  # α, [B, N, 1]
        dense = band.dense_multipath(frame, fit.residual(frame.data), band.model.geometry.fixed_paths)
        room = _predict(band, position)
        variances = room.variances * power(direct_gain).double()
        equations, constants = _marginalised(frame.data, fit, _CLUTTER_RATIO * dense.level, variances)
        predicted_equations, free_equations = equations
        # With free reflections μ is 1 for the line of sight, and else 0.
        free_precision = free_equations[..., 0, 0].real.clamp_min(1e-30)
        free_correlation = free_equations[..., 0, -1]
        return cls(
            position=position,
            mean_gains=room.correlation * room.gains,
            predicted_gains=room.gains,
            phase_jacobian=room.phase_jacobian,
            matrix=predicted_equations[..., :-1],
            vector=predicted_equations[..., -1],
            constant=constants[0] - constants[1] - power(free_correlation) / free_precision + free_precision.log(),
            free_correlation=free_correlation,
            free_precision=free_precision,
            prior=_FOLLOWS_MODEL * line_of_sight,
        )

    def gain_ratios(self) -> tuple[Tensor, Tensor]:
        """Each path's measured gain over its prediction α m, and that ratio's precision, both [B, N, L].

        Each path p is set free in turn, while the others stay as predicted. With α marginalised, its gain has the
        precision w = Λₚₚ − |(Λ μ)ₚ|² / μᴴ Λ μ, and lies (b − α Λ μ)ₚ / w from α μₚ.
        """
        weighted = (self.matrix @ self.mean_gains[..., None])[..., 0]
        precision = (self.mean_gains.conj() * weighted).real.sum(-1, keepdim=True)
        direct_gain = (self.mean_gains.conj() * self.vector).sum(-1, keepdim=True) / precision
        diagonal = self.matrix.diagonal(dim1=-2, dim2=-1).real
        path_precision = (diagonal - power(weighted) / precision).clamp_min(1e-30)  # with α marginalised
        deviation = (self.vector - direct_gain * weighted) / (path_precision * direct_gain)
        ratio = (self.mean_gains + deviation) / self.predicted_gains
        ratio_precision = path_precision * power(direct_gain * self.predicted_gains)
        return ratio.nan_to_num(0, 0, 0), ratio_precision.nan_to_num(0, 0, 0)

    def terms(self, positions: Tensor, with_derivatives: bool = False) -> EchoTerms:
        """The terms at `positions` [B, C, D] m.

        A stripe follows the prediction with its `prior` p, and otherwise has free reflections. So its ratio to the
        likelihood of free reflections is p L(d) / L_free + 1 − p.
        """
        fit = self._fit_gain(positions)
        if_predicted = power(fit.correlation) / fit.precision - fit.precision.log() + self.constant[..., None]
        prior = self.prior[..., None]
        log_joint = if_predicted.nan_to_num(0, 0, 0) + prior.log()
        log_ratio = torch.logaddexp(log_joint, (1 - prior).log())
        terms = EchoTerms(
            log_ratio=log_ratio,
            probability=(log_joint - log_ratio).exp(),
            bias=(fit.correlation * self.free_correlation.conj()[..., None]).angle().nan_to_num(0),
            variance_ratio=(self.free_precision[..., None] / fit.precision).nan_to_num(1),
        )
        if with_derivatives:
            self._add_derivatives(terms, fit)
        return terms

    def _fit_gain(self, positions: Tensor) -> _GainFit:
        """Fit the line of sight's gain α at `positions` [B, C, D] m."""
        move = positions - self.position[:, None, : positions.shape[-1]]
        mean_gains = self.mean_gains[..., None] * phasor(self.phase_jacobian @ move.mT[:, None])
        weighted = self.matrix @ mean_gains
        return _GainFit(
            mean_gains=mean_gains,
            weighted=weighted,
            precision=(mean_gains.conj() * weighted).real.sum(2).clamp_min(1e-30),
            correlation=(self.vector[:, :, None] @ mean_gains.conj())[:, :, 0],
        )

    def _add_derivatives(self, terms: EchoTerms, fit: _GainFit) -> None:
        """Fill in the terms' derivatives by the move d.

        With J = ∂μ/∂d, and the probability w that a stripe follows the prediction,

            gradient = 2 w Re (α J)ᴴ (b − α Λ μ),    Hessian = 2 w |α|² Re (Jᴴ Λ J − Jᴴ Λ μ μᴴ Λ J / μᴴ Λ μ)

        Both leave out the term −log μᴴ Λ μ of log L. α's phase changes by −Im (μᴴ Λ J / μᴴ Λ μ), where b is taken to
        equal its fit α Λ μ.
        """
        gain = (fit.correlation / fit.precision)[..., None]
        probability = terms.probability[..., None]
        jacobian = 1j * fit.mean_gains.mT[..., None] * self.phase_jacobian[:, :, None]  # [B, N, C, L, D]
        # μᴴ Λ J / μᴴ Λ μ is the part of J that α can take up.
        along_gain = (fit.weighted.mT.conj()[..., None] * jacobian).sum(-2) / fit.precision[..., None]
        residual = self.vector[:, :, None] - gain * fit.weighted.mT
        correlation = ((gain[..., None] * jacobian).conj() * residual[..., None]).real.sum(-2)
        curvature = jacobian.mH @ self.matrix[:, :, None] @ jacobian
        curvature = curvature - fit.precision[..., None, None] * along_gain.conj()[..., None] * along_gain[..., None, :]
        terms.gradient = (2 * probability * correlation).nan_to_num(0)
        terms.hessian = ((2 * probability * power(gain))[..., None] * curvature.real).nan_to_num(0)
        terms.bias_jacobian = -along_gain.imag.nan_to_num(0)


def fit_of_scene(band: Band, observation: Observation, x: Tensor) -> tuple[Frame, Projection]:
    """The frame at the parameters x, and the fit of the scene's paths in it, with free reflections.

    Each reflection's gain has a ridge, from its expected energy and the noise level that is assumed before any fit.
    """
    frame = frame_at(band, observation, x)
    problem = priors.problem_at(band, frame, x, priors.first_noise(band, frame))
    return frame, free_fit(band, problem, x)


def _predict(band: Band, position: Tensor) -> _RoomPrediction:
    """What the room predicts of the paths, relative to the line of sight, for UEs at `position` [B, 3] m.

    A perfect mirror would give the amplitude of the element's pattern over the path's length r. With Fresnel's
    reflection coefficient Γ, m is that amplitude over the line of sight's, times Γ exp(−j k (r − r₀)). It is 0 for a
    reflection that does not reach the stripe. ε's variance is (1 − κ²) |m|², plus `_LEAST_VARIANCE` of a perfect
    mirror's power. That of the line of sight, which is path 0, is `_DIRECT_VARIANCE`.
    """
    model = band.model
    rays = model.geometry.rays(position)
    is_visible = model.geometry.visible(position)
    is_counted = torch.cat([torch.ones_like(is_visible[..., :1]), is_visible[..., 1:]], -1)
    amplitude = model.gains.pattern(rays) / rays.length
    mirror_amplitude = amplitude / amplitude[..., :1] * is_counted
    excess_phase = phasor(-band.wavenumber * (rays.length - rays.length[..., :1]))
    gains = mirror_amplitude * model.gains.reflection(position, rays) * excess_phase

    correlation = _correlation(band, rays)
    variances = torch.stack([(1 - correlation.square()) * power(gains), power(gains)])
    variances = variances + _LEAST_VARIANCE * mirror_amplitude.square()
    variances[..., 0] = _DIRECT_VARIANCE

    # u, [B, N, L, 3]. A ray's offset is [3, N, L, B], from the stripe or its image to the UE.
    direction = rays.offset.permute(3, 1, 2, 0) / rays.length[..., None]
    phase_jacobian = -band.wavenumber * (direction - direction[:, :, :1])[..., : band.unknowns.axes]
    return _RoomPrediction(gains, correlation, variances, phase_jacobian)


def _correlation(band: Band, rays: Rays) -> Tensor:
    """κ [B, N, L]: each surface's, times exp(−σ² / 2) for the variance σ² that the tolerance puts on a path's phase.

    A surface's own κ is its `predictability` in the scene, or else the default for a level surface or for a wall.
    The line of sight's is 1.
    """
    gains = band.model.gains
    tolerance = band.unknowns.tolerance
    is_level = band.model.geometry.normals[..., 2].abs() > _LEVEL_NORMAL
    default = torch.where(is_level, FLOOR_CORRELATION, WALL_CORRELATION)
    phase_variance = gains.path_variance(rays, tolerance.surface_m, tolerance.stripe_position_m)
    return torch.where(gains.predictability.isnan(), default, gains.predictability) * (-phase_variance / 2).exp()


def _marginalised(data: Tensor, fit: Projection, level: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """[Λ, b] as [..., L, L + 1], and the constant of log L [...], for white noise of a `level` [B, N].

    `fit` lends the paths' responses, and `variance` [..., L] is that of α ε. The paths are listed twice: first for ε,
    with the ridge level / variance, and then as further responses. What the first leave of the second's normal
    equations is [Λ, b] times the level. The constant is the energy that ε explains, in units of the level, less log det
    R, up to terms that do not depend on the variances.
    """
    steering = fit.steering.to(torch.complex128).repeat(1, 1, 2, 1)
    spectra = fit.spectra.to(torch.complex128).repeat(1, 1, 2, 1)
    ridge = level[..., None] / variance.clamp_min(1e-200)
    deviations = project(data.to(torch.complex128), steering, spectra, ridge)
    # With Cᴴ C + ridge = T Tᴴ for a lower triangular T, `unmix` is T⁻¹ and `coordinates` is T⁻¹ Cᴴ y. The factor is
    # det ridge / det (Cᴴ C + ridge).
    log_occam_factor = (deviations.unmix.diagonal(dim1=-2, dim2=-1).real.square() * ridge).log().sum(-1)
    constant = energy(deviations.coordinates, axes=2) / level + log_occam_factor
    return deviations.remaining / level[..., None, None], constant
