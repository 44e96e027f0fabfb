"""Splitting a batch so that a search's work arrays stay small."""

from collections.abc import Iterator

import torch

EIGEN_BATCH = 2**13  # matrices: cuSOLVER's batched eigensolver is reported to fail from about 2**15
FACTORISATION_BATCH = 2**19 - 8  # matrices: the most that CUDA's batched Cholesky and triangular solves launch
_CPU_CELLS = 2**20  # fits the last-level cache
_ACCELERATOR_CELLS = 2**26  # enough work to hide a kernel launch


def slices(count: int, cells: int, device: torch.device, parts: int | None = None) -> Iterator[slice]:
    """Slices of a batch of `count` items, each of which needs `cells` numbers.

    With `parts` there are that many, whatever the batch: its owner then answers for the memory.
    """
    if parts is not None:
        parts = parts if count >= parts else 1
        return (slice(count * i // parts, count * (i + 1) // parts) for i in range(parts))
    size = max(1, (_CPU_CELLS if device.type == "cpu" else _ACCELERATOR_CELLS) // cells)
    return (slice(start, start + size) for start in range(0, count, size))
