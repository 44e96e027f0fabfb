"""What the speed benchmark times. Each job is set up once and returns its call. An earlier commit runs them too."""

import itertools
from collections.abc import Callable
from typing import Any

import torchrs


def estimate(scene: torchrs.Scene, data: dict, device: str = "cpu", **options: Any) -> Callable[[], object]:
    estimator = torchrs.Estimator(scene, **options).to(device)
    return lambda: estimator(data["y"], pilots=data.get("pilots"))


def calibrate(scene: torchrs.Scene, data: dict, device: str = "cpu", **options: Any) -> Callable[[], object]:
    """On the CPU, and never compiled."""
    return lambda: torchrs.calibrate(scene, **data)


def track(scene: torchrs.Scene, data: dict, device: str = "cpu", **options: Any) -> Callable[[], object]:
    tracker = torchrs.Tracker(scene, **options).to(device)
    return lambda: tracker(**data)


def blocks(scene: torchrs.Scene, data: dict, device: str = "cpu", **options: Any) -> Callable[[], object]:
    """As `step`, but 20 snapshots in a call. Before version 0.4 that was not possible, so those take single steps."""
    if torchrs.__version__ < "0.4":
        return step(scene, data, device, **options)
    tracker = torchrs.Tracker(scene, **options).to(device)
    interval = float(data["time"].diff().median())
    ways = itertools.cycle([data["y"], data["y"].flip(0)])
    clock = itertools.count(0, interval)
    return lambda: [tracker.step(y, [next(clock) for _ in y], [0] * len(y)) for y in next(ways).split(20)]


def step(scene: torchrs.Scene, data: dict, device: str = "cpu", **options: Any) -> Callable[[], object]:
    """One UE, a snapshot at a time. It walks there and back again, so that only the first call has to find it."""
    tracker = torchrs.Tracker(scene, **options).to(device)
    interval = float(data["time"].diff().median())
    ways = itertools.cycle([data["y"], data["y"].flip(0)])
    clock = itertools.count(0, interval)
    return lambda: [tracker.step(y, next(clock)) for y in next(ways)]
