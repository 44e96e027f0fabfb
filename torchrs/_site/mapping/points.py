"""Scatterers that stay put, in a synthetic aperture.

A scatterer at q gives a path that is ℓ = ‖q − UE‖ + ‖q − stripe‖ − r longer than the line of sight's r. For each stripe
and snapshot, the aperture measures that path's gain z relative to the line of sight, rotated back by exp(j k ℓ), and
gives it a weight w. For the predicted amplitude m, the matched filter has the terms w z m and the information w m², and
SNR = |Σ terms|² / Σ information.

‖q − stripe‖ is constant along the walk, so each stripe's sum focuses on q whatever its own phase is. A coarse search
gives candidates, and each is then refined.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.peaks import separated_peaks
from torchrs._frontends.initializers.beams import cell_centres, in_room
from torchrs._model.responses import phasor, power
from torchrs._site.mapping.aperture import Aperture, MatchedFilter, SupposedPaths, without_best_stripe

_GRID_STEP = 0.25  # m across, and twice that upwards. Chosen: a finer grid costs time, and a coarser one loses gain.
_MOST_POINTS = 4000  # of that grid. It bounds the time in a hall, where the step grows.
# Wavelengths of the walk that are summed in phase, in each pass. Each pass finds the position well enough for the next
# one's longer stretches.
_STRETCHES = (4.0, 12.0, 40.0)
_REFINEMENT_POINTS = 7  # on each axis, which are a third of the last step apart
_SHRINK = 2.5  # by which each refinement's grid is smaller. Chosen under 3, so that it overlaps the last one's cells.
_CANDIDATES = 6  # that are refined. Chosen: each costs time, and weaker ones are mostly sidelobes.
_SEPARATION = 0.5  # m on the floor plan, which is two steps of the grid. A nearer point is the same scatterer.
_LEAST_SNR = 60.0  # over the whole walk. Chosen: at less, sidelobes and clutter pass for scatterers.
# Of the SNR over short stretches, the share that must add up over the whole walk. Chosen: a moving echo's does not.
_STEADY_SHARE = 0.5
_NEAREST = 0.4  # m from a UE or a stripe. Chosen: nearer, the radar equation's 1 / r would let one link decide.
_HEIGHT_RANGE = 0.06  # m up and down that the stripes' phases are matched over. Chosen: under a wavelength at 4 GHz.
_HEIGHT_POINTS = 25  # in that range, which are 5 mm apart


class FixedScatterers(NamedTuple):
    """J scatterers, the strongest first."""

    position: Tensor  # [J, 3] m
    covariance: Tensor  # [J, 3, 3] m²


class _ScoredPoint(NamedTuple):
    """A point, and how well its echo adds up."""

    snr: float
    position: Tensor  # [3] m


def fixed_scatterers(aperture: Aperture, stripe_std: float) -> FixedScatterers:
    """The scatterers that an aperture shows.

    The coarse search scores a point by Σ max(0, log((1 + SNR) / 2)) over the walk's stretches and all stripes but the
    best, with m = 1. Its highest peaks are refined, and those that pass `_LEAST_SNR` are kept.

    To each covariance are added the variance of the stripes' positions, whose standard deviation is `stripe_std` m, and
    the square of the finest grid's step.
    """
    model = aperture.model
    grid, growth = cell_centres(model.region, [_GRID_STEP, _GRID_STEP, 2 * _GRID_STEP], _MOST_POINTS)
    grid = in_room(model, grid, slack=0.0)
    step = _GRID_STEP * growth  # widened to keep within `_MOST_POINTS`
    score = aperture.search(len(grid), lambda chunk: _by_way_of(aperture, grid[chunk].float()), _STRETCHES[0] / growth)
    starts = grid[separated_peaks(score[None], grid[:, :2], _CANDIDATES, _SEPARATION * growth)[0]]
    candidates = [_refined(aperture, start, step) for start in starts]

    points = grid[:0]
    for snr, point in sorted(candidates, key=lambda candidate: -candidate.snr):
        is_new = not ((points - point)[:, :2].norm(dim=-1) < _SEPARATION).any()
        if snr > _LEAST_SNR and is_new:
            points = torch.cat([points, point[None]])
    if not len(points):
        return FixedScatterers(points, points.new_zeros(0, 3, 3))
    finest_step = step / _SHRINK ** (len(_STRETCHES) + 1) / (_REFINEMENT_POINTS // 2)
    floor = (stripe_std**2 + finest_step**2) * torch.eye(3)
    return FixedScatterers(points, torch.stack([_covariance(aperture, point) for point in points]) + floor)


def _by_way_of(aperture: Aperture, points: Tensor) -> SupposedPaths:
    """The paths from each UE to each stripe by way of the `points` [C, 3] m."""
    from_ue = (points[:, None] - aperture.position.to(points.dtype)).norm(dim=-1)
    to_stripe = (points[:, None] - aperture.model.geometry.centres.to(points.dtype)).norm(dim=-1)
    excess = from_ue[..., None] + to_stripe[:, None] - aperture.ranges.to(points.dtype)
    exists = (from_ue > _NEAREST)[..., None] & (to_stripe > _NEAREST)[:, None]
    return SupposedPaths(points[:, None], excess, exists)


def _matched(aperture: Aperture, point: Tensor) -> MatchedFilter:
    """The matched filter [B, N] of a point [3] m.

    By the bistatic radar equation, m is the element gain over the product of the two legs' lengths. It is taken
    relative to the line of sight's amplitude.
    """
    model = aperture.model
    (gain,), (weight,) = aperture.gains(_by_way_of(aperture, point[None]))
    from_ue = (point - aperture.position).norm(dim=-1)[:, None]
    amplitude = model.gains.towards(point) / model.geometry.ranges(point) / from_ue
    amplitude = (amplitude / aperture.direct_amplitude).nan_to_num(0, 0, 0).float()
    return MatchedFilter(weight * amplitude * gain, weight * amplitude.square())


def _refined(aperture: Aperture, point: Tensor, step: float) -> _ScoredPoint:
    """The best point near one of the grid, by ever longer stretches and finer steps, with its SNR over the walk.

    The first grid reaches `step` m to each side. Each pass takes the point with the largest Σ √SNR over the stripes,
    where a stripe's SNR is the sum of its stretches'. The SNR that is returned leaves out the best stripe, and is 0 for
    an echo that moves.
    """
    axis = torch.linspace(-1, 1, _REFINEMENT_POINTS, dtype=point.dtype)
    offsets = torch.cartesian_prod(axis, axis, axis) * point.new_tensor([1, 1, 2])
    for wavelengths in (*_STRETCHES, None, None):  # None stands for the whole walk
        terms, information = _matched(aperture, point)
        trials = (point + step * offsets).clamp(*aperture.model.region)
        extra_length = torch.cdist(trials, aperture.position) - (point - aperture.position).norm(dim=-1)
        extra_phasor = phasor(aperture.band.wavenumber * extra_length, terms.dtype)[..., None]
        stretches = None if wavelengths is None else aperture.stretches(wavelengths)
        snr = MatchedFilter(terms * extra_phasor, information).snr(stretches)
        point = trials[snr.sqrt().sum(-1).argmax()]
        step = step / _SHRINK

    # A level walk cannot tell a point above it from its image below. But only at the true point do all stripes' sums
    # have one phase.
    sides = [_best_height(aperture, point), _best_height(aperture, _mirror_image(aperture, point))]
    point = max(sides, key=lambda side: side.snr).position
    matched = _matched(aperture, point)
    stretches = aperture.stretches(_STRETCHES[1])
    whole_snr = matched.snr()
    stretch_snr = matched.snr(stretches) - len(stretches)  # noise gives each stretch 1
    is_steady = whole_snr.sum() > _STEADY_SHARE * stretch_snr.sum()
    return _ScoredPoint(float(without_best_stripe(whole_snr) * is_steady), point)


def _mirror_image(aperture: Aperture, point: Tensor) -> Tensor:
    """A point [3] m, mirrored in the walk's mean height and kept within the region."""
    image = torch.cat([point[:2], 2 * aperture.position[:, 2:].mean(0) - point[2:]])
    return image.clamp(*aperture.model.region)


def _best_height(aperture: Aperture, point: Tensor) -> _ScoredPoint:
    """The point a little above or below at which all stripes' terms add up best, in phase."""
    terms, information = _matched(aperture, point)
    rises = torch.linspace(-_HEIGHT_RANGE, _HEIGHT_RANGE, _HEIGHT_POINTS, dtype=point.dtype)
    trials = point + rises[:, None] * point.new_tensor([0, 0, 1])
    extra_length = _by_way_of(aperture, trials).excess - _by_way_of(aperture, point[None]).excess
    sums = (terms * phasor(aperture.band.wavenumber * extra_length)).sum((1, 2))
    snr = power(sums) / (information.sum() + 1e-9)
    return _ScoredPoint(float(snr.max()), trials[snr.argmax()])


def _covariance(aperture: Aperture, point: Tensor) -> Tensor:
    """The inverse of the Fisher information 2 k² Σ SNR (u − ū)(u − ū)ᵀ, with a wide prior, as [3, 3] m².

    u are the directions from the walk, and their mean ū goes with each stripe's free phase. The point's mirror image
    fits those equally well, so the height also gets that gap's square, times the image's probability.

    A link's SNR is its information times |Σ terms / Σ information|² of its stripe. The prior's standard deviation is
    `_SEPARATION`.
    """
    terms, information = _matched(aperture, point)
    stripe_gain = terms.sum(0) / information.sum(0).clamp_min(1e-9)
    link_snr = (information * power(stripe_gain)).double()[..., None]
    directions = torch.nn.functional.normalize(point - aperture.position, dim=-1)[:, None]
    centred = directions - (link_snr * directions).sum(0) / link_snr.sum(0).clamp_min(1e-9)
    fisher = 2 * aperture.band.wavenumber**2 * torch.einsum("bni,bnj->ij", link_snr * centred, centred)
    covariance = torch.linalg.inv(fisher + torch.eye(3) / _SEPARATION**2)
    image = _mirror_image(aperture, point)
    image_log_odds = _best_height(aperture, image).snr - _best_height(aperture, point).snr
    covariance[2, 2] += torch.tensor(image_log_odds).sigmoid() * (image - point)[2] ** 2
    return covariance
