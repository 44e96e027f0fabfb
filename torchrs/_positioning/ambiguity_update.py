"""One carrier phase as a Kalman update of a Gaussian sum (Alspach and Sorenson, 1972).

The belief is a `Mixture` of H Kalman filters over X states, for each of U tracks. A phase is known only up to whole
cycles, so each filter branches: it has a child for each cycle that is tried, and one more that takes the stripe for
blocked and ignores the phase. Only the heaviest children go on. The cycle search does this for the phases of one
snapshot, and the tracker at every step.

P is a filter's covariance, h the phase's Jacobian by the state, S the innovation's variance and K the Kalman gain.
A filter is locked if its prediction of the phase is so sharp that only one cycle is possible.
"""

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
    """The `count` heaviest children, by the `log_weight` [U, H, branches] of them all.

    Returns their log-weights [U, count], their indices into the flattened last two axes [U, count], and the share [U]
    of the mass that is pruned.
    """
    flat = log_weight.flatten(1).nan_to_num(NEVER, NEVER, NEVER)
    if flat.shape[1] <= count:
        every_child = torch.arange(flat.shape[1], device=flat.device).expand_as(flat)
        return flat, every_child, torch.zeros_like(flat[:, 0])
    top, chosen = flat.topk(count, sorted=False)
    return top, chosen, flat.softmax(1).scatter_(1, chosen, 0).sum(1)


@dataclass
class Branches:
    """The possible updates of H filters for each of U tracks. A child of the filter N(x, P) has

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
        rows = belief.numbers(parent)  # the parents' indices among all U × H filters
        child = Mixture(
            mean=of_rows(belief.mean, rows), covariance=of_rows(belief.covariance, rows), log_weight=log_weight.double()
        )
        cross_covariance = of_rows(self.cross_covariance, rows)[..., None, :]
        variance = of_rows(self.innovation_variance, rows)[..., None, :]
        innovation = self.innovation.flatten(1).gather(1, chosen).double()
        unused = self.unused.flatten(1).gather(1, chosen).double()
        kalman_update(child.mean, child.covariance, cross_covariance, variance, innovation[..., None], 1 - unused)
        return child, parent, pruned.double()


def _cycle_tables(like: Tensor, each_side: int) -> tuple[Tensor, Tensor]:
    """`cycle_phases` and `is_nearest` for so many cycles to each side of the nearest, in the dtype of `like`."""
    cycles = range(-each_side, each_side + 1)
    phases = [2 * math.pi * cycle for cycle in cycles]
    is_nearest = [float(cycle == 0) for cycle in cycles]
    return table_like(like, phases), table_like(like, [*is_nearest, 0.0])


@dataclass  # not frozen: torch 2.10 cannot compile a call of a frozen one
class AmbiguityUpdate:
    """The update by one phase whose error follows Student's law with `dof` [U].

    `free_variance` in rad² is the prior variance of a phase offset that is unknown. A filter whose prediction has a
    variance of that order is free: it says nothing of the phase. A filter whose prediction has less than the
    `locked_variance` in rad² is locked, and its children are pooled into one.
    """

    dof: Tensor  # [U, 1, 1]
    dof_plus_one: Tensor
    density: PhaseDensity
    free_variance: float
    locked_variance: float
    cycle_phases: Tensor  # [C] rad: the cycles that are tried
    is_nearest: Tensor  # [C + 1]: 1 for the nearest cycle's branch, and 0 for the others and for the blocked one

    @staticmethod
    def of(dof: Tensor, free_variance: float, locked_variance: float) -> "AmbiguityUpdate":
        """The update that tries only the nearest cycle."""
        dof = dof.float()[:, None, None]
        cycle_phases, is_nearest = _cycle_tables(dof, 0)
        return AmbiguityUpdate(
            dof, dof + 1, PhaseDensity(dof), free_variance, locked_variance, cycle_phases, is_nearest
        )

    @property
    def cycle_count(self) -> int:
        return len(self.cycle_phases)

    def in_sequence(self, count: int, placing: int, while_placing: int, afterwards: int) -> list["AmbiguityUpdate"]:
        """The updates for a snapshot's `count` phases, of which the first `placing` determine the position.

        The first phase only sets the offset φ that the stripes share, so it has no cycle to choose. The rest of the
        first `placing` try `while_placing` cycles to each side of the nearest, and the later ones try `afterwards`.
        """
        wide = self._with_cycles(while_placing)
        narrow = self._with_cycles(afterwards)
        return [self] + [wide if n < placing else narrow for n in range(1, count)]

    def _with_cycles(self, each_side: int) -> "AmbiguityUpdate":
        """A copy that tries more cycles. The two share their Student's law."""
        cycle_phases, is_nearest = _cycle_tables(self.dof, each_side)
        return replace(self, cycle_phases=cycle_phases, is_nearest=is_nearest)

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

        `noise` [U, 1] rad² is the phase's variance R, and `line_of_sight` [U, 1] the probability that it is clear.
        The cycle z has the innovation e = `innovation` + 2π z. With ν degrees of freedom, its child is updated as if
        the innovation's variance were S / w:

            S = h P hᵀ + R,    K = P hᵀ / S,    1 / w = 1 + max(0, (e² / S − 1) / (ν + 1)) · R / S

        So an outlier's noise R is divided by Student's weight (ν + 1) / (ν + e² / S). In a locked filter R / S is
        replaced by 1. Without `pool`, locked filters keep their branches apart. That saves work on the first phases of
        a search, where no filter can be locked yet.
        """
        cross_covariance = (belief.covariance * jacobian[..., None, :]).sum(-1)
        predicted_variance = (cross_covariance * jacobian).sum(-1, keepdim=True).clamp_min(0)
        exact_variance = predicted_variance + noise[..., None]
        variance = exact_variance.float()
        innovations = innovation.float()[..., None] + self.cycle_phases
        is_free = predicted_variance > self.free_variance / 4  # a quarter is still far above any informed prediction
        likelihood = self._likelihood(innovations, variance, line_of_sight.float()[..., None], is_free)

        # A locked filter's own uncertainty is mostly multipath, which has the same heavy tails as the noise. So there
        # Student's weight applies to all of S.
        is_locked = predicted_variance < self.locked_variance
        excess = ((innovations.square() / variance - 1) / self.dof_plus_one).clamp_min_(0)  # 1 / Student's weight − 1
        noise_share = (noise[..., None] / exact_variance).float().masked_fill_(is_locked, 1)
        added_share = excess * noise_share  # 1 / w − 1
        weight = (added_share + 1).reciprocal_()  # w
        branches = Branches(
            likelihood=likelihood,
            innovation=pad(weight * innovations, (0, 1)),
            unused=pad(weight * added_share, (0, 1), value=1),  # 1 − w, and 1 for the blocked stripe
            cross_covariance=cross_covariance,
            innovation_variance=exact_variance,
        )
        return self._pooled(branches, variance, is_locked.float()) if pool else branches

    def _likelihood(self, innovations: Tensor, variance: Tensor, line_of_sight: Tensor, is_free: Tensor) -> Tensor:
        """Each branch's likelihood [U, H, cycles + 1] against a uniform phase. For a `line_of_sight` of probability c,

            a cycle's = c · 2π t(e; 0, S, ν),    the last = (1 − c) + c · P(e lies beyond the cycles that are tried)

        Where the filter `is_free`, every phase is equally likely. The nearest cycle then has c, and the last 1 − c.
        """
        informative = torch.where(is_free, 0, line_of_sight)
        of_cycles = line_of_sight * torch.where(is_free, self.is_nearest[:-1], self.density(innovations, variance))
        of_ignoring = torch.addcmul(1 - line_of_sight, informative, wrap_probability(variance, self.cycle_count))
        return torch.cat([of_cycles, of_ignoring], -1)

    def _pooled(self, branches: Branches, variance: Tensor, locked: Tensor) -> Branches:
        """The branches, with those of each filter that is `locked` [U, H, 1] (as 1 or 0) pooled into its nearest cycle.

        The pooled child has their summed likelihood, their mean and their covariance, as in probabilistic data
        association (Bar-Shalom and Tse, 1975). For branches with the probabilities p and the `variance` S,

            innovation = Σ p innovationᵢ,    unused = Σ p (unusedᵢ + (innovationᵢ − innovation)² / S)
        """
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
