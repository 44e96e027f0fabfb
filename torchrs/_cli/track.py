"""`torchrs track`: follow the UEs of a file of snapshots or measurements over time, and save their tracks.

`timing` checks the rows' times, or makes them from --interval, and gives them as `WalkTimes`. Its `stamps` and `names`
are the times and the UEs' labels as given. Its `times` rise strictly for each UE, and its `ues` number the labels.
`options` holds the flags that `parser.py` defines.

`check_trajectories` refuses output files that cannot be written, of which a TUM output has one for each UE. `init_line`
says what `--init auto` picks. `checking` runs `torchrs.check` on the input, and prints its findings as warnings.
"""

import time
from argparse import Namespace

import torch
from torch import Tensor

from torchrs import Estimate, Measurements, Scene, Tracker
from torchrs._base.progress import progress_bar
from torchrs._cli import checking, inputs, outputs
from torchrs._cli.printing import note
from torchrs._cli.summary import summarise, warn_of_misfit
from torchrs._files.reader import SnapshotReader
from torchrs._model.tables import check_device
from torchrs._tracking.timing import WalkTimes, timing


def run(options: Namespace) -> None:
    """Track the UEs of a file of snapshots or of measurements."""
    scene = Scene.load(options.scene)
    device = check_device(options.device)
    outputs.check_names(options)
    tracker = Tracker(scene, options.acceleration, **inputs.estimator_options(options)).to(device)
    measurements = inputs.measurements(options, scene)
    if measurements is None:
        with inputs.snapshot_reader(options, scene) as reader:
            _from_snapshots(options, tracker, reader, device)
    else:
        _from_measurements(options, tracker, measurements)


def _from_snapshots(options: Namespace, tracker: Tracker, reader: SnapshotReader, device: torch.device) -> None:
    """Track the file a chunk at a time, then save, print, check and draw."""
    labels = inputs.walk_labels(options, reader)
    truth = inputs.truth(options, reader)
    walks = timing(reader.count, **labels)
    ue = None if labels["ue"] is None else walks.names  # each row's UE, as the file labels it
    # `timing` uses the interval only where the file's times are of no use. Unchanged times show that it did not.
    if options.interval and labels["time"] is not None and (labels["time"].numpy() == walks.stamps).all():
        note("warning: the file has 'time', so --interval is not used.")
    outputs.check_trajectories(options, walks.stamps, ue)

    started = time.perf_counter()
    with progress_bar("Tracking", reader.count) as advance:
        estimate = tracker(reader, **labels, causal=options.causal, progress=advance).to("cpu")
    summary = summarise(tracker.scene, estimate, truth, time.perf_counter() - started)

    outputs.save_and_print(options, estimate, inputs.init_line(options, tracker.scene) | summary)
    warn_of_misfit(estimate, is_from_measurements=False)
    checking.warn_of_file(options, reader, truth.get("position"), device)
    _draw(options, tracker.scene, estimate, walks, truth.get("position"))


def _from_measurements(options: Namespace, tracker: Tracker, measurements: Measurements) -> None:
    """Track the rows, then save, print, check and draw."""
    time_unit = inputs.loaded_time_unit(options)
    walks = timing(len(measurements), measurements.time, measurements.ue, time_unit=time_unit)
    outputs.check_trajectories(options, walks.stamps, None if measurements.ue is None else walks.names)

    started = time.perf_counter()
    with progress_bar("Tracking", len(measurements)) as advance:
        estimate = tracker(measurements, causal=options.causal, progress=advance, time_unit=time_unit).to("cpu")
    truth = inputs.truth_of_measurements(measurements)
    summary = summarise(tracker.scene, estimate, truth, time.perf_counter() - started)

    outputs.save_and_print(options, estimate, summary)
    warn_of_misfit(estimate, is_from_measurements=True)
    checking.warn_of_measurements(options, tracker.scene, measurements)
    _draw(options, tracker.scene, estimate, walks, measurements.position)


def _draw(options: Namespace, scene: Scene, estimate: Estimate, walks: WalkTimes, truth: Tensor | None) -> None:
    """Save any --plot. Matplotlib is loaded only then."""
    if options.plot:
        from torchrs._plots.tracks import draw_tracks

        draw_tracks(options.plot, scene, {"Tracks": estimate}, walks.times, walks.ues, truth)
