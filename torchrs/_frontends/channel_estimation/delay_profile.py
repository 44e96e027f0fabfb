"""A comb's power over its delay taps: the noise floor, and the peaks that stand above it."""

import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor
from torch.nn.functional import conv1d, max_pool1d

from torchrs._model.responses import power

_NOISE_TAPS = 280  # at most, on which the noise is measured. That gives each antenna's level to about 8%.
_LOW_QUANTILE = 0.15  # of the taps are surely free of paths, even on a full comb
_QUIET = 0.995  # of the taps that hold only noise count as quiet
_DYNAMIC_RANGE = 1e-7  # of the loudest tap: no noise is taken as lower, so that it covers the filters' own error
_FALSE_PEAKS = 0.002  # how often pure noise has a significant peak anywhere
_COHERENT_LEAKS = 1.5  # times the sum of their powers: the sidelobes of an antenna's paths may add in phase
_BLUR_TAPS = (0.5, 2.0)  # the least and the greatest standard deviation of the blur


@dataclass(frozen=True)
class TapProfile:
    """For J combs of L taps. An SNR is an antenna's mean, and is 0 in pure noise."""

    noise: Tensor  # [J, N, A]: each antenna's power in a tap
    stripe_power: Tensor  # [J, N, L]: summed over each stripe's antennas
    snr: Tensor  # [J, L]: of all stripes, blurred over the room's delays
    is_peak: Tensor  # [J, L]
    is_significant: Tensor  # [J, L]: a peak that noise would not reach

    @classmethod
    def of(cls, taps: Tensor, live: Tensor, direct_spread: float, reach: tuple[int, int]) -> "TapProfile":
        """From `taps` [J, N, A, L] of the `live` antennas [J, N, A].

        A peak is the highest within its `reach`: so many taps before it, and so many behind it.
        """
        stripe_power = _summed_power(taps)
        antennas = live.sum(2)
        floor = _DYNAMIC_RANGE * stripe_power.amax((1, 2)) / taps.shape[2]
        noise = torch.maximum(_noise_levels(taps), floor[:, None, None]) * live
        shares = antennas / antennas.sum(1, keepdim=True).clamp_min(1)
        weights = (shares / noise.sum(2)).nan_to_num(0, 0, 0).to(stripe_power.dtype)
        mean_snr = (weights[:, None] @ stripe_power)[:, 0] - 1

        blur = _gaussian(direct_spread / 4).to(mean_snr.device, mean_snr.dtype)
        snr = conv1d(_circular(mean_snr, len(blur) // 2, len(blur) // 2), blur[None, None])[:, 0]
        is_peak = snr >= max_pool1d(_circular(snr, *reach), sum(reach) + 1, 1)[:, 0]
        is_peak &= snr > _sidelobes(snr, min(reach))
        averaged = antennas.sum(1, keepdim=True).clamp_min(1) / blur.square().sum()
        is_significant = is_peak & (snr > _noise_reach(averaged, taps.shape[-1]))
        return cls(noise, stripe_power, snr, is_peak, is_significant)

    def stripe_snr(self, comb: Tensor, taps: Tensor) -> Tensor:
        """Each stripe's [R, ..., N], at the `taps` [R, ...] of a `comb` [R]."""
        comb = comb.view(-1, *[1] * (taps.ndim - 1))
        return (self.stripe_power.mT[comb, taps] / self.noise.sum(2)[comb] - 1).nan_to_num(0, 0, 0)


def _summed_power(taps: Tensor) -> Tensor:
    """[J, N, L], over the antennas. One at a time, no array as large as the taps is needed."""
    first, *others = torch.view_as_real(taps).unbind(2)
    total = first.square()
    for antenna in others:
        total.addcmul_(antenna, antenna)
    return total[..., 0] + total[..., 1]


def _circular(values: Tensor, before: int, behind: int) -> Tensor:
    """`values` [J, L] as [J, 1, before + L + behind], continued round the circle."""
    length = values.shape[-1]
    return values.index_select(1, torch.arange(-before, length + behind, device=values.device) % length)[:, None]


def _sidelobes(snr: Tensor, main_lobe: int) -> Tensor:
    """The most [J, L] that paths more than `main_lobe` taps away leak into each tap.

    Ripples of noise on that are no peaks. A path that is d taps away leaks up to 1 / (L sin(π d / L))² of its power.
    """
    length = snr.shape[1]
    taps = torch.arange(length, dtype=torch.float64, device=snr.device)
    distance = torch.minimum(taps, length - taps)
    kernel = torch.where(distance > main_lobe, (length * (math.pi / length * distance).sin()) ** -2, 0)
    return _COHERENT_LEAKS * torch.fft.irfft(torch.fft.rfft(snr.double()) * torch.fft.rfft(kernel), length)


def _noise_levels(taps: Tensor) -> Tensor:
    """Each antenna's mean power [J, N, A] in the taps that are quiet at all antennas together.

    A Hann window over the band keeps the sidelobes of loud paths out of them. On the taps it is the filter
    (−1, 2, −1) / √6, which leaves the noise's level as it is.
    """
    before, middle, behind = taps.unfold(-1, 3, math.ceil(taps.shape[-1] / _NOISE_TAPS)).unbind(-1)
    windowed = power((before + behind).sub_(middle, alpha=2)).div_(6)
    total = windowed.sum((1, 2))
    low = total.sort(-1).values[:, int(_LOW_QUANTILE * total.shape[1]), None]
    # Over A antennas, the power of noise follows a gamma law of the shape A.
    quantiles = scipy.special.gammaincinv(taps.shape[1] * taps.shape[2], [_LOW_QUANTILE, _QUIET])
    is_quiet = (total <= low * float(quantiles[1] / quantiles[0])).to(windowed.dtype)
    return (windowed @ (is_quiet / is_quiet.sum(-1, keepdim=True))[:, None, :, None])[..., 0]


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
