"""One carrier phase as a Kalman update of a Gaussian sum (Alspach and Sorenson, 1972).

Each filter has a child for each whole cycle, and one more that takes the stripe for blocked. The cycle search does this
for one snapshot, and the tracker at every step.
"""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.tables import table_like
from torchrs._positioning.kalman import kalman_update
from torchrs._positioning.likelihood import PhaseDensity, wrap_probability
from torchrs._positioning.mixture import NEVER, Mixture, of_rows


def heaviest(log_weight: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Of children [U, H, branches]: the heaviest ones' log-weights and flat numbers, and the share [U] pruned."""
    flat = log_weight.flatten(1).nan_to_num(NEVER, NEVER, NEVER)
    if flat.shape[1] <= count:
        return flat, torch.arange(flat.shape[1], device=flat.device).expand_as(flat), torch.zeros_like(flat[:, 0])
    top, chosen = flat.topk(count, sorted=False)
    return top, chosen, flat.softmax(1).scatter_(1, chosen, 0).sum(1)


@dataclass
class Branches:
    """Of H filters for each of U tracks. A child is x + K · `step`, with the covariance P − (1 − `unused`) S K Kᵀ."""

    likelihood: Tensor  # [U, H, cycles + 1], as are the next two. All three are in single precision.
    step: Tensor
    unused: Tensor
    cross: Tensor  # [U, H, X]: P hᵀ = K S
    variance: Tensor  # [U, H, 1]: S
    unexplained: Tensor | None = None  # [U, H]: the mean of (1 − Student's weight)² over a locked filter's branches
    blocked: Tensor | None = None  # [U, H]: the probability that a locked filter's stripe is blocked

    def children(self, belief: Mixture, count: int) -> tuple[Mixture, Tensor, Tensor]:
        """The `count` heaviest, their parents [U, count], and the share [U] of the mass that is pruned."""
        log_weight, chosen, pruned = heaviest(belief.log_weight.float()[..., None] + self.likelihood.log(), count)
        parent = chosen // self.step.shape[2]
        rows = belief.numbers(parent)
        child = Mixture(
            mean=of_rows(belief.mean, rows), covariance=of_rows(belief.covariance, rows), log_weight=log_weight.double()
        )
        cross, spread = (of_rows(values, rows)[..., None, :] for values in (self.cross, self.variance))
        step, unused = (values.flatten(1).gather(1, chosen).double() for values in (self.step, self.unused))
        kalman_update(child.mean, child.covariance, cross, spread, step[..., None], 1 - unused)
        return child, parent, pruned.double()


class AmbiguityUpdate:
    """Tries `reach` cycles to each side of the nearest. A phase with the variance `free` says nothing.

    A filter whose prediction has a variance under `locked` rad² has one cycle, so its children are pooled into one.
    """

    def __init__(self, tails: Tensor, reach: int, free: float, locked: float) -> None:
        self.tails = tails.float()[:, None, None]
        self.free = free
        self.locked = locked
        self.reach = reach
        self.density = PhaseDensity(self.tails)
        self.freedom = self.tails + 1
        self._list_cycles()

    def with_reach(self, reach: int) -> "AmbiguityUpdate":
        """The same for another number of cycles. The two share their Student's law."""
        other = copy.copy(self)
        other.reach = reach
        other._list_cycles()
        return other

    def _list_cycles(self) -> None:
        turns = range(-self.reach, self.reach + 1)
        self.cycles = table_like(self.tails, [2 * math.pi * turn for turn in turns])
        self.nearest = table_like(self.tails, [*(float(turn == 0) for turn in turns), 0.0])

    def __call__(
        self, belief: Mixture, slope: Tensor, miss: Tensor, noise: Tensor, clear: Tensor, pool: bool = True
    ) -> Branches:
        """For the innovations `miss` [U, H] of a measurement with the `slope` h [U, H or 1, X].

        S = h P hᵀ + noise,    K = P hᵀ / S,    likelihood = `PhaseDensity` if `clear`, and else 1

        Without `pool`, for phases that come too early to find a filter locked, each branch stays a child.
        """
        cross = (belief.covariance * slope[..., None, :]).sum(-1)
        predicted = (cross * slope).sum(-1, keepdim=True).clamp_min(0)
        exact = predicted + noise[..., None]
        variance = exact.float()
        innovation = miss.float()[..., None] + self.cycles
        likelihood = self._likelihood(innovation, variance, clear.float()[..., None], predicted > self.free / 4)

        # An outlier's noise is larger by 1 / Student's weight. But what a locked filter is unsure of is mostly
        # multipath, with the same tails, so there all of S is.
        locked = predicted < self.locked
        excess = ((innovation.square() / variance - 1) / self.freedom).clamp_min_(0)  # 1 / Student's weight − 1
        added = excess * (noise[..., None] / exact).float().masked_fill_(locked, 1)  # as a share of S
        weight = (added + 1).reciprocal_()
        step = pad(weight * innovation, (0, 1))
        unused = pad(weight * added, (0, 1), value=1)
        branches = Branches(likelihood, step, unused, cross, exact)
        return self._pooled(branches, variance, locked.float()) if pool else branches

    def _likelihood(self, innovation: Tensor, variance: Tensor, clear: Tensor, is_free: Tensor) -> Tensor:
        """What the listed cycles do not cover stays with the child that ignores the phase."""
        told = torch.where(is_free, 0, clear)
        cycles = clear * torch.where(is_free, self.nearest[:-1], self.density(innovation, variance))
        return torch.cat([cycles, torch.addcmul(1 - clear, told, wrap_probability(variance, 2 * self.reach + 1))], -1)

    def _pooled(self, branches: Branches, variance: Tensor, locked: Tensor) -> Branches:
        """A `locked` filter has one child, with the mean and the variance of all its branches."""
        total = branches.likelihood.sum(-1, keepdim=True)
        share = branches.likelihood / total
        mean = (share * branches.step).sum(-1, keepdim=True)
        apart = (branches.step - mean).square()
        unused = (share * torch.addcdiv(branches.unused, apart, variance)).sum(-1, keepdim=True)
        return replace(
            branches,
            likelihood=torch.lerp(branches.likelihood, total * self.nearest, locked),
            step=torch.lerp(branches.step, mean, locked),
            unused=torch.lerp(branches.unused, unused, locked),
            unexplained=(share * branches.unused.square()).sum(-1) * locked[..., 0],
            blocked=share[..., -1] * locked[..., 0],
        )
