"""`torchrs coverage`: map the probability of a fix over the floor, and with --place move the stripes to raise it.

A layout is a scene with its name and its `Coverage`. `link` holds the arguments that `coverage` and `place_stripes`
share. `options` holds the flags that `parser.py` defines.
"""

from argparse import Namespace
from typing import Any

from torchrs import Coverage, Scene, coverage, place_stripes
from torchrs._base import limits
from torchrs._base.paths import check_output, make_folder
from torchrs._base.progress import progress_bar
from torchrs._cli.printing import print_pairs, scaled
from torchrs._files.csv_writer import Columns, write_table
from torchrs._planning.coverage import MOST_TRIALS, default_positions
from torchrs._planning.placing import MOVES
from torchrs._plots.coverage import CoveredScene, draw_coverage

_COVERED = 0.99  # the probability of a fix above which a position counts as covered. It only shapes the summary.
_LINK_FLAGS = ("sdnr_db", "power_dbm", "noise_figure_db", "blocked", "device")


def run(options: Namespace) -> None:
    """Write and summarise the scene's coverage, and with --place also that of the scene with its stripes moved."""
    scene = Scene.load(options.scene)
    link = {name: getattr(options, name) for name in _LINK_FLAGS}
    limits.check_count("--trials", options.trials, 0, MOST_TRIALS)
    coverage(scene, default_positions(scene)[0], **link)  # refuses a bad scene or link before the folder is made
    folder = make_folder(options.output)
    names = ["coverage.png", "coverage.csv"]
    if options.place:
        names.append("scene.yaml")
    for name in names:
        check_output(folder / name, inputs=[options.scene])
    scenes = {"": scene}
    if options.place:
        with progress_bar("Placing", MOVES) as advance:
            placed = place_stripes(scene, **link, seed=options.seed, progress=advance)
        placed.save(folder / "scene.yaml")
        scenes = {"before": scene, "after": placed}
    layouts = [CoveredScene(name, layout, _coverage(options, layout, link)) for name, layout in scenes.items()]

    write_table(folder / "coverage.csv", _columns(layouts))
    draw_coverage(folder / "coverage.png", layouts, _COVERED)
    lines: dict[str, str] = {}
    for layout in layouts:
        suffix = f", {layout.name}" if layout.name else ""
        lines |= {name + suffix: value for name, value in _summary(layout.coverage).items()}
    print_pairs(lines | {"wrote": f"{', '.join(names)} in {folder}"})


def _coverage(options: Namespace, scene: Scene, link: dict[str, Any]) -> Coverage:
    """The predicted coverage, with the simulated fix rates of any --trials. The result is moved to the CPU."""
    positions = default_positions(scene)
    activity = "Simulating" if options.trials else "Predicting"
    with progress_bar(activity, len(positions) * max(options.trials, 1)) as advance:
        return coverage(scene, positions, **link, trials=options.trials, seed=options.seed, progress=advance).to("cpu")


def _columns(layouts: list[CoveredScene]) -> Columns:
    """The last layout's columns. Those of one before it end in `_before`, and leave out the shared coordinates."""
    columns = layouts[-1].coverage.to_dict()
    for earlier in layouts[:-1]:
        for name, values in earlier.coverage.to_dict().items():
            if not name.endswith(("_x", "_y", "_z")):
                columns[f"{name}_before"] = values
    return columns


def _summary(result: Coverage) -> dict[str, str]:
    """The lines that are printed for one layout. A fix's error is its predicted standard deviation."""
    probability = result.fix_chance
    worst = int(probability.argmin())
    x, y, _ = result.position[worst].tolist()
    lines = {
        "mean chance of a fix": f"{probability.mean():.3f}",
        f"floor above {_COVERED}": f"{(probability > _COVERED).double().mean():.1%}",
        "worst place": f"{probability[worst]:.3f} at x = {x:.2f} m, y = {y:.2f} m",
        "median error of a fix": scaled(float(result.position_std.median()), "m"),
        "SDNR": f"{result.sdnr_db.min():.1f} to {result.sdnr_db.max():.1f} dB",
    }
    if result.fix_rate is not None:
        lines["simulated fix rate"] = f"{result.fix_rate.mean():.3f}"
    return lines
