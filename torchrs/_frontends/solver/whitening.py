"""The solver's turn at the dense multipath: estimate it from what a solution leaves, whiten by it, and fit again.

RIMAX (Richter, 2005) alternates between the specular paths and the dense multipath in the same way.
"""

import math
from dataclasses import replace

from torch import Tensor

from torchrs._frontends.receiver.band import Band, Frame
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.solver import priors
from torchrs._frontends.solver.floating import Floating
from torchrs._frontends.solver.levenberg import Solver
from torchrs._frontends.solver.problem import Phase, Problem
from torchrs._frontends.solver.projection import Projection, project, responses_at
from torchrs._model.responses import energy

_ITERATIONS, _TOLERANCE = 4, 0.7  # the later stages iterate on


def path_count(band: Band, state: Floating) -> int:
    return state.shares.shape[-1] + band.unknowns.scatterers(state.minimum.x).shape[1]


def noise_left(band: Band, state: Floating) -> Tensor:
    """The noise level [B] that the solution leaves."""
    return priors.noise_level(band, state.frame, state.residual, path_count(band, state))


def problem_at(band: Band, state: Floating, x: Tensor, noise: Tensor) -> Problem:
    return priors.pose(band, state.frame, x, noise, state.shares, state.prior)


def refit(
    band: Band, state: Floating, x: Tensor, ceiling: Tensor | float = math.inf, noise: Tensor | None = None
) -> Floating:
    """From the parameters x, by default at the noise level that the state leaves. `ceiling` is as for the solver."""
    noise = noise_left(band, state) if noise is None else noise
    solution = Solver(band, Phase.FREE).solve(problem_at(band, state, x, noise), x, _ITERATIONS, _TOLERANCE, ceiling)
    return replace(state, minimum=solution, noise=noise)


def unwhitened_fit(band: Band, state: Floating) -> tuple[Frame, Projection]:
    """The frame before any estimated whitening, and the gains' fit in it."""
    state = replace(state, frame=state.plain or state.frame)
    return state.frame, project(band, problem_at(band, state, state.minimum.x, state.noise), state.minimum.x)


def with_dense_multipath(band: Band, state: Floating, whiten: bool) -> Floating:
    """With `dense` estimated anew. Without `whiten` it only tells how far each stripe can be trusted."""
    x, plain, paths = state.minimum.x, state.plain or state.frame, path_count(band, state)
    fit = project(band, problem_at(band, state, x, state.noise), x)
    gains = fit.gains()
    if state.plain is not None:
        fit = replace(fit, spectra=responses_at(band, plain, x)[1])
    residual = fit.residual(plain.data, gains)
    dense = band.dense_multipath(plain, residual, paths)
    if not whiten:
        return replace(state, dense=dense)
    frame, noise = whitened(band, plain, dense, residual, paths)
    return refit(band, replace(state, frame=frame, plain=plain, dense=dense), x, noise=noise)


def whitened(band: Band, plain: Frame, dense: DenseMultipath, residual: Tensor, paths: int) -> tuple[Frame, Tensor]:
    """The whitened frame, and the noise level [B] in it, from the `residual` that so many `paths` leave before."""
    frame = band.whitened(plain, dense)
    return frame, priors.noise_level(band, frame, energy(dense.whiten(residual), 3).double(), paths)
