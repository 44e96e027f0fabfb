"""How much of the signal a fit leaves unexplained, measured against a noise floor that needs no model."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import rows_where, take
from torchrs._base.slicing import EIGEN_BATCH
from torchrs._solver.band import Band, Frame
from torchrs._solver.observation import Observation

_SURE = 4.0  # standard deviations by which the residual must stand above the noise
_ESCAPED = 0.7  # of the dense multipath's power


def unexplained(band: Band, observation: Observation, frame: Frame, residual: Tensor, suspect: float) -> Tensor:
    """The share [B] of the signal that is surely left in the stripes' `residual` [B, N] or outside the frame."""
    return shares_left(band, observation, frame, residual, suspect)[0]


def shares_left(
    band: Band, observation: Observation, frame: Frame, residual: Tensor, suspect: float | None
) -> tuple[Tensor, Tensor]:
    """`unexplained`, and the same without the worst of three or more stripes.

    The energy outside the frame measures the noise, unless unknown cables or shuffled subcarriers put
    signal there. So where over the share `suspect` of all energy is left, a dearer measure is taken too. That makes
    the host wait: with None it is taken for all snapshots where too little lies outside, and else for none.
    """
    samples, spare = frame.samples.sum(-1), (frame.samples - frame.dimensions).sum(-1).double()
    left, total = residual + frame.stripe_outside, frame.inside + frame.stripe_outside
    level = torch.where(spare > 0, frame.outside / spare * (1 + _SURE * (1 / spare - 1 / samples).sqrt()), torch.inf)
    if suspect is None:
        level = rank_floor(band, observation, frame.reference, _SURE) if band.fills_period else level
    elif len(rows := rows_where(left.sum(-1) > suspect * total.sum(-1))):
        level[rows] = level[rows].minimum(rank_floor(band, take(observation, rows), frame.reference[rows], _SURE))
    # At low SDNR the estimated delays are poor, and dense multipath escapes a whitening placed by them.
    noise = (
        level[:, None]
        * frame.samples
        * (1 + _ESCAPED * band.model.disturbance.strength * (observation.whitening is None))
    )
    left, total = left - noise, total - noise
    worst = torch.nn.functional.one_hot(left.nan_to_num(0).argmax(-1), left.shape[1]) * (
        (frame.samples > 0).sum(-1, keepdim=True) > 2
    )

    def share(kept: Tensor | int) -> Tensor:
        return ((left * kept).sum(-1).clamp_min(0) / (total * kept).sum(-1).clamp_min(1e-30)).nan_to_num(0).clamp_max(1)

    whole = share(1)
    return whole, torch.minimum(whole, share(1 - worst))


def rank_floor(band: Band, observation: Observation, reference: Tensor, deviations: float) -> Tensor:
    """An upper bound [B] on the noise level from each stripe's smaller singular values. Paths have low rank."""
    white = band.whiten(observation, reference)
    white = white if white.shape[-2] <= white.shape[-1] else white.mT
    grams = (white @ white.mH).flatten(0, 1)
    values = torch.cat([torch.linalg.eigvalsh(part) for part in grams.split(EIGEN_BATCH)]).flip(-1).clamp_min(0)
    # Missing antennas and columns add zeros, which say nothing about the noise.
    antennas, columns = torch.broadcast_tensors((observation.weight > 0).sum(-1), observation.columns.sum(-1)[:, None])
    short, long = torch.minimum(antennas, columns).flatten(), torch.maximum(antennas, columns).flatten()
    rank = torch.arange(values.shape[-1], device=values.device)
    smaller = (values * ((rank >= (short - short // 2)[:, None]) & (rank < short[:, None]))).sum(-1).view_as(antennas)
    shapes, kinds = np.unique((short * 2**20 + long).numpy(force=True), return_inverse=True)
    moments = reference.new_tensor(np.array([_noise_alone(*divmod(shape, 2**20)) for shape in shapes.tolist()])[kinds])
    mean, variance = moments.view(*antennas.shape, 2).sum(1).unbind(-1)
    return torch.where(mean > 0, smaller.sum(-1) / mean * (1 + deviations * variance.sqrt() / mean), torch.inf)


@functools.cache
def _noise_alone(short: int, long: int) -> tuple[float, float]:
    """The mean and variance of that sum for unit noise, from a Wishart matrix's bidiagonal form."""
    if short < 2:
        return 0.0, 0.0
    generator, draws = np.random.default_rng(0), max(8, 4096 // short)
    factor, steps = np.zeros((draws, short, short)), np.arange(short)
    factor[:, steps, steps] = np.sqrt(generator.gamma(long - steps, size=(draws, short)))
    factor[:, steps[1:], steps[:-1]] = np.sqrt(generator.gamma(short - steps[1:], size=(draws, short - 1)))
    sums = np.linalg.eigvalsh(factor @ factor.mT)[:, : short // 2].sum(-1)
    return float(sums.mean()), float(sums.var())
