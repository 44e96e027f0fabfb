"""The null-space search for scatterers: where would one more path explain the most?

For the residual r of a fit, the projection Π that removes what its paths span, and the response d of a trial path, a
stripe's cost would fall by

    SNR = |dᴴ r|² / ((dᴴ Π d + ridge) · noise)

This is the paper's relaxed null-space cost, whose dips are the local maxima of that SNR. Without Π and the ridge it is
a matched filter. The numerator and the denominator are computed once, as maps over U beams and D delays. Each of the
grid's G points then looks its values up, at its direction from each stripe and at the delay of the path by way of it.

x is the fit's parameter vector, as in `_model/unknowns`. Large results come a few of the B rows at a time.
`free_fit` fits a free complex gain to each of the paths at x, and so gives r and Π. The grid's `local` points are
counted from the region's low corner.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.beams import BeamGrid, beam_power, beam_size, cell_centres
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.detection import noise_peak
from torchrs._model.geometry import POSITION
from torchrs._model.projection import Projection
from torchrs._model.responses import power
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import extents

# Share of a refined peak's SNR that its value on the grid is trusted to have. A design choice: a larger one loses weak
# scatterers between the points, and a smaller one refines noise.
GRID_SHARE = 0.8
# Share of a stripe's energy: the prior on a trial path's gain. A design choice: with a wider prior, points beside the
# fitted paths would explain noise.
_TRIAL_SHARE = 0.05
# Count of the scatterers that noise gives in each snapshot. A design choice: a smaller one loses weak scatterers.
_FALSE_ALARMS = 0.01
# How finely the grid and the maps are sampled at a fineness of 1, each as a count. Design choices: a coarser grid loses
# more than `GRID_SHARE` allows, and a finer one costs time in every search.
_POINTS_PER_BEAM = 2.5  # to a beam's width
_POINTS_PER_CELL = 5  # to a resolution cell of delay
_HEIGHTS_PER_CELL = 4  # count, at least
_STEPS_PER_HEIGHT = 3  # count of steps on the floor that a step in height may span
_OVERSAMPLING = 4  # count of a map's beams to a beamwidth, and of its delays to a resolution cell
_MOST_BINS_PER_DIAGONAL = 256  # count of a map's delays to the region's diagonal, reached at 64 resolution cells
_MOST_LOOKUPS = 2**17  # count per snapshot
# Grid steps on the floor, within which a dip is the deepest. A design choice: with fewer, ripples on a flank count as
# dips, and with more, two near scatterers merge.
_SUMMIT_RADIUS = 2
# Share of its energy that a trial path keeps outside the fitted ones. A design choice: less would be mostly rounding.
_LEAST_FREE_SHARE = 2e-3


class _NullSpace(NamedTuple):
    """The paths that a trial path competes with."""

    fit: Projection
    ridge: Tensor  # [B, N]: of the trial path's gain


class _Maps(NamedTuple):
    """The SNR's numerator, and its denominator without the noise, for a few `rows`."""

    rows: slice
    correlation: Tensor  # [·, N, D, U]: |dᴴ r|²
    energy: Tensor  # [·, N, D, U or 1]: dᴴ Π d + ridge


class ScattererSearch(Tables):
    """A grid over the region. `fineness` divides its steps.

    The steps follow the resolution in delay, and `beam_size`, a beam's width in metres at a typical range. They grow
    where the grid would have too many points.
    """

    bins: Tensor  # [D] m behind the line of sight
    beam_numbers: Tensor  # [N, G]: the beam in which each stripe sees each point
    range_bins: Tensor  # [N, G]: each point's range, in bins
    outside: Tensor  # [G]: true for points beyond the room's outline

    def __init__(self, model: SignalModel, fineness: float = 1) -> None:
        super().__init__()
        scene = model.scene
        resolution = extents.resolution(scene)
        diagonal = extents.diagonal(scene)
        step = min(beam_size(model) / _POINTS_PER_BEAM, resolution / _POINTS_PER_CELL)
        height_step = min(_STEPS_PER_HEIGHT * step, resolution / _HEIGHTS_PER_CELL)
        steps = [step / fineness, step / fineness, height_step / fineness]
        points, _ = cell_centres(model.region, steps, int(_MOST_LOOKUPS * fineness**3) // len(scene.stripes))
        self.grid = BeamGrid(model, points, round(_OVERSAMPLING * fineness**2))
        self.shape = [len(coordinates.unique()) for coordinates in points.T]  # along x, y and z, which runs fastest
        self.separation = beam_size(model) / 2  # m
        bin_width = min(resolution / _OVERSAMPLING, diagonal / 2) / fineness**2
        self.bin_width = max(bin_width, diagonal / _MOST_BINS_PER_DIAGONAL)  # m
        self.keep(
            bins=torch.arange(math.ceil(2 * diagonal / self.bin_width) + 1, dtype=torch.float64) * self.bin_width,
            beam_numbers=self.grid.beam_numbers.T.int().contiguous(),
            outside=~model.geometry.plan.contains(points),
            range_bins=(self.grid.ranges.T / self.bin_width).float().contiguous(),
        )
        self.threshold = noise_peak(scene, _FALSE_ALARMS)  # the summed SNR that noise exceeds so seldom

    def dips(self, band: Band, problem: Problem, x: Tensor, count: int, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """The `count` deepest dips [B, count, 3] m for a path with a `ridge` [B, N], and their SNRs [B, count]."""
        positions = []
        snrs = []
        for snr in self._null_space_snrs(band, problem, x, ridge):
            score = snr if count == 1 else self._without_flanks(snr)
            best = separated_peaks(score, self.grid.local[:, :2], count, self.separation)
            positions.append(self.grid.points[best])
            snrs.append(snr.gather(1, best))
        return torch.cat(positions), torch.cat(snrs)

    def best_points(self, band: Band, problem: Problem, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The `count` best points [B, count, 3] m for one more scatterer, and their SNRs [B, count].

        They lie a beam's width apart on the floor plan. Unlike a dip, such a point may lie on a better one's flank.
        """
        heights = self.shape[2]
        positions = []
        snrs = []
        for snr in self._null_space_snrs(band, problem, x, _trial_ridge(band, problem)):
            by_height = snr.unflatten(1, (-1, heights))
            on_floor = functools.reduce(torch.maximum, by_height.unbind(-1))  # `amax` is slow on so short an axis
            best = separated_peaks(on_floor, self.grid.local[::heights, :2], count, 2 * self.separation)
            best_snr, height = by_height.gather(1, best[..., None].expand(-1, -1, heights)).max(-1)
            positions.append(self.grid.points[best * heights + height])
            snrs.append(best_snr)
        return torch.cat(positions), torch.cat(snrs)

    def strongest_path(self, band: Band, frame: Frame, residual: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        """The highest SNR [B] that a matched filter finds in a `residual` [B, N, M, Q] with the `noise` level [B]."""
        return torch.cat([snr.amax(1) for snr in self._snrs(band, frame, residual, x, noise, null_space=None)])

    def log_ratios(
        self, band: Band, problem: Problem, x: Tensor, direct_ridge: Tensor, size: float
    ) -> Iterator[Tensor]:
        """The log-likelihood ratio [·, G] of one more scatterer at each point, for a few rows at a time.

        Its gains are Gaussian, with the radar equation's variance for `size` times the typical cross section. So its
        ridge is `direct_ridge` [B, N], the noise level over the line of sight's power, divided by its power relative to
        that line of sight. With the expected SNR ρ = dᴴ Π d / ridge, each stripe adds SNR − log(1 + ρ).
        """
        frame = problem.frame
        fit = free_fit(band, problem, x)
        null_space = _NullSpace(fit, torch.zeros_like(direct_ridge, dtype=band.nodes.dtype))
        for rows, correlation_map, energy_map in self._maps(band, frame, fit.residual(frame.data), null_space):
            correlation, energy = self._at_points(band, x[rows], frame.reference[rows], correlation_map, energy_map)
            shares = band.model.scattered_shares(x[rows, POSITION], self.grid.points[None]).float()
            ridge = (direct_ridge[rows, :, None] / size).float() / shares
            noise = problem.noise[rows, None, None].float()
            log_ratio = correlation / ((energy + ridge) * noise) - (energy / ridge).log1p()
            yield log_ratio.nan_to_num_(0).sum(1).masked_fill_(self.outside, 0)

    def _null_space_snrs(self, band: Band, problem: Problem, x: Tensor, ridge: Tensor) -> Iterator[Tensor]:
        """The SNR [·, G] of a path with a `ridge` [B, N] beside those at x, for a few rows at a time."""
        fit = free_fit(band, problem, x)
        residual = fit.residual(problem.frame.data)
        return self._snrs(band, problem.frame, residual, x, problem.noise, _NullSpace(fit, ridge))

    def _snrs(
        self, band: Band, frame: Frame, residual: Tensor, x: Tensor, noise: Tensor, null_space: _NullSpace | None
    ) -> Iterator[Tensor]:
        """The stripes' combined SNR [·, G] of a path by way of each point, for a few rows at a time.

        A frame has a `scale` where it was whitened for estimated dense multipath. Its room then counts as reverberant.
        """
        for rows, correlation, energy in self._maps(band, frame, residual, null_space):
            snr_map = correlation.div_(energy).div_(noise[rows, None, None, None].float()).nan_to_num_(0)
            (snr,) = self._at_points(band, x[rows], frame.reference[rows], snr_map)
            yield combined_snr(snr, is_reverberant=frame.scale is not None).masked_fill_(self.outside, 0)

    def _maps(self, band: Band, frame: Frame, residual: Tensor, null_space: _NullSpace | None) -> Iterator[_Maps]:
        """The maps of a `residual` [B, N, M, Q], a few rows at a time; without a null space, a matched filter's."""
        delays = self.bins
        if band.latest_delay is not None:  # a hall's frame holds no late paths, so the first bin beyond stands for all
            delays = delays[: int(band.latest_delay / self.bin_width) + 2]
        paths = 0 if null_space is None else null_space.fit.unmix.shape[-1]
        beams = self.grid.beams.to(residual.dtype).squeeze(0)
        numbers_per_stripe = 2 * max(len(self.grid.points), self.grid.count * max(len(delays), paths**2))
        for rows in slices(len(residual), residual.shape[1] * numbers_per_stripe, residual.device):
            some = take(frame, rows)
            # Each stripe's whitening `scale` goes on the residual, so that all stripes share the trial spectra.
            spectra = band.spectra(delays, replace(some, scale=None))
            scale = torch.ones_like(spectra[..., :1, :].real) if some.scale is None else some.scale
            weighted = residual[rows] * (some.weight[..., None] * scale)
            correlation = beam_power(beams, torch.einsum("...dq,...mq->...dm", spectra.conj(), weighted)).mT
            spectral_energy = torch.einsum("...dq,...iq->...di", power(spectra), scale.square())
            energy = spectral_energy * some.weight.square().sum(-1)[..., None, None]
            if null_space is not None:
                spanned = _spanned_energy(take(null_space.fit, rows), beams, some.weight, spectra, scale)
                ridge = null_space.ridge[rows, :, None, None]
                energy = spanned.neg_().add_(energy + ridge).clamp_min_(_LEAST_FREE_SHARE * energy + ridge)
            yield _Maps(rows, correlation, energy)

    def _at_points(self, band: Band, x: Tensor, reference: Tensor, *maps: Tensor) -> list[Tensor]:
        """The values [B, N, G] by way of each point, of `maps` [B, N, D, U] whose delays begin at `reference` [B, N] m.

        A point's delay is its distance from the UE, plus its range, plus the clock offset, rounded to the nearest bin.
        """
        clock_bins = ((band.unknowns.clocks(x) - reference) / self.bin_width).float()
        from_ue = torch.cdist((x[:, POSITION] - band.model.region[0]).float(), self.grid.local)
        bins = ((from_ue / self.bin_width + 0.5)[:, None] + self.range_bins).add_(clock_bins[..., None])
        bins = bins.clamp_(0, maps[0].shape[2] - 1).int()
        index = torch.add(self.beam_numbers, bins, alpha=self.grid.count).long()
        return [values.flatten(2).gather(2, index) for values in maps]

    def _without_flanks(self, snr: Tensor) -> Tensor:
        """SNRs [B, G], lowered to zero or less wherever a neighbour on the floor plan is higher."""
        on_floor = snr.view(len(snr), *self.shape).amax(-1)
        window = 2 * _SUMMIT_RADIUS + 1
        highest_near = torch.nn.functional.max_pool2d(on_floor, window, stride=1, padding=_SUMMIT_RADIUS)
        is_flank = (on_floor < highest_near)[..., None].expand(-1, *self.shape).flatten(1)
        return snr - is_flank * snr.amax(1, keepdim=True)


def combined_snr(snr: Tensor, is_reverberant: bool) -> Tensor:
    """The stripes' SNRs [B, N, G] of a trial path as one, [B, G]. Where the model is complete, that is their sum.

    In a reverberant room any stripe may hear a loud echo alone, but a scatterer is heard by all. So there it is
    N times the SNR that, equal at all stripes, has the same geometric mean of 1 + SNR.
    """
    if not is_reverberant:
        return snr.sum(1)
    return snr.shape[1] * (snr + 1).log_().mean(1).expm1()


def _trial_ridge(band: Band, problem: Problem) -> Tensor:
    """The ridge [B, N] of a trial path that is expected to hold `_TRIAL_SHARE` of a stripe's mean energy.

    It is the noise level over that share of the frame's energy, times the energy of a line of sight with a gain of 1.
    """
    noise_to_path = problem.noise / (_TRIAL_SHARE * problem.frame.inside_energy.mean(-1))
    return noise_to_path[:, None].to(band.nodes.dtype) * band.response_energy(problem.frame)[..., 0]


def _spanned_energy(fit: Projection, beams: Tensor, weight: Tensor, spectra: Tensor, scale: Tensor) -> Tensor:
    """The energy [B, N, D, U] of each trial response d that the fitted paths span, dᴴ C G⁻¹ Cᴴ d.

    C holds the paths' responses, and G is their Gram matrix plus the ridges. d is one of the `beams` times the
    antennas' `weight`, times one of the `spectra` times the whitening's `scale`. So Cᴴ d is a ⊙ b, the paths'
    correlations with that beam and with that delay, and the energy is a sum over pairs of paths:

        Σᵢⱼ (G⁻¹ᵢⱼ bᵢ* bⱼ) (aᵢ* aⱼ)

    Both factors are Hermitian, so one real product of their Re + Im gives the sum.
    """
    by_beam = fit.steering * weight[:, :, None] @ beams.mH
    by_delay = torch.einsum("...pq,...dq->...pd", fit.spectra * scale, spectra.conj())
    inverse_gram = (fit.unmix.mH @ fit.unmix)[..., None]  # `unmix` is the inverse of G's Cholesky factor
    delay_pairs = _pair_products(by_delay)
    delay_pairs = (delay_pairs.transpose(2, 3) * inverse_gram.real).addcmul_(delay_pairs, inverse_gram.imag)
    return delay_pairs.flatten(2, 3).mT @ _pair_products(by_beam).flatten(2, 3)


def _pair_products(z: Tensor) -> Tensor:
    """Re + Im of zᵢ* zⱼ, [B, N, P, P, ·], for z [B, N, P, ·]."""
    real = z.real.contiguous()
    imag = z.imag.contiguous()
    products = real[:, :, :, None] * (imag + real)[:, :, None]
    return products.addcmul_(imag[:, :, :, None], (imag - real)[:, :, None])
