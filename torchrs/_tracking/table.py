"""The UEs that a live tracker knows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic

import numpy as np
import torch
from numpy.typing import NDArray

from torchrs._base.batch import T, join, take
from torchrs._base.errors import InputError
from torchrs._tracking.timing import REPEAT, check_steps

_JUDGED = 20  # steps are judged together, so that a burst of repeats or one long pause passes


@dataclass
class TrackTable(Generic[T]):
    ues: NDArray  # whole numbers or text
    times: NDArray  # s: of each one's last snapshot; −∞ before its first
    state: T
    steps: list[float] = field(default_factory=list)  # s: a typical UE's, since they were last judged

    def with_ues(self, ues: NDArray, since: float, new: Callable[[int], T], device: torch.device) -> "TrackTable[T]":
        """With `new` states for those of `ues` that it lacks, and without any UE that has been silent `since` then."""
        if (ues.dtype.kind == "U") != (self.ues.dtype.kind == "U"):
            raise InputError("ue holds text in one step and numbers in another. Keep to one, or call reset().")
        kept = np.flatnonzero(self.times > since)
        joining = np.setdiff1d(ues, self.ues[kept])
        if not len(joining) and len(kept) == len(self.ues):
            return self
        state = join([take(self.state.to(device), torch.from_numpy(kept).to(device)), new(len(joining))])
        times = np.append(self.times[kept], np.full(len(joining), -np.inf))
        return TrackTable(np.append(self.ues[kept], joining), times, state, self.steps)

    def places(self, ues: NDArray) -> NDArray:
        order = self.ues.argsort()
        return order[np.searchsorted(self.ues, ues, sorter=order)]

    def gaps(self, places: NDArray, times: NDArray) -> NDArray:
        """The seconds since these UEs' last snapshots."""
        return np.maximum(times - self.times[places], REPEAT)

    def check_order(self, places: NDArray, times: NDArray) -> None:
        for i in np.flatnonzero(times < self.times[places])[:1]:
            raise InputError(
                f"UE {self.ues[places[i]]} has the time {times[i]:.15g} s, and its last was "
                f"{self.times[places[i]]:.15g} s. "
                "Times must rise from step to step: drop the snapshot, or call reset() to start anew."
            )

    def judge(self, ues: NDArray, times: NDArray, unit: str | None) -> None:
        """Take note of the step to these times, and check the steps once there are enough."""
        if ues.dtype.kind == self.ues.dtype.kind and (known := np.isin(ues, self.ues)).any():
            self.steps.append(float(np.median(times[known] - self.times[self.places(ues[known])])))
        if len(self.steps) == _JUDGED:
            steps, self.steps = np.array(self.steps), []
            check_steps(steps[np.isfinite(steps)], unit)
