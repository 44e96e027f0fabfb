"""Slots that several UEs share, seen as one row for each UE."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._scene import Scene


@dataclass(frozen=True)
class Slots:
    """Row r is UE r % U of slot r // U. Indexing selects rows, and reads nothing."""

    source: Rows  # [B, N, M, K] or [B, S, N, M, K]: a tensor or a file
    pilots: Tensor  # [B or 1, U, K]
    rows: Tensor  # the selected ones, on the CPU

    @classmethod
    def of(cls, source: Rows, pilots: Tensor | None, columns: int) -> "Slots":
        """Pilots [K] and [B, K] are those of a single UE. None stands for constant ones in that many `columns`."""
        if pilots is None:
            pilots = torch.ones(columns, dtype=torch.complex64, device="cpu")
        if pilots.ndim < 3:
            pilots = pilots.reshape(-1, 1, columns)
        return cls(source, pilots, torch.arange(len(source) * pilots.shape[1], device="cpu"))

    @property
    def ues(self) -> int:
        return self.pilots.shape[1]

    @property
    def requires_grad(self) -> bool:
        return getattr(self.source, "requires_grad", False)

    @property
    def is_scheduled(self) -> Tensor:
        """For each selected row, whether its pilots are not all zero."""
        return (self.pilots != 0).any(-1).cpu().expand(len(self.source), -1).flatten()[self.rows]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> "Slots":
        return replace(self, rows=self.rows[rows.cpu() if isinstance(rows, Tensor) else rows])

    def read(self, numbers: list[int]) -> Tensor:
        """The slots with these rising `numbers`, as [len(numbers), S, N, M, K]."""
        is_one_run = numbers[-1] - numbers[0] + 1 == len(numbers)
        y = self.source[slice(numbers[0], numbers[-1] + 1) if is_one_run else torch.tensor(numbers, device="cpu")]
        return y if y.ndim == 5 else y[:, None]

    def loudest_symbols(self, numbers: list[int]) -> Tensor:
        """One symbol [len(numbers), N, M, K] of each of these slots. Another of its symbols may have been lost."""
        y = self.read(numbers)
        if y.shape[1] == 1:
            return y[:, 0]
        loudest = y.detach().abs().nan_to_num(0, 0, 0).sum((2, 3, 4)).argmax(1)
        return y[torch.arange(len(y), device=y.device), loudest]

    def with_own_pilots(self) -> tuple[Tensor, Tensor]:
        """For each selected row, one symbol of its slot [R, N, M, K] and its UE's pilots [R, K]."""
        slots = self.rows // self.ues
        numbers, owner = slots.unique(return_inverse=True)
        y = self.loudest_symbols(numbers.tolist())
        return y[owner.to(y.device)], self.pilots.cpu()[slots % len(self.pilots), self.rows % self.ues]


def received(scene: Scene, y: Values, pilots: Values | None) -> tuple[Tensor | Slots, Tensor | None]:
    """A caller's arguments with one row for each result: snapshots and their pilots, or `Slots`, which hold theirs."""
    if isinstance(y, Slots):
        return y, None
    y = arguments.snapshots(scene, y, symbols=True)
    pilots = arguments.slot_pilots(scene, pilots, len(y))
    if y.ndim == 5 or (pilots is not None and pilots.ndim == 3):
        return Slots.of(y, pilots, scene.shape[2]), None
    return y, pilots
