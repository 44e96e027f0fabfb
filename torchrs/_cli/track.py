"""torchrs track"""

import time
from argparse import Namespace

from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.estimate import check_outputs, check_tracks, conclude
from torchrs._cli.printing import note
from torchrs._model.tables import check_device
from torchrs._positioning.estimate import labelled
from torchrs._scene import Scene
from torchrs._tracking.timing import timing
from torchrs._tracking.tracker import Tracker


def run(options: Namespace) -> None:
    scene, device = Scene.load(options.scene), check_device(options.device)
    check_outputs(options)
    with inputs.snapshots(options, scene) as reader:
        given, truth = inputs.walk_labels(options, reader), inputs.truth(options, reader)
        when = timing(reader.count, **given)
        times, ues, names = when.times, when.ues, None if given["ue"] is None else when.names
        if options.interval is not None and given["time"] is not None and (given["time"].numpy() == when.stamps).all():
            note("warning: the file has 'time', so --interval is not used.")
        check_tracks(options, when.stamps, names)
        tracker = Tracker(scene, options.acceleration, **inputs.estimator_options(options)).to(device)
        started = time.perf_counter()
        with progress_bar("Tracking", reader.count) as advance:
            estimate = tracker._track(reader, times, ues, reader.pilots, options.causal, advance).to("cpu")
        conclude(options, reader, labelled(estimate, when.stamps, names), truth, time.perf_counter() - started, device)
    if options.plot:
        from torchrs._plots.site import draw_tracks

        draw_tracks(
            options.plot, scene, {"Tracks": (estimate.position, estimate.confidence)}, times, ues, truth.get("position")
        )
