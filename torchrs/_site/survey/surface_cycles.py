"""The whole cycles of the surfaces' reflections, by a grid search over where each surface may lie.

The adjustment only follows a reflection's phase within one cycle. So the search sums a matched filter over all links,
which are the stripes in all snapshots. For the wavenumber k, a link's term is

    SNR · (the echo's measured gain / its predicted gain) · exp(j k · the change of its length)

and the real part of the sum peaks where the surface really is. A plane [4] holds n and d of n · p + d = 0. A shift adds
to d, and so lengthens an echo by 2 cos(incidence) times as much. A rotation is about the vertical through the pivot,
the stripes' mean. It shifts a point of a wall in proportion to that point's distance `along` the wall.

The rays and the reflections are [B, N, planes]. A ray's `excess` is its length beyond the line of sight's, its
`by_plane_shift` is 2 cos(incidence), and its `point` is where it reflects, from the pivot.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._site.least_squares import Array
from torchrs._site.mapping.planes import FLOOR_STD, LEVEL_NORMAL, PlaneMoves, WallMountings, is_upright, move_scores
from torchrs._site.survey.adjustment import Adjustment
from torchrs._site.survey.reflections import Reflections
from torchrs._site.survey.state import SurveyState

# m and rad that a surface is moved to each side. Chosen: the mapping finds it to within that, and a wider search only
# adds wrong cycles.
_WIDEST_SHIFT = 0.15
_WIDEST_ROTATION = np.radians(1.0)  # rad
_STEPS = 40  # shifts on each side. They are then 3.75 mm apart, a tenth of a reflection's cycle at 4 GHz.
_TILT_DEVIATIONS = 3  # the standard deviations that `_WIDEST_TILT` spans
_WIDEST_TILT = 0.016  # rad: three standard deviations of the tilt of a site whose heights were measured by tape
_MOST_TILT_LINKS = 3000  # the loudest, in the search for a tilt. It only bounds the time.


@dataclass(frozen=True)
class SurfaceScores:
    """How well one surface's reflections add up after each of some moves."""

    score: Tensor  # [shifts, rotations]: Re Σ terms, times the prior's factor
    moves: PlaneMoves
    along: float  # m: from the pivot to where the surface mostly reflects

    def best_move(self) -> list[float]:
        """The shift in m and the rotation in rad that score best."""
        return [float(value) for value in self.moves.best(self.score)]

    def slip_std(self, share: float) -> float:
        """The root mean square in metres by which the surface may still be off, where it mostly reflects.

        Each move on the grid has the log-likelihood 2 · `share` · `score`, where `share` discounts the terms for not
        being independent or as predicted. Few stripes hear a small face, and all at a similar angle. A move by a whole
        cycle then fits about as well.
        """
        distances = self.moves.shifts[:, None] + self.along * self.moves.rotations
        probability = (2 * share * self.score).flatten().softmax(0)
        return float((probability @ distances.flatten().square()).sqrt())


def surface_scores(
    adjustment: Adjustment,
    state: SurveyState,
    reflections: Reflections,
    mountings: WallMountings,
    floor_height: float | None = None,
) -> list[SurfaceScores]:
    """The scores of each of the state's planes, over a grid of shifts and, for an upright one, of rotations.

    The `mountings` say where the stripes hang and which way they face. The prior's factor is 0 for a wall in front of a
    stripe that hangs on it, and else falls from 1 to ½ with the wall's depth behind them. A floor's factor is a
    Gaussian bell about the `floor_height` m of the given scene, if that has one.
    """
    rays = adjustment.image_rays(state)
    terms = torch.tensor(reflections.matched_terms(rays.excess, adjustment.wavenumber))
    phase_rate = torch.tensor(adjustment.wavenumber * rays.by_plane_shift)
    along = torch.tensor(rays.along)
    snr = torch.tensor(reflections.snr)
    steps = torch.linspace(-1, 1, 2 * _STEPS + 1, dtype=torch.float64)
    scores = []
    for number, plane in enumerate(torch.tensor(state.planes)):
        moves = PlaneMoves(_WIDEST_SHIFT * steps, _WIDEST_ROTATION * steps[::2] * is_upright(plane))
        prior = mountings.prior(plane, torch.tensor(adjustment.pivot), moves)
        if floor_height is not None and plane[2] > LEVEL_NORMAL:
            from_given_floor = floor_height + plane[3] + moves.shifts[:, None]  # a floor lies at z = −d
            prior = prior * (-(from_given_floor / FLOOR_STD).square() / 2).exp()
        score = move_scores(terms[..., number], phase_rate[..., number], along[..., number], moves) * prior
        mean_along = (snr[..., number] * along[..., number]).sum() / (snr[..., number].sum() + 1e-9)
        scores.append(SurfaceScores(score, moves, float(mean_along)))
    return scores


def apparent_tilt(adjustment: Adjustment, state: SurveyState, reflections: Reflections) -> Array:
    """The gradient [2] in x and y that the floor and the ceiling seem to have, since the survey's axes are tilted.

    A tilt t raises the point (x, y) where a link reflects by t · (x, y), which is a shift by −n_z times that. Each tilt
    on a grid scores its Gaussian log-prior, plus each level surface's (Re Σ terms)² / Σ SNR at its best shift.
    """
    rays = adjustment.image_rays(state)
    terms = reflections.matched_terms(rays.excess, adjustment.wavenumber)
    steps = np.linspace(-1, 1, 2 * _STEPS + 1)
    tilts = _WIDEST_TILT * np.stack(np.meshgrid(steps[::4], steps[::4]), -1).reshape(-1, 2)
    score = -((_TILT_DEVIATIONS * tilts / _WIDEST_TILT) ** 2).sum(-1) / 2
    for number in np.flatnonzero(abs(state.planes[:, 2]) > LEVEL_NORMAL):
        snr = reflections.snr[..., number].ravel()
        links = np.argsort(-snr)[:_MOST_TILT_LINKS]
        phase_rate = adjustment.wavenumber * rays.by_plane_shift[..., number].ravel()[links]
        points = rays.point[:, :, number, :2].reshape(-1, 2)[links]
        tilt_phasors = np.exp(-1j * state.planes[number, 2] * phase_rate * (tilts @ points.T))
        shift_phasors = np.exp(1j * np.outer(phase_rate, _WIDEST_SHIFT * steps))
        sums = ((terms[..., number].ravel()[links] * tilt_phasors) @ shift_phasors).real.max(-1)
        score += np.maximum(sums, 0) ** 2 / (snr[links].sum() + 1e-9)
    return tilts[score.argmax()]
