"""Faults of the numbers themselves, before any pilot or calibration: samples that saturate, or that lost their sign."""

import math

import torch
from torch import Tensor

from torchrs._site.check.findings import Finding, finding

_EQUAL = 2e-6  # of the peak: single precision, after a scaling or two
_FEWEST_AT_LIMIT = 4  # samples
_PILED = 3  # times the samples at the next lower value. A rounded sine has up to 1 / (√2 − 1) times as many.
_SURE = 4  # standard deviations of that count
_CLIPPED = 0.002  # of all samples. Fewer distort less than a receiver's noise.
_CLIPPED_STRIPE = 0.01  # of one stripe's
SEVERE = 0.05  # of all samples: from here on, the distortion can pass for other faults
_FEWEST_SIGNS = 64  # samples


def lost_sign(y: Tensor) -> list[Finding]:
    """In samples [B, N, M, K]. A channel takes every phase, so its parts take both signs."""
    samples = y[y.isfinite() & (y != 0)]
    if len(samples) < _FEWEST_SIGNS or (samples == samples[0]).all():
        return []
    if any((part > 0).any() and (part < 0).any() for part in (samples.real, samples.imag)) or not samples.imag.any():
        return []
    message = (
        "The samples' real and imaginary parts never change their sign, as when signed integers are read as unsigned. "
        "Read them as signed, such as int16. If the converter's zero is in the middle of its range, subtract that."
    )
    return [finding("units", message) | {"field": "y"}]


def clipping(y: Tensor) -> tuple[list[Finding], float]:
    """In samples [B, N, M, K]. Also returns the share of them that is clipped."""
    y = y.to(torch.complex128).nan_to_num(0, 0, 0)
    live = (y != 0).sum((0, 2, 3))
    # QPSK pilots turn the converter's square by an eighth, and an amplifier limits the magnitude.
    counts = [_in_parts(y), _in_parts(y * complex(1, 1)), _in_magnitude(y)]
    clipped = max(counts, key=lambda count: float(count.sum()))
    share = float(clipped.sum() / live.sum().clamp_min(1))
    by_stripe = clipped / live.clamp_min(1)
    if share < _CLIPPED and by_stripe.max() < _CLIPPED_STRIPE:
        return [], share
    stripes = (by_stripe > _CLIPPED).nonzero()[:, 0].tolist()
    where = {"stripe": stripes[0]} if len(stripes) == 1 else {}
    message = (
        f"The samples of stripe {', '.join(map(str, stripes))} saturate: {by_stripe[stripes].mean():.1%} of their "
        "values lie at the limit of the range. That bends angles and phases. Lower the gain, or store more bits."
    )
    return [finding("clipping", message, **where)], share


def _in_parts(y: Tensor) -> Tensor:
    """How many samples [N] are clipped, where each part counts as a half. A converter has a limit on either side."""
    parts = torch.view_as_real(y).flatten(-2)
    above = _at_limit(parts)
    below = _at_limit(-parts)
    return (above + below) / 2 * (above > 0) * (below > 0)


def _in_magnitude(y: Tensor) -> Tensor:
    """Likewise. Where antennas were scaled to a magnitude of 1, or against one of them, nothing is clipped.

    A coarse converter's samples have few values, and so share their magnitudes by chance.
    """
    if 2 * len(y.real.unique()) < y.count_nonzero():
        return torch.zeros(y.shape[1])
    size = y.abs()
    varies = (size > 0) & (size < (1 - _EQUAL) * size.amax((0, 3), keepdim=True))
    is_constant = ((size > 0) & (size > (1 - _EQUAL) * size.amax((2, 3), keepdim=True))).all(-1, keepdim=True)
    return _at_limit(size * varies.any(-1, keepdim=True).any(0, keepdim=True) * ~is_constant)


def _at_limit(values: Tensor) -> Tensor:
    """How many [N] of the values [B, N, M, ·] pile up at the top.

    The limit is each antenna's for the whole file. After a gain control it is a stripe's for one snapshot.
    """
    by_antenna = _piled(values.permute(1, 2, 0, 3).flatten(2)).sum(1)
    by_snapshot = _piled(values.flatten(2)).sum(0)
    return torch.maximum(by_antenna, by_snapshot)


def _piled(values: Tensor) -> Tensor:
    """How many along the last axis are at the highest value, or 0 if that is no more than chance."""
    top = values.amax(-1, keepdim=True)
    is_top = values >= (1 - _EQUAL) * top
    rest = values.masked_fill(is_top, -math.inf)
    second = rest.amax(-1, keepdim=True)
    at_top = is_top.sum(-1)
    at_second = (rest >= second - _EQUAL * top).sum(-1)
    by_chance = _PILED * at_second + _SURE * (_PILED * (at_second - 1)).sqrt()
    return at_top * ((at_top >= _FEWEST_AT_LIMIT) & (at_top > by_chance) & (second[..., 0] > 0))
