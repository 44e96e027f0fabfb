"""From first guesses to the float solution: the best fit that ignores the carrier's phase."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, choose, put, rows_where, take
from torchrs._base.hypotheses import Hypotheses
from torchrs._frontends.initializers.aiming import clock_towards, clocks_of, with_own_delays
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.receiver.band import Band, Frame, frame_at
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.solver import priors
from torchrs._frontends.solver.levenberg import Minimum, Solver
from torchrs._frontends.solver.problem import Phase, Problem
from torchrs._frontends.solver.projection import project
from torchrs._model.geometry import CLOCK, POSITION
from torchrs._model.responses import energy
from torchrs._scene import SPEED_OF_LIGHT, extents

_LEAST_WEIGHT = 0.02
_SLACK = 0.4  # m, added to a guess's own error: the guess and the fit use the same snapshot
_MODEL_ERROR = 0.01  # of the energy: taken as noise until a fit tells the level
_ITERATIONS = 8
_ROUGH = 0.01  # of the signal: a Gauss-Newton step that promises less than this lands close enough for the next stage
_FINE = 2.0  # in cost, likewise. The stage that weighs the stripes linearises once more.
# A guess goes on if it leaves no more than the best one plus this much noise, plus a share of the signal: before
# any refinement, and after the rough one.
_MARGIN, _UNREFINED, _REFINED = 15.0, 0.06, 0.08
_SWEPT = 0.15  # the same share for another height, at which x and y are not yet refitted
_HEIGHTS = 8  # tried per resolved length
_KNOWN_HEIGHT = 0.06  # of that length: a guess with a smaller deviation is in the right minimum


@dataclass(kw_only=True)
class Floating(Batch):
    frame: Frame
    shares: Tensor  # [B, N, L]: the paths' expected shares of the energy
    prior: Tensor  # [B, 2, 3]: on the position
    noise: Tensor  # [B]: the level that `minimum` was weighed by
    minimum: Minimum
    rival: Tensor  # [B]: the odds of the best solution found elsewhere in the room
    plain: Frame | None = None  # the frame before its estimated dense multipath was whitened
    dense: DenseMultipath | None = None

    @property
    def residual(self) -> Tensor:
        """The energy [B] left in the frame."""
        return _residual(self.minimum, self.noise)


def _residual(solution: Minimum, noise: Tensor) -> Tensor:
    """After the solver's last step, which it took untried and so may have overrated."""
    return torch.maximum(solution.fit.residual - solution.promised * noise, 0.1 * solution.fit.residual)


def float_solution(band: Band, observation: Observation, start: Start) -> Floating:
    start = replace(start, clock_offset=clocks_of(band, observation, start) / SPEED_OF_LIGHT)
    prior, (hypotheses, x) = _start_prior(band, start), _worthy_guesses(band, _with_mirror_images(band, start))
    if extents.has_own_delays(band.model.scene):
        x = with_own_delays(band, take(observation, hypotheses.owners), x)
    if start.position_std is not None and hypotheses.entries == 1:  # a network's guess is as good as a rough fit
        state = settled(band, frame_at(band, observation, x), x, prior, _ITERATIONS)
    else:
        state = _best_of(band, observation, hypotheses, x, prior)
    if band.model.dimensions == 2:
        return state
    if start.position_std is None:
        return _best_height(band, observation, state)
    if len(rows := rows_where(~(start.position_std[:, 0, 2] < _KNOWN_HEIGHT * band.resolution))):
        state = put(state, rows, _best_height(band, take(observation, rows), take(state, rows)))
    return state


def float_solution_at(band: Band, observation: Observation, near: Tensor) -> Floating:
    """At a place that is good enough to need no search, held by its standard deviations: `near` [B, 2, 3] m."""
    prior = torch.stack([near[:, 0], 0.5 / near[:, 1].square()], 1)
    prior[:, 1, band.model.dimensions :] = 0  # a height that the scene gives has the scene's prior
    position = prior[:, 0].clamp(*band.unknowns.ue_box)
    if extents.has_own_delays(band.model.scene):
        x = with_own_delays(band, observation, band.unknowns.vector(position, position[:, 0]))
    else:
        x = band.unknowns.vector(position, clock_towards(band, observation, position))
    return settled(band, frame_at(band, observation, x), x, prior, 0)


def _start_prior(band: Band, start: Start) -> Tensor:
    """A loose Gaussian prior [B, 2, 3] around guesses that know their own error; none around others.

    It matters only where the snapshot says almost nothing, and a free fit would wander off.
    """
    prior = start.position.new_zeros(len(start), 2, 3, dtype=torch.float64)
    if start.position_std is not None:
        weight = torch.ones_like(start.position[..., 0]) if start.weight is None else start.weight
        weight = (weight / weight.sum(1, keepdim=True))[..., None]
        centre = (weight * start.position).sum(1, keepdim=True)
        variance = (weight * (start.position_std.square() + (start.position - centre).square())).sum(1)
        prior[:, 0], prior[:, 1] = centre[:, 0], 0.5 / (variance + _SLACK**2)
        prior[:, 1, band.model.dimensions :] = 0
    return prior.nan_to_num(0, 0, 0)


def _with_mirror_images(band: Band, start: Start) -> Start:
    """Where the region reaches behind a wall, a guess there may be the UE's image. Its place in front is tried too."""
    position = start.position.double()
    if not len(walls := band.model.geometry.inside_walls):
        return start
    for wall in walls:
        position = position - 2 * (position @ wall[:3] + wall[3]).clamp_max(0)[..., None] * wall[:3]
    weight = torch.ones_like(start.position[..., 0]) if start.weight is None else start.weight
    images = replace(start, position=position, weight=weight * (position != start.position).any(-1))
    return replace(start, weight=weight)._map(lambda own, more: torch.cat([own, more], 1), images)


def _worthy_guesses(band: Band, start: Start) -> tuple[Hypotheses, Tensor]:
    """The guesses whose weight is not negligible, as parameter vectors."""
    assert start.clock_offset is not None
    box = band.unknowns.ue_box
    position = torch.where(start.position.isfinite(), start.position, box.mean(0)).clamp(*box)
    x = band.unknowns.vector(position, start.clock_offset.double().nan_to_num(0, 0, 0) * SPEED_OF_LIGHT).flatten(0, 1)
    hypotheses = Hypotheses.of_all(len(start), start.clock_offset.shape[1], x.device)
    if start.weight is not None and hypotheses.entries > 1:
        worthy = start.weight >= _LEAST_WEIGHT * start.weight[:, :1]
        worthy[:, 0] = True
        hypotheses, _ = hypotheses.keeping(worthy.flatten())
    return hypotheses, x[hypotheses.tried]


def first_noise(band: Band, frame: Frame) -> Tensor:
    """The level [B] that is assumed until a fit tells it."""
    return priors.noise_level(band, frame, _MODEL_ERROR * frame.inside.sum(-1), band.model.geometry.fixed_paths)


def _first_problem(band: Band, frame: Frame, x: Tensor, prior: Tensor, noise: Tensor) -> tuple[Problem, Tensor]:
    """And the paths' expected shares."""
    shares = priors.expected_shares(band, x[:, POSITION])
    return priors.pose(band, frame, x, noise, shares, prior), shares


def _rough_tolerance(problem: Problem) -> Tensor:
    signal = problem.frame.inside.sum(-1) / problem.noise - problem.frame.dimensions.sum(-1)
    return (_ROUGH * signal).clamp_min(0.5)


def settled(
    band: Band, frame: Frame, x: Tensor, prior: Tensor, iterations: int, noise: Tensor | None = None
) -> Floating:
    """From one guess for each snapshot, which is near enough to keep its frame. The `noise` level [B] may be known."""
    problem, shares = _first_problem(band, frame, x, prior, first_noise(band, frame) if noise is None else noise)
    tolerance = (0.1 * _rough_tolerance(problem)).clamp_min(_FINE) if iterations else torch.inf
    solution = Solver(band, Phase.FREE).solve(problem, x, iterations, tolerance)
    noise = problem.noise
    return Floating(frame=problem.frame, shares=shares, prior=prior, noise=noise, minimum=solution, rival=0 * noise)


def _screened(band: Band, hypotheses: Hypotheses, problem: Problem, x: Tensor) -> tuple[Hypotheses, Problem, Tensor]:
    """The guesses that promise before any refinement. One that has no rival needs no test."""
    _, rows = hypotheses.keeping(hypotheses.table(torch.ones_like(problem.noise), 0).sum(1)[hypotheses.owners] > 1)
    explained = torch.zeros_like(problem.noise)
    explained[rows] = energy(project(band, take(problem, rows), x[rows]).coordinates, 3).nan_to_num(0).double()
    hypotheses, kept = hypotheses.keeping(_promising(hypotheses, problem, explained, _UNREFINED), wait=True)
    return hypotheses, take(problem, kept), x[kept]


def _roughly_refined(
    band: Band, hypotheses: Hypotheses, problem: Problem, x: Tensor
) -> tuple[Hypotheses, Tensor, Tensor, Tensor]:
    """The guesses that still promise, one for each basin: their x, the noise level, and the most they may leave."""
    rough = Solver(band, Phase.FREE).solve(problem, x, _ITERATIONS // 2, _rough_tolerance(problem))
    x, residual = rough.x, _residual(rough, problem.noise)
    noise = hypotheses.least(priors.noise_level(band, problem.frame, residual, band.model.geometry.fixed_paths))
    left = residual + problem.frame.outside
    least = hypotheses.least(left)
    ceiling = torch.where(left > least, least + _MARGIN * noise, torch.inf)
    if len(x) == hypotheses.count:
        return hypotheses, x, noise, ceiling
    explained = (problem.frame.inside.sum(-1) - residual).nan_to_num(0)
    leader = hypotheses.best(-explained)[hypotheses.owners]
    distinct = _elsewhere(band, take(rough, leader), x) | (leader == torch.arange(len(x), device=x.device))
    hypotheses, kept = hypotheses.keeping(_promising(hypotheses, problem, explained, _REFINED) & distinct)
    return hypotheses, x[kept], noise[kept], ceiling[kept]


def _best_of(band: Band, observation: Observation, hypotheses: Hypotheses, x: Tensor, prior: Tensor) -> Floating:
    """Refine the promising guesses twice, the second time with a fitted noise level, and keep the likeliest."""
    frame = frame_at(band, observation, x, hypotheses.owners)
    problem, _ = _first_problem(band, frame, x, prior[hypotheses.owners], hypotheses.least(first_noise(band, frame)))
    if len(x) > hypotheses.count:
        hypotheses, problem, x = _screened(band, hypotheses, problem, x)
    hypotheses, x, noise, ceiling = _roughly_refined(band, hypotheses, problem, x)
    frame, shares = frame_at(band, observation, x, hypotheses.owners), priors.expected_shares(band, x[:, POSITION])
    problem = priors.pose(band, frame, x, noise, shares, prior[hypotheses.owners])
    fine = Solver(band, Phase.FREE).solve(problem, x, _ITERATIONS, _FINE, ceiling - frame.outside)
    state = Floating(
        frame=frame, shares=shares, prior=prior[hypotheses.owners], noise=noise, minimum=fine, rival=0 * noise
    )
    if len(x) == hypotheses.count:
        return state
    cost = _marginal_cost(state)
    rows = hypotheses.best(cost)
    best = take(state, rows)
    elsewhere = _elsewhere(band, take(best.minimum, hypotheses.owners), fine.x)
    return replace(best, rival=(cost[rows] - hypotheses.table(cost.masked_fill(~elsewhere, torch.inf)).amin(1)).exp())


def _promising(hypotheses: Hypotheses, problem: Problem, explained: Tensor, share: float) -> Tensor:
    """Which rows explain nearly as much as their snapshot's best."""
    # Shares, not costs: a guess that is slightly late has its line of sight whitened less than the others.
    total = problem.frame.inside.sum(-1) + problem.frame.outside
    left = 1 - explained / total
    return ~(left > hypotheses.least(left) + (_MARGIN * problem.noise + share * explained) / total)


def _marginal_cost(state: Floating) -> Tensor:
    """The negative log-likelihood with the gains marginalised."""
    return (state.minimum.cost + state.minimum.fit.volume + state.frame.outside / state.noise).nan_to_num(1e30, 1e30)


def _elsewhere(band: Band, best: Minimum, x: Tensor) -> Tensor:
    """Whether x is in another basin: the ambiguity search covers four deviations around the best."""
    apart = x - best.x
    rise = (apart[:, None] @ best.fit.hessian @ apart[..., None]).flatten()
    return (rise > 4**2 / 2) & (apart[:, POSITION].norm(dim=-1) > band.model.scene.wavelength / 4)


def _best_height(band: Band, observation: Observation, state: Floating) -> Floating:
    """Line arrays say little about the height, and the floor's and ceiling's echoes give it several minima.

    So the cost is sampled up and down, and any other dip that promises is refined.
    """
    x = _heights(band, state.minimum)
    count, heights = x.shape[:2]
    problem = priors.pose(band, state.frame, state.minimum.x, state.noise, state.shares, state.prior)
    explained = torch.stack([energy(project(band, problem, at).coordinates, 3).nan_to_num(0) for at in x.unbind(1)], 1)
    here = state.frame.inside.sum(-1) - state.residual
    around = torch.nn.functional.pad(explained, (1, 1))
    dips = (explained >= around[:, :-2]) & (explained >= around[:, 2:])
    dips &= (x[..., 2] - state.minimum.x[:, None, 2]).abs() > 0.3 * (x[:, 1:2, 2] - x[:, :1, 2])  # else it is this one
    dips &= explained > ((1 - _SWEPT) * here - _MARGIN * state.noise)[:, None]
    tried = rows_where(dips.flatten())
    if not len(tried):
        return state
    hypotheses, owners = Hypotheses(tried, count, heights), tried // heights
    x, noise, prior = x.flatten(0, 1)[tried], state.noise[owners], state.prior[owners]
    frame, shares = take(state.frame, owners), priors.expected_shares(band, x[:, POSITION])
    solution = Solver(band, Phase.FREE).solve(
        priors.pose(band, frame, x, noise, shares, prior),
        x,
        2 * _ITERATIONS,
        _FINE,
        state.residual[owners] + _MARGIN * noise,
    )
    others = Floating(frame=frame, shares=shares, prior=prior, noise=noise, minimum=solution, rival=state.rival[owners])
    costs = hypotheses.table(_marginal_cost(others))
    lowest, entry = costs.min(1)
    rows = torch.searchsorted(tried, torch.arange(count, device=x.device) * heights + entry).clamp_max(len(tried) - 1)
    other, cost = take(others, rows), _marginal_cost(state)
    odds = (-(lowest - cost).abs()).exp() * _elsewhere(band, state.minimum, other.minimum.x)
    return replace(choose(lowest < cost, other, state), rival=torch.maximum(state.rival, odds))


def _heights(band: Band, solution: Minimum) -> Tensor:
    """Parameter vectors [B, H, X] at even heights, with the same mean pseudo-range."""
    model, x = band.model, solution.x
    low, high = model.scene.region.z
    count = min(max(math.ceil(_HEIGHTS * (high - low) / band.resolution), 6), 24)
    heights = low + (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) * ((high - low) / count)
    swept = x[:, None].repeat(1, count, 1)
    swept[..., 2] = heights
    ranges = model.geometry.ranges(swept[..., POSITION]).mean(-1)
    swept[..., CLOCK] += model.geometry.ranges(x[:, POSITION]).mean(-1, keepdim=True) - ranges
    return swept
