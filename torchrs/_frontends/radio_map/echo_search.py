"""The places near a guess at which a snapshot's phases agree with a patch's echoes.

Over a few decimetres a path's angle and delay hardly change, and only its carrier phase x = exp(j k₀ ℓ) does. So the
snapshot is correlated with each path once, which gives z. With cₙ = xₙᴴ zₙ for stripe n, a gain α explains the energy

    |Σ cₙ|² / (xᴴ G x)        if the stripes have kept the phases that they had for the labels, and
    (Σ |cₙ|)² / (xᴴ G x)      if they have restarted with new ones.

G is the paths' Gram matrix, and z and G are weighted by the cells' precision. The numerators are sampled on a fine
grid, and the denominator only at their peaks.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._base.ranks import kth_smallest, nanmedian
from torchrs._frontends.radio_map.images import EchoModel, Images
from torchrs._frontends.radio_map.likelihood import cell_cost, likeliest_clock, variance_scale
from torchrs._model.responses import phasor, power
from torchrs._model.tables import Tables, table_like

PEAKS = 24  # of each numerator
_GRID_STEP = 0.125  # wavelengths: a peak is then at most 0.55 rad of a path's phase from a grid point
_PEAK_WIDTH = 3  # grid points: a peak is the highest of so many each way
_QUIET = 0.25  # of the cells hold noise alone, at least


@dataclass(kw_only=True)
class Trial(Batch):
    """A snapshot beside one patch's echoes."""

    images: Images  # as seen from the guess
    beams: Tensor  # [V, N, M, K]: the channel over the beams, at a signal power of about 1
    antennas: Tensor  # [V, N, M]: false for a missing one
    columns: Tensor  # [V, K]: likewise
    variance: Tensor  # [V, N, M, T]: of each cell's error
    clock: Tensor  # [V] m
    incoherent_cost: Tensor  # [V]: the negative log-likelihood if only the cells' powers are as the patch has them

    @property
    def live(self) -> Tensor:
        """The stripes [V, N] that are not missing."""
        return self.antennas.any(-1)


class EchoSearch(Tables):
    """It searches `reach` metres to each side of the guess."""

    side: Tensor  # [S] m: the grid's offsets along each axis

    def __init__(self, echo_model: EchoModel, reach: float) -> None:
        super().__init__()
        self.echo_model = echo_model
        spacing = _GRID_STEP * echo_model.model.scene.wavelength
        count = max(math.ceil(reach / spacing), PEAKS // 2)
        self.keep(side=spacing * torch.arange(-count, count + 1, dtype=torch.float32, device=echo_model.model.device))

    def forward(self, channel: Tensor, images: Images, residual_power: Tensor) -> tuple[Trial, Tensor, Tensor]:
        """For V channels [V, N, M, K], each with a patch's images and residual power.

        Returns the trials, and the peaks' offsets [V, 2, PEAKS, 2] m and Gaussian costs [V, 2, PEAKS]. The axis of two
        holds those for kept phases, and then those for new ones.
        """
        trial, heard, paths = self._trial(channel, images, residual_power)
        correlation = (paths.conj() @ heard[..., None])[..., 0]
        offsets = self._peaks(images, correlation)
        phases = phasor(self.echo_model.carrier * images.lead(offsets.flatten(1, 2))).transpose(1, 2)

        by_stripe = (phases.conj() * correlation[:, :, None]).sum(-1).unflatten(2, (2, PEAKS))
        matched = torch.stack([by_stripe[:, :, 0].sum(1).abs(), by_stripe[:, :, 1].abs().sum(1)], 1).square()
        norm = (phases.conj() * (phases @ (paths @ paths.mH))).real.sum((1, 3)).view_as(matched)
        whole = power(heard).sum((1, 2))[:, None, None]
        unexplained = (whole - matched / norm.clamp_min(1e-12)).clamp_min(1e-6 * whole)
        # The errors' scale is fitted too, which puts the logarithm on the unexplained energy.
        cells = trial.live.sum(1) * heard.shape[-1]
        log_variance = (trial.variance.log().sum((2, 3)) * trial.live).sum(1)
        return trial, offsets, cells[:, None, None] * unexplained.log() + log_variance[:, None, None]

    def _trial(self, channel: Tensor, images: Images, residual_power: Tensor) -> tuple[Trial, Tensor, Tensor]:
        """Also the snapshot [V, N, M T] without its clock offset and each path [V, N, P, M T], whitened."""
        echo_model = self.echo_model
        present = channel != 0
        antennas = present.any(-1)
        columns = present.flatten(1, 2).any(1)
        live = antennas.any(-1)
        beams = echo_model.beams @ channel
        scale, variance = _at_patch_level(power(beams @ echo_model.taps), residual_power, live)
        beams = beams * scale

        centre = images.length.new_zeros(len(images), 2)
        path_beams, spectra = echo_model.received(images, centre, antennas, columns)
        path_taps = spectra @ echo_model.taps
        expected = variance + power(path_beams).mT @ power(path_taps)
        clock = likeliest_clock(echo_model, beams, expected)
        heard = echo_model.synchronised(beams, clock) @ echo_model.taps
        cost = cell_cost(heard, expected * variance_scale(heard, expected, live))
        trial = Trial(
            images=images,
            beams=beams,
            antennas=antennas,
            columns=columns,
            variance=variance,
            clock=clock,
            incoherent_cost=(cost.sum((2, 3)) * live).sum(1),
        )
        whitening = variance.rsqrt().to(heard.dtype)
        paths = (path_beams[..., None] * path_taps[..., None, :]).mul_(whitening[:, :, None])
        return trial, (heard * whitening).flatten(2), paths.flatten(3)

    def _peaks(self, images: Images, correlation: Tensor) -> Tensor:
        """The offsets [V, 2, PEAKS, 2] m of both numerators' highest peaks, from z [V, N, P].

        The lead is taken as the sum of those along the two axes, which makes each stripe's grid one matrix product.
        That leaves out κ wx wy δx δy, so a near image counts less towards the grid's corners.
        """
        count = len(self.side)
        axes = (self.side[:, None] * table_like(self.side, [[1, 0], [0, 1]])[:, None]).flatten(0, 1)
        phase = self.echo_model.carrier * images.lead(axes.expand(len(images), -1, -1)).transpose(1, 2)
        phase[:, :, :count] -= correlation.angle()[:, :, None]
        cosine = phase.cos()
        sine = phase.sin()
        # In real arithmetic, so that the real and the imaginary parts of c come out as planes of their own.
        size = correlation.abs().repeat(1, 1, 2)[:, :, None]
        along_x = torch.cat([cosine[:, :, :count], sine[:, :, :count]], -1) * size
        real = along_x @ torch.cat([cosine[:, :, count:], -sine[:, :, count:]], -1).mT
        imaginary = along_x @ torch.cat([sine[:, :, count:], cosine[:, :, count:]], -1).mT
        kept = real.sum(1).square() + imaginary.sum(1).square()
        restarted = real.square_().addcmul_(imaginary, imaginary).sqrt_().sum(1)
        score = torch.stack([kept, restarted], 1)
        best = (score * (score == _local_maximum(score))).flatten(2).topk(PEAKS).indices
        return torch.stack([self.side[best // count], self.side[best % count]], -1)


def _local_maximum(score: Tensor) -> Tensor:
    """Of scores [..., S, S], over `_PEAK_WIDTH` points each way."""
    padded = torch.nn.functional.pad(score, (_PEAK_WIDTH // 2,) * 4)
    for axis in (-2, -1):
        shifted = [padded.narrow(axis, first, score.shape[axis]) for first in range(_PEAK_WIDTH)]
        padded = functools.reduce(torch.maximum, shifted)
    return padded


def _at_patch_level(heard: Tensor, residual_power: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """The factor [V, 1, 1, 1] that gives a snapshot the labels' signal power, and then its cells' variance.

    That is the labels' residual power, plus any noise beyond theirs. `heard` [V, N, M, T] is the power in the cells.
    The noise is read from the quiet ones, whose power is exponential.
    """
    quiet = kth_smallest(heard.flatten(2), max(int(_QUIET * heard[0, 0].numel()), 1))
    noise = (quiet * live).sum(1) / live.sum(1) / -math.log1p(-_QUIET)
    whole = (heard.mean((2, 3)) * live).sum(1) / live.sum(1)
    signal = torch.maximum(whole - noise, whole / heard[0].numel() ** 0.5)  # the least is that estimate's own error
    labels_noise = nanmedian(residual_power.flatten(1))
    more_noise = (noise / signal - labels_noise).clamp_min(0)
    return signal.rsqrt().view(-1, 1, 1, 1), residual_power + more_noise.view(-1, 1, 1, 1)
