"""A grid over the carrier phases, for measurements whose float solution is too wide for the cycle search, or absent.

This is the ambiguity function method (Counselman and Gourevitch, 1981). It only proposes positions. The cycle search
then weighs each, so the confidence comes from the one likelihood. G counts the grid's points, and a move is a
displacement from the float solution. `Evidence.carrier` [B, P, F] is 1 where a phase lies on that one of F carriers.
Its `information` is the inverse of the float solution's covariance, and `around` linearises the same phases at another
float solution.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch, take
from torchrs._base.peaks import separated_peaks
from torchrs._model.responses import phasor, power
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import student_cost

_STEP = 1 / 8  # of the shortest wavelength. Half a step changes no difference of two phases by more than π/4.
_WIDE = 0.7  # wavelengths. A float solution with a larger deviation is wide: the cycle search reaches about three such.
_WINDOW = 4.0  # standard deviations of the float solution to each side. A Gaussian has 6e-5 beyond them.
_PEAKS = 8  # that the cycle search weighs. The count is chosen for speed. Other positions still lower the confidence.
_PEAK_STD_DIVISOR = 6  # a peak's Gaussian has a deviation of λ/6, so three of them reach half-way to the next cycle
_MOST_PHASES = 2**25  # grid points times phases: 256 MiB in complex64


@dataclass(kw_only=True)
class GridPeak(Batch):
    """The grid's best position for each row, as a narrow float solution."""

    position: Tensor  # [B, D] m
    covariance: Tensor  # [B, D, D] m²: wide enough to hold its cycle
    probability: Tensor  # [B]


def is_wide(evidence: Evidence) -> Tensor:
    """Which rows [B] need the grid: their float solution is wide, and they have more phase differences than axes.

    A carrier with n phases has n − 1 differences, since its offset is unknown.
    """
    phases_by_carrier = (evidence.line_of_sight[..., None] * evidence.carrier > 0).sum(1)
    differences = phases_by_carrier.sub(1).clamp_min(0).sum(-1)
    largest_std = evidence.covariance.diagonal(dim1=1, dim2=2).amax(-1).sqrt()
    return (differences > evidence.axes) & (largest_std > _WIDE * 2 * math.pi / evidence.wavenumber.amax(1))


class PhaseGrid:
    """The grid around one row's float solution.

    Rows whose UE may be anywhere all have the same grid. So the last grid is kept until its `corners` change.
    """

    def __init__(self) -> None:
        self.corners: list[list[float]] = []

    def best_peak(self, evidence: Evidence) -> GridPeak | None:
        """The likeliest of the grid's peaks for the one row of `evidence`. None where the grid would be too large."""
        wavelength = 2 * math.pi / float(evidence.wavenumber.max())
        moves = self._grid_moves(evidence, wavelength)
        if moves is None:
            return None
        # Only the best points are searched: for each peak, as many as a square or cube of one wavelength holds.
        score, best = self._scores(evidence, moves).topk(min(len(moves), _PEAKS * round(1 / _STEP) ** evidence.axes))
        moves = moves[best].double()
        peaks = moves[separated_peaks(score[None], moves, _PEAKS, wavelength / 2)[0]]
        return _likeliest_peak(evidence, peaks, wavelength)

    def _grid_moves(self, evidence: Evidence, wavelength: float) -> Tensor | None:
        """The moves [G, D] m from the float solution to the grid's points, or None if there would be too many.

        The grid spans `_WINDOW` standard deviations to each side of the float solution, as far as the region reaches.
        It also sets `phasors` [P, G] to exp(j k r), for each phase's wavenumber k and its stripe's range r to a point.
        """
        half_width = _WINDOW * evidence.covariance[0].diagonal().sqrt()
        least, greatest = evidence.move_limits[0]
        window = torch.stack([torch.maximum(-half_width, least), torch.minimum(half_width, greatest)])
        counts = (window.diff(dim=0)[0] / (_STEP * wavelength)).ceil().long().clamp_min(1).tolist()
        if math.prod(counts) * evidence.phase.shape[1] > _MOST_PHASES:
            return None
        corners = (evidence.position[0, : evidence.axes] + window).round(decimals=6).tolist()
        if corners != self.corners:
            self.corners = corners
            cells = torch.cartesian_prod(*(torch.arange(count, device=window.device) for count in counts))
            self.points = (cells + 0.5).float() * (_STEP * wavelength)
            fixed_axes = (0, 3 - evidence.axes)
            rays_to_corner = pad(window[0], fixed_axes) + evidence.ray[0]  # [P, 3] m, from each phase's stripe
            ranges = (pad(self.points, fixed_axes) + rays_to_corner.float()[:, None]).norm(dim=-1)
            self.phasors = phasor(evidence.wavenumber[0, :, None].float() * ranges)
        return self.points + window[0].float()

    def _scores(self, evidence: Evidence, moves: Tensor) -> Tensor:
        """The ambiguity function [G], Σ over the carriers of |Σₙ wₙ exp j(phaseₙ + k rₙ)|, plus the log-prior.

        phaseₙ is stripe n's as it arrives, and wₙ its probability of a line of sight over its variance. The prior is
        the float solution's Student's law.
        """
        # A grid point lies up to half a step from its peak. That counts as a phase error uniform over ±2π `_STEP`.
        variance = evidence.variance + (2 * math.pi * _STEP) ** 2 / 3
        terms = evidence.line_of_sight / variance * phasor(evidence.arriving)
        score = power((evidence.carrier[0].T * terms).to(self.phasors.dtype) @ self.phasors).sqrt().sum(0)
        squared_distance = ((moves @ evidence.information[0].float()) * moves).sum(-1)
        return score.sub_(student_cost(squared_distance, evidence.dof.float(), evidence.axes))


def _likeliest_peak(evidence: Evidence, moves: Tensor, wavelength: float) -> GridPeak:
    """The peak with the most mass, once the cycle search has weighed each of the `moves` [peaks, D] for one row.

    A peak's mass is its likelihood against uniform phases, times the float solution's probability near it. That is the
    density at the peak times the volume √det(2π C) of the peak's own Gaussian N(0, C). All other positions together
    have the mass 1, as if the phases were uniform there. The result's probability is its share of all this mass.
    """
    copies = take(evidence, torch.zeros(_PEAKS, dtype=torch.long, device=moves.device))
    position = copies.position[:, : copies.axes] + moves
    identity = torch.eye(copies.axes, dtype=moves.dtype, device=moves.device)
    covariance = identity * (wavelength / _PEAK_STD_DIVISOR) ** 2
    cycle = likeliest_cycle(copies.around(position, covariance.expand(_PEAKS, -1, -1)))

    log_prior = -student_cost(((moves @ evidence.information[0]) * moves).sum(-1), copies.dof, copies.axes)
    log_prior = log_prior + torch.linalg.slogdet(covariance @ evidence.information[0])[1] / 2
    mass = log_prior.exp() * cycle.likelihood
    position = position + cycle.move
    twins = (torch.cdist(position, position) < wavelength / 4).sum(-1)  # peaks that end at one cycle count once
    best = mass.argmax(0, keepdim=True)
    probability = mass[best] / ((mass / twins).sum() + 1)
    return GridPeak(position=position[best], covariance=covariance[None], probability=probability)


def narrowed(evidence: Evidence, peak: GridPeak) -> Evidence:
    """The evidence with a grid's `peak` in place of its float solution."""
    modes = replace(
        evidence.modes,
        position=peak.position[:, None],
        covariance=peak.covariance[:, None],
        probability=peak.probability[:, None],
    )
    return replace(evidence.around(peak.position, peak.covariance), modes=modes)
