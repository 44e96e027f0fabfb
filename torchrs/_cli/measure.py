"""`torchrs measure`: turn snapshots into measurements, which are each stripe's delay, angles and phase.

`options` holds the flags that `parser.py` defines.
"""

import time
from argparse import Namespace
from dataclasses import replace

from torchrs import Estimator, Scene, save_measurements
from torchrs._base.labels import as_column
from torchrs._base.paths import check_output
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.printing import print_pairs, scaled
from torchrs._files.measurements import SUFFIXES
from torchrs._model.tables import check_device


def run(options: Namespace) -> None:
    """Write what each stripe measures in the snapshots, with the file's labels and true positions."""
    scene = Scene.load(options.scene)
    check_output(options.output, SUFFIXES, inputs.paths(options))
    with inputs.snapshot_reader(options, scene) as reader:
        estimator = Estimator(scene, **inputs.estimator_options(options)).to(check_device(options.device))
        position = inputs.truth(options, reader).get("position")
        labels = inputs.optional_labels(options, reader)
        started = time.perf_counter()
        with progress_bar("Measuring", reader.count) as advance:
            measurements = estimator.measure(reader, progress=advance).to("cpu")
    times = None if labels.time is None else as_column(labels.time)
    ues = None if labels.ue is None else as_column(labels.ue)
    save_measurements(options.output, replace(measurements, time=times, ue=ues, position=position))

    assert measurements.line_of_sight is not None
    clear_stripes = measurements.line_of_sight.sum(-1).nanmean()  # a sum of probabilities, so the expected count
    print_pairs(
        {
            "snapshots": f"{reader.count} in {scaled(time.perf_counter() - started, 's')}",
            **inputs.init_line(options, scene),
            "lines of sight": f"{clear_stripes:.1f} of {len(scene.stripes)} on average",
            "wrote": options.output,
        }
    )
