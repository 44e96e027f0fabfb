"""Snapshots in any order, as steps that each hold the next snapshot of every UE that has one."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._model import arguments
from torchrs._model.arguments import Values

_NO_TIME = "Tracking needs each snapshot's time. Add 'time' [B] in seconds, or give the interval (--interval S)."


def labels(
    count: int, time: Values | None, ue: Values | None, interval: float | None = None
) -> tuple[NDArray, NDArray]:
    """Each snapshot's time [B] s and UE [B]. Without times, each UE's snapshots are `interval` apart in their order."""
    ues = np.zeros(count, np.int64) if ue is None else _column("ue", ue, count, "which UE sent it")
    if (ues != ues.round()).any():
        raise InputError("ue must hold whole numbers: which UE sent each snapshot.")
    ues = ues.astype(np.int64)
    if interval is not None and not 0 < interval < np.inf:
        raise InputError(f"The interval must be a positive number of seconds, not {interval}.")
    if time is None:
        if interval is None:
            raise InputError(_NO_TIME)
        order, times = np.argsort(ues, kind="stable"), np.empty(count)
        times[order] = (np.arange(count) - np.searchsorted(ues[order], ues[order])) * interval
        return times, ues
    times = _column("time", time, count, "its time in seconds").astype(np.float64)
    order = np.lexsort((times, ues))
    for i in np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(ues[order]) == 0))[:1]:
        raise InputError(
            f"Snapshots {order[i]} and {order[i + 1]} of UE {ues[order[i]]} have the same time, "
            f"{times[order[i]]:.15g} s. "
            "Give 'ue' if they are different UEs, store 'time' as float64 if it was rounded, or drop one."
        )
    return times, ues


def _column(name: str, values: Values, count: int, meaning: str) -> NDArray:
    column = np.atleast_1d(arguments.as_tensor(name, values).numpy(force=True).squeeze())
    if column.shape != (count,) or column.dtype.kind not in "fiu":
        raise InputError(
            f"{name} is {column.dtype} {list(column.shape)}, but there are {count} snapshots. "
            f"Give one number for each: {meaning}."
        )
    if not np.isfinite(column).all():
        raise InputError(f"{name} is NaN or infinite for snapshot {np.isfinite(column).argmin()}. Mend or drop it.")
    return column


class Schedule:
    def __init__(self, times: NDArray, ues: NDArray, device: torch.device) -> None:
        self.times, self.device = times, device
        self.order = np.lexsort((times, ues))
        _, first, counts = np.unique(ues[self.order], return_index=True, return_counts=True)
        longest = np.argsort(-counts, kind="stable")
        self.first, self.counts, self.ues = first[longest], counts[longest], len(counts)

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
