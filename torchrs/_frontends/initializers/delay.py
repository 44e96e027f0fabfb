"""Coarse delays from the power delay profile, before anything else is known.

The profile of a channel H is P(τ) = Σ over antennas |Σₖ Hₖ exp(j κₖ τ)|², for the columns' wavenumbers κ and a delay τ
in metres. The columns lie on a comb of equally spaced frequencies, its teeth, of which some may be empty. So P is a
trigonometric polynomial with the scene's period, whose coefficients c are H's autocorrelation over the lags l between
teeth:

    P = Σₗ cₗ exp(j l θ),    θ = 2π τ / period

Snapshots `y` are [B, N, M, K], with `pilots` [K]. With `parts`, a batch is cut into just so many slices.
"""

import math

import torch
from torch import Tensor

from torchrs._base.slicing import slices
from torchrs._model.responses import delay_response, phasor, wrap
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import extents

_SHORT_COMB = 48  # count of teeth: up to here a K × K product is faster than an FFT
# The standard deviation of the Gaussian that blurs the profile for its anchor. Design choices: with less blur the peak
# jumps from path to path, and with more it is lost in noise.
_BLUR_OF_DIAGONAL = 1 / 4  # share of the region's diagonal
_MOST_BLUR = 1 / 8  # share of the period
_ANCHOR_OVERSAMPLING = 4  # ratio to the FFT's size. A design choice: enough for Newton's method to converge
_NEWTON_STEPS = 2  # count. A design choice: the error is squared by each
_PAPER_OVERSAMPLING = 32  # ratio to the FFT's size, for the paper's pseudo-delays, which nothing refines


class DelayProfile(Tables):
    """The power delay profile of snapshots on a scene's columns, and its peaks."""

    teeth: Tensor  # [K]: each column's tooth, counted from the lowest
    lags: Tensor  # [span]: 0, 1, … up to the highest tooth
    taper: Tensor  # [span]: the blur, as a factor on the autocorrelation
    pairs: Tensor  # [span, K], on a short comb: each lag's products of two columns. K² stands for none.

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        scene = model.scene
        self.responses = model.responses
        self.period = extents.period(scene)  # m
        indices = torch.tensor(scene.subcarrier_indices)
        # The clock's period is 1 / the teeth's spacing in Hz, so this is their spacing in subcarrier indices.
        comb_step = round(1 / (scene.clock_period * scene.subcarriers.spacing_hz))
        teeth = (indices - indices.min()) // comb_step
        self.span = int(teeth.max()) + 1
        self.fft_size = 2 ** math.ceil(math.log2(2 * self.span))
        lags = torch.arange(self.span, dtype=torch.float64)
        blur = min(extents.diagonal(scene) * _BLUR_OF_DIAGONAL / self.period, _MOST_BLUR)
        self.keep(
            pairs=_pairs_by_lag(teeth, self.span if self.span <= _SHORT_COMB else 0),
            teeth=teeth,
            lags=lags,
            taper=torch.exp(-2 * (math.pi * blur * lags).square()),
        )

    def anchor(self, y: Tensor, pilots: Tensor, parts: int | None = None) -> Tensor:
        """One delay [B] m in the midst of all stripes' paths: the peak of their profile, blurred by a Gaussian.

        Newton's method refines the highest bin of an FFT, so the anchor follows a shift of the clock exactly.
        """
        coefficients = self._autocorrelation(matched(y, pilots).flatten(1, 2), parts) * self.taper
        angle = self._peak_angle(coefficients, _ANCHOR_OVERSAMPLING, parts)
        for _ in range(_NEWTON_STEPS):
            terms = coefficients * phasor(angle[:, None] * self.lags)
            derivative = -(terms.imag @ self.lags)
            curvature = (terms.real @ self.lags.square()).clamp_min(1e-300)
            angle = angle + (derivative / curvature).clamp(-1 / self.fft_size, 1 / self.fft_size)
        return wrap(angle) * (self.period / (2 * math.pi))

    def anchors(self, y: Tensor, pilots: Tensor, per_stripe: bool, parts: int | None = None) -> Tensor:
        """Anchors in metres: [B, N] `per_stripe`, for stripes that share no clock, and else [B, 1]."""
        groups = y.flatten(0, 1)[:, None] if per_stripe else y
        return self.anchor(groups, pilots, parts).view(len(y), -1)

    def per_delay(self, y: Tensor, pilots: Tensor, parts: int | None = None) -> Tensor:
        """Each stripe's profile P [B, N, D], at D evenly spaced delays that span one period."""
        coefficients = self._autocorrelation(matched(y, pilots).flatten(0, 1), parts)
        # The coefficients hold the FFT's size as a factor, and this inverse FFT divides by twice that size.
        return 2 * torch.fft.irfft(coefficients, 2 * self.fft_size).unflatten(0, y.shape[:2])

    def per_stripe(self, y: Tensor, pilots: Tensor) -> Tensor:
        """The paper's pseudo-delays [B, N] m: the peak of each stripe's profile, within half a period of their mean."""
        coefficients = self._autocorrelation(matched(y, pilots).flatten(0, 1))
        angle = self._peak_angle(coefficients, _PAPER_OVERSAMPLING).view(y.shape[:2])
        mean_angle = phasor(angle).sum(-1, keepdim=True).angle()
        return (mean_angle + wrap(angle - mean_angle)) * (self.period / (2 * math.pi))

    def transform(self, y: Tensor, pilots: Tensor, anchor: Tensor, bins: Tensor) -> Tensor:
        """Each antenna's complex gain [B, N, M, D] at the delays `bins` [D] m behind `anchor` [B] or [B, N or 1] m.

        It is Σₖ yₖ pilotₖ* exp(j κₖ (anchor + bin)), with the wavenumbers κ counted from the band's centre.
        """
        wavenumbers = self.responses.centred
        derotation = (delay_response(-anchor, wavenumbers, pilots.dtype) * pilots.conj()).to(y.dtype)
        at_anchor = y * derotation.view(len(y), -1, 1, y.shape[-1])
        return at_anchor @ delay_response(-bins, wavenumbers, y.dtype).T

    def _autocorrelation(self, channel: Tensor, parts: int | None = None) -> Tensor:
        """The coefficients c [B, span] of channels [B, antennas, K], summed over the antennas, times the FFT's size."""
        _, antennas, columns = channel.shape
        if self.span <= _SHORT_COMB:
            method = self._by_products
            numbers_per_row = 2 * columns**2
        else:
            method = self._by_fft
            numbers_per_row = 2 * antennas * self.fft_size
        pieces = slices(len(channel), numbers_per_row, channel.device, parts=parts)
        return torch.cat([method(channel[rows]) for rows in pieces])

    def _by_products(self, channel: Tensor) -> Tensor:
        """The autocorrelation as sums along the diagonals of Hᴴ H."""
        products = torch.nn.functional.pad((channel.mH @ channel).flatten(1), (0, 1))
        by_lag = products.gather(1, self.pairs.flatten().expand(len(products), -1))  # far faster than indexing
        return by_lag.unflatten(1, self.pairs.shape).sum(-1) * self.fft_size

    def _by_fft(self, channel: Tensor) -> Tensor:
        """The autocorrelation as the Fourier transform of the profile (Wiener and Khinchin)."""
        padded = channel.new_zeros(*channel.shape[:2], self.fft_size).index_copy_(2, self.teeth, channel)
        profile = torch.view_as_real(torch.fft.ifft(padded, norm="forward")).square().sum(1).sum(-1)
        return torch.fft.rfft(profile)[:, : self.span]

    def _peak_angle(self, coefficients: Tensor, oversampling: int, parts: int | None = None) -> Tensor:
        """The delay [B] of the profile's highest bin, as an angle: 2π is one period."""
        size = oversampling * self.fft_size
        pieces = slices(len(coefficients), size, coefficients.device, parts=parts)
        bins = torch.cat([torch.fft.irfft(coefficients[rows], size).argmax(-1) for rows in pieces])
        return bins.double() * (2 * math.pi / size)


def matched(y: Tensor, pilots: Tensor) -> Tensor:
    """Snapshots [..., K] times the conjugate pilots [K]."""
    return y * pilots.conj().to(y.dtype)


def _pairs_by_lag(teeth: Tensor, lags: int) -> Tensor:
    """For each lag and column i, the index [lags, K] i K + j of the column j that lies so far on; K² if none does."""
    columns = len(teeth)
    later_teeth = teeth + torch.arange(lags)[:, None]
    is_partner = later_teeth[..., None] == teeth
    index = torch.arange(columns) * columns + is_partner.byte().argmax(-1)
    return torch.where(is_partner.any(-1), index, columns**2)
