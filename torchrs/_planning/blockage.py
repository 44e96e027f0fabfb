"""A few patterns of blocked stripes, whose weighted mean stands for the mean over all 2ᴺ.

Of N stripes, k are blocked with the binomial probability C(N, k) pᵏ (1 − p)ᴺ⁻ᵏ. Each k is a stratum with that
weight, so a rare blockage counts as much as it should. A stratum holds all its patterns, or an even sample of them.
"""

import itertools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_PATTERNS = 32  # at most. They are all that five stripes have.


def blockage_patterns(stripes: int, blocked: float) -> tuple[Tensor, Tensor]:
    """Patterns [S, N] with 1 for a clear line of sight, and their weights [S]. All places share them."""
    p = float(blocked)
    probability = np.array([math.comb(stripes, k) * p**k * (1 - p) ** (stripes - k) for k in range(stripes + 1)])
    sizes = _stratum_sizes(probability)
    random = np.random.default_rng(0)
    clear = np.concatenate([_stratum(stripes, count, size, random) for count, size in enumerate(sizes)])

    # A stratum that is too rare for a pattern hands its weight to the nearest that has one.
    sampled = np.flatnonzero(sizes)
    weight = np.bincount(np.arange(stripes + 1).clip(sampled[0], sampled[-1]), probability)[sampled]
    return torch.from_numpy(clear), torch.from_numpy(np.repeat(weight / sizes[sampled], sizes[sampled]))


def _stratum_sizes(probability: NDArray[np.float64]) -> NDArray[np.int64]:
    """In proportion to the root of the probability, since the rarer strata hold most of the failures."""
    stripes = len(probability) - 1
    available = np.array([min(math.comb(stripes, count), _PATTERNS) for count in range(stripes + 1)])
    sizes = np.zeros(stripes + 1, np.int64)
    for _ in range(_PATTERNS):
        claim = np.where(sizes < available, np.sqrt(probability) / (sizes + 0.5), 0)
        if claim.any():
            sizes[claim.argmax()] += 1
    return sizes


def _stratum(stripes: int, count: int, size: int, random: np.random.Generator) -> NDArray[np.float64]:
    """`size` patterns [size, N] with `count` stripes blocked, and each stripe about as often as any other."""
    clear = np.ones((size, stripes))
    if size == math.comb(stripes, count):
        for row, hidden in zip(clear, itertools.combinations(range(stripes), count), strict=True):
            row[list(hidden)] = 0
        return clear
    for row in clear:
        times_blocked = (1 - clear).sum(0)
        row[np.argsort(times_blocked + random.random(stripes))[:count]] = 0
    return clear
