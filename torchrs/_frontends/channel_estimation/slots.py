"""Slots that several UEs share, as one row for each UE."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._scene import Scene


@dataclass(frozen=True)
class Slots:
    """B slots of U UEs each. Row r is UE r % U of slot r // U. Indexing selects rows, and reads nothing."""

    source: Rows  # [B, N, M, K], or [B, S, N, M, K] with S symbols: a tensor or a file
    pilots: Tensor  # [B or 1, U, K]
    rows: Tensor  # [R]: the selected rows, on the CPU

    @classmethod
    def of(cls, source: Rows, pilots: Tensor | None, columns: int) -> "Slots":
        """All rows of a `source` with so many `columns`. Pilots [K] or [B, K] are one UE's, and None means ones."""
        if pilots is None:
            pilots = torch.ones(columns, dtype=torch.complex64, device="cpu")
        if pilots.ndim < 3:
            pilots = pilots.reshape(-1, 1, columns)
        return cls(source, pilots, torch.arange(len(source) * pilots.shape[1], device="cpu"))

    @property
    def ues(self) -> int:
        """U, the number of UEs in each slot."""
        return self.pilots.shape[1]

    @property
    def requires_grad(self) -> bool:
        return getattr(self.source, "requires_grad", False)

    @property
    def is_scheduled(self) -> Tensor:
        """For each selected row [R], whether its pilots are not all zero."""
        has_pilots = (self.pilots != 0).any(-1).cpu()
        return has_pilots.expand(len(self.source), -1).flatten()[self.rows]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> "Slots":
        if isinstance(rows, Tensor):
            rows = rows.cpu()
        return replace(self, rows=self.rows[rows])

    def read(self, numbers: list[int]) -> Tensor:
        """The slots with these rising `numbers`, as [len(numbers), S, N, M, K]."""
        are_consecutive = numbers[-1] - numbers[0] + 1 == len(numbers)
        selection = slice(numbers[0], numbers[-1] + 1) if are_consecutive else torch.tensor(numbers, device="cpu")
        y = self.source[selection]
        return y if y.ndim == 5 else y[:, None]

    def loudest_symbols(self, numbers: list[int]) -> Tensor:
        """The loudest symbol [len(numbers), N, M, K] of each of these slots, since another one may have been lost."""
        y = self.read(numbers)
        if y.shape[1] == 1:
            return y[:, 0]
        loudest = y.detach().abs().nan_to_num(0, 0, 0).sum((2, 3, 4)).argmax(1)
        return y[torch.arange(len(y), device=y.device), loudest]

    def sampled_symbols(self, most_slots: int) -> Iterator[tuple[int, Tensor]]:
        """The numbers of a few slots from all over the source, each with its loudest symbol [N, M, K].

        The symbols are on the CPU, with zeros for what is not finite.
        """
        count = len(self.source)
        for number in np.linspace(0, count - 1, min(count, most_slots)).astype(int).tolist():
            yield number, self.loudest_symbols([number])[0].detach().cpu().nan_to_num(0, 0, 0)

    def symbols_and_pilots(self) -> tuple[Tensor, Tensor]:
        """For each selected row, one symbol of its slot [R, N, M, K] and its UE's pilots [R, K]."""
        slot_of_row = self.rows // self.ues
        numbers, index_in_numbers = slot_of_row.unique(return_inverse=True)
        y = self.loudest_symbols(numbers.tolist())
        pilots = self.pilots.cpu()[slot_of_row % len(self.pilots), self.rows % self.ues]
        return y[index_in_numbers.to(y.device)], pilots


def received(scene: Scene, y: Values, pilots: Values | None) -> tuple[Tensor | Slots, Tensor | None]:
    """A caller's arguments with one row for each result: snapshots and their pilots, or `Slots`, which hold theirs."""
    if isinstance(y, Slots):
        return y, None
    y = arguments.snapshots(scene, y, symbols=True)
    pilots = arguments.slot_pilots(scene, pilots, len(y))
    has_symbol_axis = y.ndim == 5
    has_ue_axis = pilots is not None and pilots.ndim == 3
    if has_symbol_axis or has_ue_axis:
        return Slots.of(y, pilots, scene.shape[2]), None
    return y, pilots


def streamed(scene: Scene, y: Values, pilots: Values | None) -> tuple[Rows, Tensor | None]:
    """What `received` gives, for a job that works a chunk at a time. `y` may be an open file, and is not read yet."""
    if not isinstance(y, arguments.SnapshotsOnDisk):
        return received(scene, y, pilots)
    if pilots is not None:
        raise InputError("An open file brings its own pilots. Store them in it, or read it with `load_snapshots`.")
    if y.scene.shape != scene.shape:
        raise InputError(
            f"The file was opened for the shape {list(y.scene.shape)}, but this scene's is {list(scene.shape)}."
        )
    return y.by_ue()
