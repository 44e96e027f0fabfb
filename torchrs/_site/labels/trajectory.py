"""Known positions as a function of time."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrs._base.interpolation import interpolate_linearly

# A walk's usual step is under this share of the usual distance between any two of its positions. Chosen: scattered
# spots have a share of about 1.
_WALK_STEP_SHARE = 0.2
_LONGEST_GAP = 3.0  # usual intervals. Chosen: it bridges two lost rows, and a line over more would cut corners.


class _UeWalk(NamedTuple):
    """One UE's rows, in order of time."""

    times: np.ndarray  # s
    positions: np.ndarray  # m


class Trajectory:
    """The positions [R, 3] m of all rows, with NaN for unknown ones, their times [R] s and their UEs' numbers [R].

    Without times, a UE's rows are one unit apart.
    """

    def __init__(self, position: Tensor, time: Tensor | None, ue: Tensor) -> None:
        self.position = position
        self.has_time = time is not None
        self._ue = ue.numpy()
        self._time = np.zeros(len(ue)) if time is None else time.double().numpy()
        self._walks = {}
        for number in np.unique(self._ue):
            rows = np.flatnonzero(self._ue == number)
            if time is None:
                self._time[rows] = np.arange(len(rows))
            rows = rows[np.argsort(self._time[rows], kind="stable")]
            self._walks[number] = _UeWalk(self._time[rows], position.numpy()[rows])

        intervals = np.concatenate([np.diff(walk.times) for walk in self._walks.values()])
        steps = np.concatenate([np.diff(walk.positions, axis=0) for walk in self._walks.values()])
        lengths = np.linalg.norm(steps, axis=1)
        is_step = (intervals > 0) & (lengths > 0)
        # The median time in s and the mean distance in m from one row of a UE to its next, while it moves.
        self.interval = float(np.median(intervals[is_step])) if is_step.any() else 1.0
        self.step = float(np.mean(lengths[is_step])) if is_step.any() else 0.0
        self.duration = float(np.ptp(self._time))  # s

    @property
    def speed(self) -> float:
        """The usual speed of a UE that moves, in m/s."""
        return self.step / self.interval

    @property
    def is_walk(self) -> bool:
        """Whether a UE's next position lies much nearer than a random one."""
        known = self.position[self.position.isfinite().all(-1)]
        shuffled = known[torch.randperm(len(known), generator=torch.Generator().manual_seed(0))]
        return 0 < self.step < _WALK_STEP_SHARE * float((known - shuffled).norm(dim=-1).mean())

    def shifted(self, count: int) -> Tensor:
        """For each row, the position that stands `count` rows after it, or NaN past the file's ends. It is [R, 3] m."""
        source = torch.arange(len(self.position)) + count
        exists = (source >= 0) & (source < len(self.position))
        return self.position[source.clamp(0, len(self.position) - 1)].where(exists[:, None], torch.nan)

    def at(self, rows: Tensor, offset: float) -> Tensor:
        """The positions [B, 3] m of these `rows` [B], `offset` seconds later. They are NaN in a gap of the walk."""
        position = np.full((len(rows), 3), np.nan)
        ues = self._ue[rows.numpy()]
        times = self._time[rows.numpy()] + offset
        longest_gap = _LONGEST_GAP * self.interval
        for number in np.unique(ues):
            walk = self._walks[number]
            is_of_ue = ues == number
            if len(walk.times) > 1:
                position[is_of_ue] = interpolate_linearly(walk.times, walk.positions, times[is_of_ue], longest_gap)
        return torch.from_numpy(position)

    def smoothed_at(self, rows: Tensor, offset: float) -> Tensor:
        """The mean of the positions half an interval before and after `offset`, [B, 3] m.

        Plain interpolation lowers the labels' noise most between two rows, which would favour such offsets. This lowers
        it at every offset, and most at 0.
        """
        return (self.at(rows, offset - self.interval / 2) + self.at(rows, offset + self.interval / 2)) / 2
