"""How the spacing of a comb's columns aliases delays.

Columns that are Δf apart cannot tell a delay from one that is a period c / Δf longer. Regular gaps among them add
grating lobes, which copy each path to further delays within that period.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# A ratio of powers. A complete comb's sidelobes times this are no grating lobe, since the search for peaks allows for
# them. It is a design choice: with less, a few empty columns would count as gaps.
_SIDELOBE_MARGIN = 2.0
_OVERSAMPLING = 4  # samples of the comb's response to each resolution cell, which lose at most 0.23 dB of a lobe


def wrapped(delay: Tensor, period: Tensor | float) -> Tensor:
    """The alias of each `delay` that lies within half a `period` of zero, in the same unit."""
    return delay - period * torch.round(delay / period)


def comb_step(indices: NDArray[np.int64]) -> int:
    """The greatest step of a comb that holds all these subcarrier indices."""
    return int(np.gcd.reduce(indices - indices[0])) or 1


def highest_grating_lobe(indices: NDArray[np.int64]) -> float:
    """The share of a path's power that gaps among these subcarrier `indices` copy to another delay.

    The usual sidelobes do not count. A complete comb of L columns leaks up to 1 / (L sin(π d / L))² over d cells.
    """
    comb_indices = (indices - indices.min()) // comb_step(indices)
    length = int(comb_indices.max()) + 1
    if len(comb_indices) == length:
        return 0.0
    samples = _OVERSAMPLING * length
    response = np.fft.rfft(np.bincount(comb_indices), samples)[1:] / len(comb_indices)
    leaked_power = abs(response) ** 2
    usual_sidelobes = (length * np.sin(np.pi * np.arange(1, len(response) + 1) / samples)) ** -2
    return float((leaked_power - _SIDELOBE_MARGIN * usual_sidelobes).max().clip(0))


def shift_distances(shifts: NDArray[np.float64], period: float) -> NDArray[np.float64]:
    """The distances [G, G] m between cyclic `shifts` [G] m, modulo a `period`. A shift is one period from itself."""
    distances = abs((shifts[:, None] - shifts + period / 2) % period - period / 2)
    return distances + period * np.eye(len(shifts))
