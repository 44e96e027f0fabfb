"""torchrs compare"""

from argparse import Namespace
from pathlib import Path

import torch

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.paths import make_folder
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_table, scaled
from torchrs._estimator import Estimator
from torchrs._frontends.initializers.checkpoint import shipped
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.network.scope import outside_scope
from torchrs._model import arguments
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import check_device
from torchrs._scene import Scene
from torchrs._studies.comparison import FIX_RATE, compare

_COUNT = 512
_FEWEST = 48
_RML_PRODUCTS = 10**11  # for each SDNR: about ten seconds on two cores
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


def run(options: Namespace) -> None:
    scene = Scene.load(options.scene)
    device = check_device(options.device)
    estimators = _estimators(scene, options)
    data, count = (_from_file(scene, options), 1) if options.files else (None, _count(options.count, estimators))
    limits.check_count("--seed", options.seed, 0, limits.SEED)
    arguments.decibels(options.sdnr_db, torch.device("cpu"))
    folder = make_folder(options.out)
    with progress_bar("Comparing", len(estimators) * (1 if options.files else len(set(options.sdnr_db)))) as advance:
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
    rows = result.rows
    pictures = result.save(folder, options.format)
    cells = [
        [
            "file" if row["sdnr_db"] is None else f"{row['sdnr_db']:g} dB",
            row["init"],
            *(
                scaled(row[name], "m")
                for name in ("initial_median_m", "initial_rmse_m", "median_m", "rmse_m", "bound_rmse_m")
            ),
            FIX_RATE.format(**row),
            *(f"{row[name]:.1%}" for name in ("gross_share", "fallback_share")),
            *(scaled(row[name], "s") for name in ("initializer_s_per_ue", "total_s_per_ue")),
        ]
        for row in rows
    ]
    print_table(_HEADER, cells)
    print(f"wrote compare.csv, trials.csv, {', '.join(path.name for path in pictures)} in {folder}")


def _candidates(scene: Scene, options: Namespace) -> list[tuple[str, str, str | None]]:
    """Each row's name, `init` and checkpoint. One checkpoint is named by its `init`, and several by their files."""
    paths = options.checkpoint
    # With no weights of the scene's own, "learned" would be the general network again.
    networks = ["general"] * (not outside_scope(scene)) + ["learned"] * bool(paths or shipped(scene) != shipped(None))
    inits = options.init or [*networks, "grid", "rml"]
    takes = "general" if "learned" not in inits and "general" in inits else "learned"
    names = [Path(path).stem for path in paths] if len(paths) > 1 else [takes] * len(paths)
    names = paths if len({*names}) < len(names) or (len(paths) > 1 and {*names} & {*inits}) else names
    own = [(name, takes, path) for name, path in zip(names, paths, strict=True)]
    rows = [row for init in inits for row in (own if own and init == takes else [(init, init, None)])]
    return rows if takes in inits else own + rows


def _estimators(scene: Scene, options: Namespace) -> dict[str, Estimator]:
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
            # An initializer that this scene cannot use need not stop the others.
            if name != "rml" or options.init or not options.grid_step > 0:
                raise
            note(f"warning: {name} is left out. {error}")
    if not options.init and (reason := outside_scope(scene)):
        note(f"warning: general is left out. It is trained for {reason}.")
    return estimators


def _count(given: int | None, estimators: dict[str, Estimator]) -> int:
    if given is not None:
        return limits.check_count("--count", given, 1, 10**6)
    grids = [e.initializer for e in estimators.values() if isinstance(e.initializer, RMLInitializer)]
    count = min([_COUNT, *(max(_RML_PRODUCTS // grid._products, _FEWEST) for grid in grids)])
    if count < _COUNT:
        note(f"The rml grid is slow in this scene, so each SDNR gets {count} snapshots. See --count and --init.")
    return count


def _from_file(scene: Scene, options: Namespace) -> Snapshots:
    with inputs.snapshots(options, scene) as reader:
        data = Snapshots(y=reader.read(slice(None)), pilots=reader.pilots, **inputs.truth(options, reader))
    if data.position is None:
        raise InputError(
            f"{options.files[0]} has no 'position'. A comparison needs the true positions: see --positions."
        )
    return data
