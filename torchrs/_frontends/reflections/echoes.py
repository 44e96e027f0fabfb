"""Predicted reflections as evidence: the likelihood of one stripe's paths, with its line of sight's gain α free.

    γₚ = α (κₚ mₚ(d) + εₚ),    εₚ ~ CN(0, (1 − κₚ²) |mₚ|²),    mₚ(d) = mₚ exp(−j k (uₚ − u₀) · d)

m is what the room predicts of each path against the line of sight, u its direction, d a move of the UE, and κ how
well the prediction correlates with the truth. κ = 0 is the paper's model. With the γ marginalised,

    log L(d) = |mᴴ b|² / mᴴ Λ m − log mᴴ Λ m + constant,    α = mᴴ b / mᴴ Λ m
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.receiver.band import Band, Frame, frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import POSITION
from torchrs._model.projection import Projection, project
from torchrs._model.responses import energy, phasor, power

LEVEL = 0.94
UPRIGHT = 0.87  # κ of floors and ceilings, and of walls, where the scene gives none
_DIRECT_SPREAD = 0.01  # of the power: a line of sight is not exactly as predicted either
_LEAST_SPREAD = 0.01  # of a mirror's power: what a surface returns where Fresnel says nothing
_AS_PREDICTED = 0.85  # the chance that a clear stripe's paths follow this model at all
_CLUTTER = 3.0  # times the level that a fit leaves: what lies near the paths in delay and angle, the fit has absorbed


@dataclass(kw_only=True)
class Terms(Batch):
    """Of each stripe, at C moves: [B, N, C], with a last axis D for a derivative."""

    log_ratio: Tensor  # of the likelihood, to that of free reflections
    chance: Tensor  # that the stripe follows the prediction
    bias: Tensor  # rad: α's phase, less what it is with free reflections
    sharpening: Tensor  # α's variance over what it is with free reflections
    gradient: Tensor | None = None  # of `log_ratio`
    hessian: Tensor | None = None  # [D, D]: Gauss-Newton's, of −`log_ratio`
    bias_slope: Tensor | None = None


@dataclass(kw_only=True)
class Echoes(Batch):
    position: Tensor  # [B, 3] m: where d is 0
    predicted: Tensor  # [B, N, L]: κ m
    fresnel: Tensor  # [B, N, L]: m
    wave: Tensor  # [B, N, L, D] rad/m: −k (uₚ − u₀)
    matrix: Tensor  # [B, N, L, L]: Λ
    vector: Tensor  # [B, N, L]: b
    offset: Tensor  # [B, N]: the constant, less the log-likelihood with free reflections
    free_gain: Tensor  # [B, N]: α with those
    free_sharpness: Tensor  # [B, N]: and its inverse variance
    prior: Tensor  # [B, N]: of `Terms.chance`

    @classmethod
    def at(cls, band: Band, observation: Observation, x: Tensor, line_of_sight: Tensor) -> "Echoes":
        """Near the parameters x, within centimetres of which only the carrier's phases change."""
        position = x[:, POSITION]
        paths = band.model.geometry.fixed_paths
        (frame, fit) = fit_of_scene(band, observation, x)
        gains = fit.gains()
        level = _CLUTTER * band.dense_multipath(frame, fit.residual(frame.data), paths).level
        fresnel, coherence, spreads, wave = _prediction(band, position, band.unknowns.axes)
        both, constant = _marginalised(frame.data, fit, level, spreads * power(gains[:, :, 0]).double())
        sharpness = both[1, ..., 0, 0].real.clamp_min(1e-30)
        gain = both[1, ..., 0, -1]
        return cls(
            position=position,
            predicted=coherence * fresnel,
            fresnel=fresnel,
            wave=wave,
            matrix=both[0, ..., :-1],
            vector=both[0, ..., -1],
            offset=constant[0] - constant[1] - power(gain) / sharpness + sharpness.log(),
            free_gain=gain,
            free_sharpness=sharpness,
            prior=_AS_PREDICTED * line_of_sight,
        )

    def singly(self) -> tuple[Tensor, Tensor]:
        """Each reflection's gain over its prediction α m, the others as predicted, and its precision: [B, N, L]."""
        weighted = (self.matrix @ self.predicted[..., None])[..., 0]
        sharpness = (self.predicted.conj() * weighted).real.sum(-1, keepdim=True)
        gain = (self.predicted.conj() * self.vector).sum(-1, keepdim=True) / sharpness
        own = (self.matrix.diagonal(dim1=-2, dim2=-1).real - power(weighted) / sharpness).clamp_min(1e-30)
        ratio = (self.predicted + (self.vector - gain * weighted) / (own * gain)) / self.fresnel
        return ratio.nan_to_num(0, 0, 0), (own * power(gain * self.fresnel)).nan_to_num(0, 0, 0)

    def terms(self, place: Tensor, derivatives: bool = False) -> Terms:
        """At places [B, C, D]."""
        move = place - self.position[:, None, : place.shape[-1]]
        m = self.predicted[..., None] * phasor(self.wave @ move.mT[:, None])  # [B, N, L, C]
        weighted = self.matrix @ m
        sharpness = (m.conj() * weighted).real.sum(2).clamp_min(1e-30)
        heard = (self.vector[:, :, None] @ m.conj())[:, :, 0]
        own = (power(heard) / sharpness - sharpness.log() + self.offset[..., None]).nan_to_num(0, 0, 0)
        prior = self.prior[..., None]
        log_ratio = torch.logaddexp(own + prior.log(), (1 - prior).log())
        terms = Terms(
            log_ratio=log_ratio,
            chance=(own + prior.log() - log_ratio).exp(),
            bias=(heard * self.free_gain.conj()[..., None]).angle().nan_to_num(0),
            sharpening=(self.free_sharpness[..., None] / sharpness).nan_to_num(1),
        )
        if derivatives:
            gain = (heard / sharpness)[..., None]
            chance = terms.chance[..., None]
            slope = 1j * m.mT[..., None] * self.wave[:, :, None]  # ∂m/∂d, [B, N, C, L, D]
            along = (weighted.mT.conj()[..., None] * slope).sum(-2) / sharpness[..., None]  # mᴴ Λ ∂m / mᴴ Λ m
            left = self.vector[:, :, None] - gain * weighted.mT
            square = slope.mH @ self.matrix[:, :, None] @ slope
            square = square - sharpness[..., None, None] * along.conj()[..., None] * along[..., None, :]
            terms.gradient = (
                2 * chance * ((gain[..., None] * slope).conj() * left[..., None]).real.sum(-2)
            ).nan_to_num(0)
            terms.hessian = ((2 * chance * power(gain))[..., None] * square.real).nan_to_num(0)
            terms.bias_slope = -along.imag.nan_to_num(0)
        return terms


def fit_of_scene(band: Band, observation: Observation, x: Tensor) -> tuple[Frame, Projection]:
    """The scene's paths at the parameters x, with free reflections."""
    frame = frame_at(band, observation, x)
    return frame, free_fit(band, priors.pose(band, frame, x, priors.first_noise(band, frame)), x)


def _relative_gains(band: Band, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """m [B, N, L], the same without Fresnel's coefficient or a phase, and the directions u [B, N, L, 3]."""
    model = band.model
    rays = model.geometry.rays(position)
    seen = model.geometry.visible(position)
    size = model.gains.pattern(rays) / rays.length
    size = size / size[..., :1] * torch.cat([torch.ones_like(seen[..., :1]), seen[..., 1:]], -1)
    turn = phasor(-band.wavenumber * (rays.length - rays.length[..., :1]))
    return (
        size * model.gains.reflection(position, rays) * turn,
        size,
        rays.offset.permute(3, 1, 2, 0) / rays.length[..., None],
    )


def _prediction(band: Band, position: Tensor, axes: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """m, κ, the variances [2, B, N, L] of ε with that κ and with none, and `Echoes.wave`."""
    model = band.model
    tolerance = band.unknowns.tolerance
    (m, size, direction) = _relative_gains(band, position)
    usual = torch.where(model.geometry.normals[..., 2].abs() > 0.9, LEVEL, UPRIGHT)
    doubt = model.gains.path_variance(model.geometry.rays(position), tolerance.surface_m, tolerance.stripe_position_m)
    given = model.gains.predictability
    coherence = torch.where(given.isnan(), usual, given) * (-doubt / 2).exp()
    spreads = torch.stack([(1 - coherence.square()) * power(m), power(m)]) + _LEAST_SPREAD * size.square()
    spreads[0, ..., 0] = _DIRECT_SPREAD
    spreads[1, ..., 0] = _DIRECT_SPREAD
    return m, coherence, spreads, -band.wavenumber * (direction - direction[:, :, :1])[..., :axes]


def _marginalised(data: Tensor, fit: Projection, level: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """[Λ, b] and the constant: what the paths' own scatter ε, of that `variance`, leaves of their normal equations."""
    steering, spectra = (rows.to(torch.complex128).repeat(1, 1, 2, 1) for rows in (fit.steering, fit.spectra))
    ridge = level[..., None] / variance.clamp_min(1e-200)
    scatter = project(data.to(torch.complex128), steering, spectra, ridge)
    volume = (scatter.unmix.diagonal(dim1=-2, dim2=-1).real.square() * ridge).log().sum(-1)
    return scatter.remaining / level[..., None, None], energy(scatter.coordinates, 2) / level + volume
