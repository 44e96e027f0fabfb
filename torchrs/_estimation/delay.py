"""Coarse delays from the power delay profile, before anything else is known."""

import math

import torch
from torch import Tensor

from torchrs._estimation import extents
from torchrs._estimation.slicing import slices
from torchrs._model.responses import delay_response, phasor, wrap
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables


class DelayProfile(Tables):
    """The profile is a trigonometric polynomial, held as its coefficients: the autocorrelation."""

    slots: Tensor  # [K]: each column's place on the comb
    lags: Tensor  # [span]
    taper: Tensor  # [span]

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        scene = model.scene
        self.responses = model.responses
        self.period = extents.period(scene)
        indices = torch.tensor(scene.subcarrier_indices)
        slots = (indices - indices.min()) // round(1 / (scene.clock_period * scene.subcarriers.spacing_hz))
        self.span = int(slots.max()) + 1
        self.in_order = torch.equal(slots, torch.arange(self.span))
        self.size = 2 ** math.ceil(math.log2(2 * self.span))
        lags = torch.arange(self.span, dtype=torch.float64)
        blur = min(extents.diagonal(scene) / 4 / self.period, 1 / 8)
        self.keep(slots=slots, lags=lags, taper=torch.exp(-2 * (math.pi * blur * lags).square()))

    def autocorrelation(self, channel: Tensor) -> Tensor:
        """[B, span] from channels [B, A, K], summed over A."""
        parts = []
        for rows in slices(len(channel), 2 * channel.shape[1] * self.size, channel.device):
            comb = channel[rows]
            if not self.in_order:
                comb = comb.new_zeros(*comb.shape[:2], self.span).index_copy_(2, self.slots, comb)
            profile = torch.view_as_real(torch.fft.ifft(comb, self.size, norm="forward")).square_().sum(1).sum(-1)
            parts.append(torch.fft.rfft(profile)[:, : self.span])
        return torch.cat(parts)

    def _peak(self, coefficients: Tensor, oversampling: int) -> Tensor:
        """The highest bin, as an angle: 2π is one period."""
        size = oversampling * self.size
        parts = slices(len(coefficients), size, coefficients.device)
        bins = torch.cat([torch.fft.irfft(coefficients[rows], size).argmax(-1) for rows in parts])
        return bins.double() * (2 * math.pi / size)

    def anchor(self, y: Tensor, pilots: Tensor) -> Tensor:
        """One delay [B] in metres, in the midst of all stripes' paths. It follows a clock shift exactly.

        The profile is blurred to the room's size, so that the peak does not jump from path to path.
        """
        coefficients = self.autocorrelation(matched(y, pilots).flatten(1, 2)) * self.taper
        angle = self._peak(coefficients, 4)
        for _ in range(2):  # Newton's method
            terms = coefficients * phasor(angle[:, None] * self.lags)
            step = -(terms.imag @ self.lags) / (terms.real @ self.lags.square()).clamp_min(1e-300)
            angle = angle + step.clamp(-1 / self.size, 1 / self.size)
        return wrap(angle) * (self.period / (2 * math.pi))

    def per_stripe(self, y: Tensor, pilots: Tensor) -> Tensor:
        """The paper's IFFT pseudo-delays [B, N] in metres, all in the same period."""
        angle = self._peak(self.autocorrelation(matched(y, pilots).flatten(0, 1)), 32).view(y.shape[:2])
        middle = phasor(angle).sum(-1, keepdim=True).angle()
        return (middle + wrap(angle - middle)) * (self.period / (2 * math.pi))

    def transform(self, y: Tensor, pilots: Tensor, anchor: Tensor, bins: Tensor) -> Tensor:
        """The snapshots [B, N, M, D] at D delay bins, in metres behind `anchor` [B]."""
        wavenumbers = self.responses.centred
        turn = (delay_response(-anchor, wavenumbers, pilots.dtype) * pilots.conj()).to(y.dtype)
        return (y * turn[:, None, None]) @ delay_response(-bins, wavenumbers, y.dtype).T


def matched(y: Tensor, pilots: Tensor) -> Tensor:
    return y * pilots.conj().to(y.dtype)
