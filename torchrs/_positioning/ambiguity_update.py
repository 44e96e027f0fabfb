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
    """The `count` heaviest of the children [U, H, branches].

    Returns their log-weights and flat numbers [U, count], and the share [U] of the mass that is pruned.
    """
    flat = log_weight.flatten(1).nan_to_num(NEVER, NEVER, NEVER)
    if flat.shape[1] <= count:
        every_child = torch.arange(flat.shape[1], device=flat.device).expand_as(flat)
        return flat, every_child, torch.zeros_like(flat[:, 0])
    top, chosen = flat.topk(count, sorted=False)
    return top, chosen, flat.softmax(1).scatter_(1, chosen, 0).sum(1)


@dataclass
class Branches:
    """The possible updates of H filters for each of U tracks. With the gain K, a child has

    the mean x + K · `innovation`,    and the covariance P − (1 − `unused`) S K Kᵀ
    """

    likelihood: Tensor  # [U, H, cycles + 1], in single precision. The last branch is the blocked stripe's.
    innovation: Tensor  # [U, H, cycles + 1] rad, times Student's weight
    unused: Tensor  # [U, H, cycles + 1]: the share of the measurement that the child ignores
    cross_covariance: Tensor  # [U, H, X]: P hᵀ = K S
    innovation_variance: Tensor  # [U, H, 1] rad²: S
    unexplained: Tensor | None = None  # [U, H]: the mean of `unused`² over a locked filter's branches
    blocked: Tensor | None = None  # [U, H]: the probability that a locked filter's stripe is blocked

    def children(self, belief: Mixture, count: int) -> tuple[Mixture, Tensor, Tensor]:
        """The `count` heaviest children, their parents [U, count], and the share [U] of the mass that is pruned."""
        log_weight, chosen, pruned = heaviest(belief.log_weight.float()[..., None] + self.likelihood.log(), count)
        parent = chosen // self.innovation.shape[2]
        rows = belief.numbers(parent)
        child = Mixture(
            mean=of_rows(belief.mean, rows), covariance=of_rows(belief.covariance, rows), log_weight=log_weight.double()
        )
        cross_covariance = of_rows(self.cross_covariance, rows)[..., None, :]
        variance = of_rows(self.innovation_variance, rows)[..., None, :]
        innovation = self.innovation.flatten(1).gather(1, chosen).double()
        unused = self.unused.flatten(1).gather(1, chosen).double()
        kalman_update(child.mean, child.covariance, cross_covariance, variance, innovation[..., None], 1 - unused)
        return child, parent, pruned.double()


class AmbiguityUpdate:
    """The update by one phase whose error follows Student's law with `dof` [U]. As built, it tries one cycle.

    A state with the `free_variance` in rad² says nothing of the phase. A filter whose prediction has less than the
    `locked_variance` has only one cycle, so its children are pooled into one.
    """

    def __init__(self, dof: Tensor, free_variance: float, locked_variance: float) -> None:
        self.dof = dof.float()[:, None, None]
        self.free_variance = free_variance
        self.locked_variance = locked_variance
        self.density = PhaseDensity(self.dof)
        self.dof_plus_one = self.dof + 1
        self._list_cycles(0)

    def in_sequence(self, count: int, placing: int, while_placing: int, afterwards: int) -> list["AmbiguityUpdate"]:
        """The updates for a snapshot's `count` phases, of which the first `placing` determine the position.

        The first phase only sets the offset φ, and has no cycle to choose. The others try so many cycles to each side.
        """
        wide = self._with_cycles(while_placing)
        narrow = self._with_cycles(afterwards)
        return [self] + [wide if n < placing else narrow for n in range(1, count)]

    def _with_cycles(self, each_side: int) -> "AmbiguityUpdate":
        """A copy that tries more cycles. The two share their Student's law."""
        other = copy.copy(self)
        other._list_cycles(each_side)
        return other

    def _list_cycles(self, each_side: int) -> None:
        """Tabulate the cycles in radians, and a mask over the branches that marks the nearest cycle."""
        cycles = range(-each_side, each_side + 1)
        self.cycle_count = len(cycles)
        self.cycle_phases = table_like(self.dof, [2 * math.pi * cycle for cycle in cycles])
        self.is_nearest = table_like(self.dof, [*(float(cycle == 0) for cycle in cycles), 0.0])

    def __call__(
        self,
        belief: Mixture,
        jacobian: Tensor,
        innovation: Tensor,
        noise: Tensor,
        line_of_sight: Tensor,
        pool: bool = True,
    ) -> Branches:
        """The branches for a wrapped `innovation` [U, H] rad, of a phase with the `jacobian` h [U, H or 1, X].

            S = h P hᵀ + noise,    K = P hᵀ / S,    likelihood = `PhaseDensity` with a `line_of_sight`, and else 1

        Without `pool`, for phases that come too early to find a filter locked, each branch stays a child.
        """
        cross_covariance = (belief.covariance * jacobian[..., None, :]).sum(-1)
        predicted_variance = (cross_covariance * jacobian).sum(-1, keepdim=True).clamp_min(0)
        exact_variance = predicted_variance + noise[..., None]
        variance = exact_variance.float()
        innovations = innovation.float()[..., None] + self.cycle_phases
        is_free = predicted_variance > self.free_variance / 4
        likelihood = self._likelihood(innovations, variance, line_of_sight.float()[..., None], is_free)

        # An outlier's noise is larger by 1 / Student's weight. But what a locked filter is unsure of is mostly
        # multipath, with the same tails, so there all of S is.
        is_locked = predicted_variance < self.locked_variance
        excess = ((innovations.square() / variance - 1) / self.dof_plus_one).clamp_min_(0)  # 1 / Student's weight − 1
        noise_share = (noise[..., None] / exact_variance).float().masked_fill_(is_locked, 1)
        added_share = excess * noise_share  # of S
        weight = (added_share + 1).reciprocal_()
        branches = Branches(
            likelihood=likelihood,
            innovation=pad(weight * innovations, (0, 1)),
            unused=pad(weight * added_share, (0, 1), value=1),
            cross_covariance=cross_covariance,
            innovation_variance=exact_variance,
        )
        return self._pooled(branches, variance, is_locked.float()) if pool else branches

    def _likelihood(self, innovations: Tensor, variance: Tensor, line_of_sight: Tensor, is_free: Tensor) -> Tensor:
        """Each branch's likelihood. What the listed cycles do not cover stays with the child that ignores the phase.

        Where the state `is_free`, every phase is as likely, and the nearest cycle stands for all.
        """
        informative = torch.where(is_free, 0, line_of_sight)
        of_cycles = line_of_sight * torch.where(is_free, self.is_nearest[:-1], self.density(innovations, variance))
        of_ignoring = torch.addcmul(1 - line_of_sight, informative, wrap_probability(variance, self.cycle_count))
        return torch.cat([of_cycles, of_ignoring], -1)

    def _pooled(self, branches: Branches, variance: Tensor, locked: Tensor) -> Branches:
        """The branches where a filter that is `locked` (1, and else 0) has one child, with the moments of them all."""
        total = branches.likelihood.sum(-1, keepdim=True)
        probability = branches.likelihood / total
        mean = (probability * branches.innovation).sum(-1, keepdim=True)
        squared_deviation = (branches.innovation - mean).square()
        unused = (probability * torch.addcdiv(branches.unused, squared_deviation, variance)).sum(-1, keepdim=True)
        return replace(
            branches,
            likelihood=torch.lerp(branches.likelihood, total * self.is_nearest, locked),
            innovation=torch.lerp(branches.innovation, mean, locked),
            unused=torch.lerp(branches.unused, unused, locked),
            unexplained=(probability * branches.unused.square()).sum(-1) * locked[..., 0],
            blocked=probability[..., -1] * locked[..., 0],
        )
