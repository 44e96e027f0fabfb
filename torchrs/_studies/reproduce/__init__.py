"""The paper's result figures, each as a picture, its data, and a section of one report."""

from collections.abc import Callable, Sequence
from pathlib import Path

from torchrs._base.errors import check_choice
from torchrs._base.limits import SEED, check_count
from torchrs._base.paths import PathLike, make_folder, write_text
from torchrs._studies.reproduce import bandwidth, costs, distributions, heat_maps, overlap, rmse, scenario
from torchrs._studies.reproduce.common import FULL, QUICK, Effort, Reproduction, Section
from torchrs._studies.tables import write_csv

__all__ = ["FIGURES", "FULL", "QUICK", "Effort", "reproduce"]

# Each saves its picture under the path that it is given. They are numbered from 1, in this order.
FIGURES: dict[str, Callable[[Reproduction, Path], Section]] = {
    "scenario": scenario.figure,
    "bandwidth": bandwidth.figure,
    "overlap": overlap.figure,
    "heatmaps": heat_maps.figure,
    "rmse": rmse.figure,
    "costs": costs.figure,
    "ecdf": distributions.figure,
}

_INTRODUCTION = """\
# The paper's figures, reproduced

The paper: Fascista et al., *Joint Localization, Synchronization and Mapping via Phase-Coherent Distributed Arrays*.
Whatever is marked **paper** is published there. Everything else was computed by this run: seed {seed},
{effort.trials} trials at each SDNR, a {effort.grid_step:g} m grid, and maps of {effort.map_side} points a side.

## Inferred values

The paper does not state the room's size, the stripes' positions, the dense multipath's decay and onset, or the
scatterer's radius in the estimator experiment. The presets `paper` and `paper_bounds` infer them:

- The 5 × 5 m room and the stripes' positions were chosen to agree with the published B_low, B_high and position error
  at high SDNR.
- The decay of 5 m was chosen to come near the published clock bound. The onset is at the line of sight.
- The scatterer has the radius of Table I's first one, 19.56 cm.

Agreement on those four figures is therefore calibration, not proof.
"""


def reproduce(figures: Sequence[str], folder: PathLike, effort: Effort, seed: int = 0) -> list[Path]:
    """Write the named or numbered figures, or all, and return the files' paths.

    `effort` sets the number of trials, and how fine the grids and the curves are.
    """
    names_by_number = {str(number): name for number, name in enumerate(FIGURES, 1)}
    chosen = [names_by_number.get(figure, figure) for figure in figures or FIGURES]
    for name in chosen:
        check_choice("FIGURE", name, FIGURES)
    # The trials add offsets to the seed, so it must stay well under the largest.
    run = Reproduction(effort, check_count("--seed", seed, low=0, high=SEED // 2))
    folder = make_folder(folder)
    report = [_INTRODUCTION.format(seed=seed, effort=effort)]
    paths = []
    for number, name in names_by_number.items():
        if name in chosen:
            picture = folder / f"{name}.png"
            table = folder / f"{name}.csv"
            section = FIGURES[name](run, picture)
            write_csv(table, section.rows)
            report.append(
                f"## {number}. {section.title}\n\n![{section.title}]({picture.name})\n\nData: "
                f"[{table.name}]({table.name})\n\n{section.text}\n"
            )
            paths += [picture, table]
    write_text(folder / "report.md", "\n".join(report))
    return [*paths, folder / "report.md"]
