"""The Monte Carlo figures: RMSE against SDNR, and the errors' distributions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrs import paper
from torchrs._base.batch import take
from torchrs._base.progress import progress_bar
from torchrs._estimator import Estimator
from torchrs._model.bounds import bounds
from torchrs._model.simulation import disturbance_covariance, simulate
from torchrs._plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, ecdf, picture
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._studies import metrics
from torchrs._studies.reproduce import published
from torchrs._studies.reproduce.common import EXPERIMENT, Run, Section
from torchrs._studies.tables import markdown

_GRID_BATCH = 500  # snapshots that share one pass over the grid's dictionary
_LABELS = {
    "RML": "RML grid point, our run",
    "refined RML": "Refined RML, our run (known covariance)",
    "JML": "JML, our run (known covariance)",
    "default": "Our default estimator",
}
_COLOURS = {"RML": BLUE, "refined RML": PURPLE, "JML": ORANGE, "default": GREEN}
_MARKERS = {"RML": "o", "refined RML": "d", "JML": "s", "default": "^"}


def _trials(run: Run, levels: Sequence[int]) -> dict[int, dict[str, dict[str, Tensor]]]:
    """Errors in metres, by SDNR, method and quantity."""
    if missing := [level for level in levels if level not in run.trials]:
        _add_trials(run, missing)
    return {level: run.trials[level] for level in levels}


def _add_trials(run: Run, missing: Sequence[int]) -> None:
    scene = Scene.load("paper")
    covariance = disturbance_covariance(scene, EXPERIMENT["position"], EXPERIMENT["clock_offset"])
    default = Estimator(scene)
    count = run.effort.trials
    sets = [simulate(scene, count, level, run.seed + 1000 * (level + 100), **EXPERIMENT) for level in missing]
    together = max(1, _GRID_BATCH // count)
    with progress_bar("Monte Carlo trials", len(missing)) as advance:
        for number, (level, data) in enumerate(zip(missing, sets, strict=True)):
            assert data.position is not None
            assert data.clock_offset is not None
            assert data.scatterers is not None
            y = data.y
            first = number % together * count
            if not first:
                batch = torch.cat([part.y for part in sets[number : number + together]])
                searched = paper.grid_search(scene, batch, run.effort.grid_step)
            coarse = take(searched, slice(first, first + count))
            assert coarse.dips is not None
            rml = paper.refine_rml(scene, y, coarse.dips.position, coarse.dips.clock_offset, covariance)
            for stage in (coarse, rml):
                stage.scatterers = paper.find_scatterers(scene, y, stage.position, stage.clock_offset, 1, covariance)
            jml = paper.refine_jml(
                scene, y, rml.position, rml.clock_offset, rml.phase_offset, rml.scatterers, covariance
            )
            results: dict[str, Any] = {"RML": coarse, "refined RML": rml, "JML": jml, "default": default(y)}
            run.trials[level] = {
                method: {
                    "position": (result.position - data.position).norm(dim=-1),
                    "clock": metrics.clock_error(scene, result.clock_offset, data.clock_offset) * SPEED_OF_LIGHT,
                    "scatterer": metrics.scatterer_error(result.scatterers, data.scatterers)[:, 0],
                }
                for method, result in results.items()
            }
            advance(1)


def rmse(run: Run, path: Path) -> Section:
    scene = Scene.load("paper")
    levels = published.SDNR_DB
    trials = _trials(run, levels)
    tied, free = (
        bounds(scene, EXPERIMENT["position"], levels, scatterers=EXPERIMENT["scatterers"], coherent=c)
        for c in (True, False)
    )
    ours = {
        quantity: {
            method: [metrics.trimmed_rmse(trials[level][method][quantity]) for level in levels] for method in _LABELS
        }
        for quantity in ("position", "clock")
    }
    ours["position"] |= {"bound": tied.position.tolist(), "noncoherent bound": free.position.tolist()}
    ours["clock"]["bound"] = (tied.clock_offset * SPEED_OF_LIGHT).tolist()
    theirs = {"position": published.POSITION, "clock": published.CLOCK}
    with picture(path, (11, 5.4), 1, 2) as panels:
        for panel, quantity in zip(panels, ours, strict=True):
            for method, label in _LABELS.items():
                style: dict[str, Any] = {"color": _COLOURS[method], "marker": _MARKERS[method]}
                panel.semilogy(levels, ours[quantity][method], label=label, **style)
                if method in theirs[quantity]:
                    panel.plot(
                        levels,
                        theirs[quantity][method],
                        linestyle="",
                        fillstyle="none",
                        markersize=9,
                        label=f"{method}, published",
                        **style,
                    )
            panel.plot(levels, ours[quantity]["bound"], color="black", linewidth=1, label="Coherent bound")
            panel.set(xlabel="SDNR (dB)", ylabel=f"{quantity.capitalize()} RMSE without outliers (m)")
        panels[0].plot(levels, ours["position"]["noncoherent bound"], ":", color=GREY, label="Noncoherent bound")
        panels[1].plot(levels, published.CLOCK["bound"], "x", color="black", label="Clock bound, published")

    rows = []
    for source, curves in (("torchrs", ours), ("paper", theirs)):
        for quantity, methods in curves.items():
            for method, values in methods.items():
                for level, value in zip(levels, values, strict=True):
                    row = {
                        "source": source,
                        "quantity": quantity,
                        "method": method,
                        "sdnr_db": level,
                        "rmse_m": value,
                    }
                    if source == "torchrs" and method in _LABELS:
                        errors = trials[level][method][quantity]
                        row |= {"plain_rmse_m": metrics.rmse(errors), "median_m": metrics.median(errors)}
                        row |= {"fix_rate": metrics.fix_rate(scene, errors)[0]} if quantity == "position" else {}
                    rows.append(row)
    text = []
    for quantity in ours:
        columns = {f"paper {m}": v for m, v in theirs[quantity].items()} | {
            f"our {m}": v for m, v in ours[quantity].items()
        }
        text += [
            f"{quantity.capitalize()} RMSE in metres, without outliers:",
            markdown(["dB", *columns], list(zip(levels, *columns.values(), strict=True))),
        ]
    whole = [
        [
            level,
            *(
                f"{metrics.fix_rate(scene, e)[0]:.2f}, {metrics.median(e):.2g}, {metrics.rmse(e):.2g}"
                for e in (t["position"] for t in trials[level].values())
            ),
        ]
        for level in levels
    ]
    text += [
        "With every trial kept: fix rate, median (m), plain RMSE (m).",
        markdown(["dB", *(f"our {m}" for m in _LABELS)], whole),
        _DIFFERENCES,
    ]
    return Section("RMSE against SDNR", rows, "\n\n".join(text))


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


def ecdfs(run: Run, path: Path) -> Section:
    trials = _trials(run, (0, 20))
    rows = []
    summary = []
    with picture(path, (12, 5), 1, 3, legend=2, sharey=True) as panels:
        for panel, quantity in zip(panels, ("position", "clock", "scatterer"), strict=True):
            for level, dashes in ((0, "--"), (20, "-")):
                summary.append(
                    [
                        quantity,
                        level,
                        *(metrics.median(errors[quantity]) for errors in trials[level].values()),
                    ]
                )
                for method, label in _LABELS.items():
                    errors = trials[level][method][quantity].sort().values
                    ecdf(panel, errors, color=_COLOURS[method], linestyle=dashes, label=f"{label}, {level} dB")
                    common = {"quantity": quantity, "method": method, "sdnr_db": level}
                    rows += [
                        common | {"error_m": e, "share": (i + 1) / len(errors)} for i, e in enumerate(errors.tolist())
                    ]
            panel.set_xlabel(f"{quantity.capitalize()} error (m)")
            panel.label_outer()
    table = markdown(["Median error (m)", "dB", *(f"our {method}" for method in _LABELS)], summary)
    text = (
        "**The paper** finds centimetres for RML and millimetres for JML most of the time, with outliers in position, "
        "smooth curves for the clock, and scatterers within a metre at high SDNR.\n\n"
        f"{table}\n\n"
        "The steps in the position curves are wrong carrier cycles. Scatterer errors are in three dimensions, "
        "and mostly in height: the paper's wavefront has no elevation, and 10 MHz resolves little. The default "
        "estimator reports a scatterer only where it is significant, so at 0 dB it has none, and that error "
        "counts as infinite."
    )
    return Section("Error distributions", rows, text)
