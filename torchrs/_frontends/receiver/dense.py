"""Dense multipath, estimated from what a fit of the specular paths leaves in one snapshot.

Behind each line of sight, the power delay profile is an exponential tail on a floor of white noise. Over the
subcarriers, every antenna of stripe n then has the covariance

    Rₙ = σₙ² (I + ρₙ T),    T = V diag(λ) Vᴴ,    trace T = 1

σ² is the noise level, and ρ the tail's energy over it. T depends on the tail's decay, which is the room's and so is
shared by a snapshot's stripes. This is the paper's model ("Dense Multipath Components"), fitted by maximum likelihood
as in RIMAX (Richter, 2005). With z the residual's energy along each eigenvector, M antennas and S samples, the negative
log-likelihood of a stripe is

    M Σ log(1 + ρ λ) + S log σ²,    σ² = (Σ z / (1 + ρ λ) + the energy outside the frame) / S

It is minimised over a table of D profiles and R ratios ρ.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model.responses import phasor, power
from torchrs._model.tables import table_like

_SHARP_RISE = 0.05  # resolution cells. A design choice: a fit knows the line of sight's delay about this well
# The profiles that are tried, as the tail's decay and rise in resolution cells, so that they serve every bandwidth.
# The last two are symmetric, as multipath is where each column's phase is measured against a reference antenna.
# A design choice: each further profile costs time in the joint fit's largest arrays.
_PROFILES = (
    (0.125, _SHARP_RISE),
    (0.35, _SHARP_RISE),
    (1.0, _SHARP_RISE),
    (2.0, _SHARP_RISE),
    (4.0, _SHARP_RISE),
    (10.0, _SHARP_RISE),
    (0.5, 0.5),
    (2.0, 2.0),
)
_EARLIEST_DELAY = -6.0  # cells, where the sum over a profile's delays begins: the slowest rise is down to 5% there
_DELAY_STEP = 0.125  # cells, of that sum: as short as the fastest decay
_RATIOS = [0.0, *(2 ** (step / 2 - 1) for step in range(1, 48))]  # ρ: 0, and then from −1.5 to 68 dB in steps of 1.5 dB
# Count of the matrix products that the profiles are tried in. One would fall out of the cache, and one for each profile
# costs operations.
_PRODUCTS = 3
_MOST_TAIL_ENERGY = 2.0  # ratio to the residual's: a fit of the paths takes in at most about half of a tail
_PARAMETER_COST = 1.0  # nats, by Akaike's criterion: a tail is one more parameter
# Standard deviations by which the stripes' noise levels must differ beyond chance to be kept apart. A design choice:
# with fewer, equal stripes get noisy weights, and with more, gain control goes unnoticed.
_POOLING_STDS = 3


@dataclass(kw_only=True)
class TailBases(Batch):
    """T for each of D profiles, in the coordinates of a compressed snapshot. The first axis is B, or 1 for all."""

    vectors: Tensor  # [·, D, Q, Q]: V*, so that a row of data times this is decorrelated
    values: Tensor  # [·, D, Q]: λ

    @classmethod
    def of(cls, wavenumbers: Tensor, basis: Tensor, latest_delay: float) -> "TailBases":
        """T = Σ p(τ) b(τ) b(τ)ᴴ for each profile p, with b(τ) = exp(−j k τ) `basis`, up to `latest_delay` cells.

        A profile is exp(τ / rise) before the line of sight, and exp(−τ / decay) after it. The `wavenumbers` k [K] are
        in rad a cell, and `basis` [·, K, Q] takes a channel's response to the frame. What it does not hold counts as
        noise.
        """
        first_delay = _EARLIEST_DELAY + _DELAY_STEP / 2
        delay = torch.arange(first_delay, latest_delay, _DELAY_STEP, dtype=torch.float64, device=wavenumbers.device)
        responses = phasor(-delay[:, None] * wavenumbers) @ basis.to(torch.complex128)
        covariances = []
        for decay, rise in _PROFILES:
            profile = torch.minimum(-delay / decay, delay / rise).exp()
            covariances.append((responses.mT * profile) @ responses.conj())
        values, vectors = _eigendecomposition(torch.stack(covariances, 1))
        values = values.clamp_min(0)
        return cls(vectors=vectors.conj().resolve_conj().to(basis.dtype), values=values / values.sum(-1, keepdim=True))

    @classmethod
    def flat(cls, data: Tensor) -> "TailBases":
        """One profile, which is equally strong in all of the Q coordinates of `data` [..., Q]."""
        size = data.shape[-1]
        identity = torch.eye(size, dtype=data.dtype, device=data.device)
        values = torch.full_like(identity[None, :1], 1 / size, dtype=torch.float64)
        return cls(vectors=identity[None, None], values=values)


def _eigendecomposition(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues [..., Q] and eigenvectors [..., Q, Q] of Hermitian matrices.

    They are computed on the host, since CUDA's eigensolver waits for it anyway, and may loop over its matrices.
    """
    if matrices.is_meta:
        return matrices[..., 0].real, matrices
    values, vectors = np.linalg.eigh(matrices.numpy(force=True))
    return torch.from_numpy(values).to(matrices.device), torch.from_numpy(vectors).to(matrices.device)


@dataclass(kw_only=True)
class DenseEstimate(Batch):
    """Each stripe's noise and dense multipath, and the filter that whitens both to the level `noise`."""

    noise: Tensor  # [B, N]: σ²
    energy: Tensor  # [B, N]: of the tail, over all of a stripe's antennas
    passed_share: Tensor  # [B, N]: the share of a line of sight's energy that whitening lets through
    log_likelihood_ratio: Tensor  # [B, N] nats: of this tail against none, without Akaike's penalty
    rotation: Tensor  # [B, 1, Q, Q]: V*
    scale: Tensor  # [B, N, 1, Q]: (1 + ρ λ)^(−1/2)

    def whiten(self, rows: Tensor) -> Tensor:
        """Whitened data or spectra [B, N, ·, Q]: (rows @ `rotation`) · `scale`."""
        return (rows.flatten(1, 2) @ self.rotation[:, 0]).view(rows.shape) * self.scale

    @property
    def level(self) -> Tensor:
        """The white noise [B, N] that would disturb a line of sight as much as the noise and the tail do together."""
        return self.noise / self.passed_share


def fit_dense_multipath(
    bases: TailBases, residual: Tensor, direct: Tensor, outside: Tensor, antennas: Tensor, samples: Tensor
) -> DenseEstimate:
    """The likeliest noise level and tail of each stripe, with one profile for all stripes of a snapshot.

    Args:
        bases: The profiles to try.
        residual: What a fit of the specular paths leaves, [B, N, M, Q].
        direct: The line of sight's spectrum, [B, N, 1, Q].
        outside: The energy outside the Q coordinates, which is noise alone, [B, N].
        antennas: The number M of live antennas, [B, N].
        samples: The number S of their samples that the fit has left free, [B, N].
    """
    rows = torch.arange(len(residual), device=residual.device)
    energies = _energies_along(bases.vectors, residual)
    ratios = table_like(bases.values, _RATIOS)
    eigenvalues = 1 + bases.values[..., None] * ratios
    cost = _costs(energies, eigenvalues, outside, antennas, samples)

    profile = cost.amin(-1).sum(-1).argmin(1)
    cost_by_ratio = cost[rows, profile]
    least_cost, ratio_number = cost_by_ratio.min(-1)
    ratio = ratios[ratio_number]
    values = bases.values.expand(len(rows), -1, -1)[rows, profile]
    rotation = bases.vectors.expand(len(rows), -1, -1, -1)[rows, profile]

    power_gain = 1 / (1 + ratio[..., None] * values[:, None])  # of the whitening, along each eigenvector
    stripe_noise = ((energies[rows, profile] * power_gain).sum(-1) + outside) / samples.clamp_min(1) + 1e-30
    direct_power = power(direct[:, :, 0] @ rotation)
    return DenseEstimate(
        noise=_pooled_noise(stripe_noise, samples),
        energy=stripe_noise * ratio * antennas,
        passed_share=(direct_power * power_gain).sum(-1) / direct_power.sum(-1),
        log_likelihood_ratio=cost_by_ratio[..., 0] - least_cost + _PARAMETER_COST * (ratio_number > 0),
        rotation=rotation[:, None],
        scale=power_gain.sqrt().to(energies.dtype)[:, :, None],
    )


def _costs(energies: Tensor, eigenvalues: Tensor, outside: Tensor, antennas: Tensor, samples: Tensor) -> Tensor:
    """The negative log-likelihood [B, D, N, R] of each profile and ratio, plus Akaike's penalty, up to a constant.

    `energies` [B, D, N, Q] is z, and `eigenvalues` [·, D, Q, R] is 1 + ρ λ. The other arguments are those of
    `fit_dense_multipath`. Each stripe's energy is scaled to 1, after which single precision is enough to rank the
    costs. The work is in place, since these are the largest arrays of a joint fit.
    """
    with torch.no_grad():
        total = energies.sum(-1).double()[:, :1] + outside[:, None] + 1e-30
        outside_share = (outside[:, None] / total)[..., None].float()
        shares = (energies / total[..., None]).float()
        noise = torch.einsum("bdnq,bdqr->bdnr", shares, (1 / eigenvalues).float()).add_(outside_share + 1e-30)  # S σ²
        antennas = antennas[:, None, :, None].float()
        samples = samples[:, None, :, None].float()

        # A tail whose energy M ρ σ² is far more than the residual's is ruled out. Over tens of decibels no tail is
        # exponential, and a few late rays would lift all of it. Both sides are multiplied by S / M here.
        most_energy = _MOST_TAIL_ENERGY * (1 - outside_share) * samples.clamp_min(1) / antennas.clamp_min(1)
        excess_energy = torch.addcmul(-most_energy, noise, table_like(noise, _RATIOS)).clamp_min_(0)

        cost = noise.log_().mul_(samples)
        cost.addcmul_(antennas, eigenvalues.log().sum(2, keepdim=True).float())
        cost.add_(table_like(cost, [_PARAMETER_COST * (ratio > 0) for ratio in _RATIOS]))
        return cost.add_(excess_energy, alpha=1e30)


def _energies_along(vectors: Tensor, residual: Tensor) -> Tensor:
    """The energies z [B, D, N, Q] of a `residual` [B, N, M, Q] along `vectors` [·, D, Q, Q], summed over antennas."""
    rows = residual.flatten(1, 2)
    side_by_side = vectors.transpose(1, 2).flatten(2).squeeze(0)
    sums = []
    for some_vectors in side_by_side.chunk(_PRODUCTS, -1):
        components = torch.view_as_real(rows @ some_vectors)
        sums.append(components.square().view(*residual.shape[:3], -1).sum(2))
    squares = torch.cat(sums, -1)  # of the real and the imaginary parts, alternately
    energies = squares[..., ::2] + squares[..., 1::2]
    return energies.unflatten(-1, vectors.shape[1:3]).transpose(1, 2)


def _pooled_noise(noise: Tensor, samples: Tensor) -> Tensor:
    """Each stripe's `noise` level [B, N], shrunk towards the stripes' mean as far as they differ only by chance.

    This is the estimator of James and Stein (1961). The logarithm of a level from S `samples` [B, N] has the variance 1
    / S. Gain control adds a variance v between the stripes, so each log-level keeps the share v S / (1 + v S) of its
    distance from the mean.
    """
    total_samples = samples.sum(-1, keepdim=True).clamp_min(1)
    mean = (noise * samples).sum(-1, keepdim=True) / total_samples + 1e-30
    ratio = noise / mean
    log_ratio = ratio.log()
    stripes = (samples > 0).sum(-1, keepdim=True)
    # The deviance of equal levels follows χ², with a mean of about N and a variance of about 2 N. The excess gives v.
    deviance = 2 * (samples * (ratio - 1 - log_ratio)).sum(-1, keepdim=True)
    variance = (deviance - stripes - _POOLING_STDS * (2 * stripes).sqrt()).clamp_min(0) / total_samples
    return mean * (log_ratio * variance * samples / (1 + variance * samples)).exp()
