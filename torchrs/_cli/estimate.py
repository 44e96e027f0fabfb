"""torchrs estimate"""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.labels import as_array
from torchrs._base.paths import PICTURES, check_output
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.distributed import Team
from torchrs._cli.printing import note, print_pairs
from torchrs._cli.summary import summarise
from torchrs._estimator import Estimator
from torchrs._files import estimates, tum
from torchrs._files.reader import SnapshotReader
from torchrs._model import arguments
from torchrs._positioning.estimate import Estimate, Status, join_estimates, labelled
from torchrs._scene import Scene


def run(options: Namespace) -> None:
    team = Team.from_environment(options.device)
    scene = Scene.load(options.scene)
    if team.rank == 0:  # other machines need not have the output's folder
        check_outputs(options)
    with team.connected(), inputs.snapshots(options, scene) as reader:
        truth = {} if team.rank else inputs.truth(options, reader)
        stamps = inputs.stamps(options, reader)
        if team.rank == 0:
            check_tracks(options, *stamps)
        estimator = Estimator(scene, **inputs.estimator_options(options)).to(team.device)
        started = time.perf_counter()
        estimate = team.gather(_stream(estimator, reader, team.share(reader.count)))
        if estimate is None:
            return
        conclude(options, reader, labelled(estimate, *stamps), truth, time.perf_counter() - started, team.device)
    if options.plot:
        from torchrs._plots.results import draw_estimates

        draw_estimates(options.plot, scene, estimate, truth)


def check_outputs(options: Namespace) -> None:
    check_output(options.output, estimates.SUFFIXES, inputs.paths(options))
    if options.plot:
        check_output(options.plot, PICTURES, inputs.paths(options))


def check_tracks(options: Namespace, times: NDArray | None, ues: NDArray | None) -> None:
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
    options: Namespace,
    reader: SnapshotReader,
    estimate: Estimate,
    truth: dict[str, Tensor],
    seconds: float,
    device: torch.device,
) -> None:
    """Write and summarise the result, then warn of what is wrong with the input."""
    estimates.save_estimate(options.output, estimate)
    print_pairs(
        summarise(reader.scene, estimate, truth, seconds) | {"wrote": ", ".join(_written(options, estimate.ue))}
    )
    _warn_of_misfit(estimate)
    if not options.no_check:
        try:
            inputs.warn_of(inputs.examined(options, reader, truth.get("position"), device).findings)
        except InputError as error:  # the estimates are written, and stand
            note(f"warning: {error}")


def _stream(estimator: Estimator, reader: SnapshotReader, rows: range) -> Estimate:
    size = estimator._pipeline.chunk_size()
    parts = [estimator(torch.zeros(0, *reader.scene.shape, dtype=torch.complex64)).to("cpu")]
    with progress_bar("Estimating", len(rows)) as advance:
        for first in rows[::size]:
            part = slice(first, min(first + size, rows.stop))
            parts.append(
                estimator(reader.read(part), pilots=arguments.pilots_of(reader.pilots, part), progress=advance).to(
                    "cpu"
                )
            )
    return join_estimates(parts)


def _warn_of_misfit(estimate: Estimate) -> None:
    bad = int((estimate.status == int(Status.MODEL_MISFIT)).sum())
    if not bad:
        return
    note(
        f"warning: the model does not fit {bad} of {len(estimate)} snapshots (status 2). Do not trust their positions."
    )
    if bad <= 0.02 * len(estimate):
        note("So few are usually UEs in corners or beside large objects, where unmodelled echoes are strong.")
    else:
        note(
            "Likely causes: missing calibration (`torchrs calibrate`), the axis order (--axes), the sign convention "
            "(--conjugate), or the scene's geometry (`torchrs scene --plot`)."
        )
