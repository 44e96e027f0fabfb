"""From first guesses to the float solution: the best fit that ignores the carrier's phase.

x is a parameter vector, as in `_model/unknowns`. A prior [B, 2, 3] on the position is a Gaussian's mean and 1 / (2
variance), where 0 leaves a coordinate free.

A scene `has_stripe_delays` if its stripes' clocks differ so much that each needs an unknown delay of its own.
`with_stripe_delays` takes those from the snapshot: each is where its stripe hears the most from x's position. Their
mean replaces the clock offset in x, and the rest goes into the stripes' own offsets.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import put, rows_where, take
from torchrs._base.hypotheses import Hypotheses
from torchrs._frontends.initializers.clock_search import clock_towards, clocks_of, with_stripe_delays
from torchrs._frontends.initializers.start import Start, weights_of
from torchrs._frontends.joint_fit import priors
from torchrs._frontends.joint_fit.candidates import ITERATIONS, Candidates, likeliest, thinned_out
from torchrs._frontends.joint_fit.height_search import best_height
from torchrs._frontends.joint_fit.state import JointState
from torchrs._frontends.receiver.band import Band, frame_at
from torchrs._frontends.receiver.observation import Observation
from torchrs._scene import SPEED_OF_LIGHT, extents

# Ratio to the first guess's weight, below which a guess is not refined. A design choice: each further one costs a fit.
_LEAST_WEIGHT = 0.02
# In metres, added to a guess's standard deviation in the prior, since the guess and the fit use the same snapshot. A
# design choice: a smaller one would count that snapshot twice.
_PRIOR_SLACK = 0.4
# Resolution cells: a guess whose height has a smaller standard deviation is in the right minimum. A design choice: it
# is about half of the height search's step.
_KNOWN_HEIGHT_STD = 0.06


def float_solution(band: Band, observation: Observation, start: Start) -> JointState:
    """The likeliest minimum of the noncoherent cost that is reached from each snapshot's guesses.

    An unknown height is then searched for other minima, unless the first guess was sure of it.
    """
    start = replace(start, clock_offset=clocks_of(band, observation, start) / SPEED_OF_LIGHT)
    state = _from_guesses(band, observation, start)
    if band.model.dimensions == 2:
        return state
    if start.position_std is None:
        return best_height(band, state)
    is_height_known = start.position_std[:, 0, 2] < _KNOWN_HEIGHT_STD * band.resolution
    rows = rows_where(~is_height_known)
    return put(state, rows, best_height(band, take(state, rows))) if len(rows) else state


def float_solution_at(band: Band, observation: Observation, near: Tensor) -> JointState:
    """The fit at positions that are good enough to need no search, and no iteration.

    `near` [B, 2, 3] m holds those positions and their standard deviations, which become the prior. The clock offset is
    the one at which the stripes hear the most from there.
    """
    prior = torch.stack([near[:, 0], 0.5 / near[:, 1].square()], 1)
    prior[:, 1, band.model.dimensions :] = 0  # a height that the scene gives has the scene's prior
    position = prior[:, 0].clamp(*band.unknowns.ue_box)
    if extents.has_stripe_delays(band.model.scene):
        any_clock = position[:, 0]  # a placeholder of the right shape: the stripes' delays replace it
        x = with_stripe_delays(band, observation, band.unknowns.vector(position, any_clock))
    else:
        x = band.unknowns.vector(position, clock_towards(band, observation, position))
    frame = frame_at(band, observation, x)
    candidates = Candidates(Hypotheses.of_all(len(x), 1, x.device), x, priors.first_noise(band, frame))
    return likeliest(band, candidates, frame, prior, iterations=0)


def _from_guesses(band: Band, observation: Observation, start: Start) -> JointState:
    """The likeliest of the guesses, which have their clock offsets, after they are thinned out and refined.

    A snapshot's guesses share the least of their noise levels. Thinning fits them roughly, and drops those that explain
    far less than the best one or end in its basin. The prior is that of the guesses without their mirror images.
    """
    prior = _prior_around(band, start)
    hypotheses, x = _guesses_worth_refining(band, _with_mirror_images(band, start))
    if extents.has_stripe_delays(band.model.scene):
        x = with_stripe_delays(band, take(observation, hypotheses.snapshot_numbers), x)
    frame = frame_at(band, observation, x, hypotheses.snapshot_numbers)
    candidates = Candidates(hypotheses, x, hypotheses.least(priors.first_noise(band, frame)))
    # A single guess that has a standard deviation comes from a network, and is as good as a rough fit already.
    if start.position_std is None or hypotheses.entries > 1:
        problem = priors.problem_at(band, frame, x, candidates.noise, prior=prior[hypotheses.snapshot_numbers])
        candidates, most_residual = thinned_out(band, hypotheses, problem, x)
        frame = frame_at(band, observation, candidates.x, candidates.hypotheses.snapshot_numbers)
        # A rival's fit gives up once it cannot get under `most_residual`: the best rough fit's residual energy plus a
        # margin for noise. The fit sees only the frame, so the energy outside the frame is taken off that limit.
        candidates.ceiling = most_residual - frame.outside_energy
    return likeliest(band, candidates, frame, prior, ITERATIONS)


def _prior_around(band: Band, start: Start) -> Tensor:
    """A loose prior [B, 2, 3] on the position, with the mean and the variance of the guesses as a Gaussian mixture.

    Guesses without standard deviations give none. The prior matters only where the snapshot says almost nothing, and a
    free fit would wander off.
    """
    prior = start.position.new_zeros(len(start), 2, 3, dtype=torch.float64)
    if start.position_std is not None:
        weight = weights_of(start)
        probability = (weight / weight.sum(1, keepdim=True))[..., None]
        mean = (probability * start.position).sum(1, keepdim=True)
        variance = (probability * (start.position_std.square() + (start.position - mean).square())).sum(1)
        prior[:, 0] = mean[:, 0]
        prior[:, 1] = 0.5 / (variance + _PRIOR_SLACK**2)
        prior[:, 1, band.model.dimensions :] = 0
    return prior.nan_to_num(0, 0, 0)


def _with_mirror_images(band: Band, start: Start) -> Start:
    """The S guesses, followed by S copies that are mirrored in any wall that they lie behind.

    Where the region reaches behind a wall, a guess there may be the UE's image. A copy that no wall has changed gets
    the weight 0, unless the guess is NaN.
    """
    walls = band.model.geometry.inside_walls
    if not len(walls):
        return start
    mirrored = start.position.double()
    for wall in walls:
        normal = wall[:3]
        depth = (mirrored @ normal + wall[3]).clamp_max(0)  # the wall is the plane normal · p + wall[3] = 0
        mirrored = mirrored - 2 * depth[..., None] * normal
    weight = weights_of(start)
    images = replace(start, position=mirrored, weight=weight * (mirrored != start.position).any(-1))
    return replace(start, weight=weight)._map(lambda *both: torch.cat(both, 1), images)


def _guesses_worth_refining(band: Band, start: Start) -> tuple[Hypotheses, Tensor]:
    """The R guesses whose weight is not negligible, and their parameters [R, X] within the region."""
    assert start.clock_offset is not None
    box = band.unknowns.ue_box
    position = torch.where(start.position.isfinite(), start.position, box.mean(0)).clamp(*box)
    clock = start.clock_offset.double().nan_to_num(0, 0, 0) * SPEED_OF_LIGHT
    x = band.unknowns.vector(position, clock).flatten(0, 1)
    hypotheses = Hypotheses.of_all(len(start), clock.shape[1], x.device)
    if start.weight is not None and hypotheses.entries > 1:
        is_kept = start.weight >= _LEAST_WEIGHT * start.weight[:, :1]
        is_kept[:, 0] = True
        hypotheses, _ = hypotheses.keeping(is_kept.flatten())
    return hypotheses, x[hypotheses.cells]
