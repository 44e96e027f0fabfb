"""The pictures of `torchrs compare`.

An outcome holds one initializer's errors at one level, which is an SDNR in dB. The errors are those of its first guess,
and those after refinement by the rest of the estimator. The hybrid bound is the Cramér-Rao bound with that estimator's
priors.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from matplotlib.axes import Axes

from torchrs._plots.style import GREY, PALETTE, ecdf, picture
from torchrs._scene import Scene

if TYPE_CHECKING:
    from torchrs._studies.outcome import Outcome


class _Sweep(NamedTuple):
    """A figure against the SDNR."""

    column: str  # of `Outcome.row`
    bound_column: str | None  # the coherent bound's, or None for the fix rate, which has intervals instead
    title: str
    axis_label: str


_SWEEPS = {
    "start_vs_sdnr": _Sweep("initial_median_m", "bound_median_m", "Before refinement", "Median position error (m)"),
    "error_vs_sdnr": _Sweep("median_m", "bound_median_m", "After refinement", "Median position error (m)"),
    "rmse_vs_sdnr": _Sweep("rmse_m", "bound_rmse_m", "After refinement, outliers included", "Position RMSE (m)"),
    "fix_rate_vs_sdnr": _Sweep("fix_rate", None, "Within λ/4, with 95% intervals", "Fix rate"),
}
_AT_ONE_LEVEL = ("ecdf", "accuracy_vs_time")
KINDS = [*_SWEEPS, *_AT_ONE_LEVEL]
_BOUND_LABEL = "Median at the hybrid bound"
_MARKERS = "osD^vP"
_DASHES = ("-", (0, (5, 3)), (0, (2, 4)), (0, (6, 2, 1, 2)))  # in line widths, on and off


def draw_comparison(folder: Path, scene: Scene, outcomes: Sequence["Outcome"], suffix: str) -> list[Path]:
    """Save the figures of all `KINDS`, and return their paths.

    The sweeps share one picture. Each other kind has a panel for each of the three quartiles of the levels.
    """
    levels = levels_of(outcomes)
    paths = []
    if levels != [None]:
        path = folder / f"error_vs_sdnr.{suffix}"
        with picture(path, (10, 7.4), rows=2, columns=2, legend=5) as panels:  # the legend has five columns
            for panel, sweep in zip(panels, _SWEEPS.values(), strict=True):
                _against_sdnr(panel, outcomes, sweep)
        paths.append(path)
    quartiles = [levels[len(levels) * quarter // 4] for quarter in (1, 2, 3)]
    shown_levels = list(dict.fromkeys(quartiles))
    for kind in _AT_ONE_LEVEL:
        path = folder / f"{kind}.{suffix}"
        size = (max(8, 3.8 * len(shown_levels)), 4.6)  # inches
        with picture(path, size, columns=len(shown_levels), sharey=True) as panels:
            for panel, level in zip(panels, shown_levels, strict=True):
                draw_panel(panel, scene, outcomes, kind, level)
                panel.label_outer()
        paths.append(path)
    return paths


def levels_of(outcomes: Sequence["Outcome"]) -> list[float | None]:
    """The SDNRs in dB, each once. A file's snapshots have the one level None."""
    return list(dict.fromkeys(outcome.sdnr_db for outcome in outcomes))


def draw_panel(panel: Axes, scene: Scene, outcomes: Sequence["Outcome"], kind: str, level: float | None) -> None:
    """Draw one of the `KINDS`. Those that are not against the SDNR show its `level`."""
    if kind in _SWEEPS:
        _against_sdnr(panel, outcomes, _SWEEPS[kind])
        return
    at_level = [outcome for outcome in outcomes if outcome.sdnr_db == level]
    if kind == "ecdf":
        _ecdfs(panel, scene, at_level)
    else:
        _against_time(panel, at_level)
    panel.set_title("The file's snapshots" if level is None else f"{level:g} dB SDNR")


def _styles(outcomes: Sequence["Outcome"]) -> dict[str, dict[str, Any]]:
    """Each initializer's style. Later ones are thinner, with smaller markers, so that one stays visible on another."""
    names = list(dict.fromkeys(outcome.init for outcome in outcomes))
    last = max(len(names) - 1, 1)
    return {
        name: {
            "color": PALETTE[number % len(PALETTE)],
            "linestyle": _DASHES[number % len(_DASHES)],
            "linewidth": 3.4 - 2.2 * number / last,
            "marker": _MARKERS[number % len(_MARKERS)],
            "markersize": 11 - 6 * number / last,
            "fillstyle": "none",
        }
        for number, name in enumerate(names)
    }


def _against_sdnr(panel: Axes, outcomes: Sequence["Outcome"], sweep: _Sweep) -> None:
    """Draw a curve for each initializer, with the fix rate's intervals or else with the bounds."""
    for init, style in _styles(outcomes).items():
        rows = [outcome.row() for outcome in outcomes if outcome.init == init]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        sdnr_db = columns["sdnr_db"]
        panel.plot(sdnr_db, columns[sweep.column], label=init, **style)
        if sweep.bound_column is None:
            interval = columns["fix_rate_low"], columns["fix_rate_high"]
            panel.fill_between(sdnr_db, *interval, color=style["color"], alpha=0.15, linewidth=0)
            panel.vlines(sdnr_db, *interval, color=style["color"], linewidth=0.8)
    panel.set(title=sweep.title, xlabel="SDNR (dB)", ylabel=sweep.axis_label)
    if sweep.bound_column is None:
        panel.set(ylim=(0, 1.02))
        return
    # The bounds are the same for every initializer, so the last one's columns serve.
    noncoherent_bound = columns[f"noncoherent_{sweep.bound_column}"]
    panel.plot(sdnr_db, noncoherent_bound, ":", color=GREY, label="At the noncoherent hybrid bound")
    panel.plot(sdnr_db, columns[sweep.bound_column], color="black", linewidth=1, label="At the hybrid bound")
    panel.set(yscale="log")


def _ecdfs(panel: Axes, scene: Scene, outcomes: Sequence["Outcome"]) -> None:
    """Draw the errors' distributions before and after refinement. A bar at λ/4 is the fix rate's 95% interval."""
    styles = _styles(outcomes)
    fix_radius = scene.wavelength / 4
    for outcome in outcomes:
        style = styles[outcome.init]
        colour = style["color"]
        line = {name: style[name] for name in ("color", "linestyle", "linewidth")}
        ecdf(panel, outcome.errors, label=f"{outcome.init}, refined", **line)
        ecdf(panel, outcome.initial_errors, color=colour, linestyle=":", label=f"{outcome.init}, before refinement")
        row = outcome.row()
        interval = row["fix_rate_low"], row["fix_rate_high"]
        panel.plot([fix_radius, fix_radius], interval, "_-", color=colour, markersize=10, zorder=3)
    if outcomes[0].sdnr_db is not None:
        panel.axvline(outcomes[0].bounds["bound_median_m"], color="black", linewidth=1, label=_BOUND_LABEL)
    panel.axvline(fix_radius, color=GREY, linewidth=1, linestyle="--", label="λ/4, with 95% intervals")
    panel.set(xlabel="Position error (m)")


def _against_time(panel: Axes, outcomes: Sequence["Outcome"]) -> None:
    """Draw each initializer's median error against its time: hollow before refinement, and filled after it."""
    styles = _styles(outcomes)
    for outcome in outcomes:
        row = outcome.row()
        colour = styles[outcome.init]["color"]
        dot = {"color": colour, "marker": styles[outcome.init]["marker"], "linestyle": "", "markersize": 8}
        milliseconds = [1e3 * row["initializer_s_per_ue"], 1e3 * row["total_s_per_ue"]]
        errors = [row["initial_median_m"], row["median_m"]]
        panel.plot(milliseconds, errors, color=colour, linewidth=0.8)
        panel.plot(milliseconds[0], errors[0], mfc="white", label=f"{outcome.init}, before refinement", **dot)
        panel.plot(milliseconds[1], errors[1], mfc=colour, label=f"{outcome.init}, refined", **dot)
    if outcomes[0].sdnr_db is not None:
        panel.axhline(outcomes[0].bounds["bound_median_m"], color="black", linewidth=1, label=_BOUND_LABEL)
    panel.set(xscale="log", yscale="log", xlabel="Time per UE (ms)", ylabel="Median position error (m)")
