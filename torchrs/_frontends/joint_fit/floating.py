"""From first guesses to the float solution: the best fit that ignores the carrier's phase."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import put, rows_where, take
from torchrs._base.hypotheses import Hypotheses
from torchrs._frontends.initializers.aiming import clock_towards, clocks_of, with_stripe_delays
from torchrs._frontends.initializers.start import Start
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.fit import Fit, free_fit
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.joint_fit.solving import solve
from torchrs._frontends.joint_fit.state import Floating, outcome, residual_after
from torchrs._frontends.receiver.band import Band, Frame, frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import CLOCK, POSITION
from torchrs._model.levenberg import Minimum
from torchrs._model.responses import energy
from torchrs._scene import SPEED_OF_LIGHT, extents

_LEAST_WEIGHT = 0.02
_SLACK = 0.4  # m, added to a guess's own error: the guess and the fit use the same snapshot
_ITERATIONS = 8
_ROUGH = 0.01  # of the signal: a Gauss-Newton step that promises less than this lands close enough for the next stage
_ROUGH_IN_NOISE = 0.1  # likewise, if noise would hide its error
_FINE = 2.0  # in cost, likewise. The stage that weighs the stripes linearises once more.
# A guess goes on if it leaves no more than the best one plus this much noise, plus a share of the signal: before
# any refinement, and after the rough one.
_MARGIN = 15.0
_UNREFINED = 0.06
_REFINED = 0.08
_SWEPT = 0.15  # the same share for another height, at which x and y are not yet refitted
_HEIGHTS = 8  # tried per resolved length
_KNOWN_HEIGHT = 0.06  # of that length: a guess with a smaller deviation is in the right minimum


def float_solution(band: Band, observation: Observation, start: Start) -> Floating:
    start = replace(start, clock_offset=clocks_of(band, observation, start) / SPEED_OF_LIGHT)
    prior = _start_prior(band, start)
    (hypotheses, x) = _worthy_guesses(band, _with_mirror_images(band, start))
    if extents.has_own_delays(band.model.scene):
        x = with_stripe_delays(band, take(observation, hypotheses.owners), x)
    frame = frame_at(band, observation, x, hypotheses.owners)
    noise = hypotheses.least(priors.first_noise(band, frame))
    ceiling = torch.full_like(frame.outside, torch.inf)
    if start.position_std is None or hypotheses.entries > 1:  # a network's guess is as good as a rough fit
        problem = priors.pose(band, frame, x, noise, None, prior[hypotheses.owners])
        hypotheses, x, noise, ceiling = _roughly_refined(band, *_screened(band, hypotheses, problem, x))
        frame = frame_at(band, observation, x, hypotheses.owners)
    state = _likeliest(band, hypotheses, frame, x, prior, noise, _ITERATIONS, ceiling - frame.outside)
    if band.model.dimensions == 2:
        return state
    if start.position_std is None:
        return _best_height(band, state)
    rows = rows_where(~(start.position_std[:, 0, 2] < _KNOWN_HEIGHT * band.resolution))
    return put(state, rows, _best_height(band, take(state, rows))) if len(rows) else state


def float_solution_at(band: Band, observation: Observation, near: Tensor) -> Floating:
    """At a place that is good enough to need no search, held by its standard deviations: `near` [B, 2, 3] m."""
    prior = torch.stack([near[:, 0], 0.5 / near[:, 1].square()], 1)
    prior[:, 1, band.model.dimensions :] = 0  # a height that the scene gives has the scene's prior
    position = prior[:, 0].clamp(*band.unknowns.ue_box)
    if extents.has_own_delays(band.model.scene):
        x = with_stripe_delays(band, observation, band.unknowns.vector(position, position[:, 0]))
    else:
        x = band.unknowns.vector(position, clock_towards(band, observation, position))
    frame = frame_at(band, observation, x)
    one_each = Hypotheses.of_all(len(x), 1, x.device)
    return _likeliest(band, one_each, frame, x, prior, priors.first_noise(band, frame), 0)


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
        prior[:, 0] = centre[:, 0]
        prior[:, 1] = 0.5 / (variance + _SLACK**2)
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


def _explained(band: Band, problem: Problem, x: Tensor) -> Tensor:
    """The energy [B] that the paths take up at x, before any refinement."""
    return energy(free_fit(band, problem, x).coordinates, 3).nan_to_num(0).double()


def _screened(band: Band, hypotheses: Hypotheses, problem: Problem, x: Tensor) -> tuple[Hypotheses, Problem, Tensor]:
    """The guesses that promise as they are. One that has no rival needs no test."""
    if len(x) == hypotheses.count:
        return hypotheses, problem, x
    _, rows = hypotheses.keeping(hypotheses.table(torch.ones_like(problem.noise), 0).sum(1)[hypotheses.owners] > 1)
    explained = torch.zeros_like(problem.noise)
    explained[rows] = _explained(band, take(problem, rows), x[rows])
    hypotheses, kept = hypotheses.keeping(_promising(hypotheses, problem, explained, _UNREFINED), wait=True)
    return hypotheses, take(problem, kept), x[kept]


def _roughly_refined(
    band: Band, hypotheses: Hypotheses, problem: Problem, x: Tensor
) -> tuple[Hypotheses, Tensor, Tensor, Tensor]:
    """The guesses that still promise, one for each basin: their x, the noise level, and the most they may leave."""
    inside = problem.frame.inside.sum(-1)
    rough = solve(band, problem, x, _ITERATIONS // 2, _rough_tolerance(problem))
    residual = residual_after(problem, rough)
    noise = hypotheses.least(priors.noise_level(band, problem.frame, residual, band.model.geometry.fixed_paths))
    left = residual + problem.frame.outside
    explained = (inside - residual).nan_to_num(0)
    least = hypotheses.least(left)
    leader = hypotheses.best(-explained)[hypotheses.owners]
    distinct = _elsewhere(band, rough, leader) | (leader == torch.arange(len(x), device=x.device))
    hypotheses, kept = hypotheses.keeping(_promising(hypotheses, problem, explained, _REFINED) & distinct)
    return hypotheses, rough.x[kept], noise[kept], torch.where(left > least, least + _MARGIN * noise, torch.inf)[kept]


def _rough_tolerance(problem: Problem) -> Tensor:
    """[B], in cost. The noise inside the frame is judged by what lies outside it."""
    frame = problem.frame
    dimensions = frame.dimensions.sum(-1)
    signal = frame.inside.sum(-1) / problem.noise - dimensions
    noise = frame.outside / problem.noise * dimensions / (frame.samples.sum(-1) - dimensions).clamp_min(1)
    return noise.clamp(_ROUGH * signal, _ROUGH_IN_NOISE * signal).clamp_min(0.5)


def _promising(hypotheses: Hypotheses, problem: Problem, explained: Tensor, share: float) -> Tensor:
    """Which rows explain nearly as much as their snapshot's best."""
    # Shares, not costs: a guess that is slightly late has its line of sight whitened less than the others.
    total = problem.frame.inside.sum(-1) + problem.frame.outside
    left = 1 - explained / total
    return ~(left > hypotheses.least(left) + (_MARGIN * problem.noise + share * explained) / total)


def _likeliest(
    band: Band,
    hypotheses: Hypotheses,
    frame: Frame,
    x: Tensor,
    prior: Tensor,
    noise: Tensor,
    iterations: int,
    ceiling: Tensor | float = torch.inf,
) -> Floating:
    """Refine each hypothesis, and keep for each snapshot the one that is likeliest with the gains marginalised."""
    shares = priors.expected_shares(band, x[:, POSITION])
    prior = prior[hypotheses.owners]
    problem = priors.pose(band, frame, x, noise, shares, prior)
    found = solve(band, problem, x, iterations, _FINE if iterations else torch.inf, ceiling)
    state = Floating(frame=frame, shares=shares, prior=prior, rival=0 * noise, **outcome(band, problem, found))  # type: ignore[arg-type]
    if len(x) == hypotheses.count:
        return state
    volume = -(found.fit.unmix.diagonal(dim1=2, dim2=3).real.square() * problem.ridge)[..., 1:].log().sum((1, 2))
    cost = (found.cost + volume + frame.outside / noise).nan_to_num(1e30, 1e30)
    rows = hypotheses.best(cost)
    others = hypotheses.table(cost.masked_fill(~_elsewhere(band, found, rows[hypotheses.owners]), torch.inf))
    return replace(take(state, rows), rival=(cost[rows] - others.amin(1)).exp())


def _elsewhere(band: Band, found: Minimum[Fit], leader: Tensor) -> Tensor:
    """Whether a row is in another basin than its `leader`: the cycle search covers four deviations around that."""
    apart = found.x - found.x[leader]
    rise = (apart[:, None] @ found.fit.hessian[leader] @ apart[..., None]).flatten()
    return (rise > 4**2 / 2) & (apart[:, POSITION].norm(dim=-1) > band.model.scene.wavelength / 4)


def _best_height(band: Band, state: Floating) -> Floating:
    """Line arrays say little about the height, and the floor's and ceiling's echoes give it several minima.

    So the cost is sampled up and down, and any other dip that promises competes with the present one.
    """
    x = _heights(band, state.x)
    problem = state.problem(band, noise=state.noise)
    explained = torch.stack([_explained(band, problem, at) for at in x.unbind(1)], 1)
    here = state.frame.inside.sum(-1) - state.residual
    around = pad(explained, (1, 1))
    dips = (explained >= around[:, :-2]) & (explained >= around[:, 2:])
    dips &= (x[..., 2] - state.x[:, None, 2]).abs() > 0.3 * (x[:, 1:2, 2] - x[:, :1, 2])  # else it is this one
    dips &= explained > ((1 - _SWEPT) * here - _MARGIN * state.noise)[:, None]
    hypotheses = Hypotheses(rows_where(pad(dips, (1, 0), value=True).flatten()), len(x), x.shape[1] + 1)
    each = take(state, hypotheses.owners)
    x = torch.cat([state.x[:, None], x], 1).flatten(0, 1)[hypotheses.tried]
    ceiling = each.residual + _MARGIN * each.noise
    best = _likeliest(band, hypotheses, each.frame, x, state.prior, each.noise, 2 * _ITERATIONS, ceiling)
    return replace(best, rival=torch.maximum(best.rival, state.rival))


def _heights(band: Band, x: Tensor) -> Tensor:
    """Parameter vectors [B, H, X] at even heights, with the same mean pseudo-range."""
    model = band.model
    low, high = model.scene.region.z
    count = min(max(math.ceil(_HEIGHTS * (high - low) / band.resolution), 6), 24)
    heights = low + (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) * ((high - low) / count)
    swept = x[:, None].repeat(1, count, 1)
    swept[..., 2] = heights
    ranges = model.geometry.ranges(swept[..., POSITION]).mean(-1)
    swept[..., CLOCK] += model.geometry.ranges(x[:, POSITION]).mean(-1, keepdim=True) - ranges
    return swept
