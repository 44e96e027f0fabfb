"""The paper's stages after its grid search: plain least squares, with no priors on the gains.

Both costs tie the lines of sight to one phase offset. Relaxed maximum likelihood (RML) has no scatterers, and takes
that phase in closed form. Joint maximum likelihood (JML) fits it with all else. With `nonnegative`, the lines of
sight's amplitudes stay at or above zero. x is a parameter vector, as in `_model/unknowns`.
"""

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.cost import JointQuadratic
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.joint_fit.minimisation import solve
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.joint_fit.scatterer_search import ScattererSearch
from torchrs._frontends.receiver.band import Band, frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.levenberg import Minimum
from torchrs._model.responses import energy

# Design choices: each stage's output is a result in its own right, so it gets more effort than the joint fit's stages.
FINENESS = 2  # ratio by which the scatterers' grid has smaller steps than the joint fit's
_ITERATIONS = 30  # count, at most
_TOLERANCE = 1e-3  # nats


def refine_rml(band: Band, observation: Observation, starts: Tensor, nonnegative: bool) -> Minimum[JointQuadratic]:
    """Each snapshot's lowest minimum of the RML cost that is reached from the parameters `starts` [B, S, X]."""
    count, guesses = starts.shape[:2]
    x = starts.flatten(0, 1)
    problem = _least_squares(band, observation, x, owners=torch.arange(len(x), device=x.device) // guesses)
    minimum = solve(band, problem, x, _ITERATIONS, _TOLERANCE, phase=Phase.CLOSED_FORM, nonnegative=nonnegative)
    # Each start has its own frame and noise level, so the starts are compared by the whole energy that they leave.
    residual = minimum.cost * problem.noise + problem.frame.outside_energy
    best = residual.view(count, guesses).argmin(1)
    return take(minimum, best + guesses * torch.arange(count, device=x.device))


def dips(band: Band, search: ScattererSearch, observation: Observation, x: Tensor, count: int) -> Tensor:
    """The `count` deepest dips [B, count, 3] m of the relaxed null-space cost, beside the paths at the parameters x.

    Those are the points at which one more path would explain the most. That path has the line of sight's ridge, which
    is next to none.
    """
    if not count:
        return x.new_zeros(len(x), 0, 3)
    problem = _least_squares(band, observation, x)
    points, _ = search.dips(band, problem, x, count, problem.ridge[..., 0])
    return points


def refine_jml(band: Band, observation: Observation, x: Tensor, nonnegative: bool) -> Minimum[JointQuadratic]:
    """The minimum of the JML cost that is reached from the parameters x [B, X], with no extra damping of scatterers."""
    problem = _least_squares(band, observation, x)
    return solve(
        band, problem, x, _ITERATIONS, _TOLERANCE, phase=Phase.COHERENT, nonnegative=nonnegative, scatterer_damping=0
    )


def _least_squares(band: Band, observation: Observation, x: Tensor, owners: Tensor | None = None) -> Problem:
    """The problem of plain least squares near x, whose row i is snapshot `owners[i]`.

    Its noise level is what the paths at x leave, and only scales the cost. But where the scene has errors of the site
    or of the height, those get their priors, and the noise level weighs the data against them.
    """
    unknowns = band.unknowns
    frame = frame_at(band, observation, x, owners)
    # The gains' fit reads no noise level, so any value serves until the residual gives one.
    problem = Problem(frame=frame, noise=frame.outside_energy, ridge=priors.flat_ridge(band, frame, x))
    if unknowns.has_site_errors or unknowns.tolerance.ue_height_m:
        problem.prior = unknowns.prior(x, given=None)
    residual = energy(free_fit(band, problem, x).residual(frame.data), axes=3)
    paths = band.model.geometry.fixed_paths + unknowns.scatterers(x).shape[1]
    problem.noise = priors.noise_level(band, frame, residual, paths)
    return problem
