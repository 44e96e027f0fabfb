"""Coarse delays from the power delay profile, before anything else is known."""

import math

import torch
from torch import Tensor

from torchrs._base.slicing import slices
from torchrs._model.responses import delay_response, phasor, wrap
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import extents

_FEW_SUBCARRIERS = 48  # up to here a K × K product is faster than an FFT


class DelayProfile(Tables):
    """The profile is a trigonometric polynomial, held as its coefficients: the autocorrelation."""

    slots: Tensor  # [K]: each column's place on the comb
    lags: Tensor  # [span]
    taper: Tensor  # [span]
    pairs: Tensor  # [span, K], on a short comb: each lag's products of two columns. K² stands for none.

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        scene = model.scene
        self.responses = model.responses
        self.period = extents.period(scene)
        indices = torch.tensor(scene.subcarrier_indices)
        slots = (indices - indices.min()) // round(1 / (scene.clock_period * scene.subcarriers.spacing_hz))
        self.span = int(slots.max()) + 1
        self.size = 2 ** math.ceil(math.log2(2 * self.span))
        lags = torch.arange(self.span, dtype=torch.float64)
        blur = min(extents.diagonal(scene) / 4 / self.period, 1 / 8)
        later = slots + torch.arange(self.span * (self.span <= _FEW_SUBCARRIERS))[:, None]
        found = later[..., None] == slots
        count = len(slots)
        pairs = torch.where(found.any(-1), torch.arange(count) * count + found.byte().argmax(-1), count**2)
        self.keep(pairs=pairs, slots=slots, lags=lags, taper=torch.exp(-2 * (math.pi * blur * lags).square()))

    def autocorrelation(self, channel: Tensor, parts: int | None = None) -> Tensor:
        """[B, span] from channels [B, A, K], summed over A."""
        _, antennas, count = channel.shape
        if self.span <= _FEW_SUBCARRIERS:
            method = self._by_products
            cells = 2 * count**2
        else:
            method = self._by_fft
            cells = 2 * antennas * self.size
        return torch.cat([method(channel[rows]) for rows in slices(len(channel), cells, channel.device, parts=parts)])

    def _by_products(self, channel: Tensor) -> Tensor:
        products = torch.nn.functional.pad((channel.mH @ channel).flatten(1), (0, 1))
        by_lag = products.gather(1, self.pairs.flatten().expand(len(products), -1))  # far faster than indexing
        return by_lag.unflatten(1, self.pairs.shape).sum(-1) * self.size

    def _by_fft(self, channel: Tensor) -> Tensor:
        comb = channel.new_zeros(*channel.shape[:2], self.size).index_copy_(2, self.slots, channel)
        profile = torch.view_as_real(torch.fft.ifft(comb, norm="forward")).square().sum(1).sum(-1)
        return torch.fft.rfft(profile)[:, : self.span]

    def _peak(self, coefficients: Tensor, oversampling: int, parts: int | None = None) -> Tensor:
        """The highest bin, as an angle: 2π is one period."""
        size = oversampling * self.size
        pieces = slices(len(coefficients), size, coefficients.device, parts=parts)
        bins = torch.cat([torch.fft.irfft(coefficients[rows], size).argmax(-1) for rows in pieces])
        return bins.double() * (2 * math.pi / size)

    def anchor(self, y: Tensor, pilots: Tensor, parts: int | None = None) -> Tensor:
        """One delay [B] in metres, in the midst of all stripes' paths. It follows a clock shift exactly.

        The profile is blurred to the room's size, so that the peak does not jump from path to path.
        """
        coefficients = self.autocorrelation(matched(y, pilots).flatten(1, 2), parts) * self.taper
        angle = self._peak(coefficients, 4, parts)
        for _ in range(2):  # Newton's method
            terms = coefficients * phasor(angle[:, None] * self.lags)
            step = -(terms.imag @ self.lags) / (terms.real @ self.lags.square()).clamp_min(1e-300)
            angle = angle + step.clamp(-1 / self.size, 1 / self.size)
        return wrap(angle) * (self.period / (2 * math.pi))

    def anchors(self, y: Tensor, pilots: Tensor, own: bool, parts: int | None = None) -> Tensor:
        """`anchor` as [B, 1], or [B, N] for stripes that have delays of their `own`. `parts` is as for `slices`."""
        return self.anchor(y.flatten(0, 1)[:, None] if own else y, pilots, parts).view(len(y), -1)

    def per_delay(self, y: Tensor, pilots: Tensor, parts: int | None = None) -> Tensor:
        """Each stripe's power [B, N, D], summed over its antennas, at D even delays that span one period."""
        coefficients = self.autocorrelation(matched(y, pilots).flatten(0, 1), parts)
        return 2 * torch.fft.irfft(coefficients, 2 * self.size).unflatten(0, y.shape[:2])

    def per_stripe(self, y: Tensor, pilots: Tensor) -> Tensor:
        """The paper's IFFT pseudo-delays [B, N] in metres, all in the same period."""
        angle = self._peak(self.autocorrelation(matched(y, pilots).flatten(0, 1)), 32).view(y.shape[:2])
        middle = phasor(angle).sum(-1, keepdim=True).angle()
        return (middle + wrap(angle - middle)) * (self.period / (2 * math.pi))

    def transform(self, y: Tensor, pilots: Tensor, anchor: Tensor, bins: Tensor) -> Tensor:
        """The snapshots [B, N, M, D] at D delay bins, in metres behind `anchor` [B], or [B, N or 1]."""
        wavenumbers = self.responses.centred
        turn = (delay_response(-anchor, wavenumbers, pilots.dtype) * pilots.conj()).to(y.dtype)
        return (y * turn.view(len(y), -1, 1, y.shape[-1])) @ delay_response(-bins, wavenumbers, y.dtype).T


def matched(y: Tensor, pilots: Tensor) -> Tensor:
    return y * pilots.conj().to(y.dtype)
