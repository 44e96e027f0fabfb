"""Evenly spaced rows, where a file holds more than a calibration needs."""

import math

from torch import Tensor

from torchrs._scene import Scene

_MOST_SAMPLES = 2**21  # more snapshots than hold this many add time and nothing else


def fitting_rows(scene: Scene, mask: Tensor) -> Tensor:
    """As many of the rows in a `mask` [B] as a fit of this scene takes."""
    return thinned(mask, _MOST_SAMPLES // math.prod(scene.shape))


def thinned(mask: Tensor, most: int) -> Tensor:
    """The numbers of at `most` so many of the rows in a `mask` [B]."""
    rows = mask.nonzero()[:, 0]
    return rows[:: max(1, math.ceil(len(rows) / max(most, 1)))]
