"""The pictures of `torchrs compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor

from torchrs._plots.style import GREY, PALETTE, ecdf, picture
from torchrs._scene import Scene


class Outcome(Protocol):
    """One initializer on one set of snapshots, as plain values. Errors and the bounds' medians are in metres."""

    init: str
    sdnr_db: float | None
    initial_errors: Tensor
    errors: Tensor

    @property
    def bound_median(self) -> float: ...

    def row(self) -> dict[str, Any]: ...


_MARKERS, _DASHES = "osD^vP", ("-", (0, (5, 3)), (0, (2, 4)), (0, (6, 2, 1, 2)))


def _styles(outcomes: Sequence[Outcome]) -> dict[str, dict[str, Any]]:
    """Later curves are thinner and dashed, with smaller, hollow markers, so that one stays visible on another."""
    names = list(dict.fromkeys(outcome.init for outcome in outcomes))
    return {
        name: {
            "color": PALETTE[i % len(PALETTE)],
            "linestyle": _DASHES[i % len(_DASHES)],
            "linewidth": 3.4 - 2.2 * i / max(len(names) - 1, 1),
            "marker": _MARKERS[i % len(_MARKERS)],
            "markersize": 11 - 6 * i / max(len(names) - 1, 1),
            "fillstyle": "none",
        }
        for i, name in enumerate(names)
    }


def draw_comparison(folder: Path, scene: Scene, outcomes: Sequence[Outcome]) -> list[Path]:
    """Error against SDNR (for a sweep), ECDFs, and accuracy against time."""
    levels = list(dict.fromkeys(outcome.sdnr_db for outcome in outcomes))
    shown = list(dict.fromkeys([levels[len(levels) // 4], levels[len(levels) // 2], levels[3 * len(levels) // 4]]))
    groups = [[outcome for outcome in outcomes if outcome.sdnr_db == level] for level in shown]
    paths = [folder / "ecdf.png", folder / "accuracy_vs_time.png"]
    _ecdfs(paths[0], scene, groups)
    _against_time(paths[1], groups)
    if levels != [None]:
        paths.insert(0, folder / "error_vs_sdnr.png")
        _against_sdnr(paths[0], outcomes)
    return paths


def _title(outcome: Outcome) -> str:
    return "The file's snapshots" if outcome.sdnr_db is None else f"{outcome.sdnr_db:g} dB SDNR"


def _against_sdnr(path: Path, outcomes: Sequence[Outcome]) -> None:
    with picture(path, (10, 7.4), 2, 2, legend=5) as (before, median, rmse, fixes):
        for init in dict.fromkeys(outcome.init for outcome in outcomes):
            rows = [outcome.row() for outcome in outcomes if outcome.init == init]
            column = {name: [row[name] for row in rows] for name in rows[0]}
            sdnr = column["sdnr_db"]
            style = _styles(outcomes)[init]
            for panel, name in (
                (before, "initial_median_m"),
                (median, "median_m"),
                (rmse, "rmse_m"),
                (fixes, "fix_rate"),
            ):
                panel.plot(sdnr, column[name], label=init, **style)
            fixes.fill_between(
                sdnr,
                column["fix_rate_low"],
                column["fix_rate_high"],
                color=style["color"],
                alpha=0.15,
                linewidth=0,
            )
        for panel in (before, median, rmse):
            kind = "rmse_m" if panel is rmse else "median_m"
            panel.plot(sdnr, column[f"noncoherent_bound_{kind}"], ":", color=GREY, label="At the noncoherent bound")
            panel.plot(sdnr, column[f"bound_{kind}"], color="black", linewidth=1, label="At the coherent bound")
            panel.set(yscale="log", xlabel="SDNR (dB)")
        before.set(title="Before refinement", ylabel="Median position error (m)")
        median.set(title="After refinement", ylabel="Median position error (m)")
        rmse.set(title="After refinement, outliers included", ylabel="Position RMSE (m)")
        fixes.set(title="Within λ/4, with 95% intervals", xlabel="SDNR (dB)", ylabel="Fix rate", ylim=(0, 1.02))


def _ecdfs(path: Path, scene: Scene, groups: Sequence[Sequence[Outcome]]) -> None:
    with picture(path, (max(8, 3.8 * len(groups)), 4.6), 1, len(groups), sharey=True) as panels:
        for panel, group in zip(panels, groups, strict=True):
            for outcome in group:
                style = _styles(group)[outcome.init]
                colour = style["color"]
                ecdf(
                    panel,
                    outcome.errors,
                    color=colour,
                    linestyle=style["linestyle"],
                    linewidth=style["linewidth"],
                    label=f"{outcome.init}, refined",
                )
                ecdf(
                    panel,
                    outcome.initial_errors,
                    color=colour,
                    linestyle=":",
                    label=f"{outcome.init}, before refinement",
                )
            if group[0].sdnr_db is not None:
                panel.axvline(group[0].bound_median, color="black", linewidth=1, label="Median at the coherent bound")
            panel.axvline(scene.wavelength / 4, color=GREY, linewidth=1, linestyle="--", label="λ/4")
            panel.set(xlabel="Position error (m)", title=_title(group[0]))
            panel.label_outer()


def _against_time(path: Path, groups: Sequence[Sequence[Outcome]]) -> None:
    with picture(path, (max(8, 3.8 * len(groups)), 4.4), 1, len(groups), sharey=True) as panels:
        for panel, group in zip(panels, groups, strict=True):
            for outcome in group:
                row, colour = outcome.row(), _styles(group)[outcome.init]["color"]
                times = [1e3 * row["initializer_s_per_ue"], 1e3 * row["total_s_per_ue"]]
                errors, marker = [row["initial_median_m"], row["median_m"]], _styles(group)[outcome.init]["marker"]
                panel.plot(times, errors, color=colour, linewidth=0.8)
                panel.plot(times[1], errors[1], marker, color=colour, markersize=8, label=f"{outcome.init}, refined")
                panel.plot(
                    times[0],
                    errors[0],
                    marker,
                    color=colour,
                    markersize=8,
                    markerfacecolor="white",
                    label=f"{outcome.init}, before refinement",
                )
            if group[0].sdnr_db is not None:
                panel.axhline(group[0].bound_median, color="black", linewidth=1, label="Median at the coherent bound")
            panel.set(
                xscale="log",
                yscale="log",
                xlabel="Time per UE (ms)",
                ylabel="Median position error (m)",
                title=_title(group[0]),
            )
            panel.label_outer()
