"""Phases on many tones of one band, as in Bluetooth's channel sounding, as one pseudo-range and one phase.

    phase of stripe n − phase of a reference stripe = ψₙ − (k − k̄) ρₙ

Each of the F tones has a wavenumber k and an unknown offset, which the difference removes. The line's slope ρ is the
difference of the two stripes' ranges, and ψ that of their phases at the mean wavenumber k̄. The reference's own noise
is common to all stripes, so the row's clock offset and phase offset absorb it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.responses import phasor, power, wrap
from torchrs._positioning.observables import UNKNOWN_PHASE, UNKNOWN_VALUE, Observables

_FEWEST_TONES = 4  # a line takes two, and its residuals need as many again
_OVERSAMPLING = 4  # trials of ρ in a resolution cell. The nearest is within π/8 on every tone, so no residual wraps.


def is_band(wavenumbers: list[float], diagonal: float) -> bool:
    """Whether the tones, with these `wavenumbers` in rad/m, give an unambiguous slope within ±`diagonal` metres.

    The slope repeats every 2π / gap, so the median gap must be under π / `diagonal`. No gap may take half of the band.
    """
    gaps = torch.tensor(wavenumbers, dtype=torch.float64).sort().values.diff()
    if len(wavenumbers) < _FEWEST_TONES or not gaps.median() > 0:
        return False
    return bool(gaps.median() * diagonal < math.pi and gaps.max() < gaps.sum() / 2)


def as_one_band(observables: Observables, wavenumbers: Tensor, diagonal: float, uses_ranges: bool) -> Observables:
    """The observables with one phase ψ, at the mean of the `wavenumbers` [F] rad/m.

    The reference is the clear stripe with the most precise phases. The slopes ρ are sought within ±`diagonal` metres,
    and with `uses_ranges` they also sharpen the pseudo-ranges. ψ's variance keeps the tones' mean share of thermal
    noise.
    """
    offsets = wavenumbers - wavenumbers.mean()
    precision = observables.has_phase / observables.phase_variance
    reference = (precision.sum(-1) * observables.line_of_sight).argmax(1)[:, None, None]
    difference = observables.phase - observables.phase.take_along_dim(reference, 1)
    precision = precision * (precision.take_along_dim(reference, 1) > 0)

    start = _best_line_on_grid(difference, precision, offsets, diagonal)
    line, variance = _fitted_line(difference, precision, offsets, start)
    thermal_share = (precision * observables.thermal_variance).sum(-1) / (precision > 0).sum(-1).clamp_min(1)
    # The limits act for a stripe with too few tones to fit a line. Its phase then counts as not measured.
    one_phase = replace(
        observables,
        phase=wrap(line[..., 0])[..., None],
        phase_jacobian=0 * observables.phase_jacobian[:, :, :1],
        phase_variance=variance[..., :1].clamp_max(UNKNOWN_PHASE),
        thermal_variance=(variance[..., :1] * thermal_share[..., None]).clamp_max(UNKNOWN_PHASE),
    )
    if not uses_ranges:
        return one_phase
    return _with_ranges(one_phase, line[..., 1], variance[..., 1])


def _best_line_on_grid(phases: Tensor, precision: Tensor, offsets: Tensor, diagonal: float) -> Tensor:
    """ψ and ρ [B, N, 2] at the peak of the periodogram of `phases` [B, N, F], on the tones' `offsets` k − k̄."""
    step = 2 * math.pi / _OVERSAMPLING / float(offsets.max() - offsets.min())
    ranges = torch.arange(-diagonal, diagonal + step, step, dtype=offsets.dtype, device=offsets.device)
    sums = (precision * phasor(phases)).detach() @ phasor(offsets[:, None] * ranges)
    best = power(sums).argmax(-1, keepdim=True)
    return torch.cat([sums.gather(-1, best).angle(), ranges[best]], -1)


def _fitted_line(phases: Tensor, precision: Tensor, offsets: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """ψ and ρ [B, N, 2] by weighted least squares from a `start` that unwraps the phases, and their variances."""
    design = torch.stack([torch.ones_like(offsets), -offsets], -1)
    # A stripe without phases is left with this prior, whose variances are twice those that mean "not measured".
    weak_prior = torch.diag(offsets.new_tensor([0.5 / UNKNOWN_PHASE, 0.5 / UNKNOWN_VALUE]))
    covariance = torch.linalg.inv(design.T * precision[..., None, :] @ design + weak_prior)
    innovation = wrap(phases - start @ design.T)
    move = (covariance @ ((precision * innovation) @ design)[..., None])[..., 0]

    # Multipath bends the phases over the band, so the variances are scaled up by χ² / (2 (tones − 2)) where that
    # exceeds 1. The factor 2 is there since a difference also holds the reference's noise, which `precision` leaves
    # out.
    squared_residual = (precision * (innovation - move @ design.T).square()).sum(-1)
    redundancy = ((precision > 0).sum(-1) - 2).clamp_min(1)
    factor = (squared_residual / (2 * redundancy)).detach().clamp_min(1)
    return start + move, covariance.diagonal(dim1=-2, dim2=-1) * factor[..., None]


def _with_ranges(observables: Observables, ranges: Tensor, range_variance: Tensor) -> Observables:
    """The observables whose pseudo-ranges are the weighted means of the delays and of the slopes' `ranges` [B, N] m.

    The ranges are relative to the reference, so they are first shifted by the weighted mean of delay − range. That
    shift's variance, 1 / Σ weights, is shared by all of a row's pseudo-ranges. Each delay then gets a scalar Kalman
    update by its range.
    """
    delay = observables.value[..., 0]
    delay_variance = observables.variance[..., 0]
    has_delay = delay_variance < UNKNOWN_VALUE
    has_range = range_variance < UNKNOWN_VALUE
    weight = (has_delay & has_range) / (delay_variance + range_variance)
    total = weight.sum(1, keepdim=True)
    ranges = ranges + (weight * (delay - ranges)).sum(1, keepdim=True) / total.clamp_min(1e-30)

    gain = torch.where(has_delay, delay_variance / (delay_variance + range_variance), 1)
    gain = torch.where(has_range, gain, 0)
    variance = torch.where(gain > 0, gain * range_variance, delay_variance)
    cosines = observables.value.shape[2] - 1
    return replace(
        observables,
        value=observables.value + pad((gain * (ranges - delay))[..., None], (0, cosines)),
        variance=torch.cat([variance[..., None], observables.variance[..., 1:]], -1),
        shift_variance=1 / total[:, 0].clamp_min(1 / UNKNOWN_VALUE) * (gain > 0).any(1),
    )
