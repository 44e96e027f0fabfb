"""`torchrs estimate`: locate each row of a file of snapshots or measurements, and save the estimates.

Under `torchrun` each process, or rank, of the `Team` takes a share of the snapshots. `options` holds the flags that
`parser.py` defines. `truth` holds the file's true arrays by name, which only the summary, the check and the plot use.
"""

import time
from argparse import Namespace

from torch import Tensor

from torchrs import Estimate, Estimator, InputError, Measurements, ScattererMap, Scene, locate
from torchrs._base.paths import check_output
from torchrs._base.progress import progress_bar
from torchrs._cli import checking, inputs, outputs
from torchrs._cli.distributed import Team
from torchrs._cli.printing import print_pairs
from torchrs._cli.summary import summarise, warn_of_misfit
from torchrs._files.estimates import MAP_SUFFIXES, save_map
from torchrs._files.reader import SnapshotReader
from torchrs._positioning.estimate import labelled


def run(options: Namespace) -> None:
    """Estimate from snapshots, which all ranks share, or from measurements, which the first rank takes alone."""
    team = Team.from_environment(options.device)
    scene = Scene.load(options.scene)
    if team.is_first:  # other machines need not have the output's folder
        outputs.check_names(options)
        if options.map:
            check_output(options.map, MAP_SUFFIXES, [*inputs.paths(options), options.output])
    measurements = inputs.measurements(options, scene)
    if measurements is None:
        with team.connected(), inputs.snapshot_reader(options, scene) as reader:
            _from_snapshots(options, scene, reader, team)
    elif options.map:
        raise InputError("--map needs snapshots: measurements hold the lines of sight alone. Leave it out.")
    elif team.is_first:
        _from_measurements(options, scene, measurements, team)


def _from_snapshots(options: Namespace, scene: Scene, reader: SnapshotReader, team: Team) -> None:
    """Each rank estimates its share of the file. The first then saves, prints, checks, maps and draws."""
    truth = inputs.truth(options, reader) if team.is_first else {}
    labels = inputs.optional_labels(options, reader)
    if team.is_first:
        outputs.check_trajectories(options, labels.time, labels.ue)
    estimator = Estimator(scene, **inputs.estimator_options(options)).to(team.device)
    if options.map:  # a map of no snapshots costs nothing, and refuses now a scene that can give none
        estimator.map(reader.part(range(0)))

    started = time.perf_counter()
    share = reader.part(team.share(len(reader)))
    with progress_bar("Estimating", len(share) * reader.ues) as advance:  # a slot gives a row for each of its UEs
        rank_estimate = estimator(share, progress=advance).to("cpu")
    estimate = team.gather(rank_estimate)
    if estimate is None:  # on every rank but the first
        return
    estimate = labelled(estimate, labels.time, labels.ue)
    summary = summarise(scene, estimate, truth, time.perf_counter() - started)

    outputs.save_and_print(options, estimate, inputs.init_line(options, scene) | summary)
    warn_of_misfit(estimate, is_from_measurements=False)
    checking.warn_of_file(options, reader, truth.get("position"), team.device)
    scatterer_map = _save_map(options, estimator, reader) if options.map else None
    _draw(options, scene, estimate, truth, scatterer_map)


def _from_measurements(options: Namespace, scene: Scene, measurements: Measurements, team: Team) -> None:
    """Locate the rows, then save, print, check and draw."""
    outputs.check_trajectories(options, measurements.time, measurements.ue)
    truth = inputs.truth_of_measurements(measurements)
    started = time.perf_counter()
    on_device = measurements.to(team.device)
    with progress_bar("Estimating", len(measurements)) as advance:
        estimate = locate(scene, on_device, options.calibration, coherent=not options.noncoherent, progress=advance)
    estimate = estimate.to("cpu")
    outputs.save_and_print(options, estimate, summarise(scene, estimate, truth, time.perf_counter() - started))
    warn_of_misfit(estimate, is_from_measurements=True)
    checking.warn_of_measurements(options, scene, measurements)
    _draw(options, scene, estimate, truth, None)


def _save_map(options: Namespace, estimator: Estimator, reader: SnapshotReader) -> ScattererMap:
    """Find the scatterers that the snapshots share, write them to --map, and return them."""
    with progress_bar("Mapping", reader.count) as advance:
        scatterer_map = estimator.map(reader, progress=advance).to("cpu")
    save_map(options.map, vars(scatterer_map))
    print_pairs({"map": f"{len(scatterer_map)} scatterers that the snapshots share, in {options.map}"})
    return scatterer_map


def _draw(
    options: Namespace, scene: Scene, estimate: Estimate, truth: dict[str, Tensor], scatterer_map: ScattererMap | None
) -> None:
    """Save any --plot. Matplotlib is loaded only then."""
    if options.plot:
        from torchrs._plots.estimates import draw_estimates

        draw_estimates(options.plot, scene, estimate, truth, scatterer_map)
