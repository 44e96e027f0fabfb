"""Picking and placing columns. A comb with a few gaps is a few even runs, which copy far faster than single columns."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_MOST_RUNS = 16  # beyond these, one indexed copy is faster


def selected(values: Tensor, axis: int, numbers: list[int] | NDArray[np.int64]) -> Tensor:
    """`index_select`. It is a view where the numbers rise evenly."""
    runs = _even_runs(np.asarray(numbers))
    if runs is None:
        return values.index_select(axis, torch.as_tensor(numbers, device=values.device))
    parts = [values.movedim(axis, -1)[..., run].movedim(-1, axis) for run in runs]
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def placed(values: Tensor, places: NDArray[np.int64], length: int) -> Tensor:
    """Zeros [..., `length`], with the `values` [..., C] at their `places` [C]."""
    runs = _even_runs(places)
    if runs is not None and len(places) == length:
        return values
    whole = values.new_zeros(*values.shape[:-1], length)
    if runs is None:
        return whole.index_copy_(-1, torch.from_numpy(places).to(values.device), values)
    sizes = [len(range(length)[run]) for run in runs]
    for run, part in zip(runs, values.split(sizes, -1), strict=True):
        whole[..., run] = part
    return whole


def _even_runs(numbers: NDArray[np.int64]) -> list[slice] | None:
    """Rising `numbers` as a few slices of their least step, or None."""
    steps = np.diff(numbers)
    step = int(steps.min()) if len(steps) else 1
    gaps = np.flatnonzero(steps != step) + 1
    if step < 1 or len(gaps) >= _MOST_RUNS:
        return None
    return [slice(int(run[0]), int(run[-1]) + 1, step) for run in np.split(numbers, gaps)]
