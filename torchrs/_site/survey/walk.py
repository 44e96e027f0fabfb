"""A survey's input: the snapshots of a walk, and how they are read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._files.calibration import Calibration
from torchrs._model import arguments
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import Scene
from torchrs._site.least_squares import Array


@dataclass(frozen=True)
class Walk:
    """B snapshots on one narrow band, in the caller's order."""

    y: Tensor  # [B, N, M, K]
    pilots: Tensor | None  # [K] or [B, K], or None for constant ones
    known: Array  # [B, 3] m: the UE's known positions, with NaN for unknown ones
    times: Array | None  # [B] s
    ues: NDArray[np.int64] | None  # [B]: each snapshot's UE, by number
    device: torch.device  # where they are read
    front_end: dict[str, Any]  # the options of `Estimator` that choose what reads them

    @property
    def is_known(self) -> NDArray[np.bool_]:
        """Which rows [B] have a known position."""
        return np.isfinite(self.known[:, 0])

    def snapshots(self, rows: NDArray[np.int64]) -> tuple[Tensor, Tensor | None]:
        """The snapshots and the pilots of some rows."""
        index = torch.tensor(rows)
        return self.y[index], arguments.pilots_of(self.pilots, index)

    def pipeline(self, scene: Scene, calibration: Calibration, **options: Any) -> SnapshotPipeline:
        """A pipeline that reads these snapshots in a site, without scatterers."""
        pipeline = SnapshotPipeline(scene, scatterers=0, calibration=calibration, **options, **self.front_end)
        return pipeline.to(self.device)
