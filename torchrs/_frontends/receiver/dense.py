"""Dense multipath, estimated from what a fit of the specular paths leaves in one snapshot.

Behind each line of sight, the power delay profile is an exponential tail on a floor of white noise. Over the
subcarriers, every antenna of stripe n then has the covariance

    Rₙ = σₙ² (I + ρₙ T),    T = V Λ Vᴴ,    trace T = 1

T depends on the tail's decay, which is the room's and so is shared by a snapshot's stripes. This is the model of
Fascista et al., section II, fitted by maximum likelihood as in RIMAX (Richter, 2005). With z the residual's energy
along each eigenvector, M antennas and S samples, the negative log-likelihood of a stripe is

    M Σ log(1 + ρ λ) + S log σ²,    σ² = Σ z / (1 + ρ λ) / S
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model.responses import phasor, power
from torchrs._model.tables import table_like

# The profiles that are tried, as the tail's decay and rise in resolution cells, so that they serve every bandwidth.
# The last two are symmetric, as multipath is where each column's phase is measured against a reference antenna.
_EDGE = 0.05  # the rise of a sharp onset: a fit knows the line of sight's delay about this well
_PROFILES = (
    (0.125, _EDGE),
    (0.35, _EDGE),
    (1.0, _EDGE),
    (2.0, _EDGE),
    (4.0, _EDGE),
    (10.0, _EDGE),
    (0.5, 0.5),
    (2.0, 2.0),
)
_EARLIEST = -6.0
_STEP = 0.125  # cells: where the sum over a profile's delays begins, and its step
_RATIOS = [0.0, *(2 ** (step / 2 - 1) for step in range(1, 48))]  # ρ: 0, and then from 0.7 up in steps of 1.5 dB
_PRODUCTS = 3  # that the profiles are tried in. One would fall out of the cache, and one for each costs operations.
_MOST_ENERGY = 2.0  # times the residual: a fit of the paths takes in at most about half of a tail
_PARAMETER_COST = 1.0  # Akaike's: a tail must raise the log-likelihood by this much


@dataclass(kw_only=True)
class TailBases(Batch):
    """T for each of D decays, in the coordinates of a compressed snapshot. The first axis is B, or 1 for all."""

    vectors: Tensor  # [·, D, Q, Q]: V*, so that a row of data times this is decorrelated
    values: Tensor  # [·, D, Q]: λ

    @classmethod
    def of(cls, turns: Tensor, basis: Tensor, reach: float) -> "TailBases":
        """T = Σ p(τ) b(τ) b(τ)ᴴ, for the responses b(τ) = exp(−j `turns` τ) `basis` up to `reach` cells.

        `turns` [K] are in rad a cell, and `basis` is [·, K, Q]. What the basis does not hold counts as noise.
        """
        delay = torch.arange(_EARLIEST + _STEP / 2, reach, _STEP, dtype=torch.float64, device=turns.device)
        responses = phasor(-delay[:, None] * turns) @ basis.to(torch.complex128)
        profiles = (torch.minimum(-delay / decay, delay / rise).exp() for decay, rise in _PROFILES)
        covariance = torch.stack([(responses.mT * profile) @ responses.conj() for profile in profiles], 1)
        values, vectors = _eigen(covariance)
        spectrum = values.clamp_min(0)
        return cls(
            vectors=vectors.conj().resolve_conj().to(basis.dtype), values=spectrum / spectrum.sum(-1, keepdim=True)
        )

    @classmethod
    def flat(cls, like: Tensor) -> "TailBases":
        """One profile, which is equally strong in all of the Q coordinates of `like` [..., Q]."""
        eye = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        return cls(vectors=eye[None, None], values=torch.full_like(eye[None, :1], 1 / len(eye), dtype=torch.float64))


def _eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Made on the host, as tables are: CUDA's eigensolver waits for it anyway, and may loop over its matrices."""
    if matrices.is_meta:
        return matrices[..., 0].real, matrices
    values, vectors = (
        torch.from_numpy(part).to(matrices.device) for part in np.linalg.eigh(matrices.numpy(force=True))
    )
    return values, vectors


@dataclass(kw_only=True)
class DenseMultipath(Batch):
    """Data [B, N, M, Q] is whitened, to the level `noise`, as (data @ `rotation`) · `scale`."""

    noise: Tensor  # [B, N]: σ²
    energy: Tensor  # [B, N]: of the tail, over all of a stripe's antennas
    passed: Tensor  # [B, N]: the share of a line of sight's energy that whitening lets through
    evidence: Tensor  # [B, N]: by how much the tail raises the log-likelihood
    rotation: Tensor  # [B, 1, Q, Q]: V*
    scale: Tensor  # [B, N, 1, Q]: (1 + ρ λ)^(−1/2)

    def whiten(self, rows: Tensor) -> Tensor:
        """Data or spectra [B, N, ·, Q]."""
        return (rows.flatten(1, 2) @ self.rotation[:, 0]).view(rows.shape) * self.scale

    @property
    def level(self) -> Tensor:
        """The white noise [B, N] that would disturb a line of sight as much as the noise and the tail do together."""
        return self.noise / self.passed


def fit_dense_multipath(
    tails: TailBases, residual: Tensor, direct: Tensor, outside: Tensor, antennas: Tensor, samples: Tensor
) -> DenseMultipath:
    """From a fit's `residual` [B, N, M, Q], and the energy [B, N] `outside` its coordinates, which is noise alone.

    `direct` [B, N, 1, Q] is the line of sight's spectrum. `antennas` [B, N] counts the live ones, and `samples` [B, N]
    those of their samples that the fit has left free.
    """
    count = torch.arange(len(residual), device=residual.device)
    z = _energies_along(tails.vectors, residual)
    ratios = table_like(tails.values, _RATIOS)
    raised = 1 + tails.values[..., None] * ratios  # [·, D, Q, R]
    # The search is over D × R profiles of each stripe. Single precision ranks them, at a scale near 1.
    with torch.no_grad():
        whole = z.sum(-1).double()[:, :1] + outside[:, None] + 1e-30
        left = (outside[:, None] / whole)[..., None].float()
        noise = torch.einsum("bdnq,bdqr->bdnr", (z / whole[..., None]).float(), (1 / raised).float()).add_(left + 1e-30)
        live = antennas[:, None, :, None].float()
        free = samples[:, None, :, None].float()
        # Over tens of decibels no tail is exponential, and a few late rays would lift all of it.
        most = _MOST_ENERGY * (1 - left) * free.clamp_min(1) / live.clamp_min(1)
        too_loud = torch.addcmul(-most, noise, table_like(noise, _RATIOS)).clamp_min_(0)
        cost = noise.log_().mul_(free)  # [B, D, N, R], in place, since these are the largest arrays of a joint fit
        cost.addcmul_(live, raised.log().sum(2, keepdim=True).float())
        cost.add_(table_like(cost, [_PARAMETER_COST * (ratio > 0) for ratio in _RATIOS]))
        cost.add_(too_loud, alpha=1e30)
    decay = cost.amin(-1).sum(-1).argmin(1)
    cost = cost[count, decay]
    least, level = cost.min(-1)
    ratio = ratios[level]
    values = tails.values.expand(len(count), -1, -1)[count, decay]
    rotation = tails.vectors.expand(len(count), -1, -1, -1)[count, decay]
    kept = 1 / (1 + ratio[..., None] * values[:, None])
    own = ((z[count, decay] * kept).sum(-1) + outside) / samples.clamp_min(1) + 1e-30
    heard = power(direct[:, :, 0] @ rotation)
    return DenseMultipath(
        noise=_pooled(own, samples),
        energy=own * ratio * antennas,
        passed=(heard * kept).sum(-1) / heard.sum(-1),
        evidence=cost[..., 0] - least + _PARAMETER_COST * (level > 0),
        rotation=rotation[:, None],
        scale=kept.sqrt().to(z.dtype)[:, :, None],
    )


def _energies_along(vectors: Tensor, residual: Tensor) -> Tensor:
    """z [B, D, N, Q], summed over the antennas of the `residual` [B, N, M, Q], for `vectors` [·, D, Q, Q]."""
    rows = residual.flatten(1, 2)
    side_by_side = vectors.transpose(1, 2).flatten(2).squeeze(0)
    along = (torch.view_as_real(rows @ part) for part in side_by_side.chunk(_PRODUCTS, -1))
    parts = torch.cat([values.square().view(*residual.shape[:3], -1).sum(2) for values in along], -1)
    return (parts[..., ::2] + parts[..., 1::2]).unflatten(-1, vectors.shape[1:3]).transpose(1, 2)


def _pooled(noise: Tensor, samples: Tensor) -> Tensor:
    """Each stripe's level [B, N], drawn towards the mean as far as they differ by chance (James and Stein, 1961).

    The logarithm of a level from S samples has the variance 1 / S. Gain control makes the levels differ by more.
    """
    total = samples.sum(-1, keepdim=True).clamp_min(1)
    mean = (noise * samples).sum(-1, keepdim=True) / total + 1e-30
    ratio = noise / mean
    live = (samples > 0).sum(-1, keepdim=True)
    apart = ratio.log()
    # The deviance of equal levels follows χ² with about N degrees of freedom. Chance may take it three deviations up.
    deviance = 2 * (samples * (ratio - 1 - apart)).sum(-1, keepdim=True)
    spread = (deviance - live - 3 * (2 * live).sqrt()).clamp_min(0) / total
    return mean * (apart * spread * samples / (1 + spread * samples)).exp()
