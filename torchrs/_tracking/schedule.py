"""Snapshots in any order, as steps that each hold the next snapshot of every UE that has one."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Schedule:
    """The steps for rows with these `times` and `ues` [B]. The UEs with the most snapshots come first in each."""

    def __init__(self, times: NDArray, ues: NDArray, device: torch.device) -> None:
        self.times = times
        self.device = device
        self.order = np.lexsort((times, ues))  # [B]: the rows by UE, and then by time
        _, first, counts = np.unique(ues[self.order], return_index=True, return_counts=True)
        longest = np.argsort(-counts, kind="stable")
        self.first = first[longest]  # [U]: where each UE's rows begin in `order`
        self.counts = counts[longest]  # [U]: how many rows it has
        self.ues = len(counts)  # U

    def steps(self, backwards: bool = False) -> Iterator[NDArray]:
        """The rows of each step, from each UE's start or else from its end. A UE without further rows drops off."""
        for step in range(self.counts.max(initial=0)):
            active = np.searchsorted(-self.counts, -step)  # so many UEs have a snapshot in this step
            number = self.counts[:active] - 1 - step if backwards else step
            yield self.order[self.first[:active] + number]

    def both_ways(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each step, its rows [2 U] and the seconds [2 U] since the row before in the same direction.

        Entry 2 i is UE i's next row from its start, and entry 2 i + 1 its next from its end. The backward intervals are
        negative. In the first step all intervals are +∞. Here U counts only the UEs that have a row in the step.
        """
        last = None
        for pair in zip(self.steps(), self.steps(backwards=True), strict=True):
            rows = np.stack(pair, 1).ravel()
            last_times = -np.inf if last is None else self.times[last[: len(rows)]]
            interval = self.times[rows] - last_times
            yield torch.from_numpy(rows).to(self.device), torch.from_numpy(interval).to(self.device)
            last = rows

    def gaps(self) -> Tensor:
        """The seconds [B] to each snapshot's nearest neighbour of the same UE; infinite if it has none."""
        to_next = np.append(np.diff(self.times[self.order]), np.inf)
        to_next[self.first + self.counts - 1] = np.inf
        gaps = np.empty(len(to_next))
        gaps[self.order] = np.minimum(to_next, np.roll(to_next, 1))
        return torch.from_numpy(gaps).to(self.device)
