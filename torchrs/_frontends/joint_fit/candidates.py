"""Several candidate solutions for each snapshot: thinning them out, refining them, and keeping the likeliest.

The candidates of B snapshots are the R rows of one batch, and `Hypotheses` says which snapshot each row belongs to. Its
`least` gives each row the least value among its snapshot's rows, and its `best` gives each snapshot the row with the
least cost. Its `table` arranges the rows' values by snapshot. Its `keeping` gives the hypotheses where a mask is true,
and their rows. On an accelerator the others stay as idle rows, unless it is told to `wait` for the device.

x is a parameter vector, as in `_model/unknowns`. A basin is the surroundings of one minimum of the noncoherent cost,

    cost = Σₙ (‖y − C γ‖² + Σₚ ridgeₚ |γₚ|²) / noise + prior,    minimised over the gains γ

where y is stripe n's data in its frame, and C holds the responses of its paths p at x.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._base.hypotheses import Hypotheses
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.cost import JointQuadratic
from torchrs._frontends.joint_fit.fit import free_fit
from torchrs._frontends.joint_fit.minimisation import solve
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.joint_fit.state import JointState, fit_result, residual_at
from torchrs._frontends.receiver.band import Band, Frame
from torchrs._model.geometry import POSITION
from torchrs._model.levenberg import Minimum
from torchrs._model.responses import energy

# The effort of the two fits. Design choices: later stages iterate on, so these only have to rank the candidates.
ITERATIONS = 8  # count
_ROUGH_ITERATIONS = ITERATIONS // 2  # count
_TOLERANCE = 2.0  # nats, or two standard deviations: a shorter step lands close enough, as measuring linearises again
_ROUGH_TOLERANCE_SHARES = (0.01, 0.1)  # of the signal: the rough fit's least tolerance, and its greatest in noise
_LEAST_ROUGH_TOLERANCE = 0.5  # nats, which is one standard deviation
# A candidate goes on if it leaves no more than the best one, plus a margin of noise, plus a share of the signal. Design
# choices: smaller ones drop the true basin before it is refined, and larger ones cost fits.
NOISE_MARGIN = 15.0  # nats
_UNREFINED_SHARE = 0.06  # before any refinement
_ROUGHLY_REFINED_SHARE = 0.08  # after the rough fit
_BASIN_STDS = 4  # standard deviations around a solution that the cycle search covers. A design choice


@dataclass
class Candidates:
    """R rows of candidates, each of which belongs to one of B snapshots."""

    hypotheses: Hypotheses  # which snapshot that is
    x: Tensor  # [R, X]
    noise: Tensor  # [R]: a noise level, which is the same for all of a snapshot's rows
    ceiling: Tensor | float = torch.inf  # [R]: a row gives up if it cannot leave less energy in its frame


def explained_energy(band: Band, problem: Problem, x: Tensor) -> Tensor:
    """The energy [R] that the paths take up at x, before any refinement.

    It is Σₙ ‖L⁻¹ Cᴴ y‖², for the Cholesky factor L of Cᴴ C plus the ridges.
    """
    return energy(free_fit(band, problem, x).coordinates, axes=3).nan_to_num(0).double()


def thinned_out(band: Band, hypotheses: Hypotheses, problem: Problem, x: Tensor) -> tuple[Candidates, Tensor]:
    """The guesses x [R, X] that are worth a full fit, each moved to the result of a rough one.

    A guess is dropped if it explains far less than its snapshot's best, before the rough fit or after it, or if it ends
    in the best one's basin. Also returns the most energy that each remaining row may leave in the end, inside and
    outside its frame together. That is the least that any row has left plus the noise margin, and no limit for that row
    itself.
    """
    if len(x) > hypotheses.count:
        is_promising = _is_promising_unrefined(band, hypotheses, problem, x)
        hypotheses, rows = hypotheses.keeping(is_promising, wait=True)
        problem = take(problem, rows)
        x = x[rows]

    frame = problem.frame
    minimum = solve(band, problem, x, _ROUGH_ITERATIONS, _rough_tolerance(problem))
    residual = residual_at(problem, minimum)  # [R]: the energy that is left in the frame
    # The variance of a sample, from the row that leaves the least for each sample that the paths have not taken.
    noise = hypotheses.least(priors.noise_level(band, frame, residual, paths=band.model.geometry.fixed_paths))
    total_residual = residual + frame.outside_energy
    least_residual = hypotheses.least(total_residual)
    most_residual = torch.where(total_residual > least_residual, least_residual + NOISE_MARGIN * noise, torch.inf)

    explained = (frame.inside_energy.sum(-1) - residual).nan_to_num(0)
    leader = hypotheses.best(-explained)[hypotheses.snapshot_numbers]
    is_distinct = _is_in_another_basin(band, minimum, leader) | (leader == torch.arange(len(x), device=x.device))
    is_promising = _explains_enough(hypotheses, problem, explained, _ROUGHLY_REFINED_SHARE)
    hypotheses, rows = hypotheses.keeping(is_promising & is_distinct)
    return Candidates(hypotheses, minimum.x[rows], noise[rows]), most_residual[rows]


def likeliest(band: Band, candidates: Candidates, frame: Frame, prior: Tensor, iterations: int) -> JointState:
    """The state of each snapshot's likeliest candidate, after each is refined in its `frame` for so many `iterations`.

    `prior` [B, 2, 3] is a Gaussian on the position, as its mean and 1 / (2 variance). With the gains of the echoes p
    marginalised, and the Cholesky factor L of the paths' Gram matrix plus their ridges,

        −log likelihood = cost + Σₙ Σₚ log(Lₚₚ² / ridgeₚ) + (the energy outside the frame) / noise

    The state's `rival_odds` is the likelihood of the best candidate in another basin over that of the winner.
    """
    hypotheses = candidates.hypotheses
    x = candidates.x
    shares = priors.expected_shares(band, x[:, POSITION])  # [R, N, L]: of the energy, which set the echoes' ridges
    prior = prior[hypotheses.snapshot_numbers]
    problem = priors.problem_at(band, frame, x, candidates.noise, shares, prior)
    minimum = solve(band, problem, x, iterations, _TOLERANCE if iterations else torch.inf, candidates.ceiling)
    result = fit_result(band, problem, minimum)
    state = JointState(frame=frame, shares=shares, prior=prior, rival_odds=0 * candidates.noise, **vars(result))
    if len(x) == hypotheses.count:
        return state

    inverse_diagonal = minimum.fit.unmix.diagonal(dim1=2, dim2=3).real  # 1 / Lₚₚ
    occam_penalty = -(inverse_diagonal.square() * problem.ridge)[..., 1:].log().sum((1, 2))
    cost = (minimum.cost + occam_penalty + frame.outside_energy / candidates.noise).nan_to_num(1e30, 1e30)
    best_rows = hypotheses.best(cost)
    is_rival = _is_in_another_basin(band, minimum, best_rows[hypotheses.snapshot_numbers])
    rival_cost = hypotheses.table(cost.masked_fill(~is_rival, torch.inf)).amin(1)
    return replace(take(state, best_rows), rival_odds=(cost[best_rows] - rival_cost).exp())


def _is_promising_unrefined(band: Band, hypotheses: Hypotheses, problem: Problem, x: Tensor) -> Tensor:
    """Which guesses [R] explain enough as they are. One that has no rival is not evaluated."""
    guesses_per_snapshot = hypotheses.table(torch.ones_like(problem.noise), otherwise=0).sum(1)
    _, contested = hypotheses.keeping(guesses_per_snapshot[hypotheses.snapshot_numbers] > 1)
    explained = torch.zeros_like(problem.noise)
    explained[contested] = explained_energy(band, take(problem, contested), x[contested])
    return _explains_enough(hypotheses, problem, explained, _UNREFINED_SHARE)


def _explains_enough(hypotheses: Hypotheses, problem: Problem, explained: Tensor, share: float) -> Tensor:
    """Which rows [R] explain as much as their snapshot's best, less the noise margin and a `share` of their own.

    `explained` [R] is an energy. Each row has its own frame, and one whose delays are slightly late has its line of
    sight whitened less. So each row's residual is compared as a share of its own total energy.
    """
    total = problem.frame.inside_energy.sum(-1) + problem.frame.outside_energy
    residual_share = 1 - explained / total
    allowance = (NOISE_MARGIN * problem.noise + share * explained) / total
    return ~(residual_share > hypotheses.least(residual_share) + allowance)


def _rough_tolerance(problem: Problem) -> Tensor:
    """The rough fit's tolerance [R] in nats: the noise's energy in the frame, within two shares of the signal's.

    Both are in units of the problem's noise level. The noise inside is judged by the energy of each dimension outside
    the frame.
    """
    frame = problem.frame
    dimensions = frame.dimensions.sum(-1)
    signal = frame.inside_energy.sum(-1) / problem.noise - dimensions
    noise = frame.outside_energy / problem.noise * dimensions / (frame.samples.sum(-1) - dimensions).clamp_min(1)
    least_share, most_share = _ROUGH_TOLERANCE_SHARES
    return noise.clamp(least_share * signal, most_share * signal).clamp_min(_LEAST_ROUGH_TOLERANCE)


def _is_in_another_basin(band: Band, minimum: Minimum[JointQuadratic], leader: Tensor) -> Tensor:
    """Whether each row [R] lies beyond what the cycle search covers around the row `leader` [R], and beyond λ/4.

    At s standard deviations from the leader, the quadratic cost has risen by s² / 2. The `hessian` is half of the
    cost's, so that rise is dᵀ `hessian` d for the difference d.
    """
    difference = minimum.x - minimum.x[leader]
    cost_rise = (difference[:, None] @ minimum.fit.hessian[leader] @ difference[..., None]).flatten()
    distance = difference[:, POSITION].norm(dim=-1)
    return (cost_rise > _BASIN_STDS**2 / 2) & (distance > band.model.scene.wavelength / 4)
