"""Choosing rows, where a file holds more than a job needs."""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrs._scene import Scene

RowNumbers = TypeVar("RowNumbers", Tensor, np.ndarray)

# Complex samples that a calibration is fitted to. Chosen: more cost time and memory, and fewer leave more noise.
_MOST_FITTED_SAMPLES = 2**21


def evenly_spaced(rows: RowNumbers, most: int) -> RowNumbers:
    """Every n-th of the `rows`, for the smallest n that leaves at `most` so many."""
    stride = math.ceil(len(rows) / max(most, 1))
    return rows[:: max(1, stride)]


def fitting_rows(scene: Scene, is_usable: Tensor) -> Tensor:
    """The numbers of as many of the usable rows [B] as a calibration of this scene takes."""
    return evenly_spaced(is_usable.nonzero()[:, 0], _MOST_FITTED_SAMPLES // math.prod(scene.shape))


def sampled_rows(count: int, most: int) -> Tensor:
    """At `most` so many of `count` rows, rising: one from each of as many equal parts of the file.

    The row within a part is random, with a fixed seed. A fixed stride could skip one of several UEs that take turns.
    `count` and `most` must be at least 1.
    """
    size = min(count, most)
    edges = torch.arange(size + 1) * count // size
    draws = torch.rand(size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return edges[:-1] + (draws * edges.diff()).long()
