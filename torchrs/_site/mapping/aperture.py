"""A walk as a synthetic aperture: what the known paths leave of its snapshots, against each link's line of sight.

A link is one stripe in one snapshot. On every link, a supposed path has a direction and an excess length ℓ over the
line of sight. The residual is correlated with that path's response and divided by the line of sight's gain, which
removes the UE's clock and phase and the stripe's hardware. Times exp(j k ℓ), for the wavenumber k, that is the path's
gain z. With its weight w and its predicted gain m, the matched filter along the walk is

    SNR = |Σ w z m*|² / Σ w |m|²

Only a real path adds up. A stretch is a part of the walk, over which a coarse search sums in phase.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.slicing import slices
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.reflections.echoes import fit_of_scene
from torchrs._model.geometry import POSITION
from torchrs._model.responses import energy, phasor, power
from torchrs._scene import extents

_OVERSAMPLING = 4  # table cells for each resolution cell in angle and delay. A path is then 1/8 cell off at most.
_MOST_COSINES = 129  # Of that table. It bounds the memory for an array over 16 λ long, whose cells are then coarser.
_MOST_DELAYS = 256  # Likewise, for a room over 32 resolution cells across. Longer paths then share the last cell.
# Resolution cells that a link's clutter is taken to crowd into. Chosen: more would take it for weaker in each.
_CLUTTER_CELLS = 24.0
_LEAST_CLUTTER = 1e-3  # of the line of sight's power, in a cell. Chosen so that no link outweighs all others.
_CLEAR_EXPONENT = 4  # a link weighs as this power of its probability of a line of sight. Chosen: at 0.84, that is half.
_LEAST_VISIBLE = 0.01  # of a path's energy beside the known paths: a guard against dividing by zero
# Times the line of sight's cosine to the array's second axis: about that of a wall's echo, whose path is longer.
# Chosen, since the table of gains spans only the first axis.
_ECHO_ELEVATION = 0.6
_NUMBERS_PER_LINK = 8  # that the search holds for each path and link. It only sizes the chunks.


@dataclass
class SupposedPaths:
    """C paths on every link. The last two fields are [C, B, N], or broadcast to that."""

    source: Tensor  # [C, B or 1, 3] m: where each seems to come from
    excess: Tensor  # ℓ, m
    exists: Tensor  # false where the geometry allows no such path


class PathGains(NamedTuple):
    """Of supposed paths, [C, B, N]."""

    gain: Tensor  # z: over the line of sight's, and turned back by the excess length
    weight: Tensor  # w: 1 / variance


class MatchedFilter(NamedTuple):
    """The matched filter's parts on each link, [..., B, N]."""

    terms: Tensor  # w z m*
    information: Tensor  # w |m|²

    def snr(self, stretches: Tensor | None = None) -> Tensor:
        """Each stripe's SNR [..., N] over the whole walk, or the sum of its SNRs over masks `stretches` [·, B]."""
        if stretches is None:
            return power(self.terms.sum(-2)) / (self.information.sum(-2) + 1e-9)
        sums = stretches.to(self.terms.dtype) @ self.terms
        information = stretches.to(self.information.dtype) @ self.information
        return (power(sums) / (information + 1e-9)).sum(-2)


class Aperture:
    """B snapshots in a walk's order, with the scene's paths taken out."""

    def __init__(self, band: Band, observation: Observation, x: Tensor, line_of_sight: Tensor) -> None:
        """The scene's paths are fitted at the joint fit's parameters `x` [B, X], which begin with the positions.

        `line_of_sight` [B, N] is each link's probability of one. A link's clutter is its residual's energy over its
        line of sight's, shared among `_CLUTTER_CELLS` cells. That plus `_LEAST_CLUTTER` is the variance of a gain z.
        The link's weight is its probability to the power `_CLEAR_EXPONENT`, over that variance.
        """
        self.band = band
        self.model = band.model
        self.position = x[:, POSITION]
        self.frame, self.known_paths = fit_of_scene(band, observation, x)
        gains = self.known_paths.gains()  # [B, N, P, 1], with the line of sight first
        direct_gain = gains[:, :, :1]
        steering_energy = energy(self.known_paths.steering[:, :, 0], 1)[..., None, None]
        spectrum_energy = energy(self.known_paths.spectra[:, :, 0], 1)[..., None, None]
        direct_peak = direct_gain * steering_energy * spectrum_energy  # what a correlation gives of the line of sight
        residual = self.known_paths.residual(self.frame.data, gains)
        self.residual = (residual / direct_peak).nan_to_num(0, 0, 0)  # [B, N, M, Q]
        direct_energy = (direct_peak * direct_gain.conj()).real[..., 0, 0]
        clutter = energy(residual, 2) / direct_energy / _CLUTTER_CELLS
        weight = line_of_sight.float() ** _CLEAR_EXPONENT / (clutter + _LEAST_CLUTTER)
        self.weight = weight.nan_to_num(0, 0, 0)  # [B, N]: 1 / variance
        self.direct, _ = self.model.geometry.direct(self.position)  # [B, N, 1 + A]: ranges and cosines
        self.ranges = self.direct[..., 0]
        self.direct_amplitude = self.model.gains.towards(self.position) / self.ranges  # [B, N]: element gain / range

    def gains(self, paths: SupposedPaths) -> PathGains:
        """The gains z and the weights w of some paths, on every link.

        The fit of the known paths has absorbed the part of a path's response that lies in their span. Only the visible
        share v of its energy is left in the residual. So its gain is divided by v, and its weight multiplied by v.
        """
        ranges_and_cosines, _ = self.model.geometry.direct(paths.source)
        cosines = ranges_and_cosines[..., None, 1:]
        steering = self.model.responses.steering(cosines, curvature=None, dtype=self.band.dtype)
        steering = steering * self.frame.weight[:, :, None]  # the factors that even out the antennas' noise
        spectra = self.band.spectra(paths.excess[..., None], self.frame)
        correlation = (steering.conj() @ self.residual @ spectra.mH)[..., 0, 0]
        known = self.known_paths
        # The response's coordinates along the known paths' responses, which `unmix` makes orthonormal.
        overlap = known.unmix @ ((known.steering.conj() @ steering.mT) * (known.spectra.conj() @ spectra.mT))
        absorbed_share = energy(overlap, 2) / (energy(steering, 2) * energy(spectra, 2))
        visible_share = (1 - absorbed_share).nan_to_num(1).clamp_min(_LEAST_VISIBLE)
        gain = correlation / visible_share * phasor(self.band.wavenumber * paths.excess, correlation.dtype)
        return PathGains(gain, self.weight * visible_share * self._is_in_range(paths))

    def _is_in_range(self, paths: SupposedPaths) -> Tensor:
        """Which paths [C, B, N] exist, and are short enough for one bounce within the room."""
        return paths.exists & (paths.excess < 2 * extents.room_diagonal(self.model.scene))

    def stretches(self, wavelengths: float) -> Tensor:
        """Masks [stretches, B] of the snapshots in each stretch, for stretches so many `wavelengths` long."""
        travel = self.position.diff(dim=0, prepend=self.position[:1]).norm(dim=-1).cumsum(0)
        number = (travel / (wavelengths * self.model.scene.wavelength)).floor().unique(return_inverse=True)[1]
        return torch.nn.functional.one_hot(number).T.float()

    def search(self, count: int, paths_of: Callable[[slice], SupposedPaths], wavelengths: float) -> Tensor:
        """A coarse score [count] of many paths, which `paths_of` gives for a slice of them at a time.

        Each link's w z comes from the nearest cell of a table, and m is taken as 1. The terms add up in phase over
        stretches of so many `wavelengths`. Each stretch of each stripe scores log((1 + SNR) / 2) where that is
        positive, which is above noise's SNR of 1. The logarithm keeps one loud stretch from carrying a path. A
        path's score is the sum over the stretches, and over all stripes but its best.
        """
        table = self._gain_table()
        cosines, delays = table.shape[2:]
        stretches = self.stretches(wavelengths)
        # [B, N]: where each link's cells begin in the flattened table
        first_cells = torch.arange(self.weight.numel(), device=table.device).view_as(self.weight) * (cosines * delays)
        centres = self.model.geometry.centres.float()
        axes = self.model.geometry.axes[:, 0].float()  # [N, 3]: each array's first axis
        scores = []
        for chunk in slices(count, _NUMBERS_PER_LINK * self.weight.numel(), table.device):
            paths = paths_of(chunk)
            source = paths.source.float()
            exists = self._is_in_range(paths).float()
            cosine = (source @ axes.T - (centres * axes).sum(-1)) / torch.cdist(source, centres)
            cell = ((cosine + 1) * ((cosines - 1) / 2)).round_() * delays
            cell = cell + (paths.excess * (_OVERSAMPLING / self.band.resolution)).round_().clamp_(0, delays - 1)
            terms = table.flatten()[cell.nan_to_num_(0).long() + first_cells]
            terms = terms * phasor(self.band.wavenumber * paths.excess)
            sums = stretches @ torch.view_as_real(terms * exists).flatten(2)
            snr = sums.unflatten(2, (-1, 2)).square().sum(-1) / (stretches @ (exists * self.weight) + 1e-9)
            scores.append(without_best_stripe((snr.log1p() - math.log(2)).clamp_min(0).sum(1)))
        return torch.cat(scores)

    def _gain_table(self) -> Tensor:
        """w z without its factor exp(j k ℓ), as [B, N, cosines, delays].

        The cosines to the arrays' first axis run evenly from −1 to 1, and the excess lengths from 0 in steps of the
        resolution over `_OVERSAMPLING`. The cosine to a second axis is `_ECHO_ELEVATION` times the line of sight's. No
        visible share is allowed for.
        """
        scene = self.model.scene
        responses = self.model.responses
        device = self.position.device
        cosines = min(math.ceil(2 * _OVERSAMPLING / extents.beamwidth(scene)) + 1, _MOST_COSINES)
        longest = 2 * extents.room_diagonal(scene)
        delays = min(math.ceil(longest * _OVERSAMPLING / self.band.resolution) + 1, _MOST_DELAYS)
        elevation = torch.nn.functional.pad(_ECHO_ELEVATION * self.direct[..., None, 2:], (1, 0))
        elevation_steering = responses.steering(elevation, curvature=None, dtype=self.band.dtype)[:, :, 0]
        elevation_steering = elevation_steering * self.frame.weight
        antenna_phases = responses.carrier * responses.antennas[:, None, :, 0]  # k times the first coordinate
        beams = phasor(-torch.linspace(-1, 1, cosines, device=device)[:, None] * antenna_phases, self.band.dtype)
        lengths = torch.arange(delays, device=device) * (self.band.resolution / _OVERSAMPLING)
        spectra = self.band.spectra(lengths, self.frame)
        table = beams @ (self.residual * elevation_steering.conj()[..., None]) @ spectra.mH
        return table * self.weight[..., None, None]


def without_best_stripe(scores: Tensor) -> Tensor:
    """The sum over the stripes [..., N], less the best one's: to one stripe, any echo looks like some mirror's."""
    return scores.sum(-1) - scores.amax(-1)
