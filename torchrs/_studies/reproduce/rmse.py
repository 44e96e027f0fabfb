"""The RMSE of the position and of the clock against the SDNR, beside the bounds and the published curves.

The errors are those of the paper's Monte Carlo experiment, in metres. The clock's are times the speed of light. An
outlier lies over 1.5 inter-quartile ranges outside the quartiles. `_DIFFERENCES` describes the methods.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchrs._model.bounds import bounds
from torchrs._plots.style import GREY, picture
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._studies import metrics
from torchrs._studies.reproduce import published
from torchrs._studies.reproduce.common import EXPERIMENT, Reproduction, Section, TrialErrors
from torchrs._studies.reproduce.trials import METHODS, trial_errors
from torchrs._studies.tables import markdown

_Curves = Mapping[str, Mapping[str, Sequence[float]]]  # metres at each published SDNR, by quantity and then by method
_PUBLISHED: _Curves = {"position": published.POSITION, "clock": published.CLOCK}

_DIFFERENCES = """\
RML is the grid's best point with the IFFT clock estimate, as in the paper. Refined RML is the lowest minimum of
the same cost, reached from the grid's eight deepest dips. JML follows it and the null-space search for one
scatterer. These two have free-sign amplitudes and the true covariance: the paper's known-covariance case. The
grid search and our default estimator get only the snapshot and the scene.

Where they differ, and why:

- **Low SDNR.** We search the whole room. The paper's 0.425 m at −10 dB is about what a guess within ±0.5 m of
  the truth scores, so it may have searched such a window.
- **The threshold.** The outlier rule drops wrong carrier cycles only once they are under a quarter of the
  trials, so each curve falls abruptly there. Where that happens depends on the stripes' positions, which are
  inferred. In this room the paper's UE has a close rival cycle, and a free sign adds more.
- **RML's floors.** The 1 cm grid misses the true dip's floor by 3.5 mm. In the inferred room, a dip 54 mm away has
  its floor nearer to a grid point, and wins on the grid even without noise. The paper's floor of 3 mm suggests
  that its room has no such rival. That is why we refine several dips. The clock's floor comes from the IFFT peak,
  which reflections pull late.
- **The bounds.** Ours differ from the paper's by a constant factor, because the dense multipath's decay is
  inferred.
- **Below the bound.** Removing outliers also trims the tail of a Gaussian error, by a few percent."""


def figure(run: Reproduction, path: Path) -> Section:
    """Each method's RMSE without outliers, at the SDNRs that the paper has."""
    scene = Scene.load("paper")
    trials = trial_errors(run, published.SDNR_DB)
    computed = _computed_curves(scene, trials)
    with picture(path, (11, 5.4), 1, 2) as (position_panel, clock_panel):
        _draw_curves(position_panel, "position", computed)
        _draw_curves(clock_panel, "clock", computed)
        noncoherent_bound = computed["position"]["noncoherent bound"]
        position_panel.plot(published.SDNR_DB, noncoherent_bound, ":", color=GREY, label="Noncoherent bound")
        clock_panel.plot(
            published.SDNR_DB, published.CLOCK["bound"], "x", color="black", label="Clock bound, published"
        )
    rows = _rows("torchrs", computed)
    for row in rows:
        if row["method"] in METHODS:
            row |= _with_outliers(scene, trials[row["sdnr_db"]], row["method"], row["quantity"])
    paragraphs = [
        "Position RMSE in metres, without outliers:",
        _table_of_curves("position", computed),
        "Clock RMSE in metres, without outliers:",
        _table_of_curves("clock", computed),
        "With every trial kept: fix rate, median (m), plain RMSE (m).",
        _table_with_outliers(scene, trials),
        _DIFFERENCES,
    ]
    return Section("RMSE against SDNR", rows + _rows("paper", _PUBLISHED), "\n\n".join(paragraphs))


def _computed_curves(scene: Scene, trials: dict[int, TrialErrors]) -> _Curves:
    """Each method's trimmed RMSE, and the paper's bounds."""
    curves: dict[str, dict[str, list[float]]] = {"position": {}, "clock": {}}
    for quantity, by_method in curves.items():
        for method in METHODS:
            by_method[method] = [metrics.trimmed_rmse(errors[method][quantity]) for errors in trials.values()]
    ue = EXPERIMENT["position"]
    coherent = bounds(scene, ue, published.SDNR_DB, scatterers=EXPERIMENT["scatterers"], coherent=True)
    noncoherent = bounds(scene, ue, published.SDNR_DB, scatterers=EXPERIMENT["scatterers"], coherent=False)
    curves["position"]["bound"] = coherent.position.tolist()
    curves["position"]["noncoherent bound"] = noncoherent.position.tolist()
    curves["clock"]["bound"] = (coherent.clock_offset * SPEED_OF_LIGHT).tolist()
    return curves


def _draw_curves(panel: Axes, quantity: str, computed: _Curves) -> None:
    """Draw the computed curves as lines, and the published ones as hollow markers."""
    levels = published.SDNR_DB
    for name, method in METHODS.items():
        style: dict[str, Any] = {"color": method.colour, "marker": method.marker}
        panel.semilogy(levels, computed[quantity][name], label=method.label, **style)
        if name in _PUBLISHED[quantity]:
            style |= {"linestyle": "", "fillstyle": "none", "markersize": 9}
            panel.plot(levels, _PUBLISHED[quantity][name], label=f"{name}, published", **style)
    panel.plot(levels, computed[quantity]["bound"], color="black", linewidth=1, label="Coherent bound")
    panel.set(xlabel="SDNR (dB)", ylabel=f"{quantity.capitalize()} RMSE without outliers (m)")


def _rows(source: str, curves: _Curves) -> list[dict[str, Any]]:
    """A row of the CSV file for each point of each curve."""
    rows = []
    for quantity, by_method in curves.items():
        for method, values in by_method.items():
            labels = {"source": source, "quantity": quantity, "method": method}
            for level, value in zip(published.SDNR_DB, values, strict=True):
                rows.append(labels | {"sdnr_db": level, "rmse_m": value})
    return rows


def _with_outliers(scene: Scene, trials: TrialErrors, method: str, quantity: str) -> dict[str, float]:
    """The statistics of every trial at one SDNR, as further columns of a row."""
    errors = trials[method][quantity]
    columns = {"plain_rmse_m": metrics.rmse(errors), "median_m": metrics.median(errors)}
    if quantity == "position":
        columns["fix_rate"] = metrics.fix_rate(scene, errors).rate
    return columns


def _table_of_curves(quantity: str, computed: _Curves) -> str:
    """A column for each published curve, and then for each computed one."""
    columns = {f"paper {method}": values for method, values in _PUBLISHED[quantity].items()}
    columns |= {f"our {method}": values for method, values in computed[quantity].items()}
    return markdown(["dB", *columns], list(zip(published.SDNR_DB, *columns.values(), strict=True)))


def _table_with_outliers(scene: Scene, trials: dict[int, TrialErrors]) -> str:
    """Each method's fix rate, median error and plain RMSE of the position."""
    cell = "{fix_rate:.2f}, {median_m:.2g}, {plain_rmse_m:.2g}"
    rows = []
    for level, errors in trials.items():
        cells = [cell.format(**_with_outliers(scene, errors, method, "position")) for method in METHODS]
        rows.append([level, *cells])
    return markdown(["dB", *(f"our {method}" for method in METHODS)], rows)
