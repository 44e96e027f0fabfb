"""The pictures of `torchrs compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from matplotlib.axes import Axes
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


_MARKERS = "osD^vP"
_DASHES = ("-", (0, (5, 3)), (0, (2, 4)), (0, (6, 2, 1, 2)))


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


# Against the SDNR: each figure's column of the rows, its bound's, its title and its axis.
_SWEEPS = {
    "start_vs_sdnr": ("initial_median_m", "median_m", "Before refinement", "Median position error (m)"),
    "error_vs_sdnr": ("median_m", "median_m", "After refinement", "Median position error (m)"),
    "rmse_vs_sdnr": ("rmse_m", "rmse_m", "After refinement, outliers included", "Position RMSE (m)"),
    "fix_rate_vs_sdnr": ("fix_rate", None, "Within λ/4, with 95% intervals", "Fix rate"),
}
KINDS = [*_SWEEPS, "ecdf", "accuracy_vs_time"]
_BOUND = "Median at the hybrid bound"


def draw_comparison(folder: Path, scene: Scene, outcomes: Sequence[Outcome], suffix: str) -> list[Path]:
    """Error against SDNR (for a sweep), ECDFs, and accuracy against time."""
    levels = levels_of(outcomes)
    paths = []
    shown = list(dict.fromkeys(levels[len(levels) * quarter // 4] for quarter in (1, 2, 3)))
    if levels != [None]:
        paths.append(folder / f"error_vs_sdnr.{suffix}")
        with picture(paths[-1], (10, 7.4), 2, 2, legend=5) as panels:
            for panel, kind in zip(panels, _SWEEPS, strict=True):
                draw_panel(panel, scene, outcomes, kind, None)
    for kind in ("ecdf", "accuracy_vs_time"):
        paths.append(folder / f"{kind}.{suffix}")
        with picture(paths[-1], (max(8, 3.8 * len(shown)), 4.6), 1, len(shown), sharey=True) as panels:
            for panel, level in zip(panels, shown, strict=True):
                draw_panel(panel, scene, outcomes, kind, level)
                panel.label_outer()
    return paths


def levels_of(outcomes: Sequence[Outcome]) -> list[float | None]:
    return list(dict.fromkeys(outcome.sdnr_db for outcome in outcomes))


def draw_panel(panel: Axes, scene: Scene, outcomes: Sequence[Outcome], kind: str, level: float | None) -> None:
    """One of the `KINDS`. Those that are not against the SDNR show its `level`."""
    if kind in _SWEEPS:
        return _against_sdnr(panel, outcomes, *_SWEEPS[kind])
    group = [outcome for outcome in outcomes if outcome.sdnr_db == level]
    _ecdfs(panel, scene, group) if kind == "ecdf" else _against_time(panel, group)
    panel.set_title("The file's snapshots" if level is None else f"{level:g} dB SDNR")


def _against_sdnr(
    panel: Axes, outcomes: Sequence[Outcome], name: str, bound: str | None, title: str, axis: str
) -> None:
    for init, style in _styles(outcomes).items():
        rows = [outcome.row() for outcome in outcomes if outcome.init == init]
        column = {key: [row[key] for row in rows] for key in rows[0]}
        panel.plot(sdnr := column["sdnr_db"], column[name], label=init, **style)
        if bound is None:
            low = column["fix_rate_low"]
            high = column["fix_rate_high"]
            panel.fill_between(sdnr, low, high, color=style["color"], alpha=0.15, linewidth=0)
            panel.vlines(sdnr, low, high, color=style["color"], linewidth=0.8)
    if bound is not None:
        panel.plot(sdnr, column[f"noncoherent_bound_{bound}"], ":", color=GREY, label="At the noncoherent hybrid bound")
        panel.plot(sdnr, column[f"bound_{bound}"], color="black", linewidth=1, label="At the hybrid bound")
    panel.set(title=title, xlabel="SDNR (dB)", ylabel=axis, **{"yscale": "log"} if bound else {"ylim": (0, 1.02)})


def _ecdfs(panel: Axes, scene: Scene, group: Sequence[Outcome]) -> None:
    """A bar at λ/4 is the fix rate's 95% interval."""
    for outcome in group:
        style = _styles(group)[outcome.init]
        row = outcome.row()
        line = {key: style[key] for key in ("color", "linestyle", "linewidth")}
        ecdf(panel, outcome.errors, label=f"{outcome.init}, refined", **line)
        start = f"{outcome.init}, before refinement"
        ecdf(panel, outcome.initial_errors, color=style["color"], linestyle=":", label=start)
        interval = row["fix_rate_low"], row["fix_rate_high"]
        panel.plot([scene.wavelength / 4] * 2, interval, "_-", color=style["color"], markersize=10, zorder=3)
    if group[0].sdnr_db is not None:
        panel.axvline(group[0].bound_median, color="black", linewidth=1, label=_BOUND)
    panel.axvline(scene.wavelength / 4, color=GREY, linewidth=1, linestyle="--", label="λ/4, with 95% intervals")
    panel.set(xlabel="Position error (m)")


def _against_time(panel: Axes, group: Sequence[Outcome]) -> None:
    for outcome in group:
        row = outcome.row()
        style = _styles(group)[outcome.init]
        times = [1e3 * row["initializer_s_per_ue"], 1e3 * row["total_s_per_ue"]]
        errors = [row["initial_median_m"], row["median_m"]]
        dot = {key: style[key] for key in ("color", "marker")}
        panel.plot(times, errors, color=style["color"], linewidth=0.8)
        for i, (face, stage) in enumerate([("white", "before refinement"), (style["color"], "refined")]):
            panel.plot(
                times[i], errors[i], linestyle="", markersize=8, mfc=face, label=f"{outcome.init}, {stage}", **dot
            )
    if group[0].sdnr_db is not None:
        panel.axhline(group[0].bound_median, color="black", linewidth=1, label=_BOUND)
    panel.set(xscale="log", yscale="log", xlabel="Time per UE (ms)", ylabel="Median position error (m)")
