"""Adding scatterers to a float solution one at a time, for as long as the data asks for them."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._batch import rows_where, take
from torchrs._estimation import priors
from torchrs._estimation.band import Band
from torchrs._estimation.fit import Phase, Problem
from torchrs._estimation.floating import Floating
from torchrs._estimation.mapping import ScattererSearch
from torchrs._estimation.solver import Solver

_PROMISING = 0.8  # of the threshold: refinement lifts a dip above its value on the grid


def noise_left(band: Band, state: Floating) -> Tensor:
    """The noise level [B] that the solution leaves."""
    paths = state.shares.shape[-1] + (state.solution.x.shape[1] - 5) // 3
    return priors.noise_level(band, state.frame, state.solution.fit.residual, paths)


def problem_at(band: Band, state: Floating, x: Tensor, noise: Tensor) -> Problem:
    return priors.pose(band, state.frame, x, noise, state.shares)


def add_scatterers(
    band: Band, search: ScattererSearch, state: Floating, most: int, always: bool
) -> Iterator[tuple[Tensor, Floating, Tensor]]:
    """Yield, by rising count, the rows that end with that count, their states, and a residual.

    The residual is the one after at most one scatterer: enough of them would explain any snapshot.
    """
    rows = torch.arange(len(state), device=state.noise.device)
    residual = state.solution.fit.residual
    for count in range(most):
        x, noise = state.solution.x, noise_left(band, state)
        wider = problem_at(band, state, torch.cat([x, x[:, :3]], 1), noise)
        places, falls = search.dips(band, replace(wider, ridge=wider.ridge[..., :-1]), x, 1, wider.ridge[..., -1])
        kept = rows_where(always | (falls[:, 0] > _PROMISING * search.threshold))
        if not len(kept):
            break
        x = torch.cat([x, places[:, 0]], 1)[kept]
        solution = Solver(band, Phase.FREE).solve(take(wider, kept), x, iterations=12, tolerance=0.1)
        grown = replace(take(state, kept), solution=solution, noise=noise[kept])
        if not always:
            fall = (state.solution.fit.residual[kept] - solution.fit.residual) / noise_left(band, grown)
            sure = rows_where(fall > search.threshold)
            if not len(sure):
                break
            kept, grown = kept[sure], take(grown, sure)
        if len(kept) < len(rows):
            done = torch.zeros_like(rows).index_fill(0, kept, 1).argsort(stable=True)[: len(rows) - len(kept)]
            yield rows[done], take(state, done), residual[done]
        rows, state = rows[kept], grown
        residual = residual[kept] if count else state.solution.fit.residual
    yield rows, state, residual
