"""Faults of the numbers themselves, before any pilot or calibration: samples that saturate, or that lost their sign."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import rows_where
from torchrs._site.check import causes
from torchrs._site.check.findings import Fault

SEVERE_SHARE = 0.05  # of all samples are clipped: from here on, the distortion can pass for other faults
_CLIPPED_SHARE = 0.002  # of all samples. Fewer distort less than a receiver's noise.
# Of one stripe's samples. It names one clipped stripe among so many sound ones that the share of all stays low. Chosen
# higher than that share, since the worst of several stripes is taken.
_CLIPPED_STRIPE_SHARE = 0.01
# Of the peak: values that differ by less count as equal. It is 17 times float32's step, which allows for a scaling or
# two.
_EQUAL = 2e-6
_FEWEST_AT_LIMIT = 4  # samples. Chosen: fewer may be equal by luck.
_PILED = 3  # times the samples at the next lower value. A rounded sine has up to 1 / (√2 − 1) times as many.
_SIGNIFICANT = 4  # standard deviations of that count. Chosen high, as every antenna and snapshot is tested.
_FEWEST_SIGNS = 64  # samples. Chosen: a few of one channel may well lie in one quadrant.


class Clipping(NamedTuple):
    """How much of some samples is clipped."""

    faults: list[Fault]
    share: float  # of all samples that are not zero


def lost_sign(y: Tensor) -> list[Fault]:
    """A fault if samples [B, N, M, K] never change their sign. A channel takes every phase, so its parts take both.

    Samples that are few, all equal or all real give no fault.
    """
    samples = y[y.isfinite() & (y != 0)]
    if len(samples) < _FEWEST_SIGNS or (samples == samples[0]).all() or not samples.imag.any():
        return []
    has_both_signs = any((part > 0).any() and (part < 0).any() for part in (samples.real, samples.imag))
    return [] if has_both_signs else [causes.unsigned_samples(field="y")]


def clipping(y: Tensor) -> Clipping:
    """The share of samples [B, N, M, K] that pile up at a limit, and a fault if that matters.

    A converter limits the real and the imaginary part, so the samples lie in a square. Dividing by QPSK pilots rotates
    that square by 45°, which the factor 1 + j undoes. An amplifier limits the magnitude. Of these three limits, the one
    at which most samples lie counts.
    """
    y = y.to(torch.complex128).nan_to_num(0, 0, 0)
    live_counts = (y != 0).sum((0, 2, 3))
    by_limit = [_clipped_in_parts(y), _clipped_in_parts(y * complex(1, 1)), _clipped_in_magnitude(y)]
    clipped_counts = max(by_limit, key=lambda counts: float(counts.sum()))
    share = float(clipped_counts.sum() / live_counts.sum().clamp_min(1))
    stripe_shares = clipped_counts / live_counts.clamp_min(1)
    if share < _CLIPPED_SHARE and stripe_shares.max() < _CLIPPED_STRIPE_SHARE:
        return Clipping([], share)
    stripes = rows_where(stripe_shares > _CLIPPED_SHARE).tolist()
    return Clipping([causes.clipping(stripes=stripes, share=float(stripe_shares[stripes].mean()))], share)


def _clipped_in_parts(y: Tensor) -> Tensor:
    """How many samples [N] of each stripe are clipped, where a real or an imaginary part counts as a half.

    A converter has a limit on either side, so a stripe whose values pile up on only one side counts none.
    """
    parts = torch.view_as_real(y).flatten(-2)
    above = _count_at_limit(parts)
    below = _count_at_limit(-parts)
    return (above + below) / 2 * (above > 0) * (below > 0)


def _clipped_in_magnitude(y: Tensor) -> Tensor:
    """How many samples [N] are clipped in magnitude.

    Three cases have equal magnitudes without clipping, and are left out: a coarse converter with few distinct values,
    an antenna whose magnitude is constant over the file, and one whose columns all lie at its stripe's peak.
    """
    is_coarse = 2 * len(y.real.unique()) < y.count_nonzero()
    if is_coarse:
        return torch.zeros(y.shape[1])
    magnitude = y.abs()
    is_live = magnitude > 0
    is_below_peak = is_live & (magnitude < (1 - _EQUAL) * magnitude.amax((0, 3), keepdim=True))
    varies_over_file = is_below_peak.any(-1, keepdim=True).any(0, keepdim=True)
    is_at_stripes_peak = is_live & (magnitude > (1 - _EQUAL) * magnitude.amax((2, 3), keepdim=True))
    return _count_at_limit(magnitude * varies_over_file * ~is_at_stripes_peak.all(-1, keepdim=True))


def _count_at_limit(values: Tensor) -> Tensor:
    """How many [N] of the values [B, N, M, ·] pile up at the top.

    A fixed gain gives each antenna one limit for the whole file. A gain control gives each stripe a new one in each
    snapshot. Both are counted, and the larger count is kept.
    """
    by_antenna = _count_piled(values.permute(1, 2, 0, 3).flatten(2)).sum(1)
    by_snapshot = _count_piled(values.flatten(2)).sum(0)
    return torch.maximum(by_antenna, by_snapshot)


def _count_piled(values: Tensor) -> Tensor:
    """How many along the last axis have the highest value, or 0 unless far fewer have the next lower one.

    With n at the next lower value, an unclipped signal has up to `_PILED` · n at the top, plus the scatter of a Poisson
    count. That scatter is reckoned from n − 1, as unrounded values always have n = 1. The next lower value must be
    positive.
    """
    top = values.amax(-1, keepdim=True)
    is_top = values >= (1 - _EQUAL) * top
    lower = values.masked_fill(is_top, -math.inf)
    second = lower.amax(-1, keepdim=True)
    top_count = is_top.sum(-1)
    second_count = (lower >= second - _EQUAL * top).sum(-1)
    most_unclipped = _PILED * second_count + _SIGNIFICANT * (_PILED * (second_count - 1)).sqrt()
    return top_count * ((top_count >= _FEWEST_AT_LIMIT) & (top_count > most_unclipped) & (second[..., 0] > 0))
