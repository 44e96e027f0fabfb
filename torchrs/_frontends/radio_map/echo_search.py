"""The places at which a snapshot's phases agree with the echoes of the patches near a guess.

Within one patch a path's angle and delay hardly change, and only its carrier phase x = exp(j k₀ ℓ) does. So the
snapshot is correlated with each path once, which gives z. A gain α then explains the energy

    |xᴴ z|² / (xᴴ G x)

where G is the paths' Gram matrix, and both are weighted by the cells' precision. The numerator is sampled on a fine
grid, and the denominator only at its peaks.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.radio_map.images import EchoModel, Images
from torchrs._frontends.radio_map.likelihood import cell_cost, likeliest_clock, variance_scale
from torchrs._frontends.radio_map.network import live_stripes
from torchrs._frontends.radio_map.patches import Patches
from torchrs._model.responses import phasor, power
from torchrs._model.tables import Tables

PATCHES = 4  # are searched for each snapshot: those at the corners of the lattice's square that holds the guess
PEAKS = 24  # in each patch
_REACH = 0.65  # of the lattice's step: how far a patch is searched to each side, so that neighbours overlap
_GRID_STEP = 0.1  # wavelengths: a path's phase is then at most 0.44 rad off
_PEAK_WIDTH = 5  # grid points: half a wavelength, the least distance of two peaks
_QUIET = 0.25  # of the cells hold noise alone, at least


@dataclass(kw_only=True)
class Trial(Batch):
    """A snapshot beside one patch."""

    patch: Patches
    channel: Tensor  # [V, N, M, K], at a signal power of about 1
    present: Tensor  # [V, N, M, K]: false for a missing sample
    variance: Tensor  # [V, N, M, T]: of each cell's error
    clock: Tensor  # [V] m
    incoherent_cost: Tensor  # [V]: the negative log-likelihood if only the cells' powers are as the patch has them

    @property
    def live(self) -> Tensor:
        """The stripes [V, N] that are not missing."""
        return self.present.any(-1).any(-1)


class EchoSearch(Tables):
    """For patches whose centres are `step` metres apart."""

    side: Tensor  # [S] m: the grid's offsets along each axis

    def __init__(self, echo_model: EchoModel, step: float) -> None:
        super().__init__()
        self.echo_model = echo_model
        spacing = _GRID_STEP * echo_model.model.scene.wavelength
        count = int(_REACH * step / spacing) + 1
        self.keep(side=spacing * torch.arange(-count, count + 1, dtype=torch.float32))

    def forward(self, channel: Tensor, patch: Patches) -> tuple[Trial, Tensor, Tensor]:
        """For V channels [V, N, M, K] with a patch each: the trials, the peaks' offsets [V, PEAKS, 2] m and costs."""
        paths = self._paths(channel, patch.images)
        trial, heard = self._trial(channel, patch, power(paths).sum(2))
        weighted = (paths / trial.variance[:, :, None]).flatten(3).conj()
        correlation = (weighted @ heard.flatten(2)[..., None])[..., 0]
        gram = weighted @ paths.flatten(3).mT
        offsets, phases = self._peaks(patch.images, correlation)

        matched = power((phases.conj() * correlation[:, :, None]).sum((1, 3)))
        norm = (phases.conj() * (phases @ gram.mT)).real.sum((1, 3))
        whole = (power(heard) / trial.variance).sum((1, 2, 3))[:, None]
        unexplained = (whole - matched / norm.clamp_min(1e-12)).clamp_min(1e-6 * whole)
        # The Gaussian cost, once the errors' scale is fitted too.
        cells = trial.live.sum(1, keepdim=True) * heard[0, 0].numel()
        log_variance = (trial.variance.log().sum((2, 3)) * trial.live).sum(1, keepdim=True)
        return trial, offsets, cells * unexplained.log() + log_variance

    def _paths(self, channel: Tensor, images: Images) -> Tensor:
        """Each path at its patch's centre, over the cells: [V, N, P, M, T]. It lacks what the snapshot lacks."""
        echo_model, centre = self.echo_model, images.length.new_zeros(len(images), 1, 2)
        steering, spectra = echo_model.factors(images, centre, images.lead(centre))
        present = channel != 0
        steering = steering[:, 0] * images.gain[..., None] * present.any(-1)[:, :, None]
        spectra = spectra[:, 0] * present.any(-2)[:, :, None]
        return (steering @ echo_model.beams.mT)[..., None] * (spectra @ echo_model.taps)[..., None, :]

    def _trial(self, channel: Tensor, patch: Patches, path_power: Tensor) -> tuple[Trial, Tensor]:
        """Also the snapshot's cells [V, N, M, T] without its clock offset."""
        echo_model, live = self.echo_model, live_stripes(channel)
        channel, variance = _at_patch_level(channel, power(echo_model.cells(channel)), patch.residual_power, live)
        expected = variance + path_power
        clock = likeliest_clock(echo_model, channel, expected)
        heard = echo_model.cells(echo_model.synchronised(channel, clock))
        cost = cell_cost(heard, expected * variance_scale(heard, expected, live))
        trial = Trial(
            patch=patch,
            channel=channel,
            present=channel != 0,
            variance=variance,
            clock=clock,
            incoherent_cost=(cost.sum((2, 3)) * live).sum(1),
        )
        return trial, heard

    def _peaks(self, images: Images, correlation: Tensor) -> tuple[Tensor, Tensor]:
        """The offsets [V, PEAKS, 2] m of the highest peaks of |xᴴ z|², and x [V, N, PEAKS, P] at each.

        The lead is taken as the sum of those along the two axes, which makes the grid one matrix product.
        """
        carrier, count = self.echo_model.carrier, len(self.side)
        axes = self.side[:, None] * torch.eye(2, device=self.side.device, dtype=self.side.dtype)[:, None]
        along_x, along_y = (phasor(-carrier * images.lead(axis.expand(len(images), -1, -1))) for axis in axes)
        score = power((along_x * correlation[:, None]).flatten(2) @ along_y.flatten(2).mT)
        score = score * (score == _local_maximum(score))
        best = score.flatten(1).topk(PEAKS).indices
        offsets = torch.stack([self.side[best // count], self.side[best % count]], -1)
        return offsets, phasor(carrier * images.lead(offsets)).transpose(1, 2)


def _local_maximum(score: Tensor) -> Tensor:
    """Of scores [V, S, S], over `_PEAK_WIDTH` points each way."""
    padded = torch.nn.functional.pad(score, (_PEAK_WIDTH // 2,) * 4)
    for axis in (1, 2):
        shifted = [padded.narrow(axis, first, score.shape[axis]) for first in range(_PEAK_WIDTH)]
        padded = functools.reduce(torch.maximum, shifted)
    return padded


def _at_patch_level(channel: Tensor, heard: Tensor, residual_power: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """The channel at the labels' signal power, and its cells' variance: the labels', plus any noise beyond theirs.

    `heard` [V, N, M, T] is the power in its cells. The noise is read from the quiet ones, whose power is exponential.
    """
    quiet = heard.flatten(2).kthvalue(max(int(_QUIET * heard[0, 0].numel()), 1)).values
    noise = (quiet * live).sum(1) / live.sum(1) / -math.log1p(-_QUIET)
    whole = (heard.mean((2, 3)) * live).sum(1) / live.sum(1)
    signal = torch.maximum(whole - noise, whole / heard[0].numel() ** 0.5)  # the least is that estimate's own error
    labels_noise = residual_power.flatten(1).median(1).values
    more_noise = (noise / signal - labels_noise).clamp_min(0)
    return channel * signal.rsqrt().view(-1, 1, 1, 1), residual_power + more_noise.view(-1, 1, 1, 1)
