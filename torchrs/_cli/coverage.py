"""torchrs coverage"""

from argparse import Namespace
from typing import Any

from torchrs._base import limits
from torchrs._base.paths import check_output, make_folder
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import print_pairs, scaled
from torchrs._files.csv_tables import Columns, write_table
from torchrs._model.signal import SignalModel
from torchrs._planning.coverage import PLACES, SURE, Coverage, coverage, floor_grid, with_trials
from torchrs._planning.placing import MOVES, place_stripes
from torchrs._plots.coverage import draw_coverage
from torchrs._scene import Scene


def run(options: Namespace) -> None:
    scenes = [Scene.load(options.scene)]
    link = {name: getattr(options, name) for name in ("sdnr_db", "power_dbm", "noise_figure_db", "blocked", "device")}
    limits.check_count("--trials", options.trials, 0, 10**6)
    maps = [_predicted(scenes[0], link)]
    folder = make_folder(options.output)
    names = ["coverage.png", "coverage.csv", *["scene.yaml"] * options.place]
    for name in names:
        check_output(folder / name, inputs=[options.scene])
    if options.place:
        with progress_bar("Placing", MOVES) as advance:
            scenes.append(place_stripes(scenes[0], **link, seed=options.seed, progress=advance))
        scenes[1].save(folder / "scene.yaml")
        maps.append(_predicted(scenes[1], link))
    if options.trials:
        with progress_bar("Simulating", options.trials * len(maps[0]) * len(maps)) as advance:
            maps = [
                with_trials(scene, predicted, options.blocked, options.trials, options.seed, advance)
                for scene, predicted in zip(scenes, maps, strict=True)
            ]
    maps = [found.to("cpu") for found in maps]
    stages = ["before", "after"] if options.place else [""]
    write_table(folder / "coverage.csv", _columns(maps))
    draw_coverage(folder / "coverage.png", scenes, maps, stages, SURE)
    lines = {
        f"{name}, {stage}" if stage else name: value
        for stage, found in zip(stages, maps, strict=True)
        for name, value in _summary(found).items()
    }
    print_pairs(lines | {"wrote": f"{', '.join(names)} in {folder}"})


def _predicted(scene: Scene, link: dict[str, Any]) -> Coverage:
    places = floor_grid(SignalModel(scene), PLACES)
    with progress_bar("Predicting", len(places)) as advance:
        return coverage(scene, places, **link, progress=advance)


def _columns(maps: list[Coverage]) -> Columns:
    """Of the last map. The columns of one before it end in `_before`."""
    columns = maps[-1].to_dict()
    for found in maps[:-1]:
        columns |= {f"{name}_before": values for name, values in found.to_dict().items() if name[-2] != "_"}
    return columns


def _summary(found: Coverage) -> dict[str, str]:
    chance = found.fix_chance
    worst = int(found.fix_chance.argmin())
    x, y, _ = found.position[worst].tolist()
    lines = {
        "mean chance of a fix": f"{chance.mean():.3f}",
        f"floor above {SURE}": f"{(chance > SURE).double().mean():.1%}",
        "worst place": f"{chance[worst]:.3f} at x = {x:.2f} m, y = {y:.2f} m",
        "median error of a fix": scaled(float(found.position_std.median()), "m"),
        "SDNR": f"{found.sdnr_db.min():.1f} to {found.sdnr_db.max():.1f} dB",
    }
    return lines if found.fix_rate is None else lines | {"simulated fix rate": f"{found.fix_rate.mean():.3f}"}
