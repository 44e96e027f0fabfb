"""Phases on many tones of one band, as in Bluetooth's channel sounding, as one pseudo-range and one phase.

    phase of stripe n − phase of a reference stripe = ψₙ − (k − k̄) ρₙ

The difference removes each tone's unknown offset. Its slope ρ is the difference of the ranges, and ψ that of the phases
at the mean wavenumber k̄. The reference's own noise is common to all stripes, so it passes for the row's offsets.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import phasor, power, wrap
from torchrs._positioning.observables import UNKNOWN_PHASE, UNKNOWN_VALUE, Observables

_FEWEST = 4
_OVERSAMPLING = 4


def is_band(wavenumbers: list[float], diagonal: float) -> bool:
    """Whether no gap between the tones leaves the slope ambiguous in a room of that `diagonal` in metres."""
    gaps = torch.tensor(wavenumbers, dtype=torch.float64).sort().values.diff()
    if len(wavenumbers) < _FEWEST or not gaps.median() > 0:
        return False
    return bool(gaps.median() * diagonal < math.pi and gaps.max() < gaps.sum() / 2)


def as_one_band(seen: Observables, wavenumbers: Tensor, diagonal: float, delays: bool) -> Observables:
    """With one phase, at the mean of the `wavenumbers` [F]. If slopes count as `delays`, they sharpen those."""
    offsets = wavenumbers - wavenumbers.mean()
    precision = (seen.phase_variance < UNKNOWN_PHASE) / seen.phase_variance
    reference = (precision.sum(-1) * seen.line_of_sight).argmax(1)[:, None, None]
    apart = seen.phase - seen.phase.take_along_dim(reference, 1)
    precision = precision * (precision.take_along_dim(reference, 1) > 0)

    step = 2 * math.pi / _OVERSAMPLING / float(offsets.max() - offsets.min())
    tried = torch.arange(-diagonal, diagonal + step, step, dtype=offsets.dtype, device=offsets.device)
    sums = (precision * phasor(apart)).detach() @ phasor(offsets[:, None] * tried)
    best = power(sums).argmax(-1, keepdim=True)
    start = torch.cat([sums.gather(-1, best).angle(), tried[best]], -1)

    design = torch.stack([torch.ones_like(offsets), -offsets], -1)
    floor = torch.diag(offsets.new_tensor([0.5 / UNKNOWN_PHASE, 0.5 / UNKNOWN_VALUE]))
    covariance = torch.linalg.inv(design.T * precision[..., None, :] @ design + floor)
    misfit = wrap(apart - start @ design.T)
    move = (covariance @ ((precision * misfit) @ design)[..., None])[..., 0]
    # Multipath bends the phases over the band. Half of what is left is each stripe's own.
    left = (precision * (misfit - move @ design.T).square()).sum(-1) / (2 * ((precision > 0).sum(-1) - 2).clamp_min(1))
    phase, slope = (start + move).unbind(-1)
    variance = covariance.diagonal(dim1=-2, dim2=-1) * left.detach().clamp_min(1)[..., None]
    noise = (precision * seen.thermal_variance).sum(-1) / (precision > 0).sum(-1).clamp_min(1)
    one = replace(
        seen,
        phase=wrap(phase)[..., None],
        phase_jacobian=0 * seen.phase_jacobian[:, :, :1],
        phase_variance=variance[..., :1].clamp_max(UNKNOWN_PHASE),
        thermal_variance=(variance[..., :1] * noise[..., None]).clamp_max(UNKNOWN_PHASE),
    )
    return _with_slopes(one, slope, variance[..., 1].clamp_max(UNKNOWN_VALUE)) if delays else one


def _with_slopes(seen: Observables, slope: Tensor, variance: Tensor) -> Observables:
    """The weighted mean of each delay and slope [B, N] m, once the slopes are shifted to the delays' clock."""
    delay = seen.value[..., 0]
    own = seen.variance[..., 0]
    weight = ((own < UNKNOWN_VALUE) & (variance < UNKNOWN_VALUE)) / (own + variance)
    total = weight.sum(1, keepdim=True)
    slope = slope + (weight * (delay - slope)).sum(1, keepdim=True) / total.clamp_min(1e-30)
    share = torch.where(variance < UNKNOWN_VALUE, torch.where(own < UNKNOWN_VALUE, own / (own + variance), 1), 0)
    variance = torch.where(share > 0, share * variance, own)
    others = (0, seen.value.shape[2] - 1)
    return replace(
        seen,
        value=seen.value + pad((share * (slope - delay))[..., None], others),
        variance=torch.cat([variance[..., None], seen.variance[..., 1:]], -1),
        shift_variance=1 / total[:, 0].clamp_min(1 / UNKNOWN_VALUE) * (share > 0).any(1),
    )
