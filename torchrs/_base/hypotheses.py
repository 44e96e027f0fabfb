"""Bookkeeping for a fit that starts from H guesses for each of B snapshots, drops some on the way, and keeps the best.

The guesses form a table [B, H], and a cell is one entry of it. The fit works on a flat batch, with a row for each of
the R cells that are left.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base import batch
from torchrs._base.batch import rows_where


@dataclass
class Hypotheses:
    """Which cells of a table of snapshots by guesses are still worked on, as the R rows of a flat batch."""

    cells: Tensor  # [R]: each row's cell, numbered snapshot · entries + guess, in rising order
    count: int  # of snapshots, B
    entries: int  # guesses for each snapshot, H
    is_idle: Tensor | None = None  # [R]: the rows that were ruled out, and are only carried along

    @classmethod
    def of_all(cls, count: int, entries: int, device: torch.device) -> "Hypotheses":
        """A row for every guess of every snapshot."""
        return cls(torch.arange(count * entries, device=device), count, entries)

    @property
    def snapshot_numbers(self) -> Tensor:
        """The number [R] of each row's snapshot."""
        return self.cells // self.entries

    def keeping(self, mask: Tensor, wait: bool = False) -> tuple["Hypotheses", Tensor | slice]:
        """The hypotheses where `mask` [R] is true, and the rows to take from any batch that goes with them.

        On an accelerator, dropping rows makes the host wait. So unless `wait` is set, they stay there, marked as idle.
        """
        if self.is_idle is not None:
            mask = mask & ~self.is_idle
        if not (wait or batch.drops_finished(mask.device)):
            return Hypotheses(self.cells, self.count, self.entries, ~mask), slice(None)
        rows = rows_where(mask)
        return Hypotheses(self.cells[rows], self.count, self.entries), rows

    def table(self, values: Tensor, otherwise: Tensor | float = torch.inf) -> Tensor:
        """The rows' `values` [R, ...] as [B, H, ...]. A cell with no row, or with an idle one, holds `otherwise`."""
        shape = (self.count, self.entries, *values.shape[1:])
        defaults = otherwise if isinstance(otherwise, Tensor) else values.new_full(shape, otherwise)
        defaults = defaults.flatten(0, 1)
        if self.is_idle is not None:
            values = batch.where_rows(self.is_idle, defaults[self.cells], values)
        return defaults.index_copy(0, self.cells, values).view(shape)

    def least(self, values: Tensor) -> Tensor:
        """For each row, the least of the `values` [R, ...] among the rows of its snapshot."""
        return self.table(values).amin(1)[self.snapshot_numbers]

    def best(self, cost: Tensor) -> Tensor:
        """For each snapshot, the number [B] of its row with the least `cost` [R], which must be finite."""
        first_cell = torch.arange(self.count, device=cost.device) * self.entries
        best_cell = first_cell + self.table(cost).argmin(1)
        return torch.searchsorted(self.cells, best_cell)
