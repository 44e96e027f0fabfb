"""The positions near a guess at which a snapshot's phases agree with a patch's echoes.

Over a few decimetres a path's angle and delay hardly change, and only its carrier phase x = exp(j k₀ ℓ) does. k₀ is the
wavenumber, and the lead ℓ(δ) is how much shorter the path is at an offset δ from the guess. So the snapshot is
correlated with each of a stripe's P paths once, which gives z. With cₙ = xₙᴴ zₙ for stripe n, one complex gain explains
the energy

    |Σ cₙ|² / (xᴴ G x)        if the stripes have kept the phases that they had for the labels,        (1)
    (Σ |cₙ|)² / (xᴴ G x)      if they have restarted with new ones.                                    (2)

G is the paths' Gram matrix. z and G are sums over cells of M beams by T delay taps, weighted by the cells' precision 1
/ v. The numerators are sampled on a fine grid of S × S points, and the denominator only at their peaks. V counts the
pairs of a snapshot and a patch. An axis of two before the peaks holds hypothesis (1), and then (2).
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._base.ranks import kth_smallest, nanmedian
from torchrs._frontends.radio_map.images import EchoModel, MirrorImages, Presence
from torchrs._frontends.radio_map.likelihood import cell_cost, expected_cell_power, likeliest_clock, variance_scale
from torchrs._model.responses import phasor, power
from torchrs._model.tables import Tables, table_like

# The count of peaks of each numerator that get a denominator. It is a design choice: more cost time, and with fewer
# the true peak may be missed.
_PEAKS = 24
_GRID_STEP = 0.125  # wavelengths: a peak is then at most 2π · 0.125 / √2 = 0.56 rad of a path's phase from a grid point
_PEAK_WIDTH = 3  # grid points along each axis: a peak is at least as high as its eight neighbours
# The share of the cells that is taken to hold noise alone. It is a design choice: a lower quantile is noisier, and a
# higher one may hold echoes.
_NOISE_QUANTILE = 0.25


@dataclass(kw_only=True)
class SnapshotInPatch(Batch):
    """V snapshots, each beside the echoes of one patch."""

    images: MirrorImages  # centred on the guess
    beams: Tensor  # [V, N, M, K]: the channel over the beams, at a signal power of about 1
    has_antenna: Tensor  # [V, N, M]
    has_column: Tensor  # [V, K]
    variance: Tensor  # [V, N, M, T]: of each cell's error
    clock: Tensor  # [V] m
    incoherent_cost: Tensor  # [V]: the negative log-likelihood if only the cells' powers are as the patch has them

    @property
    def presence(self) -> Presence:
        return Presence(self.has_antenna, self.has_column)

    @property
    def is_live(self) -> Tensor:
        """Which stripes [V, N] are not missing."""
        return self.has_antenna.any(-1)


class GridPeaks(NamedTuple):
    """The highest peaks of both numerators."""

    snapshots: SnapshotInPatch
    offsets: Tensor  # [V, 2, _PEAKS, 2] m from the guess
    costs: Tensor  # [V, 2, _PEAKS]: negative log-likelihoods, for Gaussian errors


class _WhitenedCells(NamedTuple):
    """A snapshot and its patch's paths over the cells, divided by each cell's standard deviation."""

    y: Tensor  # [V, N, M T], without the clock offset
    paths: Tensor  # [V, N, P, M T]


class EchoSearch(Tables):
    """A grid search that covers `radius` metres to each side of the guess."""

    axis: Tensor  # [S] m: the grid's offsets along x, and along y

    def __init__(self, echo_model: EchoModel, radius: float) -> None:
        super().__init__()
        self.echo_model = echo_model
        spacing = _GRID_STEP * echo_model.model.scene.wavelength
        # Dense labels or a low carrier give a radius of a few steps, and the grid must still hold `_PEAKS` peaks.
        count = max(math.ceil(radius / spacing), _PEAKS // 2)
        self.keep(axis=spacing * torch.arange(-count, count + 1, dtype=torch.float32, device=echo_model.model.device))

    def forward(self, channel: Tensor, images: MirrorImages, residual_power: Tensor) -> GridPeaks:
        """The peaks for channels [V, N, M, K], each with a patch's `images` and `residual_power` [V, N, M, T].

        That is the power which the images leave of the patch's labels in each cell, noise included.
        """
        snapshots, whitened = self._prepared(channel, images, residual_power)
        correlation = (whitened.paths.conj() @ whitened.y[..., None])[..., 0]  # [V, N, P]: z
        offsets = self._peak_offsets(images, correlation)
        explained = self._explained_energy(images, whitened.paths, correlation, offsets)
        total_energy = power(whitened.y).sum((1, 2))[:, None, None]
        residual_energy = (total_energy - explained).clamp_min(1e-6 * total_energy)  # single precision ends there

        # The errors' scale is fitted too, so the cost is n log(residual energy) + Σ log v, over the n cells.
        is_live = snapshots.is_live
        cells = is_live.sum(1) * whitened.y.shape[-1]
        log_variance = (snapshots.variance.log().sum((2, 3)) * is_live).sum(1)
        costs = cells[:, None, None] * residual_energy.log() + log_variance[:, None, None]
        return GridPeaks(snapshots, offsets, costs)

    def _prepared(
        self, channel: Tensor, images: MirrorImages, residual_power: Tensor
    ) -> tuple[SnapshotInPatch, _WhitenedCells]:
        """The snapshots, scaled to their patches' level and with their clock offsets, and their whitened cells.

        The clock offset is the one at which the cells' powers best match those that the paths give, which needs no
        carrier phase. A cell's expected power is v + Σ |path|². The `incoherent_cost` is Student's cost of the cells at
        those powers, once they are scaled by one factor that is fitted to the snapshot.
        """
        echo_model = self.echo_model
        presence = Presence.of(channel)
        is_live = presence.has_antenna.any(-1)
        beams = echo_model.beams @ channel
        scale, variance = _scale_and_variance(power(beams @ echo_model.taps), residual_power, is_live)
        beams = beams * scale

        no_offset = images.length.new_zeros(len(images), 2)
        # Each path at the guess: with its gain over the beams [V, N, P, M], and over the subcarriers [V, N, P, K].
        path_beams, spectra = echo_model.received(images, no_offset, presence)
        path_taps = spectra @ echo_model.taps
        expected_power = expected_cell_power(variance, path_beams, path_taps)
        clock = likeliest_clock(echo_model, beams, expected_power)
        y = echo_model.synchronised(beams, clock) @ echo_model.taps
        incoherent_cost = cell_cost(y, expected_power * variance_scale(y, expected_power, is_live))
        snapshots = SnapshotInPatch(
            images=images,
            beams=beams,
            has_antenna=presence.has_antenna,
            has_column=presence.has_column,
            variance=variance,
            clock=clock,
            incoherent_cost=(incoherent_cost.sum((2, 3)) * is_live).sum(1),
        )
        whitening = variance.rsqrt().to(y.dtype)
        paths = (path_beams[..., None] * path_taps[..., None, :]).mul_(whitening[:, :, None])
        return snapshots, _WhitenedCells((y * whitening).flatten(2), paths.flatten(3))

    def _peak_offsets(self, images: MirrorImages, correlation: Tensor) -> Tensor:
        """The offsets [V, 2, _PEAKS, 2] m of both numerators' highest peaks, from the `correlation` z [V, N, P]."""
        count = len(self.axis)
        real, imaginary = self._stripe_sums_on_grid(images, correlation)
        with_steady_phases = real.sum(1).square() + imaginary.sum(1).square()
        after_restart = real.square_().addcmul_(imaginary, imaginary).sqrt_().sum(1)
        score = torch.stack([with_steady_phases, after_restart], 1)
        is_peak = score == _local_maximum(score)
        best = (score * is_peak).flatten(2).topk(_PEAKS).indices
        return torch.stack([self.axis[best // count], self.axis[best % count]], -1)

    def _stripe_sums_on_grid(self, images: MirrorImages, correlation: Tensor) -> tuple[Tensor, Tensor]:
        """The real and the imaginary part [V, N, S, S] of the conjugate of cₙ, over the grid's x and y.

        The lead is taken as the sum of those along the two axes, which makes each stripe's grid a matrix product:

            cₙ* = Σ |z| exp(j a) exp(j b),    a = k₀ ℓ(δx, 0) − arg z,    b = k₀ ℓ(0, δy)

        For an image in the direction w at the distance 1 / κ, that leaves out κ wx wy δx δy. So a near image counts
        less towards the grid's corners.
        """
        count = len(self.axis)
        unit_vectors = table_like(self.axis, [[1, 0], [0, 1]])
        on_axes = (self.axis[:, None] * unit_vectors[:, None]).flatten(0, 1)  # [2 S, 2]: along x, and then along y
        phase = self.echo_model.carrier * images.lead(on_axes.expand(len(images), -1, -1)).transpose(1, 2)
        phase[:, :, :count] -= correlation.angle()[:, :, None]
        cos_a, cos_b = phase.cos().split(count, 2)
        sin_a, sin_b = phase.sin().split(count, 2)
        magnitude = correlation.abs().repeat(1, 1, 2)[:, :, None]
        along_x = torch.cat([cos_a, sin_a], -1) * magnitude
        real = along_x @ torch.cat([cos_b, -sin_b], -1).mT
        imaginary = along_x @ torch.cat([sin_b, cos_b], -1).mT
        return real, imaginary

    def _explained_energy(self, images: MirrorImages, paths: Tensor, correlation: Tensor, offsets: Tensor) -> Tensor:
        """Equations (1) and (2) [V, 2, _PEAKS] at their peaks' `offsets`, with the exact lead."""
        phasors = phasor(self.echo_model.carrier * images.lead(offsets.flatten(1, 2))).transpose(1, 2)  # x
        stripe_sums = (phasors.conj() * correlation[:, :, None]).sum(-1).unflatten(2, (2, _PEAKS))  # cₙ
        with_steady_phases = stripe_sums[:, :, 0].sum(1).abs()
        after_restart = stripe_sums[:, :, 1].abs().sum(1)
        numerator = torch.stack([with_steady_phases, after_restart], 1).square()
        gram = paths @ paths.mH
        denominator = (phasors.conj() * (phasors @ gram)).real.sum((1, 3)).view_as(numerator)
        return numerator / denominator.clamp_min(1e-12)


def _local_maximum(score: Tensor) -> Tensor:
    """The highest `score` [..., S, S] in the square of `_PEAK_WIDTH` points around each point."""
    maximum = torch.nn.functional.pad(score, (_PEAK_WIDTH // 2,) * 4)
    for axis in (-2, -1):
        shifted = [maximum.narrow(axis, first, score.shape[axis]) for first in range(_PEAK_WIDTH)]
        maximum = functools.reduce(torch.maximum, shifted)
    return maximum


def _scale_and_variance(cell_power: Tensor, residual_power: Tensor, is_live: Tensor) -> tuple[Tensor, Tensor]:
    """The factor [V, 1, 1, 1] that gives a snapshot the labels' signal power of 1, and then its cells' variance.

    The signal is the mean of the `cell_power` [V, N, M, T] less the noise, and at least that mean's standard error. The
    noise is read from the cells' quantile q, which for an exponential power is −log(1 − q) times its mean.

    The variance [V, N, M, T] is the labels' `residual_power`, plus any noise beyond theirs. Their noise is taken as the
    median of that residual power.
    """
    rank = max(int(_NOISE_QUANTILE * cell_power[0, 0].numel()), 1)
    quantile = kth_smallest(cell_power.flatten(2), rank)
    noise = (quantile * is_live).sum(1) / is_live.sum(1) / -math.log1p(-_NOISE_QUANTILE)
    mean_power = (cell_power.mean((2, 3)) * is_live).sum(1) / is_live.sum(1)
    standard_error = mean_power / cell_power[0].numel() ** 0.5
    signal = torch.maximum(mean_power - noise, standard_error)
    label_noise = nanmedian(residual_power.flatten(1))
    excess_noise = (noise / signal - label_noise).clamp_min(0)
    return signal.rsqrt().view(-1, 1, 1, 1), residual_power + excess_noise.view(-1, 1, 1, 1)
