"""The snapshots that a check looks at."""

import math
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.batch import Rows
from torchrs._base.errors import InputError
from torchrs._frontends.receiver.observation import channels
from torchrs._model import arguments
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene

_SNAPSHOTS = 128
_MOST_SAMPLES = 2**23  # fewer snapshots of a very large scene


def spread_rows(count: int, most: int) -> Tensor:
    """From all over a file. The rows are random, so that UEs that take turns are all seen."""
    size = min(count, most)
    edges = torch.arange(size + 1) * count // size
    draws = torch.rand(size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return edges[:-1] + (draws * edges.diff()).long()


@dataclass
class Sample:
    source: Rows  # all of them
    rows: Tensor  # [B], rising
    pilots: Tensor | None  # [K], or of all snapshots
    position: Tensor | None  # [B, 3] m
    time: Tensor  # [B] s, or else the rows

    @classmethod
    def drawn(
        cls, scene: Scene, source: Rows, pilots: Tensor | None, position: Tensor | None, time: NDArray | None
    ) -> "Sample":
        if not len(source):
            raise InputError("y holds no snapshot.")
        rows = spread_rows(len(source), min(_SNAPSHOTS, max(8, _MOST_SAMPLES // math.prod(scene.shape))))
        when = rows.double() if time is None else torch.tensor(time)[rows]
        return cls(source, rows, pilots, None if position is None else position[rows], when)

    def only(self, kept: Tensor) -> "Sample":
        position = None if self.position is None else self.position[kept]
        return replace(self, rows=self.rows[kept], position=position, time=self.time[kept])

    def channels(self, model: SignalModel, lag: int = 0) -> tuple[Tensor, Tensor]:
        """H [B, N, M, K] and which are valid. With a `lag`, of what lies so many rows on, by these rows' pilots."""
        rows, back = (self.rows + lag).clamp(0, len(self.source) - 1).unique(return_inverse=True)
        return channels(model, self.source[rows][back], arguments.pilots_of(self.pilots, self.rows))
