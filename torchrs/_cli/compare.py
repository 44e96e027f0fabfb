"""`torchrs compare`: run several initializers on the same snapshots, and tabulate their errors and their times.

The initializers are "general" (the network for any room), "learned" (a network for one scene), "grid", and the paper's
"rml". All are followed by the same default refinement, except that "auto" is run as a user gets it. In the table,
"start" is the initializer's error before that refinement, and "fallback" is the share of the snapshots in which a
learned start fitted poorly, so that the grid was searched too. `options` holds the flags that `parser.py` defines.
"""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchrs import Estimator, InputError, Scene, Snapshots, compare
from torchrs._base import limits
from torchrs._base.paths import make_folder
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_table, scaled
from torchrs._frontends.initializers.checkpoint import shipped
from torchrs._frontends.network.scope import outside_scope
from torchrs._model import arguments
from torchrs._model.tables import check_device
from torchrs._studies.comparison import FIX_RATE, MOST_SNAPSHOTS, USUAL_SNAPSHOTS, affordable_count

_LENGTH_COLUMNS = ("initial_median_m", "initial_rmse_m", "median_m", "rmse_m", "bound_rmse_m")
_HEADER = [
    "SDNR",
    "init",
    "start\nmedian",
    "start\nRMSE",
    "median",
    "RMSE",
    "hybrid\nbound",
    "fix rate (95%)",
    "over\n30 cm",
    "fallback",
    "init\nper UE",
    "all\nper UE",
]


class _ComparedInit(NamedTuple):
    """One of the estimators that are compared."""

    name: str
    init: str
    checkpoint: str | None = None


def run(options: Namespace) -> None:
    """Compare the initializers on a file or on a simulated sweep, write the results, and print them as a table."""
    scene = Scene.load(options.scene)
    device = check_device(options.device)
    estimators = _estimators(scene, options)
    data = _from_file(scene, options) if options.files else None
    count = _count(options, estimators) if data is None else 1  # with a file it is not used
    limits.check_count("--seed", options.seed, 0, limits.SEED)
    arguments.decibels(options.sdnr_db, torch.device("cpu"))  # refuses bad levels before the folder is made
    folder = make_folder(options.out)
    levels = len(set(options.sdnr_db)) if data is None else 1
    with progress_bar("Comparing", len(estimators) * levels) as advance:
        result = compare(
            scene,
            estimators,
            options.sdnr_db,
            count,
            options.seed,
            data=data,
            blocked=options.blocked,
            folder=folder,
            progress=advance,
            device=device,
        )
    pictures = result.save(folder, options.format)
    print_table(_HEADER, [_cells(row) for row in result.rows])
    print(f"wrote compare.csv, trials.csv, {', '.join(path.name for path in pictures)} in {folder}")


def _cells(row: dict[str, Any]) -> list[str]:
    """A row of the comparison as text, in the order of the `_HEADER`."""
    return [
        "file" if row["sdnr_db"] is None else f"{row['sdnr_db']:g} dB",
        row["init"],
        *(scaled(row[name], "m") for name in _LENGTH_COLUMNS),
        FIX_RATE.format(**row),
        f"{row['gross_share']:.1%}",
        f"{row['fallback_share']:.1%}",
        scaled(row["initializer_s_per_ue"], "s"),
        scaled(row["total_s_per_ue"], "s"),
    ]


def _default_inits(scene: Scene, has_checkpoints: bool) -> list[str]:
    """The initializers that are compared without --init.

    "general" needs a scene within the range that it was trained for. "learned" needs a checkpoint, or weights that are
    shipped for this scene. Without either it would load `shipped(None)`, the general network, again.
    """
    inits = []
    if not outside_scope(scene):
        inits.append("general")
    if has_checkpoints or shipped(scene) != shipped(None):
        inits.append("learned")
    return [*inits, "grid", "rml"]


def _checkpoint_names(paths: list[str], init: str, inits: list[str]) -> list[str]:
    """The table's name for each checkpoint. One alone is named by the `init` that loads it.

    Several go by their files' stems. If two stems are the same, or one is among the `inits`, all go by their paths.
    """
    if len(paths) == 1:
        return [init]
    stems = [Path(path).stem for path in paths]
    has_clash = len(set(stems)) < len(stems) or set(stems) & set(inits)
    return paths if has_clash else stems


def _candidates(scene: Scene, options: Namespace) -> list[_ComparedInit]:
    """The estimators in the table's order.

    Checkpoints are loaded as "learned", or as "general" if only that is compared. They take that initializer's place in
    the order, and come first if it has none.
    """
    paths = options.checkpoint
    inits = options.init or _default_inits(scene, bool(paths))
    loading_init = "general" if "general" in inits and "learned" not in inits else "learned"
    names = _checkpoint_names(paths, loading_init, inits)
    from_checkpoints = [_ComparedInit(name, loading_init, path) for name, path in zip(names, paths, strict=True)]
    candidates = [] if loading_init in inits else list(from_checkpoints)
    for init in inits:
        if init == loading_init and from_checkpoints:
            candidates += from_checkpoints
        else:
            candidates.append(_ComparedInit(init, init))
    return candidates


def _estimators(scene: Scene, options: Namespace) -> dict[str, Estimator]:
    """An estimator for each candidate, by its name.

    Without --init, "rml" and "general" are left out with a warning if the scene does not suit them.
    """
    estimators = {}
    for name, init, checkpoint in _candidates(scene, options):
        try:
            estimators[name] = Estimator(
                scene,
                init,
                options.scatterers,
                checkpoint=checkpoint,
                calibration=options.calibration if options.files else None,
                refinement=None if init == "auto" else "default",
                grid_step=options.grid_step,
            )
        except InputError as error:
            # A bad --grid-step is the user's mistake and not the scene's, so it is raised too.
            if name != "rml" or options.init or not options.grid_step > 0:
                raise
            note(f"warning: {name} is left out. {error}")
    scope = outside_scope(scene)
    if scope and not options.init:
        note(f"warning: general is left out. It is trained for {scope}.")
    return estimators


def _count(options: Namespace, estimators: dict[str, Estimator]) -> int:
    """How many snapshots to simulate at each SDNR."""
    if options.count is not None:
        return limits.check_count("--count", options.count, 1, MOST_SNAPSHOTS)
    count = affordable_count(estimators.values())
    if count < USUAL_SNAPSHOTS:
        note(f"The rml grid is slow in this scene, so each SDNR gets {count} snapshots. See --count and --init.")
    return count


def _from_file(scene: Scene, options: Namespace) -> Snapshots:
    """The files' snapshots, which must have true positions."""
    with inputs.snapshot_reader(options, scene) as reader:
        data = inputs.all_snapshots(options, reader)
    if data.position is None:
        raise InputError(
            f"{options.files[0]} has no 'position'. A comparison needs the true positions: see --positions."
        )
    return data
