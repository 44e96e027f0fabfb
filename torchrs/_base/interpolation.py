"""Positions between the samples of a trajectory."""

import numpy as np
from numpy.typing import NDArray


def interpolate_linearly(stamps: NDArray, positions: NDArray, times: NDArray, longest_gap: float) -> NDArray:
    """The positions [B, 3] at `times` [B], from two or more `positions` [R, 3] at `stamps` [R] that never fall.

        p(t) = p_i + w (p_i+1 − p_i),    w = (t − t_i) / (t_i+1 − t_i)

    A position is NaN outside the stamps' span, and between two stamps that lie over `longest_gap` apart. Such a
    gap includes the stamp that ends it.
    """
    before = (np.searchsorted(stamps, times) - 1).clip(0, len(stamps) - 2)
    interval = stamps[before + 1] - stamps[before]
    weight = (times - stamps[before]) / np.maximum(interval, 1e-12)  # the interval is 0 where a stamp repeats
    is_covered = (weight >= 0) & (weight <= 1) & (interval <= longest_gap)
    interpolated = positions[before] + weight[:, None] * (positions[before + 1] - positions[before])
    return np.where(is_covered[:, None], interpolated, np.nan)
