"""Several hypotheses for each snapshot, of which only some are worked on, and the best is kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base import batch
from torchrs._base.batch import rows_where


@dataclass
class Hypotheses:
    """Row i of the work is entry `tried[i]` of a table of `count` snapshots by `entries`, in rising order."""

    tried: Tensor
    count: int
    entries: int
    idle: Tensor | None = None  # the rows that are out, and are only carried along

    @classmethod
    def of_all(cls, count: int, entries: int, device: torch.device) -> "Hypotheses":
        return cls(torch.arange(count * entries, device=device), count, entries)

    @property
    def owners(self) -> Tensor:
        """Each row's snapshot."""
        return self.tried // self.entries

    def keeping(self, mask: Tensor, wait: bool = False) -> tuple["Hypotheses", Tensor | slice]:
        """Those among `mask`'s rows, and the rows they hold. An accelerator drops none unless told to `wait`."""
        mask = mask if self.idle is None else mask & ~self.idle
        if not (wait or batch.drops_finished(mask.device)):
            return Hypotheses(self.tried, self.count, self.entries, ~mask), slice(None)
        rows = rows_where(mask)
        return Hypotheses(self.tried[rows], self.count, self.entries), rows

    def table(self, values: Tensor, otherwise: Tensor | float = torch.inf) -> Tensor:
        """The rows' values as [count, entries, ...]."""
        shape = self.count, self.entries, *values.shape[1:]
        blank = otherwise if isinstance(otherwise, Tensor) else values.new_full(shape, otherwise)
        blank = blank.flatten(0, 1)
        if self.idle is not None:
            values = torch.where(self.idle.view(-1, *[1] * (values.ndim - 1)), blank[self.tried], values)
        return blank.index_copy(0, self.tried, values).view(shape)

    def least(self, values: Tensor) -> Tensor:
        """For each row, the least value among its snapshot's."""
        return self.table(values).amin(1)[self.owners]

    def best(self, cost: Tensor) -> Tensor:
        """For each snapshot, its row of the least finite cost."""
        first = torch.arange(self.count, device=cost.device) * self.entries
        return torch.searchsorted(self.tried, first + self.table(cost).argmin(1))
