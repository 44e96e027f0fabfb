"""One initializer's results on one set of snapshots, and how they are measured."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchrs._base.batch import join
from torchrs._estimator import Estimator
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.initializers.start import Start
from torchrs._model.snapshots import Snapshots
from torchrs._scene import Scene
from torchrs._studies import metrics
from torchrs._studies.attainable import bound_columns

# An error beyond this many metres is a wrong position, and not a wrong carrier cycle. A design choice: it is a few
# wavelengths at the paper's 3.5 GHz.
_GROSS_ERROR_M = 0.3
_WARM_UP_SNAPSHOTS = 64  # a count: enough to build every table before the clock starts
_GUESS_CHUNK = 2048  # a count of snapshots at once, which bounds the memory


@dataclass
class Outcome:
    """One initializer on one set of B snapshots."""

    scene: Scene
    init: str
    sdnr_db: float | None  # None for a file's snapshots
    initial_errors: Tensor  # [B] m, of the first guess
    errors: Tensor  # [B] m, after refinement
    confidence: Tensor  # [B]
    fallback: Tensor  # [B]: true where a learned start fitted poorly and the grid search was run
    initializer_seconds: float  # for the first guesses of all B
    total_seconds: float  # for their whole estimates, first guesses included
    bounds: dict[str, float]  # m: the errors of an estimator that attains the bounds, by their columns in compare.csv

    def trials(self) -> list[dict[str, Any]]:
        """A row of trials.csv for each snapshot."""
        labels = {"init": self.init, "sdnr_db": self.sdnr_db}
        columns = zip(self.errors.tolist(), self.initial_errors.tolist(), self.confidence.tolist(), strict=True)
        return [
            labels | {"error_m": error, "start_error_m": start_error, "confidence": confidence}
            for error, start_error, confidence in columns
        ]

    def row(self) -> dict[str, Any]:
        """The outcome's row of compare.csv."""
        count = len(self.errors)
        fixes = metrics.fix_rate(self.scene, self.errors)  # the share within λ/4, and its 95% Wilson interval
        return {
            "sdnr_db": self.sdnr_db,
            "init": self.init,
            "snapshots": count,
            "initial_median_m": metrics.median(self.initial_errors),
            "initial_rmse_m": metrics.rmse(self.initial_errors),
            "median_m": metrics.median(self.errors),
            "rmse_m": metrics.rmse(self.errors),
            "fix_rate": fixes.rate,
            "fix_rate_low": fixes.low,
            "fix_rate_high": fixes.high,
            "gross_share": float((self.errors > _GROSS_ERROR_M).double().mean()),
            "fallback_share": float(self.fallback.double().mean()),
            "initializer_s_per_ue": self.initializer_seconds / count,
            "total_s_per_ue": self.total_seconds / count,
            **self.bounds,
        }


def measure_outcomes(estimators: Mapping[str, Estimator], data: Snapshots, sdnr_db: float | None) -> Iterator[Outcome]:
    """Run and time each estimator on snapshots with true positions. Moving a result to the CPU waits for the device."""
    assert data.position is not None
    scene = next(iter(estimators.values())).scene
    bounds = bound_columns(scene, data, sdnr_db)
    for name, estimator in estimators.items():
        if not isinstance(estimator.initializer, RMLInitializer):  # set-up would swamp a fast initializer's time
            estimator(data.y[:_WARM_UP_SNAPSHOTS], pilots=data.pilots)
        # The general network and a radio map make their own guesses within the estimate, and cannot be handed them.
        # So their second call is the whole time. For the others it is the two calls together.
        is_one_pass = estimator._pipeline.network is not None or estimator._pipeline.has_radio_map
        started = time.perf_counter()
        start = _first_guesses(estimator, data)
        guessed = time.perf_counter()
        estimate = estimator(data.y, pilots=data.pilots, start=None if is_one_pass else start).to("cpu")
        finished = time.perf_counter()
        yield Outcome(
            scene=scene,
            init=name,
            sdnr_db=sdnr_db,
            initial_errors=(start.position[:, 0] - data.position).norm(dim=-1),  # the likeliest guess comes first
            errors=(estimate.position - data.position).norm(dim=-1),
            confidence=estimate.confidence,
            fallback=estimate.fallback,
            initializer_seconds=guessed - started,
            total_seconds=finished - (guessed if is_one_pass else started),
            bounds=bounds,
        )


def _first_guesses(estimator: Estimator, data: Snapshots) -> Start:
    """The initializer's guesses on the CPU, from the snapshots as the estimator calibrates and resamples them."""
    guesses = []
    for first in range(0, len(data.y), _GUESS_CHUNK):
        chunk = data.y[first : first + _GUESS_CHUNK]
        guesses.append(estimator._pipeline.guess(chunk, data.pilots).to("cpu"))
    return join(guesses)
