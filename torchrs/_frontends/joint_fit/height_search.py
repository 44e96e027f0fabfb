"""The search for an unknown height.

Line arrays say little about the height, and the floor's and the ceiling's echoes give the cost several minima, or dips,
over it. So the parameters x of a float solution are copied to H heights, and the paths' gains are fitted at each. Any
other dip that explains nearly as much is refined, and competes with the present solution.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import rows_where, take
from torchrs._base.hypotheses import Hypotheses
from torchrs._frontends.joint_fit.candidates import ITERATIONS, NOISE_MARGIN, Candidates, explained_energy, likeliest
from torchrs._frontends.joint_fit.state import JointState
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import CLOCK, POSITION

# Design choices: with fewer heights a dip is stepped over, and each costs a fit of the gains.
_HEIGHTS_PER_CELL = 8  # count, to a resolution cell
_HEIGHT_COUNTS = (6, 24)  # the fewest and the most
# Share of the signal that another height may explain less and still be refined. A design choice, and a generous one,
# since x and y are not yet refitted there.
_UNREFINED_SHARE = 0.15
# Steps between heights: a dip that is nearer to the present height is that one. A design choice: with less it is fitted
# twice, and with more a close neighbour is lost.
_SAME_DIP_STEPS = 0.3


def best_height(band: Band, state: JointState) -> JointState:
    """The likeliest of the `state`'s own solution and of those at the other dips, after all are refined.

    A candidate gives up once it cannot come within the noise margin of the present residual. The `rival_odds`, the
    likelihood of the best solution in another basin over the winner's, are the larger of the old and the new ones.
    """
    swept = _at_even_heights(band, state.x)
    is_candidate = pad(_is_other_dip(band, state, swept), (1, 0), value=True)  # the present solution comes first
    cells = rows_where(is_candidate.flatten())  # [R]: the candidates' indices in the flattened table [B, 1 + H]
    hypotheses = Hypotheses(cells, *is_candidate.shape)
    repeated = take(state, hypotheses.snapshot_numbers)
    candidates = Candidates(
        hypotheses=hypotheses,
        x=torch.cat([state.x[:, None], swept], 1).flatten(0, 1)[cells],
        noise=repeated.noise,
        ceiling=repeated.residual + NOISE_MARGIN * repeated.noise,
    )
    best = likeliest(band, candidates, repeated.frame, state.prior, 2 * ITERATIONS)
    return replace(best, rival_odds=torch.maximum(best.rival_odds, state.rival_odds))


def _is_other_dip(band: Band, state: JointState, swept: Tensor) -> Tensor:
    """Which [B, H] of the parameters `swept` [B, H, X] are worth refining.

    Those explain at least as much energy as both neighbours, nearly as much as the `state`'s solution, and lie at
    another height than it.
    """
    problem = state.problem(band, noise=state.noise)
    explained = torch.stack([explained_energy(band, problem, x) for x in swept.unbind(1)], 1)
    padded = pad(explained, (1, 1))
    is_dip = (explained >= padded[:, :-2]) & (explained >= padded[:, 2:])

    heights = swept[..., 2]
    step = heights[:, 1:2] - heights[:, :1]
    is_elsewhere = (heights - state.x[:, None, 2]).abs() > _SAME_DIP_STEPS * step

    explained_now = state.frame.inside_energy.sum(-1) - state.residual
    least_explained = (1 - _UNREFINED_SHARE) * explained_now - NOISE_MARGIN * state.noise
    return is_dip & is_elsewhere & (explained > least_explained[:, None])


def _at_even_heights(band: Band, x: Tensor) -> Tensor:
    """Copies [B, H, X] of the parameters x at even heights, with clock offsets that keep the mean pseudo-range."""
    geometry = band.model.geometry
    low, high = band.model.scene.region.z
    fewest, most = _HEIGHT_COUNTS
    count = min(max(math.ceil(_HEIGHTS_PER_CELL * (high - low) / band.resolution), fewest), most)
    swept = x[:, None].repeat(1, count, 1)
    swept[..., 2] = low + (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) * ((high - low) / count)
    mean_range = geometry.ranges(x[:, POSITION]).mean(-1, keepdim=True)
    swept[..., CLOCK] += mean_range - geometry.ranges(swept[..., POSITION]).mean(-1)
    return swept
