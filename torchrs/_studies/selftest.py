"""The self-test: its cases, their stored snapshots and results, and running one on a device.

`benchmarks/store_selftest.py` writes the stored file.
"""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchrs._estimator import Estimator
from torchrs._positioning.estimate import Estimate
from torchrs._tracking.tracker import Tracker

STORED = Path(__file__).with_suffix(".npz")
STEPS = 16  # snapshots in each stored walk
INTERVAL = 0.02  # s between them
_AGREEMENT_M = 1e-4  # a design choice: above single precision's rounding, and far below a carrier cycle
_LEAST_AGREEING = 0.95  # a share, and a design choice: rounding can tip a few snapshots into another cycle


class SelftestCase(NamedTuple):
    """What is run. Cases in one preset share their snapshots."""

    preset: str
    init: str
    is_tracked: bool


CASES = {
    "estimate paper, grid": SelftestCase("paper", "grid", is_tracked=False),
    "estimate paper, general": SelftestCase("paper", "general", is_tracked=False),
    "estimate wideband, learned": SelftestCase("wideband", "learned", is_tracked=False),
    "track paper": SelftestCase("paper", "grid", is_tracked=True),
}


class SelftestResult(NamedTuple):
    """How a device did in one case."""

    # The share of the positions that agree with the stored ones. Compiled code has a second share, against eager code.
    agreeing_shares: list[float]
    snapshots_per_second: float

    @property
    def has_passed(self) -> bool:
        return min(self.agreeing_shares) >= _LEAST_AGREEING


def run_case(name: str, count: int, device: torch.device, compile: bool | str) -> SelftestResult:
    """Run a case twice and time the second run. Its stored snapshots are repeated whole, to at least `count`."""
    with np.load(STORED) as file:
        y = torch.from_numpy(file[CASES[name].preset])
        stored_position = torch.from_numpy(file[name])  # [B, 3] m, from the CPU in complex128
    repeats = math.ceil(count / len(y))
    y = y.repeat(repeats, 1, 1, 1)
    references = [stored_position.repeat(repeats, 1)]
    if compile:
        references.append(prepared(name, y, device)().position.cpu())
    run = prepared(name, y, device, compile=compile)
    run()
    started = time.perf_counter()
    position = run().position.cpu()  # the copy waits for the device
    seconds = time.perf_counter() - started
    distances = [(position - reference).norm(dim=-1) for reference in references]
    shares = [float((distance < _AGREEMENT_M).double().mean()) for distance in distances]
    return SelftestResult(shares, len(position) / seconds)


def prepared(name: str, y: torch.Tensor, device: torch.device | str, **options: Any) -> Callable[[], Estimate]:
    """A case as a call without arguments. `y` holds one walk after another, and `options` are `Estimator`'s."""
    case = CASES[name]
    if case.init == "general":
        options["scatterers"] = 0  # the network alone
    if not case.is_tracked:
        return functools.partial(Estimator(case.preset, case.init, **options).to(device), y)
    tracker = Tracker(case.preset, init=case.init, **options).to(device)
    return functools.partial(tracker, y, ue=torch.arange(len(y)) // STEPS, interval=INTERVAL)
