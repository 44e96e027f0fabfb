"""The network's layers, and what they see: patches of angle and delay around a line of sight.

A patch is the complex output of 7 beams at 7 delays. It is laid out in resolution cells, so the network does not depend
on the band or the array. In acquisition it looks around a coarse guess. In refinement it says how clutter has biased a
fitted line of sight, and how far to trust it. A planar array is looked at along each of its A axes in turn.

The bare numbers that shift, scale and clamp the inputs and outputs only bring those to about unit size. They are design
choices that the stored weights were trained with, so a change to any needs a new checkpoint version.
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
from torchrs._frontends.receiver.dense import DenseEstimate
from torchrs._model.responses import energy, power

# In cells, along both sides of a patch: the main lobe and its flanks.
PATCH_OFFSETS = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5)
EARLIER_DELAYS = (-4.5, -3.5, -2.5)  # cells of delay: a line of sight is the first to arrive, so these should be empty
ACQUISITION_DOF = 4.0  # Student's degrees of freedom for acquisition's errors. A design choice: a few are far off
_SIDE = len(PATCH_OFFSETS)
_CENTRE = slice(_SIDE // 2, _SIDE // 2 + 1)  # of a patch's side: the offset 0
_NEAR_CENTRE = slice(_SIDE // 2 - 1, _SIDE // 2 + 2)  # of a patch's side: the offsets up to half a cell
_PATCH_INPUTS = 2 * _SIDE**2  # count: a patch's real and imaginary parts
_CONTEXT_INPUTS = 8  # count, of the numbers that describe a ray
_FIT_INPUTS = 10  # count, in refinement: 2 patches' levels, 3 standard deviations, 2 drifts and 3 of the disturbance
_ACQUISITION_OUTPUTS = 5  # count, of a `Correction`'s numbers
_REFINEMENT_OUTPUTS = 10  # count, of a `Refinement`'s numbers
_FEATURES_PER_POOLED = 8  # ratio: one in so many of the features is also averaged over the stripes
_CLUTTER_CELLS = 24.0  # count of cells that clutter is taken to fill. It only sets the unit of the refinement's answers
_HIDDEN_GAIN = 1.4  # of a layer's first weights: about √2, which keeps the variance through a rectifier (He, 2015)
_OUTPUT_GAIN = 0.1  # of the last layer's first weights: small, so that the first answers are the plain fit's
_TINY = 1e-20  # an energy that guards against division by zero


class GeneralArchitecture(Settings):
    """All that is needed to rebuild the network."""

    width: int = Field(ge=8, le=2048)
    depth: int = Field(ge=0, le=16)
    fits: Literal["plain", "whitened"] = "plain"  # what it was trained on: whitened by the estimated dense multipath


@dataclass
class RayContext:
    """What the scene says of each stripe's ray to a guess. Leading axes are [B, N], or broadcast to them."""

    cells: Tensor  # [1 + A]: the resolution in delay (m) and in each direction cosine
    beams: Tensor  # [A × 7, M]: of unit norm, conjugated, at `PATCH_OFFSETS` from the ray
    cosines: Tensor  # [A]
    distance: Tensor  # m
    rise: Tensor  # the sine of the ray's elevation
    expected: Tensor  # the power that range and element pattern give, but for a factor that all stripes share
    directive: Tensor  # 1 where that pattern is known

    def context(self, ray_energy: Tensor, total: Tensor) -> Tensor:
        """The inputs [B, N, A, 8] that describe each ray, from the energy [B, N] along it and the stripe's `total`.

        They are that energy over the expected one and over the total, the range, the rise, whether the pattern is
        known, the cells in delay and in the axis's cosine, and that cosine. All that are positive enter as logarithms.
        """
        log_excess = (ray_energy / self.expected + _TINY).log()
        # The factor that all stripes share is taken out as a mean in which the loud stripes count the most.
        log_excess = log_excess - ((log_excess / 2).softmax(-1) * log_excess).sum(-1, keepdim=True)
        by_stripe = [
            log_excess.clamp_min(-9) / 3,
            _log_input(ray_energy / total),
            self.distance.log() - 1,
            2 * self.rise,
            self.directive,
        ]
        log_cells = self.cells.log()
        columns = [value[..., None] for value in by_stripe]
        columns += [log_cells[..., :1] / 2 - 1, log_cells[..., 1:] + 1, self.cosines]
        return torch.stack(torch.broadcast_tensors(*columns), -1)


@dataclass
class Correction:
    """Acquisition's answer to a coarse guess, for each axis. Leading axes are [B, N, A]."""

    step: Tensor  # [2] cells, in delay and in cosine, from the guess to the line of sight
    scale: Tensor  # [2] cells: Student's, of that step's error
    log_odds: Tensor  # that the guess points at a line of sight, or at what is left of one


@dataclass
class Refinement:
    """Refinement's answer to a `DirectPath`, for each axis. Leading axes are [B, N, A].

    With the fit's `gain`, `drift` and `step`, a line of sight that lies δ cells from the guess has the phase
    ∠gain + drift · δ + bias[2] + J · (δ − step − bias[:2]).
    """

    bias: Tensor  # [3]: to add to the fit's delay and cosine, in cells, and to its phase
    scale: Tensor  # [3]: Student's, of the errors that then remain
    dof: Tensor  # their degrees of freedom
    phase_jacobian: Tensor  # [2] rad a cell: J
    log_odds: Tensor  # of a clear line of sight


class GeneralNetwork(nn.Module):
    """The network: three perceptrons, whose attribute names are the keys of a checkpoint."""

    def __init__(self, architecture: GeneralArchitecture, seed: int = 0) -> None:
        super().__init__()
        self.architecture = architecture
        generator = torch.Generator().manual_seed(seed)
        width = architecture.width
        acquisition_inputs = _PATCH_INPUTS + _SIDE + len(EARLIER_DELAYS) + _CONTEXT_INPUTS
        acquisition_widths = [3 * width // 8] * max(architecture.depth - 1, 1)
        feature_inputs = 2 * _PATCH_INPUTS + _FIT_INPUTS + _CONTEXT_INPUTS
        refinement_inputs = width + width // _FEATURES_PER_POOLED
        refinement_widths = [width] * max(architecture.depth - 2, 1)
        self.acquisition = _perceptron([acquisition_inputs, *acquisition_widths, _ACQUISITION_OUTPUTS], generator)
        self.features = _perceptron([feature_inputs, width, width], generator, _HIDDEN_GAIN)
        self.refinement = _perceptron([refinement_inputs, *refinement_widths, _REFINEMENT_OUTPUTS], generator)

    def acquire(self, taps: Tensor, total: Tensor, links: RayContext) -> Correction:
        """The correction of a guess, from the patch around it and the stripes' `total` energies [B, N].

        `taps` [B, N, M, 10] are the antennas, steered to the guess, at the delays `PATCH_OFFSETS` and `EARLIER_DELAYS`
        relative to that guess.
        """
        patch = _beamform(links.beams, taps[..., :_SIDE]).unflatten(-2, (-1, _SIDE))  # [B, N, A, beams, delays]
        peak_power = power(patch[..., _NEAR_CENTRE, _NEAR_CENTRE]).flatten(-3).amax(-1) + _TINY
        total = total + _TINY
        # The patch is turned to the phase 0 at its centre, and scaled by its peak.
        derotation = patch[..., _CENTRE, _CENTRE].conj().sgn()
        normaliser = derotation * (peak_power + total / 50).rsqrt()[..., None, None, None]
        delay_profile = _log_input(power(taps).sum(-2) / total[..., None])
        inputs = [
            torch.view_as_real(patch * (2 * normaliser)).flatten(-3),
            delay_profile[..., None, :].expand(*patch.shape[:-2], -1),
            links.context(peak_power, total),
        ]
        output = self.acquisition(torch.cat(inputs, -1))
        return Correction(
            step=output[..., :2] / 4,
            scale=(output[..., 2:4] - 2).clamp(-7, 1).exp(),
            log_odds=output[..., 4],
        )

    def refine(
        self, path: DirectPath, steering: Tensor, taps: Tensor, dense: DenseEstimate, total: Tensor, links: RayContext
    ) -> Refinement:
        """The bias and the errors of a fitted line of sight, from the patches of its residual and of its echoes.

        The echoes are the room's known reflections, which were fitted beside it. The fit's step is no input. So the
        refinement cannot repeat the guess, which came from the same snapshot.

        Args:
            path: The fit, which is whitened as far as `dense` says. Its `drift` is its phase's change for a cell in
                delay and in each cosine. Its `overlap` is the share of its `energy` that the echoes could stand in for.
            steering: The line of sight's steering vector, [B, N, M].
            taps: Its spectra [..., 7, Q] at `PATCH_OFFSETS`, whitened like the fit, with an energy of 1.
            dense: The `noise` level and the dense multipath's `energy`. Its `passed_share` is how much of a line of
                sight's energy the whitening lets through.
            total: The stripes' energies, [B, N].
            links: The rays to the guess.
        """
        thermal = dense.noise.float()
        unwhitened_energy = path.energy / dense.passed_share.float()
        patches = _patches_of_fit(path, steering, taps, links)
        patch_power = patches.square().mean(-1) + (1e-7 * total + _TINY)[..., None, None]  # [B, N, A, 2]
        rough_std = _rough_std(path, steering, thermal, patch_power[..., 0])
        levels = torch.stack([thermal, dense.energy.float() + thermal], -1)
        relative_levels = _log_input(levels / (unwhitened_energy[..., None] + _TINY))
        disturbance = torch.cat([relative_levels, path.overlap[..., None]], -1)
        inputs = [
            (patches * patch_power.rsqrt()[..., None]).flatten(-2) / 2,
            _log_input(patch_power / (path.energy[..., None, None] + _TINY)),
            _log_input(rough_std.square()),
            _by_axis(path.drift).asinh(),
            disturbance[..., None, :].expand(*patch_power.shape[:-1], -1),
            links.context(unwhitened_energy, total + _TINY),
        ]
        features = torch.nn.functional.silu(self.features(torch.cat(inputs, -1)))
        output = self.refinement(_with_pooled(features, total > 0))
        return Refinement(
            bias=output[..., :3] * rough_std,
            scale=output[..., 3:6].clamp(-4, 5).exp() * rough_std,
            dof=1 / (0.04 + 0.4 * output[..., 6].sigmoid()),  # from 2.3 to 25
            phase_jacobian=output[..., 7:9],
            log_odds=2 * output[..., 9],
        )


def _patches_of_fit(path: DirectPath, steering: Tensor, taps: Tensor, links: RayContext) -> Tensor:
    """The patches [B, N, A, 2, 98] of a fit's residual and of its echoes, rotated back by the line of sight's phase.

    The last axis holds the real and imaginary parts at 7 beams by 7 delays. The arguments are those of `refine`.
    """
    derotation = (steering * path.gain[..., None]).conj().sgn()[..., None]  # it also steers the antennas to the guess
    echoes = path.echo_steering.mT @ path.echo_spectra  # [B, N, M, Q], like the residual: their sum at the fitted gains
    patches = [_beamform(links.beams, (signal @ taps.mH) * derotation) for signal in (path.residual, echoes)]
    by_axis = torch.view_as_real(torch.stack(patches, -2)).unflatten(-4, (-1, _SIDE))
    return by_axis.transpose(-4, -3).flatten(-3)


def _rough_std(path: DirectPath, steering: Tensor, thermal: Tensor, residual_patch_power: Tensor) -> Tensor:
    """The fit's standard deviations [B, N, A, 3] in delay, cosine and phase, if its clutter were white noise.

    That noise's level is the `thermal` one [B, N] plus the clutter's: the residual's energy beyond noise over
    `_CLUTTER_CELLS`, but no more than the mean power in the residual's patch. The deviations are the unit of the
    refinement's answers, and at most 1 cell or radian. `path.variance` [B, N, 1 + A + 1] holds the variances at a level
    of 1: of the delay, each cosine and the phase.
    """
    noise_energy = thermal * path.residual.shape[-1] * (steering != 0).sum(-1)
    clutter_energy = (energy(path.residual, axes=2) - noise_energy).clamp_min(0)
    # `residual_patch_power` is the mean over real and imaginary parts, so a complex value has twice as much.
    level = thermal + torch.minimum(clutter_energy / _CLUTTER_CELLS, 2 * residual_patch_power.mean(-1))
    variance = _by_axis(path.variance[..., :-1], path.variance[..., -1:]) * level[..., None, None]
    return (variance + _TINY).sqrt().clamp_max(1)


def _with_pooled(features: Tensor, is_live: Tensor) -> Tensor:
    """Features [B, N, A, ·], followed by the mean of the first few over the stripes that are live [B, N].

    How cluttered the room is shows better in all stripes together than in one.
    """
    is_live = is_live[..., None, None]
    first_few = features[..., : features.shape[-1] // _FEATURES_PER_POOLED]
    pooled = (first_few * is_live).mean((1, 2), keepdim=True) / is_live.float().mean(1, keepdim=True)
    return torch.cat([features, pooled.expand(*features.shape[:-1], -1)], -1)


def _beamform(beams: Tensor, taps: Tensor) -> Tensor:
    """`beams @ taps`. Where a batch shares its beams, einsum makes a few large products of many small ones."""
    return torch.einsum("...um,...mt->...ut", beams, taps)


def _log_input(ratio: Tensor) -> Tensor:
    """Ratios of power from −60 to +20 dB as inputs of about unit size: 1 + log(ratio) / 3."""
    return torch.xlogy(1 / 3, ratio.clamp(1e-6, 100)) + 1


def _by_axis(values: Tensor, *more: Tensor) -> Tensor:
    """Values [..., 1 + A] as [..., A, 2]: the delay's beside each cosine's. Each of `more` [..., 1] adds a column."""
    return torch.stack(torch.broadcast_tensors(values[..., :1], values[..., 1:], *more), -1)


def _perceptron(sizes: list[int], generator: torch.Generator, last_gain: float = _OUTPUT_GAIN) -> nn.Sequential:
    """Linear layers through the `sizes`, with a SiLU between each two. Their weights are Gaussian."""
    gains = [_HIDDEN_GAIN] * (len(sizes) - 2) + [last_gain]
    layers: list[nn.Module] = []
    for (inputs, outputs), gain in zip(itertools.pairwise(sizes), gains, strict=True):
        # torch's initialisation is skipped, since it would draw from the global generator.
        layer = nn.utils.skip_init(nn.Linear, inputs, outputs, dtype=torch.float32)
        nn.init.normal_(layer.weight, std=gain / math.sqrt(inputs), generator=generator)
        nn.init.zeros_(layer.bias)
        layers += [layer, nn.SiLU()]
    return nn.Sequential(*layers[:-1])
