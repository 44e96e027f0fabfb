"""torchrs measure"""

import time
from argparse import Namespace
from dataclasses import replace

from torchrs._base.labels import as_column
from torchrs._base.paths import check_output
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.printing import print_pairs, scaled
from torchrs._cli.summary import describe_init
from torchrs._estimator import Estimator
from torchrs._files.measurements import SUFFIXES, save_measurements
from torchrs._model.tables import check_device
from torchrs._scene import Scene


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    check_output(options.output, SUFFIXES, inputs.paths(options))
    with inputs.snapshots(options, scene) as reader:
        estimator = Estimator(scene, **inputs.estimator_options(options)).to(check_device(options.device))
        position = inputs.truth(options, reader).get("position")
        stamps = inputs.stamps(options, reader)
        started = time.perf_counter()
        with progress_bar("Measuring", reader.count) as advance:
            measurements = estimator._pipeline.measure(*reader.by_ue(), progress=advance).to("cpu")
    times, ues = (None if values is None else as_column(values) for values in stamps)
    save_measurements(options.output, replace(measurements, time=times, ue=ues, position=position))
    assert measurements.line_of_sight is not None
    print_pairs(
        {
            "snapshots": f"{reader.count} in {scaled(time.perf_counter() - started, 's')}",
            **describe_init(estimator._pipeline),
            "lines of sight": f"{measurements.line_of_sight.sum(-1).nanmean():.1f} of {len(scene.stripes)} on average",
            "wrote": options.output,
        }
    )
