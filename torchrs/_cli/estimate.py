"""torchrs estimate"""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.labels import as_array
from torchrs._base.paths import PICTURES, check_output
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.distributed import Team
from torchrs._cli.printing import note, print_pairs
from torchrs._cli.summary import describe_init, summarise
from torchrs._estimator import Estimator
from torchrs._files import estimates, tum
from torchrs._files.reader import SnapshotReader
from torchrs._model import arguments
from torchrs._pipeline.base import Pipeline
from torchrs._pipeline.measurements import MeasurementPipeline
from torchrs._pipeline.scatterer_map import ScattererMap, check_mappable, shared_scatterers
from torchrs._positioning.estimate import Estimate, Status, join_estimates, labelled
from torchrs._positioning.measurements import Measurements
from torchrs._scene import Scene


def run(options: Namespace) -> None:
    team = Team.from_environment(options.device)
    scene = Scene.load(options.scene)
    if team.rank == 0:  # other machines need not have the output's folder
        check_outputs(options)
        if options.map:
            check_output(options.map, estimates.MAP_SUFFIXES, [*inputs.paths(options), options.output])
    if (measured := inputs.measurements(options, scene)) is not None:
        if options.map:
            raise InputError("--map needs snapshots: measurements hold the lines of sight alone. Leave it out.")
        return _from_measurements(options, scene, measured, team) if team.rank == 0 else None
    with team.connected(), inputs.snapshots(options, scene) as reader:
        truth = {} if team.rank else inputs.truth(options, reader)
        stamps = inputs.stamps(options, reader)
        if team.rank == 0:
            check_tracks(options, *stamps)
        estimator = Estimator(scene, **inputs.estimator_options(options)).to(team.device)
        if options.map:
            check_mappable(estimator._pipeline)
        started = time.perf_counter()
        estimate = team.gather(_stream(estimator, reader, team.share(reader.count)))
        if estimate is None:
            return
        conclude(options, estimator._pipeline, labelled(estimate, *stamps), truth, time.perf_counter() - started)
        check_afterwards(options, reader, truth, team.device)
        mapped = _map(options, estimator, reader) if options.map else None
    _plot(options, scene, estimate, truth, mapped)


def _map(options: Namespace, estimator: Estimator, reader: SnapshotReader) -> ScattererMap:
    with progress_bar("Mapping", reader.count) as advance:
        found = shared_scatterers(estimator._pipeline, *reader.by_ue(), progress=advance).to("cpu")
    estimates.save_map(options.map, vars(found))
    print_pairs({"map": f"{len(found)} scatterers that the snapshots share, in {options.map}"})
    return found


def _from_measurements(options: Namespace, scene: Scene, measured: Measurements, team: Team) -> None:
    check_tracks(options, measured.time, measured.ue)
    pipeline = MeasurementPipeline.of(scene, measured.to(team.device), options.calibration, not options.noncoherent)
    started = time.perf_counter()
    truth = {} if measured.position is None else {"position": measured.position}
    with progress_bar("Estimating", len(measured)) as advance:
        estimate = pipeline.locate(measured, advance).to("cpu")
    conclude(options, pipeline, estimate, truth, time.perf_counter() - started)
    check_measurements(options, scene, measured)
    _plot(options, scene, estimate, truth)


def _plot(
    options: Namespace, scene: Scene, estimate: Estimate, truth: dict[str, Tensor], mapped: ScattererMap | None = None
) -> None:
    if options.plot:
        from torchrs._plots.results import draw_estimates

        draw_estimates(options.plot, scene, estimate, truth, mapped)


def check_outputs(options: Namespace) -> None:
    check_output(options.output, estimates.SUFFIXES, inputs.paths(options))
    if options.plot:
        check_output(options.plot, PICTURES, inputs.paths(options))


def check_tracks(options: Namespace, times: Any, ues: Any) -> None:
    """Refuse TUM files that cannot be written, before the work is done."""
    if Path(options.output).suffix.lower() == ".tum" and times is None:
        raise InputError(tum.NO_TIME)
    for path in _written(options, ues):
        check_output(path, estimates.SUFFIXES, inputs.paths(options))


def _written(options: Namespace, ues: Any) -> list[str]:
    path = Path(options.output)
    if path.suffix.lower() != ".tum" or ues is None:
        return [options.output]
    return [str(file) for file in tum.tum_files(path, as_array(ues)).values()]


def conclude(
    options: Namespace, pipeline: Pipeline, estimate: Estimate, truth: dict[str, Tensor], seconds: float
) -> None:
    """Write and summarise the result."""
    estimates.save_estimate(options.output, estimate)
    lines = describe_init(pipeline) | summarise(pipeline.scene, estimate, truth, seconds)
    print_pairs(lines | {"wrote": ", ".join(_written(options, estimate.ue))})
    _warn_of_misfit(estimate, isinstance(pipeline, MeasurementPipeline))


def check_afterwards(
    options: Namespace, reader: SnapshotReader, truth: dict[str, Tensor], device: torch.device
) -> None:
    """Warn of what is wrong with the snapshots."""
    if not options.no_check:
        try:
            inputs.warn_of(inputs.examined(options, reader, truth.get("position"), device).findings)
        except InputError as error:  # the estimates are written, and stand
            note(f"warning: {error}")


def check_measurements(options: Namespace, scene: Scene, measured: Measurements) -> None:
    if not options.no_check and len(measured):
        inputs.warn_of(inputs.examined_measurements(options, scene, measured).findings)


def _stream(estimator: Estimator, reader: SnapshotReader, rows: range) -> Estimate:
    size = estimator._pipeline.chunk_size()
    y, pilots = estimator._pipeline.rows(*reader.by_ue())
    parts = [estimator(torch.zeros(0, *reader.scene.shape, dtype=torch.complex64)).to("cpu")]
    with progress_bar("Estimating", len(rows)) as advance:
        for first in rows[::size]:
            part = slice(first, min(first + size, rows.stop))
            estimate = estimator(y[part], pilots=arguments.pilots_of(pilots, part), progress=advance)
            parts.append(estimate.to("cpu"))
    return join_estimates(parts)


def _warn_of_misfit(estimate: Estimate, measured: bool) -> None:
    bad = int((estimate.status == int(Status.MODEL_MISFIT)).sum())
    if not bad:
        return
    note(
        f"warning: the model does not fit {bad} of {len(estimate)} snapshots (status 2). Do not trust their positions."
    )
    if measured:
        note("Their delays, angles or phases contradict their own deviations.")
    elif bad <= 0.02 * len(estimate):
        note("So few are usually UEs in corners or beside large objects, where unmodelled echoes are strong.")
    else:
        note(
            "Likely causes: missing calibration (`torchrs calibrate`), the axis order (--axes), the sign convention "
            "(--conjugate), or the scene's geometry (`torchrs scene --plot`)."
        )
