"""The solver's turn at the dense multipath: estimate it from what a solution leaves, whiten by it, and fit again.

RIMAX (Richter, 2005) alternates between the specular paths and the dense multipath in the same way.
"""

from dataclasses import replace

from torch import Tensor

from torchrs._estimation.floating import Floating
from torchrs._model.responses import energy
from torchrs._solver import priors
from torchrs._solver.band import Band
from torchrs._solver.levenberg import Solver
from torchrs._solver.problem import Phase, Problem
from torchrs._solver.projection import Projection, project, responses_at

_ITERATIONS, _TOLERANCE = 4, 0.7  # the later stages iterate on


def path_count(band: Band, state: Floating) -> int:
    return state.shares.shape[-1] + band.unknowns.scatterers(state.solution.x).shape[1]


def noise_left(band: Band, state: Floating) -> Tensor:
    """The noise level [B] that the solution leaves."""
    return priors.noise_level(band, state.frame, state.residual, path_count(band, state))


def problem_at(band: Band, state: Floating, x: Tensor, noise: Tensor) -> Problem:
    return priors.pose(band, state.frame, x, noise, state.shares, state.prior)


def refit(band: Band, state: Floating, x: Tensor, ceiling: Tensor | float = float("inf")) -> Floating:
    """From the parameters x, at the noise level that the state leaves. `ceiling` is as for the solver."""
    noise = noise_left(band, state)
    solution = Solver(band, Phase.FREE).solve(problem_at(band, state, x, noise), x, _ITERATIONS, _TOLERANCE, ceiling)
    return replace(state, solution=solution, noise=noise)


def plain_residual(band: Band, state: Floating) -> tuple[Tensor, Projection]:
    """What the solution's paths leave [B, N, M, Q] before any estimated whitening, and their fit."""
    x = state.solution.x
    fit = project(band, problem_at(band, state, x, state.noise), x)
    if state.plain is None or state.frame.scale is None:
        return fit.residual(state.frame.data, fit.gains()), fit
    spectra = responses_at(band, state.plain, x)[1]
    return replace(fit, spectra=spectra).residual(state.plain.data, fit.gains()), fit


def with_dense_multipath(band: Band, state: Floating, whiten: bool) -> Floating:
    """With `dense` estimated anew. Without `whiten` it only tells how far each stripe can be trusted."""
    plain, residual = state.frame if state.plain is None else state.plain, plain_residual(band, state)[0]
    dense = band.dense_multipath(plain, residual, path_count(band, state))
    if not whiten:
        return replace(state, dense=dense)
    frame, x = band.whitened(plain, dense), state.solution.x
    noise = priors.noise_level(band, frame, energy(dense.whiten(residual), 3).double(), path_count(band, state))
    state = replace(state, frame=frame, plain=plain, dense=dense, noise=noise)
    return replace(
        state, solution=Solver(band, Phase.FREE).solve(problem_at(band, state, x, noise), x, _ITERATIONS, _TOLERANCE)
    )
