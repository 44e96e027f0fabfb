"""The paper's stages after its grid search: plain least squares, with no priors."""

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.fit import Fit, free_fit
from torchrs._frontends.joint_fit.mapping import ScattererSearch
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.joint_fit.solving import solve
from torchrs._frontends.receiver.band import Band, frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.levenberg import Minimum
from torchrs._model.responses import energy

FINENESS = 2  # of the scatterer grid: its dips are a result in their own right
_ITERATIONS = 30
_TOLERANCE = 1e-3


def _problem(band: Band, observation: Observation, x: Tensor, owners: Tensor | None = None) -> Problem:
    """Plain least squares. The noise level only scales the cost."""
    frame = frame_at(band, observation, x, owners)
    paths = band.model.geometry.fixed_paths + band.unknowns.scatterers(x).shape[1]
    problem = Problem(frame=frame, noise=frame.outside, ridge=priors.flat_ridge(band, frame, x))
    if band.unknowns.has_site_errors or band.unknowns.tolerance.ue_height_m:
        problem.prior = band.unknowns.prior(x, None)
    problem.noise = priors.noise_level(band, frame, energy(free_fit(band, problem, x).residual(frame.data), 3), paths)
    return problem


def refine_rml(band: Band, observation: Observation, starts: Tensor, nonnegative: bool) -> Minimum[Fit]:
    """The lowest minimum of the RML cost that is reached from `starts` [B, S, X]."""
    count, guesses = starts.shape[:2]
    x = starts.flatten(0, 1)
    problem = _problem(band, observation, x, torch.arange(len(x), device=x.device) // guesses)
    solution = solve(band, problem, x, _ITERATIONS, _TOLERANCE, phase=Phase.CLOSED_FORM, nonnegative=nonnegative)
    best = (solution.cost * problem.noise + problem.frame.outside).view(count, guesses).argmin(1)
    return take(solution, best + guesses * torch.arange(count, device=x.device))


def refine_jml(band: Band, observation: Observation, x: Tensor, nonnegative: bool) -> Minimum[Fit]:
    problem = _problem(band, observation, x)
    return solve(band, problem, x, _ITERATIONS, _TOLERANCE, phase=Phase.COHERENT, nonnegative=nonnegative, drag=0)


def dips(band: Band, search: ScattererSearch, observation: Observation, x: Tensor, count: int) -> Tensor:
    """The `count` deepest dips [B, count, 3] of the relaxed null-space cost."""
    if not count:
        return x.new_zeros(len(x), 0, 3)
    problem = _problem(band, observation, x)
    return search.dips(band, problem, x, count, problem.ridge[..., 0])[0]


def run(
    band: Band,
    search: ScattererSearch | None,
    observation: Observation,
    starts: Tensor,
    count: int,
    nonnegative: bool,
) -> Minimum[Fit]:
    """RML refinement, the search for `count` scatterers, then JML refinement."""
    x = refine_rml(band, observation, starts, nonnegative).x
    if search is not None:
        x = torch.cat([x, dips(band, search, observation, x, count).flatten(1)], 1)
    return refine_jml(band, observation, x, nonnegative)
