"""Float solutions from measurements alone, with no first guess.

A coarse grid is scored as if each measurement had the error that a grid cell adds to it. Its best points are refined
while that error is taken away (graduated non-convexity: Blake and Zisserman, 1987). The grid has a fixed number of
points for each stripe, so the work does not grow with the floor's area.

A stripe's values are its pseudo-range in metres and then its direction cosines. Without a line of sight they are wild:
uniform over all that they could be. G counts the grid's points, and a cell is the box around one of them. The
`site_variance` is what the scene's tolerance adds to each value's variance.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._model.tables import Tables
from torchrs._positioning.likelihood import ROBUST_DOF, student_cost
from torchrs._positioning.observables import UNKNOWN_VALUE
from torchrs._positioning.reweighting import ROUNDS
from torchrs._positioning.triangulation import FloatSolution, PredictedValues, Triangulation
from torchrs._scene import extents

# The grid's size. These counts are chosen for speed: a coarser grid can step over the UE's basin.
_POINTS_PER_STRIPE = 24  # at each height
_FEWEST_STRIPES = 8  # a scene with fewer stripes gets as many points as one with these
_HEIGHTS = 3  # where the height is free
_MOST_CELLS = 1024  # along one side of the floor. It acts only in a long, narrow region, such as a rail.
_NEIGHBOURS = 1.5  # grid steps, within which two points are one start. The diagonal neighbour is √2 away.
_STEPS = 6  # of Gauss-Newton. Each halves the cell's error, and the last has none.

# Echoes arrive behind the line of sight. So a wild delay that is early is rarer than a late one, by this chosen ratio.
_EARLY_RATIO = 0.02
_EARLY = 3  # standard deviations before its prediction, from which a delay is early
# The two clock offsets that are tried at each point, as quantiles of the stripes' pseudo-range less range. The lower
# one suits a UE that few stripes see, since echoes are late. The median suits one that most stripes see.
_CLOCK_QUANTILES = (0.1, 0.5)


@dataclass(kw_only=True)
class _SearchInput(Batch):
    """The rows that are searched."""

    value: Tensor  # [B, N, W]
    variance: Tensor  # [B, N, W]
    line_of_sight: Tensor  # [B, N]: its probability
    near: Tensor  # [B, 2, 4] m: a prior of the position and the clock, and its standard deviations


class FloatSearch(Tables):
    """The search of a scene's whole region."""

    points: Tensor  # [G, 3] m
    predicted: Tensor  # [G, N, W]: the values at those points, without a clock offset
    cell_variance: Tensor  # [G, N, W]: what a UE anywhere in the point's cell adds to each value's variance
    wild_range: Tensor  # [W]: the width of the uniform law of a wild measurement

    def __init__(self, triangulate: Triangulation) -> None:
        super().__init__()
        self.triangulate = triangulate
        self.tabulate()

    @torch.no_grad()
    def tabulate(self) -> None:
        """Lay the grid out, and predict its measurements from where the stripes now are."""
        unknowns = self.triangulate.unknowns
        corner = unknowns.ue_box[0]
        sides = unknowns.ue_box.diff(dim=0)[0]
        floor_points = _POINTS_PER_STRIPE * max(unknowns.stripes, _FEWEST_STRIPES)
        self.step = math.sqrt(float(sides[:2].prod()) / floor_points)
        counts = (sides[:2] / self.step).ceil().clamp(1, _MOST_CELLS).tolist()
        counts.append(1 if unknowns.model.dimensions == 2 else _HEIGHTS)
        cell = sides / sides.new_tensor(counts)
        indices = torch.cartesian_prod(*(torch.arange(int(count), device=corner.device) for count in counts))
        points = corner + cell * (indices + 0.5)

        value, jacobian = unknowns.model.geometry.direct(points)
        wild_range = torch.full_like(value[0, 0], 2.0)  # a cosine lies within ±1
        wild_range[0] = extents.diagonal(unknowns.model.scene)
        cell_variance = (jacobian * cell).square().sum(-1) / 12  # of a uniform law
        self.keep(points=points, predicted=value, cell_variance=cell_variance, wild_range=wild_range)

    def forward(
        self, value: Tensor, variance: Tensor, line_of_sight: Tensor, count: int, near: Tensor | None = None
    ) -> tuple[FloatSolution, Tensor]:
        """`count` solutions for each row, as [B × count], and their log-posteriors [B, count].

        `value` and `variance` are [B, N, W], and `line_of_sight` [B, N] is each stripe's probability of one. `near`
        [B, 2, 4] m is a prior's mean and standard deviations, of the position and the clock. Callers use it for a
        known clock or height.
        """
        if near is None:
            zeros = torch.zeros_like(value[:, 0, :1])
            near = torch.stack([zeros, torch.full_like(zeros, math.inf)], 1).expand(-1, -1, 4)
        rows = _SearchInput(value=value, variance=variance, line_of_sight=line_of_sight, near=near)
        # A few rows are scored at a time, to bound the memory. Each is taken to need four arrays [G, N, W].
        parts = slices(len(value), 4 * self.predicted.numel(), value.device)
        starts = [self._starts(take(rows, part), count) for part in parts]
        numbers = torch.cat([numbers for numbers, _ in starts])
        clock = torch.cat([clock for _, clock in starts])

        repeated = rows._map(lambda values: values.repeat_interleave(count, 0))
        solution = self._refined(repeated, numbers, clock)
        return solution, self._log_posterior(repeated, solution.predicted).view(-1, count)

    def _starts(self, rows: _SearchInput, count: int) -> tuple[Tensor, Tensor]:
        """The indices [B, count] of the best grid points that are no neighbours, and the clock offset in m at each.

        A point's score is `_likelihood` at the better of two clock offsets, each within two deviations of its prior.
        """
        residual = (rows.value[:, None] - self.predicted).float()
        site_variance = self.triangulate.unknowns.site_variance(self.points)
        variance = (rows.variance[:, None] + self.cell_variance + site_variance).float()
        delay = residual[..., :1]

        weight = rows.line_of_sight * (rows.variance[..., 0] < UNKNOWN_VALUE)  # 0 where no pseudo-range was measured
        clocks = _weighted_quantiles(delay[..., 0], weight[:, None], _CLOCK_QUANTILES)
        clock_mean, clock_std = rows.near[:, :, 3, None, None].float().unbind(1)
        clocks = clocks.clamp(clock_mean - 2 * clock_std, clock_mean + 2 * clock_std)

        scores = []
        for clock in clocks.unbind(-1):
            with_clock = torch.cat([delay - clock[..., None, None], residual[..., 1:]], -1)
            scores.append(self._likelihood(with_clock, variance, rows.line_of_sight[:, None].float())[0])
        score, better_clock = torch.stack(scores, -1).max(-1)
        clock = clocks.gather(-1, better_clock[..., None])[..., 0]
        best = separated_peaks(score, self.points, count, _NEIGHBOURS * self.step)
        return best, clock.gather(1, best).double()

    def _refined(self, rows: _SearchInput, numbers: Tensor, clock: Tensor) -> FloatSolution:
        """The solutions [B × count] from the grid points with the indices `numbers` and the `clock` [B, count] m.

        Step i adds the cell's variance times 4⁻ⁱ to the measurements', and the last step adds none. Each stripe's
        variance is also divided by its probability not to be wild.
        """
        cell_variance = self.cell_variance[numbers.flatten()]
        predicted = self.triangulate.predict(torch.cat([self.points[numbers], clock[..., None]], -1).flatten(0, 1))
        for step in range(_STEPS):
            is_last = step == _STEPS - 1
            variance = rows.variance + cell_variance * (0.0 if is_last else 4.0**-step)
            # Whether a stripe is wild is judged at the previous step's solution, which still has that step's error.
            judged_variance = variance + cell_variance * 4.0 ** (1 - step)
            _, not_wild = self._likelihood(rows.value - predicted.value, judged_variance, rows.line_of_sight)
            variance = variance / not_wild.clamp_min(1e-3)[..., None]
            solution = self.triangulate(predicted, rows.value, variance, ROBUST_DOF, ROUNDS, rows.near)
            predicted = solution.predicted
        return solution

    def _log_posterior(self, rows: _SearchInput, predicted: PredictedValues) -> Tensor:
        """The log-likelihood [B] of the measurements at a solution, plus the log-priors of that solution.

        One prior is the Gaussian of `near`. The other, `log_prior`, counts against a UE above the highest stripe.
        """
        variance = rows.variance + self.triangulate.unknowns.site_variance(predicted.parameters)
        residual = rows.value - predicted.value + predicted.offsets  # the stripes' offsets are in the variance instead
        log_likelihood, _ = self._likelihood(residual, variance, rows.line_of_sight)
        prior_cost = ((predicted.parameters - rows.near[:, 0]) / rows.near[:, 1]).square().sum(-1) / 2
        return log_likelihood - prior_cost + self.triangulate.log_prior(predicted.parameters)

    def _likelihood(self, residual: Tensor, variance: Tensor, line_of_sight: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood [...] against wild measurements, and each stripe's probability [..., N] not to be wild.

        `residual` and `variance` are [..., N, W]. With a line of sight, of probability c, a stripe's values follow
        Student's t. Without one they are uniform over `wild_range`. So each stripe has

            likelihood = c Π (wild_range · t(residual; 0, variance)) + (1 − c) · (`_EARLY_RATIO` if it is early, else 1)
        """
        dof = residual.new_full((), ROBUST_DOF)
        # The peak of a Gaussian density over the uniform one, squared. `student_cost` is counted from that peak.
        squared_peak = self.wild_range.to(residual.dtype).square() / (2 * math.pi * variance)
        log_ratio = squared_peak.log() / 2 - student_cost(residual.square() / variance, dof, dimensions=1)
        log_ratio = log_ratio * (squared_peak > 1)  # a value that is missing, or no better than wild, does not count
        if_clear = line_of_sight * log_ratio.sum(-1).exp()
        is_early = (residual[..., 0] < 0) & (residual[..., 0].square() > _EARLY**2 * variance[..., 0])
        likelihood = if_clear + (1 - line_of_sight) * torch.where(is_early, _EARLY_RATIO, 1) + 1e-30
        return likelihood.log().sum(-1), if_clear / likelihood


def likeliest(solutions: FloatSolution, log_likelihood: Tensor, apart: float) -> tuple[PredictedValues, Tensor]:
    """Each row's best of S `solutions` [B × S] by `log_likelihood` [B, S], and the odds [B] of its best rival.

    A rival is a solution whose distance from the best exceeds `apart` metres plus twice its own root-mean-square error.
    """
    top, best = log_likelihood.max(1)
    chosen = take(solutions.predicted, best + log_likelihood.shape[1] * torch.arange(len(best), device=best.device))
    parameters = solutions.predicted.parameters.unflatten(0, log_likelihood.shape)
    distance = (parameters - chosen.parameters[:, None])[..., :3].norm(dim=-1)
    std = solutions.covariance.diagonal(dim1=1, dim2=2)[:, :3].sum(-1).sqrt().view_as(log_likelihood)
    of_rivals = log_likelihood.masked_fill(distance < apart + 2 * std, -torch.inf)
    return chosen, (of_rivals.amax(1) - top).exp()


def _weighted_quantiles(values: Tensor, weight: Tensor, shares: tuple[float, ...]) -> Tensor:
    """The quantiles of `values` by `weight` over the last axis, which then has one entry for each of the `shares`."""
    ordered, order = values.sort(-1)
    running_sum = torch.ones(values.shape[-1], values.shape[-1], dtype=weight.dtype, device=weight.device).triu()
    cumulative = weight.expand_as(values).gather(-1, order) @ running_sum  # on CUDA, cumsum is not deterministic
    ranks = [(cumulative < cumulative[..., -1:] * share).sum(-1) for share in shares]
    return ordered.gather(-1, torch.stack(ranks, -1))
