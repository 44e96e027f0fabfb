"""A comb's power delay profile: the noise floor, and the peaks that stand above it.

The delay taps are the inverse FFT of a comb's columns, once its pilots are taken out. J counts the combs, L their taps,
and A a stripe's antennas times the repeated symbols.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor
from torch.nn.functional import conv1d, max_pool1d

from torchrs._model.responses import power

_NOISE_TAPS = 280  # the most taps on which the noise is measured. That gives each antenna's level to about 8%.
# The share of the taps that is taken to be free of paths, even on a full comb. It is a design choice: a lower quantile
# is noisier, and a higher one may hold paths.
_LOW_QUANTILE = 0.15
_QUIET_QUANTILE = 0.995  # the share of the taps with only noise that count as quiet, which hardly lowers their mean
# No noise is taken as lower than this share of the loudest tap's power, so that it covers the filters' error at −70 dB.
_DYNAMIC_RANGE = 1e-7
# The probability that pure noise has a significant peak anywhere. It is a design choice: with less, weak UEs are
# missed, and with more, noise passes for other UEs.
_FALSE_ALARM = 0.002
# A factor on the summed power of the paths' sidelobes, which may add in phase. It is a design choice: with more, a
# weak UE beside a loud one is missed.
_COHERENT_LEAKAGE = 1.5
# The blur merges the stripes' lines of sight into one peak, so ±2 standard deviations span their spread. Its limits
# are design choices: a narrower one leaves a path between two taps split, and a wider one dilutes a single path.
_NARROWEST_BLUR = 0.5  # taps of standard deviation
_WIDEST_BLUR = 2.0  # taps of standard deviation


class PeakWindow(NamedTuple):
    """The taps around a peak in which no louder one may lie."""

    before: int
    behind: int


@dataclass(frozen=True)
class TapProfile:
    """The power delay profiles of J combs. An SNR is the mean over the antennas, and is 0 in pure noise."""

    noise: Tensor  # [J, N, A]: each antenna's noise power in a tap
    stripe_power: Tensor  # [J, N, L]: summed over each stripe's antennas
    snr: Tensor  # [J, L]: of all stripes, blurred over the room's delays
    is_peak: Tensor  # [J, L]
    is_significant: Tensor  # [J, L]: a peak that noise would not reach

    @classmethod
    def of(cls, taps: Tensor, is_live: Tensor, direct_spread: float, peak_window: PeakWindow) -> "TapProfile":
        """The profile of `taps` [J, N, A, L] at the antennas that are live [J, N, A].

        `direct_spread` is the most by which two lines of sight differ, in taps. The blurred SNR is a weighted mean of
        noise powers where there is no path. For the blur's weights w, that counts as antennas / Σ w² independent ones.
        """
        stripe_power = _summed_power(taps)
        live_antennas = is_live.sum(2)
        least_noise = _DYNAMIC_RANGE * stripe_power.amax((1, 2)) / taps.shape[2]
        noise = torch.maximum(_noise_power(taps), least_noise[:, None, None]) * is_live

        blur = _gaussian_kernel(direct_spread / 4).to(stripe_power.device, stripe_power.dtype)
        snr = _blurred(_mean_snr(stripe_power, noise, live_antennas), blur)
        is_peak = _are_peaks(snr, peak_window)
        independent_samples = live_antennas.sum(1, keepdim=True).clamp_min(1) / blur.square().sum()
        is_significant = is_peak & (snr > _detection_threshold(independent_samples, taps.shape[-1]))
        return cls(noise, stripe_power, snr, is_peak, is_significant)

    def stripe_snr(self, comb: Tensor, taps: Tensor) -> Tensor:
        """Each stripe's SNR [R, ..., N] at the `taps` [R, ...] of a `comb` [R], without the blur."""
        comb = comb.view(-1, *[1] * (taps.ndim - 1))
        return (self.stripe_power.mT[comb, taps] / self.noise.sum(2)[comb] - 1).nan_to_num(0, 0, 0)


def _summed_power(taps: Tensor) -> Tensor:
    """The power [J, N, L], summed over the antennas. They are added singly, which needs no copy of the `taps`."""
    first, *others = torch.view_as_real(taps).unbind(2)
    squares = first.square()
    for antenna in others:
        squares.addcmul_(antenna, antenna)
    return squares[..., 0] + squares[..., 1]


def _noise_power(taps: Tensor) -> Tensor:
    """Each antenna's mean power [J, N, A] in the taps that are quiet at all antennas together.

    A Hann window over the band keeps the sidelobes of loud paths out of them. On the taps it is the filter
    (−1, 2, −1) / √6, which leaves the noise's level as it is.
    """
    stride = math.ceil(taps.shape[-1] / _NOISE_TAPS)
    before, middle, behind = taps.unfold(-1, 3, stride).unbind(-1)
    windowed_power = power((before + behind).sub_(middle, alpha=2)).div_(6)
    total_power = windowed_power.sum((1, 2))
    low_power = total_power.sort(-1).values[:, int(_LOW_QUANTILE * total_power.shape[1]), None]
    # Summed over N A antennas, the power of noise follows a gamma law of that shape. So its low quantile, which no path
    # has raised, gives its high one.
    low, high = scipy.special.gammaincinv(taps.shape[1] * taps.shape[2], [_LOW_QUANTILE, _QUIET_QUANTILE])
    is_quiet = (total_power <= low_power * float(high / low)).to(windowed_power.dtype)
    weights = is_quiet / is_quiet.sum(-1, keepdim=True)
    return (windowed_power @ weights[:, None, :, None])[..., 0]


def _mean_snr(stripe_power: Tensor, noise: Tensor, live_antennas: Tensor) -> Tensor:
    """The mean SNR [J, L] over the stripes, each of which counts by its number of `live_antennas` [J, N]."""
    shares = live_antennas / live_antennas.sum(1, keepdim=True).clamp_min(1)
    weights = (shares / noise.sum(2)).nan_to_num(0, 0, 0).to(stripe_power.dtype)
    return (weights[:, None] @ stripe_power)[:, 0] - 1


def _gaussian_kernel(std: float) -> Tensor:
    """Weights that sum to 1, out to twice the `std` in taps. That is first clamped to the limits of the blur."""
    std = min(max(std, _NARROWEST_BLUR), _WIDEST_BLUR)
    radius = math.ceil(2 * std)
    return (-(torch.arange(-radius, radius + 1, device="cpu") / std).square() / 2).softmax(0)


def _blurred(values: Tensor, kernel: Tensor) -> Tensor:
    """The circular convolution [J, L] of `values` [J, L] with a symmetric `kernel`."""
    radius = len(kernel) // 2
    return conv1d(_padded_circularly(values, radius, radius), kernel[None, None])[:, 0]


def _padded_circularly(values: Tensor, before: int, behind: int) -> Tensor:
    """The `values` [J, L] as [J, 1, before + L + behind], continued round the circle."""
    length = values.shape[-1]
    return values.index_select(1, torch.arange(-before, length + behind, device=values.device) % length)[:, None]


def _are_peaks(snr: Tensor, window: PeakWindow) -> Tensor:
    """Which taps [J, L] are the highest in their `window`, and no mere ripple on the sidelobes of other paths."""
    padded = _padded_circularly(snr, window.before, window.behind)
    is_peak = snr >= max_pool1d(padded, window.before + 1 + window.behind, 1)[:, 0]
    is_peak &= snr > _sidelobe_level(snr, min(window.before, window.behind))
    return is_peak


def _sidelobe_level(snr: Tensor, main_lobe: int) -> Tensor:
    """The most SNR [J, L] that paths more than `main_lobe` taps away leak into each tap.

    A path that is d taps away leaks up to 1 / (L sin(π d / L))² of its power: the Dirichlet kernel's envelope.
    """
    length = snr.shape[1]
    taps = torch.arange(length, dtype=torch.float64, device=snr.device)
    distance = torch.minimum(taps, length - taps)
    envelope = torch.where(distance > main_lobe, (length * (math.pi / length * distance).sin()) ** -2, 0)
    return _COHERENT_LEAKAGE * torch.fft.irfft(torch.fft.rfft(snr.double()) * torch.fft.rfft(envelope), length)


def _detection_threshold(samples: Tensor, taps: int) -> Tensor:
    """The SNR that a mean of so many `samples` of noise power exceeds in any of the `taps`, with `_FALSE_ALARM`.

    This is the gamma law's quantile, by Wilson and Hilferty (1931). The cube root of a mean of n powers is nearly
    Gaussian, with the variance v = 1 / (9 n) and the mean 1 − v.
    """
    deviations = -float(scipy.special.ndtri(_FALSE_ALARM / taps))
    variance = 1 / (9 * samples)
    return (1 - variance + deviations * variance.sqrt()) ** 3 - 1
