"""How much each stripe can be trusted, from what the fit leaves in it.

What a fit leaves is thermal noise plus clutter: paths that the scene does not model. Noise fills every
dimension. Clutter crowds into the few cells of angle and delay around the real paths, so it weighs more.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._estimation.misfit import rank_floor
from torchrs._solver.band import Band, Frame
from torchrs._solver.observation import Observation

# Cells for each antenna that clutter fills. The phase errors of clear stripes in five traced rooms gave from 1 to 13.
_CLUTTER_CELLS = 3.0
_CHANCE = 2.0  # standard deviations: a smaller difference between two noise estimates is ignored


@dataclass(kw_only=True)
class Interference(Batch):
    thermal: Tensor  # [B, N]: the variance of a whitened sample
    level: Tensor  # [B, N]: the same with the clutter, as a line of sight feels it
    clutter: Tensor  # [B]: its share of the signal, as the mean over the stripes that hear any


def interference(
    band: Band, observation: Observation, frame: Frame, residual: Tensor, noise: Tensor, paths: int
) -> Interference:
    """`noise` [B] is the level of the stripes' `residual` [B, N], which a fit of so many `paths` leaves."""
    freedom = (frame.dimensions - paths).clamp_min(1)
    thermal = thermal_noise(band, observation, frame, noise)
    clutter = (residual - thermal * (freedom + _CHANCE * freedom.sqrt())).clamp_min(0)
    cells = torch.minimum(_CLUTTER_CELLS * (frame.weight > 0).sum(-1).clamp_min(4), freedom)
    signal = (frame.inside - thermal * frame.dimensions).clamp_min(0)
    heard = signal / (signal + thermal * freedom)
    share = (heard * (clutter / signal).nan_to_num(0, 0).clamp_max(1)).sum(-1) / heard.sum(-1).clamp_min(1)
    return Interference(thermal=thermal, level=thermal + clutter / cells, clutter=share)


def thermal_noise(band: Band, observation: Observation, frame: Frame, noise: Tensor) -> Tensor:
    """From the energy outside the frame: all stripes' mean, but for one whose gain control has moved its own."""
    spare, noise = (frame.samples - frame.dimensions).double(), noise[:, None]
    least = 1e-3 * noise
    if band.fills_period:
        return rank_floor(band, observation, frame.reference, 0.0)[:, None].clamp(least, noise).expand_as(spare)
    pooled = (frame.outside / spare.sum(-1)).nan_to_num(torch.inf, torch.inf)[:, None].clamp(least, noise)
    ratio = (frame.stripe_outside / spare / pooled).log().nan_to_num(0, 0, 0)
    return pooled * (ratio.sign() * (ratio.abs() - (_CHANCE + 1) * spare.rsqrt()).clamp_min(0)).exp()
