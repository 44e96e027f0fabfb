"""Snapshots in any order, as steps that each hold the next snapshot of every UE that has one."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Schedule:
    def __init__(self, times: NDArray, ues: NDArray, device: torch.device) -> None:
        self.times = times
        self.device = device
        self.order = np.lexsort((times, ues))
        _, first, counts = np.unique(ues[self.order], return_index=True, return_counts=True)
        longest = np.argsort(-counts, kind="stable")
        self.first = first[longest]
        self.counts = counts[longest]
        self.ues = len(counts)

    def steps(self, backwards: bool = False) -> Iterator[NDArray]:
        """The rows of each step. UEs keep their places, and drop off the end."""
        for step in range(self.counts.max(initial=0)):
            left = np.searchsorted(-self.counts, -step)
            yield self.order[self.first[:left] + (self.counts[:left] - 1 - step if backwards else step)]

    def both_ways(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each UE's row forwards and backwards in turn, and the seconds since that direction's last."""
        last = None
        for pair in zip(self.steps(), self.steps(backwards=True), strict=True):
            rows = np.stack(pair, 1).ravel()
            interval = self.times[rows] - (-np.inf if last is None else self.times[last[: len(rows)]])
            yield torch.from_numpy(rows).to(self.device), torch.from_numpy(interval).to(self.device)
            last = rows

    def gaps(self) -> Tensor:
        """The seconds [B] to each snapshot's nearest neighbour of the same UE; infinite if it has none."""
        apart = np.append(np.diff(self.times[self.order]), np.inf)
        apart[self.first + self.counts - 1] = np.inf
        gaps = np.empty(len(apart))
        gaps[self.order] = np.minimum(apart, np.roll(apart, 1))
        return torch.from_numpy(gaps).to(self.device)
