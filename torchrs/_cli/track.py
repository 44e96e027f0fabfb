"""torchrs track"""

import time
from argparse import Namespace
from contextlib import ExitStack

from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.estimate import check_afterwards, check_measurements, check_outputs, check_tracks, conclude
from torchrs._cli.printing import note
from torchrs._model.tables import check_device
from torchrs._positioning.estimate import labelled
from torchrs._scene import Scene
from torchrs._tracking.timing import timing
from torchrs._tracking.tracker import Tracker


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    device = check_device(options.device)
    check_outputs(options)
    with ExitStack() as stack:
        tracker = Tracker(scene, options.acceleration, **inputs.estimator_options(options)).to(device)
        if (measured := inputs.measurements(options, scene)) is None:
            reader = stack.enter_context(inputs.snapshots(options, scene))
            rows, pilots = reader.by_ue()
            given = inputs.walk_labels(options, reader)
            truth = inputs.truth(options, reader)
            tracker._for_snapshots()
        else:
            rows, pilots = tracker._rows(measured, None, whole=True)
            given = {"time": measured.time, "ue": measured.ue, "time_unit": options.time_unit and "s"}
            truth = {} if measured.position is None else {"position": measured.position}
        when = timing(len(rows), **given)
        times = when.times
        ues = when.ues
        names = None if given["ue"] is None else when.names
        if given.get("interval") and given["time"] is not None and (given["time"].numpy() == when.stamps).all():
            note("warning: the file has 'time', so --interval is not used.")
        check_tracks(options, when.stamps, names)
        started = time.perf_counter()
        with progress_bar("Tracking", len(rows)) as advance:
            estimate = tracker._track(rows, times, ues, pilots, options.causal, advance).to("cpu")
        conclude(
            options, tracker._pipeline, labelled(estimate, when.stamps, names), truth, time.perf_counter() - started
        )
        if measured is None:
            check_afterwards(options, reader, truth, device)
        else:
            check_measurements(options, scene, measured)
    if options.plot:
        from torchrs._plots.site import draw_tracks

        draw_tracks(
            options.plot, scene, {"Tracks": (estimate.position, estimate.confidence)}, times, ues, truth.get("position")
        )
