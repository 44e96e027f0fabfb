"""One carrier phase as a Kalman update of a Gaussian sum (Alspach and Sorenson, 1972).

Each filter has a child for each whole cycle, and one more that takes the stripe for blocked. The cycle search does this
for one snapshot, and the tracker at every step.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._positioning.likelihood import beyond, phase_density, student_weight
from torchrs._positioning.mixture import NEVER, Mixture


def heaviest(log_weight: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Of children [U, H, branches]: the heaviest ones' log-weights and flat numbers, and the share [U] pruned."""
    flat = log_weight.flatten(1).nan_to_num(NEVER, NEVER, NEVER)
    top, chosen = flat.topk(min(count, flat.shape[1]), sorted=False)
    return top, chosen, (1 - flat.softmax(1).gather(1, chosen).sum(1)).clamp_min(0)


@dataclass
class Branches:
    """[U, H, cycles + 1]. A child is x + K · `step`, with the covariance P − `shrink` K Kᵀ."""

    likelihood: Tensor
    step: Tensor
    shrink: Tensor
    gain: Tensor  # [U, H, X]: K
    unexplained: Tensor  # [U, H]: the mean of (1 − Student's weight)² over a locked filter's branches

    def children(self, belief: Mixture, count: int) -> tuple[Mixture, Tensor, Tensor]:
        """The `count` heaviest, their parents [U, count], and the share [U] of the mass that is pruned."""
        log_weight, chosen, pruned = heaviest(belief.log_weight[..., None] + self.likelihood.log(), count)
        parent = chosen // self.step.shape[2]
        child, gain = belief.components(parent), self.gain.take_along_dim(parent[..., None], 1)
        step, shrink = (values.flatten(1).gather(1, chosen)[..., None] for values in (self.step, self.shrink))
        child.log_weight = log_weight
        child.mean.addcmul_(gain, step)
        child.covariance.addcmul_(gain[..., None], (gain * shrink)[..., None, :], value=-1)
        return child, parent, pruned


class AmbiguityUpdate:
    """Tries `reach` cycles to each side of the nearest. A phase with the variance `free` says nothing.

    A filter whose prediction has a variance under `locked` rad² has one cycle, so its children are pooled into one.
    """

    def __init__(self, tails: Tensor, reach: int, free: float, locked: float) -> None:
        self.tails, self.free, self.locked, self.reach = tails[:, None, None], free, locked, reach
        self.cycles = 2 * math.pi * torch.arange(-reach, reach + 1, dtype=tails.dtype, device=tails.device)
        self.nearest = torch.nn.functional.pad((self.cycles == 0).to(tails.dtype), (0, 1))

    def __call__(
        self, belief: Mixture, slope: Tensor, miss: Tensor, noise: Tensor, clear: Tensor, pool: bool = True
    ) -> Branches:
        """For the innovations `miss` [U, H] of a measurement with the `slope` h [U, H or 1, X].

        S = h P hᵀ + noise,    K = P hᵀ / S,    likelihood = `phase_density` if `clear`, and else 1

        Without `pool`, for phases that come too early to find a filter locked, each branch stays a child.
        """
        cross = (belief.covariance * slope[..., None, :]).sum(-1)
        predicted, clear = (cross * slope).sum(-1, keepdim=True).clamp_min(0), clear[..., None]
        variance, innovation = predicted + noise[..., None], miss[..., None] + self.cycles
        is_free = predicted > self.free / 4
        density = torch.where(is_free, self.nearest[:-1], phase_density(innovation, variance, self.tails))
        # What the listed cycles do not cover stays with the child that ignores the phase.
        uncovered = beyond(variance, 2 * self.reach + 1).masked_fill_(is_free, 0)
        likelihood = torch.cat([clear * density, 1 - clear * (1 - uncovered)], -1)
        # An outlier is noisier. But what a locked filter is unsure of is mostly multipath, with the same tails.
        locked, excess = (
            predicted < self.locked,
            1 / student_weight(innovation.square() / variance, self.tails).clamp_max(1),
        )
        weight = variance / torch.addcmul(variance, excess - 1, torch.where(locked, variance, noise[..., None]))
        step, weight = (torch.nn.functional.pad(values, (0, 1)) for values in (weight * innovation, weight))

        shrink, gain = weight * variance, cross / variance
        if not pool:
            return Branches(likelihood=likelihood, step=step, shrink=shrink, gain=gain, unexplained=locked[..., 0])
        # A locked filter has one child, with the mean and the variance of all its branches.
        total = likelihood.sum(-1, keepdim=True)
        terms = torch.stack([step, torch.addcmul(shrink, step, step, value=-1), (1 - weight).square()])
        mean, pooled, unexplained = (terms * likelihood).sum(-1, keepdim=True) / total
        return Branches(
            likelihood=torch.where(locked, total * self.nearest, likelihood),
            step=torch.where(locked, mean, step),
            shrink=torch.where(locked, torch.addcmul(pooled, mean, mean), shrink),
            gain=gain,
            unexplained=(unexplained * locked)[..., 0],
        )
