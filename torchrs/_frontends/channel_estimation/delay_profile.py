"""A comb's power over its delay taps: the noise floor, and the peaks that stand above it."""

import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from torchrs._model.responses import power

_NOISE_TAPS = 400  # at most, on which the noise is measured. That gives each antenna's level to about 7%.
_LOW_QUANTILE = 0.15  # of the taps are surely free of paths, even on a full comb
_QUIET = 0.995  # of the taps that hold only noise count as quiet
_DYNAMIC_RANGE = 1e-7  # of the loudest tap: no noise is taken as lower, so that it covers the filters' own error
_FALSE_PEAKS = 0.002  # how often pure noise has a significant peak anywhere
_BLUR_TAPS = (0.5, 2.0)  # the least and the greatest standard deviation of the blur


@dataclass(frozen=True)
class TapProfile:
    """For J combs of L taps. An SNR is an antenna's mean, and is 0 in pure noise."""

    noise: Tensor  # [J, N, A]: each antenna's power in a tap
    stripe_snr: Tensor  # [J, N, L]
    snr: Tensor  # [J, L]: of all stripes, blurred over the room's delays
    is_peak: Tensor  # [J, L]
    is_significant: Tensor  # [J, L]: a peak that noise would not reach

    @classmethod
    def of(cls, taps: Tensor, live: Tensor, direct_spread: float, peak_radius: int) -> "TapProfile":
        """From `taps` [J, N, A, L] of the `live` antennas [J, N, A]. A peak is the highest within `peak_radius`."""
        stripe_power = power(taps).sum(2)
        antennas = live.sum(2)
        floor = _DYNAMIC_RANGE * stripe_power.amax((1, 2)) / taps.shape[2]
        noise = torch.maximum(_noise_levels(taps), floor[:, None, None]) * live
        stripe_snr = (stripe_power / noise.sum(2, keepdim=True) - 1).nan_to_num(0, 0, 0)
        shares = antennas / antennas.sum(1, keepdim=True).clamp_min(1)

        blur = _gaussian(direct_spread / 4).to(stripe_snr)
        snr = around((stripe_snr * shares[..., None]).sum(1), len(blur) // 2) @ blur
        is_peak = snr >= around(snr, peak_radius).amax(-1)
        averaged = antennas.sum(1, keepdim=True).clamp_min(1) / blur.square().sum()
        return cls(noise, stripe_snr, snr, is_peak, is_peak & (snr > _noise_reach(averaged, taps.shape[-1])))


def around(values: Tensor, radius: int) -> Tensor:
    """For each of the L entries of the last axis, its neighbours round the circle: [..., L, 2 radius + 1]."""
    length = values.shape[-1]
    wrapped = torch.arange(-radius, length + radius, device=values.device) % length
    return values[..., wrapped].unfold(-1, 2 * radius + 1, 1)


def _noise_levels(taps: Tensor) -> Tensor:
    """Each antenna's mean power [J, N, A] in the taps that are quiet at all antennas together.

    A Hann window over the band keeps the sidelobes of loud paths out of them. On the taps it is the filter
    (−1, 2, −1) / √6, which leaves the noise's level as it is.
    """
    length = taps.shape[-1]
    sampled = torch.arange(0, length, math.ceil(length / _NOISE_TAPS), device=taps.device)
    windowed = power(2 * taps[..., sampled] - taps[..., sampled - 1] - taps[..., (sampled + 1) % length]) / 6
    total = windowed.sum((1, 2))
    low = total.sort(-1).values[:, int(_LOW_QUANTILE * len(sampled)), None]
    # Over A antennas, the power of noise follows a gamma law of the shape A.
    quantiles = scipy.special.gammaincinv(taps.shape[1] * taps.shape[2], [_LOW_QUANTILE, _QUIET])
    is_quiet = (total <= low * float(quantiles[1] / quantiles[0])).to(windowed.dtype)
    return (windowed * is_quiet[:, None, None]).sum(-1) / is_quiet.sum(-1)[:, None, None]


def _gaussian(deviation: float) -> Tensor:
    deviation = min(max(deviation, _BLUR_TAPS[0]), _BLUR_TAPS[1])
    radius = math.ceil(2 * deviation)
    return (-(torch.arange(-radius, radius + 1, device="cpu") / deviation).square() / 2).softmax(0)


def _noise_reach(averaged: Tensor, taps: int) -> Tensor:
    """The SNR that noise passes with the chance `_FALSE_PEAKS` in so many `taps`, as a mean of `averaged` powers.

    This is the gamma law's quantile, by the cube root of Wilson and Hilferty (1931).
    """
    deviations = -float(scipy.special.ndtri(_FALSE_PEAKS / taps))
    variance = 1 / (9 * averaged)
    return (1 - variance + deviations * variance.sqrt()) ** 3 - 1
