"""Running an estimator or a tracker over a file that is read a chunk at a time.

The public calls take whole arrays, and a file may be larger than the memory. So this module, and no other of the
command line, reaches into an `Estimator` or a `Tracker`.
"""

from collections.abc import Callable

import torch

from torchrs import Estimate, Estimator, Measurements, ScattererMap, Tracker
from torchrs._files.reader import SnapshotReader
from torchrs._model import arguments
from torchrs._pipeline.scatterer_map import check_mappable, shared_scatterers
from torchrs._positioning.estimate import join_estimates
from torchrs._tracking.timing import WalkTimes

Progress = Callable[[int], None]


def estimate_file(estimator: Estimator, reader: SnapshotReader, rows: range, progress: Progress) -> Estimate:
    """The estimates of a run of the file's `rows`, which may be empty, on the CPU."""
    chunk_size = estimator._pipeline.chunk_size()
    y, pilots = estimator._pipeline.rows(*reader.by_ue())
    no_snapshots = torch.zeros(0, *reader.scene.shape, dtype=torch.complex64)
    estimates = [estimator(no_snapshots).to("cpu")]
    for first in rows[::chunk_size]:
        chunk = slice(first, min(first + chunk_size, rows.stop))
        estimate = estimator(y[chunk], pilots=arguments.pilots_of(pilots, chunk), progress=progress)
        estimates.append(estimate.to("cpu"))
    return join_estimates(estimates)


def measure_file(estimator: Estimator, reader: SnapshotReader, progress: Progress) -> Measurements:
    """What `Estimator.measure` gives for the whole file, on the CPU."""
    return estimator._pipeline.measure(*reader.by_ue(), progress=progress).to("cpu")


def refuse_unmappable(estimator: Estimator) -> None:
    """Raise now what `map_file` would raise after the estimates."""
    check_mappable(estimator._pipeline)


def map_file(estimator: Estimator, reader: SnapshotReader, progress: Progress) -> ScattererMap:
    """What `Estimator.map` gives for the whole file, on the CPU."""
    return shared_scatterers(estimator._pipeline, *reader.by_ue(), progress=progress).to("cpu")


def track_file(
    tracker: Tracker, reader: SnapshotReader, walks: WalkTimes, causal: bool, progress: Progress
) -> Estimate:
    """What a call of the `Tracker` gives for the whole file, on the CPU and without `time` and `ue`."""
    y, pilots = reader.by_ue()
    tracker._for_snapshots()
    return tracker._track(y, walks.times, walks.ues, pilots, causal, progress).to("cpu")


def init_line(owner: Estimator | Tracker) -> dict[str, str]:
    """The summary's line on what `--init auto` has picked for snapshots, and why. It is empty if nothing was picked."""
    choice = (owner._pipeline if isinstance(owner, Estimator) else owner._for_snapshots()).choice
    return {"init": f"{choice.init}, because {choice.reason}"} if choice.reason else {}
