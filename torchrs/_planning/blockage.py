"""A few patterns of blocked stripes, whose weighted mean stands for the mean over all 2ᴺ. This is stratified sampling.

Each of N stripes is blocked with the probability p, so k of them are with C(N, k) pᵏ (1 − p)ᴺ⁻ᵏ. Each k is a stratum
with that weight, so a rare blockage counts as much as it should. A stratum holds all its patterns, or an even sample of
them.
"""

import itertools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# The most patterns: all 2⁵ of five stripes. A design choice: the work grows with it, and the sampling error falls.
_PATTERNS = 32


def blockage_patterns(stripes: int, blocked: float) -> tuple[Tensor, Tensor]:
    """S patterns [S, N] with 1 for a clear line of sight, and their weights [S], which sum to 1. `blocked` is p."""
    p = float(blocked)
    probability = np.array([math.comb(stripes, k) * p**k * (1 - p) ** (stripes - k) for k in range(stripes + 1)])
    sizes = _stratum_sizes(probability)
    random = np.random.default_rng(0)
    strata = [_stratum(stripes, blocked_count, size, random) for blocked_count, size in enumerate(sizes)]

    # A stratum that is too rare for a pattern hands its weight to the nearest that has one.
    sampled = np.flatnonzero(sizes)
    nearest_sampled = np.arange(stripes + 1).clip(sampled[0], sampled[-1])
    stratum_weights = np.bincount(nearest_sampled, probability)[sampled]
    pattern_weights = np.repeat(stratum_weights / sizes[sampled], sizes[sampled])
    return torch.from_numpy(np.concatenate(strata)), torch.from_numpy(pattern_weights)


def _stratum_sizes(probability: NDArray[np.float64]) -> NDArray[np.int64]:
    """How many patterns [N + 1] each stratum gets, in proportion to the root of its `probability` [N + 1].

    The root favours the rarer strata, which hold most of the failures. As in Sainte-Laguë's method for seats, each next
    pattern goes to the stratum with the largest √probability / (size + ½), unless it has all its patterns.
    """
    stripes = len(probability) - 1
    available = np.array([min(math.comb(stripes, count), _PATTERNS) for count in range(stripes + 1)])
    sizes = np.zeros(stripes + 1, np.int64)
    for _ in range(_PATTERNS):
        claim = np.where(sizes < available, np.sqrt(probability) / (sizes + 0.5), 0)
        if claim.any():
            sizes[claim.argmax()] += 1
    return sizes


def _stratum(stripes: int, blocked_count: int, size: int, random: np.random.Generator) -> NDArray[np.float64]:
    """Patterns [size, N] that each block `blocked_count` stripes, and each stripe about as often as any other."""
    is_clear = np.ones((size, stripes))
    if size == math.comb(stripes, blocked_count):
        every_choice = itertools.combinations(range(stripes), blocked_count)
        for pattern, blocked_stripes in zip(is_clear, every_choice, strict=True):
            pattern[list(blocked_stripes)] = 0
        return is_clear
    for pattern in is_clear:
        times_blocked = (1 - is_clear).sum(0)
        least_blocked_first = np.argsort(times_blocked + random.random(stripes))  # ties are broken at random
        pattern[least_blocked_first[:blocked_count]] = 0
    return is_clear
