"""Initializers side by side: the same snapshots, and the same refinement after each."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchrs._base.batch import join
from torchrs._estimator import Estimator
from torchrs._model.bounds import bounds
from torchrs._model.snapshots import Snapshots
from torchrs._scene import Scene
from torchrs._studies import metrics

GROSS = 0.3  # m: an error beyond this is a wrong place, not a wrong carrier cycle


@dataclass
class Outcome:
    """One initializer on one set of snapshots. Errors and bounds are in metres."""

    scene: Scene
    init: str
    sdnr_db: float | None
    initial_errors: Tensor
    errors: Tensor
    fallback: Tensor
    initializer_seconds: float
    total_seconds: float
    bound: float
    noncoherent_bound: float

    def row(self) -> dict[str, Any]:
        count = len(self.errors)
        rate, low, high = metrics.fix_rate(self.scene, self.errors)
        return {
            "sdnr_db": self.sdnr_db,
            "init": self.init,
            "snapshots": count,
            "initial_median_m": metrics.median(self.initial_errors),
            "initial_rmse_m": metrics.rmse(self.initial_errors),
            "median_m": metrics.median(self.errors),
            "rmse_m": metrics.rmse(self.errors),
            "fix_rate": rate,
            "fix_rate_low": low,
            "fix_rate_high": high,
            "gross_share": float((self.errors > GROSS).double().mean()),
            "fallback_share": float(self.fallback.double().mean()),
            "initializer_s_per_ue": self.initializer_seconds / count,
            "total_s_per_ue": self.total_seconds / count,
            "bound_m": self.bound,
            "noncoherent_bound_m": self.noncoherent_bound,
        }


def compare(
    estimators: Mapping[str, Estimator],
    data: Snapshots,
    sdnr_db: float | None,
    advance: Callable[[int], None],
) -> Iterator[Outcome]:
    """`data` has valid snapshots and true positions. Bounds need a known SDNR."""
    truth, scene = data.position, next(iter(estimators.values())).scene
    assert truth is not None
    limits = [
        math.nan
        if sdnr_db is None
        else metrics.median(bounds(scene, truth, sdnr_db, scatterers=data.scatterers, coherent=coherent).position)
        for coherent in (True, False)
    ]
    for name, estimator in estimators.items():
        if name != "rml":  # a first call pays for set-up, which would swamp a fast initializer's time
            estimator(data.y[:64], pilots=data.pilots)
        started = time.perf_counter()
        # Moving a result to the CPU waits for the device.
        start = join([estimator._pipeline.guess(y, data.pilots).to("cpu") for y in data.y.split(2048)])
        initialised = time.perf_counter()
        # The general network guesses and reads in one pass, so its whole time is taken by itself.
        whole = estimator._pipeline.reads_by_network
        estimate = estimator(data.y, pilots=data.pilots, start=None if whole else start).to("cpu")
        seconds = initialised - started, time.perf_counter() - (initialised if whole else started)
        errors = [(position - truth).norm(dim=-1) for position in (start.position[:, 0], estimate.position)]
        yield Outcome(scene, name, sdnr_db, errors[0], errors[1], estimate.fallback, *seconds, *limits)
        advance(1)
