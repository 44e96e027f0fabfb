"""The one way from snapshots to a track's estimate, for live and recorded data, causal or smoothed."""

from collections.abc import Callable
from dataclasses import replace

import torch
from numpy.typing import NDArray

from torchrs._model.tables import full_precision
from torchrs._positioning.estimate import Estimate
from torchrs._tracking.causal import CausalFilter
from torchrs._tracking.reader import SnapshotSource
from torchrs._tracking.report import report, warn_of_faults
from torchrs._tracking.sharing import helped_by_other_ues
from torchrs._tracking.smoother import Smoother


def tracked_estimate(
    filters: CausalFilter | Smoother,
    source: SnapshotSource,
    times: NDArray,
    ues: NDArray,
    progress: Callable[[int], None] | None = None,
) -> Estimate:
    """The estimate of all B rows, whose `times` [B] s rise for each of their `ues` [B]. Invalid rows get status 3.

    The `filters` give the valid rows' tracks, or None without any, and what they have learned of the stripes' phases.
    An unsure row then takes the cycle that the other UEs' phases give it, if that makes it surer. It warns if the
    `faults`, each row's probabilities of what may be wrong with its track, put a UE surely at another height.
    """
    pipeline = source.pipeline
    with torch.inference_mode(), full_precision(pipeline.model.device):
        tracked, phase_reports = filters.run(source, times, ues, progress or _no_progress)
        if tracked is not None:
            valid = tracked.rows.numpy(force=True)
            if phase_reports:
                tracked = helped_by_other_ues(filters.bank.state, tracked, phase_reports, times[valid], ues[valid])
            warn_of_faults(tracked.faults, ues[valid])
            estimate = report(pipeline.locator, tracked)

    # `completed` puts each part at its rows, and fills the other rows with NaN.
    if tracked is None:
        invalid = pipeline.completed(parts=[], rows=[], count=len(times))
        return replace(invalid, velocity=invalid.position.clone())  # NaN
    return pipeline.completed(parts=[pipeline.trimmed(estimate)], rows=[tracked.rows], count=len(times))


def _no_progress(count: int) -> None:
    """In place of a progress bar."""
