"""The self-test's cases, and their stored snapshots and results. `benchmarks/store_selftest.py` writes those."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrs._estimator import Estimator
from torchrs._positioning.estimate import Estimate
from torchrs._tracking.tracker import Tracker

STORED = Path(__file__).with_suffix(".npz")
STEPS = 16
INTERVAL = 0.02  # of each walk, and seconds
# Each case's preset, its initializer, and whether it is tracked. Cases in one preset share their snapshots.
CASES = {
    "estimate paper, grid": ("paper", "grid", False),
    "estimate paper, general": ("paper", "general", False),
    "estimate wideband, learned": ("wideband", "learned", False),
    "track paper": ("paper", "grid", True),
}


def stored(name: str) -> tuple[Tensor, Tensor]:
    """A case's snapshots, and their positions [B, 3] m as the CPU found them in complex128."""
    with np.load(STORED) as file:
        return torch.from_numpy(file[CASES[name][0]]), torch.from_numpy(file[name])


def prepared(name: str, y: Tensor, device: torch.device | str, **options: Any) -> Callable[[], Estimate]:
    """The case as a call. `y` holds one walk after another."""
    preset, init, tracked = CASES[name]
    options |= {"scatterers": 0} if init == "general" else {}  # the network alone
    if not tracked:
        return functools.partial(Estimator(preset, init, **options).to(device), y)
    tracker = Tracker(preset, init=init, **options).to(device)
    return functools.partial(tracker, y, ue=torch.arange(len(y)) // STEPS, interval=INTERVAL)
