"""A grid over the carrier phases, for measurements whose float solution is too wide for the cycle search, or absent.

This is the ambiguity function method (Counselman and Gourevitch, 1981). It only proposes places. The cycle search then
weighs each, so the confidence comes from the one likelihood.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import take
from torchrs._base.peaks import separated_peaks
from torchrs._model.responses import phasor, power
from torchrs._positioning.cycles import likeliest_cycle
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.likelihood import student_cost

_STEP = 1 / 8  # of the shortest wavelength
_WIDE = 0.7  # wavelengths: the cycle search reaches about three times this deviation
_REACH = 4.0  # standard deviations
_PEAKS = 8
_MOST_PHASES = 2**25  # grid points times phases: 256 MiB


def is_wide(evidence: Evidence) -> Tensor:
    """The rows [B] that have spare phases, and a float solution that reaches beyond the cycle search."""
    spare = (evidence.line_of_sight[..., None] * evidence.carrier > 0).sum(1).sub(1).clamp_min(0).sum(
        -1
    ) > evidence.axes
    widest = evidence.covariance.diagonal(dim1=1, dim2=2).amax(-1).sqrt()
    return spare & (widest > _WIDE * 2 * math.pi / evidence.wavenumber.amax(1))


class PhaseGrid:
    """Rows that may lie anywhere in the region have the same grid, so the last one is kept."""

    def __init__(self) -> None:
        self.window: list[list[float]] = []

    def peaks(self, evidence: Evidence, wavelength: float) -> Tensor | None:
        """For one row: the moves [peaks, D] of the highest peaks. None where the grid would be too large."""
        here = evidence.position[0, : evidence.axes]
        reach = _REACH * evidence.covariance[0].diagonal().sqrt()
        window = torch.stack(
            [torch.maximum(-reach, evidence.move_limits[0, 0]), torch.minimum(reach, evidence.move_limits[0, 1])]
        )
        counts = (window.diff(dim=0)[0] / (_STEP * wavelength)).ceil().long().clamp_min(1).tolist()
        if math.prod(counts) * evidence.phase.shape[1] > _MOST_PHASES:
            return None
        if (corners := (here + window).round(decimals=6).tolist()) != self.window:
            self.window = corners
            cells = torch.cartesian_prod(*(torch.arange(n, device=here.device) for n in counts))
            self.points = (cells + 0.5).float() * (_STEP * wavelength)
            stripes = pad(window[0], (0, 3 - evidence.axes)) + evidence.ray[0]
            ranges = (pad(self.points, (0, 3 - evidence.axes)) + stripes.float()[:, None]).norm(dim=-1)
            self.turns = phasor(evidence.wavenumber[0, :, None].float() * ranges)
        moves = self.points + window[0].float()

        # A grid point misses its peak by up to half a step, which adds to each phase's variance.
        terms = (
            evidence.line_of_sight / (evidence.variance + (2 * math.pi * _STEP) ** 2 / 3) * phasor(evidence.arriving)
        )
        score = power((evidence.carrier[0].T * terms).to(self.turns.dtype) @ self.turns).sqrt().sum(0)
        score -= student_cost(
            ((moves @ evidence.information[0].float()) * moves).sum(-1), evidence.dof.float(), evidence.axes
        )
        score, best = score.topk(min(len(score), _PEAKS * 8**evidence.axes))
        moves = moves[best].double()
        return moves[separated_peaks(score[None], moves, _PEAKS, wavelength / 2)[0]]


def best_peak(evidence: Evidence, grid: PhaseGrid) -> tuple[Tensor, Tensor, Tensor] | None:
    """For one row: the place [1, D], a covariance that holds its cycle, and its probability [1]."""
    wavelength = 2 * math.pi / float(evidence.wavenumber.max())
    if (move := grid.peaks(evidence, wavelength)) is None:
        return None
    each = take(evidence, torch.zeros(_PEAKS, dtype=torch.long, device=move.device))
    place = each.position[:, : each.axes] + move
    local = torch.eye(each.axes, dtype=move.dtype, device=move.device) * (wavelength / 6) ** 2
    found = likeliest_cycle(each.around(place, local.expand(_PEAKS, -1, -1)))
    # A peak's mass is the prior's in its cell times its likelihood. All other places have 1 on average.
    prior = -student_cost(((move @ evidence.information[0]) * move).sum(-1), each.dof, each.axes)
    prior = prior + torch.linalg.slogdet(local @ evidence.information[0])[1] / 2
    place = place + found.move
    twins = (torch.cdist(place, place) < wavelength / 4).sum(-1)
    mass = prior.exp() * found.likelihood
    best = mass.argmax(0, keepdim=True)
    return place[best], local[None], mass[best] / ((mass / twins).sum() + 1)


def narrowed(evidence: Evidence, place: Tensor, covariance: Tensor, probability: Tensor) -> Evidence:
    """With the float solution replaced by a `best_peak`."""
    modes = replace(
        evidence.modes, position=place[:, None], covariance=covariance[:, None], probability=probability[:, None]
    )
    return replace(evidence.around(place, covariance), modes=modes)
