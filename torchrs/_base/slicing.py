"""Splitting a batch so that a search's work arrays stay small."""

from collections.abc import Iterator

import torch

EIGEN_BATCH = 2**13  # matrices: cuSOLVER's batched eigensolver is reported to fail from about 2**15
FACTORISATION_BATCH = 2**19 - 8  # matrices: the most that CUDA's batched Cholesky and triangular solves launch
# How many numbers the work arrays of one slice hold. Both are design choices.
_CPU_CELLS = 2**20  # 8 MiB in complex64, which fits a last-level cache. Smaller slices spend more time in Python.
_ACCELERATOR_CELLS = 2**26  # 512 MiB: enough work to hide a kernel's launch, and a small part of a GPU's memory


def slices(count: int, cells: int, device: torch.device, parts: int | None = None) -> Iterator[slice]:
    """Slices of a batch of `count` items, each of which needs `cells` numbers.

    With `parts` there are that many slices, however much memory they take. A batch of fewer items is then one slice.
    """
    if parts is not None:
        if count < parts:
            parts = 1
        return (slice(count * number // parts, count * (number + 1) // parts) for number in range(parts))
    budget = _CPU_CELLS if device.type == "cpu" else _ACCELERATOR_CELLS
    size = max(1, budget // cells)
    return (slice(start, start + size) for start in range(0, count, size))
