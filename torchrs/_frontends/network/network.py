"""The network. It sees patches of angle and delay in resolution cells, so it does not depend on the band or the array.

In acquisition it looks around a coarse guess. In refinement it says how clutter has bent a fitted line of sight, and
how far to trust it. A planar array is looked at along each of its A axes in turn.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from torchrs._base.settings import Settings
from torchrs._frontends.network.direct_path import DirectPath
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._model.responses import energy, power

OFFSETS = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5)  # cells, on both sides of a patch
EARLIER = (-4.5, -3.5, -2.5)  # cells: a line of sight is the first to arrive, so these should be empty
ACQUISITION_TAILS = 4.0  # Student's degrees of freedom
_SIDE = len(OFFSETS)
_CONTEXT = 8
_CLUTTER_CELLS = 24.0  # that a residual crowds into. This only sets the unit of the refinement's answers.
_TINY = 1e-20


class GeneralArchitecture(Settings):
    width: int = Field(ge=8, le=2048)
    depth: int = Field(ge=0, le=16)
    fits: Literal["plain", "whitened"] = "plain"  # what it was trained on: whitened by the estimated dense multipath


@dataclass
class Links:
    """What the scene says of each stripe's ray to a guess. Leading axes are [B, N], or broadcast to them."""

    cells: Tensor  # [1 + A]: the resolution in delay (m) and in each direction cosine
    beams: Tensor  # [A × 7, M]: of unit norm, conjugated, at `OFFSETS` from the ray
    cosines: Tensor  # [A]
    distance: Tensor  # m
    rise: Tensor  # the sine of the ray's elevation
    expected: Tensor  # the power that range and element pattern give, but for a factor that all stripes share
    directive: Tensor  # 1 where that pattern is known

    def context(self, strength: Tensor, total: Tensor) -> Tensor:
        """[A, 8], with the `strength` of what arrives along the ray, and the stripe's `total` energy."""
        level = (strength / self.expected + _TINY).log()
        level = level - ((level / 2).softmax(-1) * level).sum(-1, keepdim=True)  # the loud stripes set the scale
        shared = [level.clamp_min(-9) / 3, _log(strength / total), self.distance.log() - 1, 2 * self.rise]
        cells = self.cells.log()
        columns = [*(value[..., None] for value in (*shared, self.directive)), cells[..., :1] / 2 - 1]
        return torch.stack(torch.broadcast_tensors(*columns, cells[..., 1:] + 1, self.cosines), -1)


@dataclass
class Correction:
    """Of a coarse guess, for each axis: leading axes are [B, N, A]."""

    step: Tensor  # [2] cells, in delay and in cosine, from the guess to the line of sight
    scale: Tensor  # [2] cells
    log_odds: Tensor  # that the guess points at a line of sight, or at what is left of one


@dataclass
class Refinement:
    """Of a fit, likewise. The phase is ∠gain + drift · δ + bias[2] + slope · (δ − step − bias[:2])."""

    bias: Tensor  # [3]: to add to the fit's delay and cosine, in cells, and to its phase
    scale: Tensor  # [3]: Student's
    tails: Tensor  # its degrees of freedom
    slope: Tensor  # [2] rad a cell
    log_odds: Tensor  # of a clear line of sight


class GeneralNetwork(nn.Module):
    def __init__(self, architecture: GeneralArchitecture, seed: int = 0) -> None:
        super().__init__()
        self.architecture = architecture
        generator = torch.Generator().manual_seed(seed)
        width = architecture.width
        depth = architecture.depth
        patch = 2 * _SIDE**2
        self.acquisition = _layers(patch + _SIDE + len(EARLIER) + _CONTEXT, 3 * width // 8, depth - 1, 5, generator)
        self.features = _layers(2 * patch + _CONTEXT + 10, width, 1, width, generator, 1.4)
        self.refinement = _layers(width + width // 8, width, depth - 2, 10, generator)

    def acquire(self, taps: Tensor, total: Tensor, links: Links) -> Correction:
        """`taps` [B, N, M, 10] are the antennas, steered to the guess, at `OFFSETS` and `EARLIER` from its delay."""
        patch = _beamed(links.beams, taps[..., :_SIDE]).unflatten(-2, (-1, _SIDE))
        near = power(patch[..., 2:5, 2:5]).flatten(-3).amax(-1) + _TINY
        total = total + _TINY
        turn = patch[..., 3:4, 3:4].conj().sgn() * (near + total / 50).rsqrt()[..., None, None, None]
        profile = _log(power(taps).sum(-2) / total[..., None])[..., None, :].expand(*patch.shape[:-2], -1)
        patch = torch.view_as_real(patch * (2 * turn)).flatten(-3)
        out = self.acquisition(torch.cat([patch, profile, links.context(near, total)], -1))
        return Correction(step=out[..., :2] / 4, scale=(out[..., 2:4] - 2).clamp(-7, 1).exp(), log_odds=out[..., 4])

    def refine(
        self, path: DirectPath, steering: Tensor, taps: Tensor, dense: DenseMultipath, total: Tensor, links: Links
    ) -> Refinement:
        """`steering` [B, N, M] steers to the line of sight, and `taps` [..., 7, Q] are its unit spectra at `OFFSETS`.

        `path` and `taps` are whitened as far as `dense.passed` says.
        The fit's own step is no input. So the refinement cannot lean on the guess, which came from the same snapshot.
        """
        thermal = dense.noise.float()
        unwhitened = path.strength / dense.passed.float()
        turn = (steering * path.gain[..., None]).conj().sgn()[..., None]
        echoes = path.echoes[0].mT @ path.echoes[1]
        parts = [_beamed(links.beams, (part @ taps.mH) * turn) for part in (path.residual, echoes)]
        patches = torch.view_as_real(torch.stack(parts, -2)).unflatten(-4, (-1, _SIDE)).transpose(-4, -3).flatten(-3)
        sizes = patches.square().mean(-1) + (1e-7 * total + _TINY)[..., None, None]  # [B, N, A, 2]
        left = energy(path.residual, 2)
        strength = path.strength[..., None] + _TINY
        clutter = (left - thermal * path.residual.shape[-1] * (steering != 0).sum(-1)).clamp_min(0)
        level = thermal + torch.minimum(clutter / _CLUTTER_CELLS, 2 * sizes[..., 0].mean(-1))
        unit = (_by_axis(path.variance[..., :-1], path.variance[..., -1:]) * level[..., None, None] + _TINY).sqrt()
        unit = unit.clamp_max(1)
        powers = torch.stack([thermal, dense.energy.float() + thermal], -1)
        shared = torch.cat([_log(powers / (unwhitened[..., None] + _TINY)), path.overlap[..., None]], -1)
        inputs = [
            (patches * sizes.rsqrt()[..., None]).flatten(-2) / 2,
            _log(sizes / strength[..., None]),
            _log(unit.square()),
            _by_axis(path.drift).asinh(),
            shared[..., None, :].expand(*sizes.shape[:-1], -1),
            links.context(unwhitened, total + _TINY),
        ]
        own = torch.nn.functional.silu(self.features(torch.cat(inputs, -1)))
        # How cluttered the room is shows better in all stripes together than in one.
        live = (total > 0)[..., None, None]
        pooled = (own[..., : own.shape[-1] // 8] * live).mean((1, 2), keepdim=True) / live.float().mean(1, keepdim=True)
        out = self.refinement(torch.cat([own, pooled.expand(*own.shape[:-1], -1)], -1))
        return Refinement(
            bias=out[..., :3] * unit,
            scale=out[..., 3:6].clamp(-4, 5).exp() * unit,
            tails=1 / (0.04 + 0.4 * out[..., 6].sigmoid()),
            slope=out[..., 7:9],
            log_odds=2 * out[..., 9],
        )


def _beamed(beams: Tensor, taps: Tensor) -> Tensor:
    """`beams @ taps`. Where a batch shares its beams, einsum makes a few large products of many small ones."""
    return torch.einsum("...um,...mt->...ut", beams, taps)


def _log(ratio: Tensor) -> Tensor:
    """Ratios of power from −60 to +20 dB, as inputs of about unit size."""
    return torch.xlogy(1 / 3, ratio.clamp(1e-6, 100)) + 1


def _by_axis(values: Tensor, *more: Tensor) -> Tensor:
    """[..., 1 + A] as [..., A, 2]: the delay's beside each cosine's. Each of `more` [..., 1] adds a column."""
    return torch.stack(torch.broadcast_tensors(values[..., :1], values[..., 1:], *more), -1)


def _layers(
    inputs: int, width: int, depth: int, outputs: int, generator: torch.Generator, last: float = 0.1
) -> nn.Sequential:
    """`last` is the gain of the last layer: small, so that the first answers are the plain fit's."""
    sizes = [inputs, *[width] * max(depth, 1), outputs]
    layers = list[nn.Module]()
    for number, (before, after) in enumerate(itertools.pairwise(sizes), 2):
        # torch's own initialisation would draw from the global generator.
        layer = nn.utils.skip_init(nn.Linear, before, after, dtype=torch.float32)
        nn.init.normal_(
            layer.weight, std=(last if number == len(sizes) else 1.4) / math.sqrt(before), generator=generator
        )
        nn.init.zeros_(layer.bias)
        layers += [layer, nn.SiLU()]
    return nn.Sequential(*layers[:-1])
