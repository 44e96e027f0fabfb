"""The UEs that a live tracker knows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np
import torch
from numpy.typing import NDArray

from torchrs._base.batch import T, join, take
from torchrs._base.errors import InputError


@dataclass
class Roster(Generic[T]):
    ues: NDArray
    times: NDArray  # s: of each one's last snapshot; −∞ before its first
    state: T

    def with_ues(self, ues: NDArray, since: float, new: Callable[[int], T], device: torch.device) -> "Roster[T]":
        """With `new` states for those of `ues` that it lacks, and without any UE that has been silent `since` then."""
        kept = np.flatnonzero(self.times > since)
        joining = np.setdiff1d(ues, self.ues[kept])
        if not len(joining) and len(kept) == len(self.ues):
            return self
        state = join([take(self.state.to(device), torch.from_numpy(kept).to(device)), new(len(joining))])
        return Roster(np.append(self.ues[kept], joining), np.append(self.times[kept], -np.inf + 0 * joining), state)

    def places(self, ues: NDArray) -> NDArray:
        order = self.ues.argsort()
        return order[np.searchsorted(self.ues, ues, sorter=order)]

    def intervals(self, places: NDArray, times: NDArray) -> NDArray:
        """The seconds since these UEs' last snapshots."""
        for i in np.flatnonzero(times <= self.times[places])[:1]:
            raise InputError(
                f"UE {self.ues[places[i]]} has the time {times[i]:.15g} s, and its last was "
                f"{self.times[places[i]]:.15g} s. "
                "Times must rise from step to step: drop the snapshot, or call reset() to start anew."
            )
        return times - self.times[places]
