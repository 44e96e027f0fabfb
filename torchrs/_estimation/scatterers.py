"""Adding scatterers to a float solution one at a time, for as long as the data asks for them."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import choose, put, rows_except, rows_where, take
from torchrs._estimation.floating import Floating
from torchrs._estimation.mapping import ScattererSearch
from torchrs._model.geometry import POSITION
from torchrs._model.responses import energy, power
from torchrs._solver import priors
from torchrs._solver.band import Band
from torchrs._solver.levenberg import Solver
from torchrs._solver.problem import Phase, Problem
from torchrs._solver.projection import correlate, project

_SEARCH_SHARE = 0.05  # of a stripe's energy: the prior on a trial path's gain
_TAPER = 3.0  # over the range: the steepest relative slope, from spreading loss and element pattern
_ITERATIONS, _TOLERANCE = 4, 0.7  # the later stages iterate on
_PROMISING = 0.8  # of the threshold: refinement lifts a dip above its value on the grid
_STANDS_OUT = 0.25  # of what is left above the noise. A dip that holds less is one of many faint echoes.
# Where over 0.8% of the energy is left, a dip that holds under half of that is a ghost: one wall's or one cabinet's
# echo. It only serves to take that echo out of a stripe's phase. So it needs 0.8% itself, is not placed well, and is
# the last: in the lab and the workshop, further ghosts change the fix rate by under 0.01.
_FAINT, _LONE = 0.008, 0.5


def noise_left(band: Band, state: Floating) -> Tensor:
    """The noise level [B] that the solution leaves."""
    paths = state.shares.shape[-1] + band.unknowns.scatterers(state.solution.x).shape[1]
    return priors.noise_level(band, state.frame, state.residual, paths)


def problem_at(band: Band, state: Floating, x: Tensor, noise: Tensor) -> Problem:
    return priors.pose(band, state.frame, x, noise, state.shares, state.prior)


def add_scatterers(
    band: Band, search: ScattererSearch, state: Floating, most: int, always: bool
) -> Iterator[tuple[Tensor, Floating, Tensor]]:
    """Yield, by rising count, the rows that end with that count, their states, and a residual [B, N].

    The residual is the one after at most one scatterer: enough of them would explain any snapshot.
    """
    rows = torch.arange(len(state), device=state.noise.device)
    residual = state.solution.fit.stripe_residual
    for count in range(most):
        x, noise = state.solution.x, noise_left(band, state)
        ridge = (noise / (_SEARCH_SHARE * state.frame.inside.mean(-1)))[:, None, None].to(band.nodes.dtype)
        ridge = (ridge * band.response_energy(state.frame))[..., 0]
        places, falls = search.dips(band, problem_at(band, state, x, noise), x, 1, ridge)
        excess, held, faint = _excess(state), falls[:, 0] * noise, _FAINT * state.frame.inside.sum(-1)
        ghost = (held < _LONE * excess) & (excess > faint) & (not always)
        least = torch.maximum(_STANDS_OUT * excess, faint * ghost)
        kept = rows_where(always | (held > least.clamp_min(_PROMISING * search.threshold * noise)))
        if not len(kept):
            break
        ceiling = state.residual - (-torch.inf if always else search.threshold / 2) * noise
        ceiling = ceiling.masked_fill(ghost, -torch.inf)
        grown = _refit(band, take(state, kept), torch.cat([x, places[:, 0]], 1)[kept], ceiling[kept])
        if not always:
            if count and len(real := rows_where(~ghost[kept])):
                state = put(state, kept[real], _swap(band, take(state, kept[real]), take(grown, real)))
            fall = (_beyond_taper(band, take(state, kept)) - _beyond_taper(band, grown)) / noise_left(band, grown)
            sure = rows_where(fall > search.threshold)
            if not len(sure):
                break
            kept, grown = kept[sure], take(grown, sure)
        if len(kept) < len(rows):
            done = rows_except(kept, len(rows))
            yield rows[done], take(state, done), residual[done]
        rows, state = rows[kept], grown
        residual = residual[kept] if count else state.solution.fit.stripe_residual
        if len(done := rows_where(ghost[kept])):
            yield rows[done], take(state, done), residual[done]
            if len(done) == len(rows):
                return
            kept = rows_except(done, len(rows))
            rows, state, residual = rows[kept], take(state, kept), residual[kept]
    yield rows, state, residual


def _excess(state: Floating) -> Tensor:
    """The residual [B] beyond the noise that lies outside the frame; 0 where nothing does."""
    frame = state.frame
    spare, inside = (frame.samples - frame.dimensions).sum(-1), frame.dimensions.sum(-1)
    return (state.residual - frame.outside / spare * inside).nan_to_num(0, 0, 0).clamp_min(0) * (spare > 0)


def _refit(band: Band, state: Floating, x: Tensor, ceiling: Tensor) -> Floating:
    noise = noise_left(band, state)
    solution = Solver(band, Phase.FREE).solve(problem_at(band, state, x, noise), x, _ITERATIONS, _TOLERANCE, ceiling)
    return replace(state, solution=solution, noise=noise)


def _beyond_taper(band: Band, state: Floating) -> Tensor:
    """The residual [B], less what a slope in each line of sight's amplitude along the array explains.

    A near source is louder at the near end of a real array. The model has no such slope, and a ghost
    beside the UE would mimic it, at the price of the line of sight's phase.
    """
    model, fit = band.model, state.solution.fit
    if model.geometry.wavefront != "spherical":
        return state.residual
    free = project(band, problem_at(band, state, fit.x, state.noise), fit.x)
    gains, antennas = free.gains(), model.responses.antennas[:, None, :, 0]
    steering = (
        free.steering[:, :, :1] * gains[:, :, :1] * (antennas - antennas.mean(-1, keepdim=True)).to(band.nodes.dtype)
    )
    taper = steering.mT @ free.spectra[:, :, :1]
    along = (free.residual(state.frame.data, gains) * taper.conj()).real.sum((2, 3))
    size = energy(taper, 2) - energy(free.unmix @ correlate(taper, free.steering, free.spectra), 2)
    steepest = _TAPER / model.geometry.ranges(fit.x[:, POSITION])
    slope = (along / size.clamp_min(1e-30)).double().clamp(-steepest, steepest)
    return state.residual - (slope * (2 * along - slope * size)).sum(-1)


def _swap(band: Band, state: Floating, grown: Floating) -> Floating:
    """The better of `state` and of `grown` without its least useful older scatterer.

    A greedy search may first put a ghost between two real scatterers. A later one then replaces it.
    """
    x = grown.solution.x
    fit = project(band, problem_at(band, grown, x, grown.noise), x)
    worth = (power(fit.gains()[..., 0]) / power(fit.unmix).sum(-2)).sum(1)[:, band.model.geometry.fixed_paths : -1]
    points = band.unknowns.scatterers(x)
    points = points[:, :-1].scatter(1, worth.argmin(1)[:, None, None].expand(-1, 1, 3), points[:, -1:])
    swapped = _refit(
        band, grown, torch.cat([x[:, : band.unknowns.first_scatterer], points.flatten(1)], 1), state.residual
    )
    return choose(swapped.residual < state.residual, swapped, state)
