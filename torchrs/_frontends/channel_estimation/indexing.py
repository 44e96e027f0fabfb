"""Picking and placing columns. A comb with a few gaps is a few even runs, which copy far faster than single columns."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_MOST_RUNS = 16  # a count. Each run is one copy, so beyond these a single indexed copy is faster.


def selected(values: Tensor, axis: int, indices: list[int] | NDArray[np.int64]) -> Tensor:
    """The `values` at these `indices` along an `axis`. The result is a view where the indices rise evenly."""
    runs = _even_runs(np.asarray(indices))
    if runs is None:
        return values.index_select(axis, torch.as_tensor(indices, device=values.device))
    pieces = [values.movedim(axis, -1)[..., run].movedim(-1, axis) for run in runs]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, axis)


def zero_filled(values: Tensor, indices: NDArray[np.int64], length: int) -> Tensor:
    """A tensor [..., `length`] that has the `values` [..., C] at their `indices` [C], and zeros elsewhere."""
    runs = _even_runs(indices)
    if runs is not None and len(indices) == length:
        return values
    filled = values.new_zeros(*values.shape[:-1], length)
    if runs is None:
        return filled.index_copy_(-1, torch.from_numpy(indices).to(values.device), values)
    run_lengths = [len(range(length)[run]) for run in runs]
    for run, piece in zip(runs, values.split(run_lengths, -1), strict=True):
        filled[..., run] = piece
    return filled


def _even_runs(indices: NDArray[np.int64]) -> list[slice] | None:
    """The `indices` as a few slices of their least step. It is None if they do not rise, or have many gaps."""
    steps = np.diff(indices)
    step = int(steps.min()) if len(steps) else 1
    run_starts = np.flatnonzero(steps != step) + 1
    if step < 1 or len(run_starts) >= _MOST_RUNS:
        return None
    return [slice(int(run[0]), int(run[-1]) + 1, step) for run in np.split(indices, run_starts)]
