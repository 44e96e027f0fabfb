"""Known positions as a function of time."""

import numpy as np
import torch
from torch import Tensor

_WALK = 0.2  # a walk's usual step is under this share of the usual distance between any two of its places
_GAP = 3.0  # usual steps in time: positions that are further apart are not interpolated


class Trajectory:
    """The positions [R, 3] m of all rows, with NaN for unknown ones, their times [R] s and their UEs' numbers [R].

    Without times, a UE's rows are one unit apart.
    """

    def __init__(self, position: Tensor, time: Tensor | None, ue: Tensor) -> None:
        self.position = position
        self.has_time = time is not None
        self._ue = ue.numpy()
        self._time = np.zeros(len(ue)) if time is None else time.double().numpy()
        self._rows = {}  # of each UE, in order of time
        for number in np.unique(self._ue):
            rows = np.flatnonzero(self._ue == number)
            if time is None:
                self._time[rows] = np.arange(len(rows))
            self._rows[number] = rows[np.argsort(self._time[rows], kind="stable")]

        intervals = np.concatenate([np.diff(self._time[rows]) for rows in self._rows.values()])
        steps = np.concatenate([np.diff(position.numpy()[rows], axis=0) for rows in self._rows.values()])
        lengths = np.linalg.norm(steps, axis=1)
        is_step = (intervals > 0) & (lengths > 0)
        self.interval = float(np.median(intervals[is_step])) if is_step.any() else 1.0  # s
        self.step = float(np.mean(lengths[is_step])) if is_step.any() else 0.0  # m
        self.duration = float(np.ptp(self._time))  # s

    @property
    def speed(self) -> float:
        """In m/s."""
        return self.step / self.interval

    @property
    def is_walk(self) -> bool:
        known = self.position[self.position.isfinite().all(-1)]
        shuffled = known[torch.randperm(len(known), generator=torch.Generator().manual_seed(0))]
        return 0 < self.step < _WALK * float((known - shuffled).norm(dim=-1).mean())

    def shifted(self, rows: Tensor, count: int) -> Tensor:
        """The positions [B, 3] that stand `count` rows after these `rows` [B]."""
        source = rows + count
        exists = (source >= 0) & (source < len(self.position))
        return self.position[source.clamp(0, len(self.position) - 1)].where(exists[:, None], torch.nan)

    def at(self, rows: Tensor, offset: float) -> Tensor:
        """The positions [B, 3] of these `rows` [B], `offset` seconds later, by linear interpolation."""
        position = np.full((len(rows), 3), np.nan)
        ues = self._ue[rows.numpy()]
        for number in np.unique(ues):
            own = self._rows[number]
            if len(own) > 1:
                when = self._time[rows.numpy()[ues == number]] + offset
                position[ues == number] = self._interpolated(own, when)
        return torch.from_numpy(position)

    def smoothed_at(self, rows: Tensor, offset: float) -> Tensor:
        """Interpolation lowers the labels' noise most between two rows. This does so at every offset, and most at 0."""
        return (self.at(rows, offset - self.interval / 2) + self.at(rows, offset + self.interval / 2)) / 2

    def _interpolated(self, rows: np.ndarray, when: np.ndarray) -> np.ndarray:
        times = self._time[rows]
        after = np.searchsorted(times, when).clip(1, len(rows) - 1)
        interval = times[after] - times[after - 1]
        share = (when - times[after - 1]) / np.maximum(interval, 1e-12)
        is_inside = (share >= 0) & (share <= 1) & (interval <= _GAP * self.interval)
        start = self.position.numpy()[rows[after - 1]]
        end = self.position.numpy()[rows[after]]
        return np.where(is_inside[:, None], start + share[:, None] * (end - start), np.nan)
