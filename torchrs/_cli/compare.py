"""torchrs compare"""

from argparse import Namespace
from collections.abc import Iterable

import torch

from torchrs._base import limits
from torchrs._base.errors import InputError
from torchrs._base.paths import make_folder
from torchrs._base.progress import progress_bar
from torchrs._cli import inputs
from torchrs._cli.printing import note, print_table, scaled
from torchrs._estimator import Estimator
from torchrs._frontends.general.scope import outside_scope
from torchrs._frontends.initializers.checkpoint import shipped
from torchrs._frontends.initializers.rml import RMLInitializer
from torchrs._frontends.receiver.observation import screen
from torchrs._model import arguments
from torchrs._model.responses import Responses
from torchrs._model.simulation import simulate
from torchrs._model.snapshots import Snapshots
from torchrs._model.tables import check_device
from torchrs._plots.comparison import draw_comparison
from torchrs._scene import Scene
from torchrs._site.calibration.calibrate import check_units
from torchrs._studies.comparison import compare
from torchrs._studies.tables import write_csv

_COUNT, _FEWEST = 512, 48
_RML_PRODUCTS = 10**11  # for each SDNR: about ten seconds on two cores
_HEADER = [
    "SDNR",
    "init",
    "start\nmedian",
    "start\nRMSE",
    "median",
    "RMSE",
    "fix rate (95%)",
    "over\n30 cm",
    "fallback",
    "init\nper UE",
    "all\nper UE",
]


def run(options: Namespace) -> None:
    scene, device = Scene.load(options.scene), check_device(options.device)
    estimators = {name: estimator.to(device) for name, estimator in _estimators(scene, options).items()}
    levels = sorted(set(options.sdnr_db))
    sets: Iterable[tuple[float | None, Snapshots]]
    if options.files:
        sets = [(None, _from_file(scene, options))]
    elif options.calibration:
        raise InputError("--calibration applies to a FILE of snapshots; simulated ones need none.")
    else:
        count = _count(options.count, estimators)
        limits.check_count("--seed", options.seed, 0, limits.SEED)
        arguments.decibels(levels, torch.device("cpu"))
        sets = ((level, simulate(scene, count, level, options.seed)) for level in levels)
    folder = make_folder(options.out)
    with progress_bar("Comparing", len(estimators) * (1 if options.files else len(levels))) as advance:
        outcomes = [outcome for level, data in sets for outcome in compare(estimators, data, level, advance)]
    rows = [outcome.row() for outcome in outcomes]
    write_csv(folder / "compare.csv", rows)
    pictures = draw_comparison(folder, scene, outcomes)
    cells = [
        [
            "file" if row["sdnr_db"] is None else f"{row['sdnr_db']:g} dB",
            row["init"],
            *(scaled(row[name], "m") for name in ("initial_median_m", "initial_rmse_m", "median_m", "rmse_m")),
            "{fix_rate:.3f} ({fix_rate_low:.3f}-{fix_rate_high:.3f})".format(**row),
            *(f"{row[name]:.1%}" for name in ("gross_share", "fallback_share")),
            *(scaled(row[name], "s") for name in ("initializer_s_per_ue", "total_s_per_ue")),
        ]
        for row in rows
    ]
    print_table(_HEADER, cells)
    print(f"wrote compare.csv, {', '.join(path.name for path in pictures)} in {folder}")


def _estimators(scene: Scene, options: Namespace) -> dict[str, Estimator]:
    estimators = {}
    # With no weights of the scene's own, "learned" would be the general network again.
    networks = ["general"] * (not outside_scope(scene)) + ["learned"] * bool(
        options.checkpoint or shipped(scene) != shipped(None)
    )
    for name in options.init or [*networks, "grid", "rml"]:
        checkpoint = options.checkpoint if name == "learned" else None
        try:
            estimators[name] = Estimator(
                scene,
                name,
                options.scatterers,
                checkpoint=checkpoint,
                calibration=options.calibration if options.files else None,
                refinement="default",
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
    check_units(scene, data.position)
    y, pilots = arguments.strip_pilots(scene, data.y, data.pilots)
    y, _, _, valid = screen(y, Responses(scene).fitted, pilots[None] != 0, torch.complex64)
    valid &= data.position.isfinite().all(-1)
    if not valid.any():
        raise InputError(f"{options.files[0]} has no valid snapshot with a finite position.")
    if not valid.all():
        note(f"warning: {int((~valid).sum())} invalid snapshots are left out.")
    return Snapshots(y=y[valid], pilots=pilots, position=data.position[valid])
