"""Pictures of estimates and of bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import colour_bar, floor_plan, heat_map, mark_ellipses, mark_scatterers, plan_size
from torchrs._plots.style import BLUE, COLOUR_MAP, GREEN, GREY, ORANGE, PALETTE, PURPLE, ecdf, picture
from torchrs._scene import Scene, layout

_MOST_SHOWN = 400
_FIX_LIMIT = "λ/4: the limit of a fix"


class Estimates(Protocol):
    """The arrays that a plan shows."""

    position: Tensor
    confidence: Tensor
    scatterers: Tensor
    scatterer_covariance: Tensor | None
    line_of_sight: Tensor | None

    def __len__(self) -> int: ...


class Mapped(Protocol):
    position: Tensor
    covariance: Tensor


def draw_estimates(
    path: PathLike, scene: Scene, estimate: Estimates, truth: Mapping[str, Tensor], mapped: Mapped | None = None
) -> None:
    with picture(path, plan_size(scene), legend=3) as (panel,):
        estimates_on_plan(panel, scene, estimate, truth)
        if mapped is not None:
            mark_scatterers(panel, mapped.position, mapped.covariance)


def estimates_on_plan(panel: Axes, scene: Scene, estimate: Estimates, truth: Mapping[str, Tensor]) -> None:
    rows = torch.linspace(0, len(estimate) - 1, min(len(estimate), _MOST_SHOWN)).round().long()
    position = estimate.position[rows, :2]
    sure = estimate.confidence[rows] >= 0.9
    floor_plan(panel, scene)
    if len(estimate) == 1 and estimate.line_of_sight is not None:
        _lines_of_sight(panel, scene, position[0], estimate.line_of_sight[0])
    if "scatterers" in truth and len(rows) <= 20:
        _mark(panel, truth["scatterers"][rows].flatten(0, 1), "D", GREEN, "True scatterer", 8, hollow=True)
    _mark(panel, estimate.scatterers[rows].flatten(0, 1), "+", ORANGE, "Estimated scatterer", 5)
    if estimate.scatterer_covariance is not None and len(rows) <= 20:
        mark_ellipses(panel, estimate.scatterers[rows].flatten(0, 1), estimate.scatterer_covariance[rows].flatten(0, 1))
    if "position" in truth:
        mark_truth(panel, truth["position"][rows])
    _mark(panel, position[sure], "o", BLUE, "Estimate, confidence ≥ 0.9", 3)
    _mark(panel, position[~sure], "X", PURPLE, "Estimate, confidence < 0.9", 7)
    panel.set_title(f"{len(rows)} of {len(estimate)} snapshots")


def mark_truth(panel: Axes, position: Tensor) -> None:
    _mark(panel, position, "o", GREY, "True UE", 6.5, hollow=True)


def _mark(panel: Axes, points: Tensor, marker: str, colour: str, label: str, size: float, hollow: bool = False) -> None:
    if len(points := points[points.isfinite().all(-1)]):
        style: dict[str, Any] = {"markersize": size, "fillstyle": "none" if hollow else "full", "markeredgewidth": 0.7}
        panel.plot(*points[:, :2].T.numpy(), marker, color=colour, label=label, **style)


def _lines_of_sight(panel: Axes, scene: Scene, position: Tensor, chances: Tensor) -> None:
    for centre, chance in zip(layout.centres(scene), chances.nan_to_num(0).tolist(), strict=True):
        x, y = torch.stack([position, torch.tensor(centre[:2])], 1).numpy()
        style, colour, label = ("-", GREEN, "Line of sight") if chance >= 0.5 else ("--", GREY, "Blocked or missing")
        panel.plot(x, y, style, color=colour, linewidth=1, label=label)
        if len(chances) <= 16:
            panel.text(
                x.mean(), y.mean(), f"{chance:.0%}", color=colour, fontsize=8, ha="center", backgroundcolor="white"
            )


def draw_error_ecdf(path: PathLike, scene: Scene, errors: Tensor) -> None:
    with picture(path, (6.4, 4.2)) as (panel,):
        error_ecdf(panel, scene, errors, "Estimates")
        panel.set_title(f"{len(errors)} snapshots")


def error_ecdf(panel: Axes, scene: Scene, errors: Tensor, label: str) -> None:
    """Each further curve on a panel gets another colour."""
    drawn = sum(line.get_label() != _FIX_LIMIT for line in panel.lines)
    ecdf(panel, errors * 1e3, color=PALETTE[drawn % len(PALETTE)], label=label)
    panel.axvline(scene.wavelength * 250, color=GREY, linestyle=":", label=_FIX_LIMIT)
    panel.set(xlabel="Position error (mm)")


def cost_surface(panel: Axes, values: Tensor, centre: Sequence[float], reach: float, title: str, unit: str) -> None:
    """Values [x, y] that span `reach` metres to each side of a `centre`."""
    extent = (centre[0] - reach, centre[0] + reach, centre[1] - reach, centre[1] + reach)
    panel.figure.colorbar(
        panel.imshow(values.T.numpy(), COLOUR_MAP, origin="lower", extent=extent), ax=panel, label=unit, shrink=0.85
    )
    panel.set(xlabel="x (m)", ylabel="y (m)", title=title)
    panel.grid(False)


def draw_training(path: PathLike, rows: Sequence[Mapping[str, float]], error: str, unit: str, baseline: str) -> None:
    """The losses, and the validation `error` beside its baseline, from a run's log."""

    def curve(panel: Axes, name: str, style: str, colour: str, label: str) -> None:
        panel.plot(
            [row["step"] for row in rows], [row.get(name, math.nan) for row in rows], style, color=colour, label=label
        )

    with picture(path, (9, 4), 1, 2) as (losses, errors):
        curve(losses, "train_loss", "o-", BLUE, "Training")
        curve(losses, "val_loss", "s-", ORANGE, "Validation")
        curve(errors, error, "s-", ORANGE, "Validation")
        curve(errors, f"baseline_{error[4:]}", "x--", GREY, baseline.capitalize())
        losses.set(xlabel="Step", ylabel="Loss")
        errors.set(xlabel="Step", ylabel=f"Median error ({unit})", ylim=(0, None))


def draw_bound_map(path: PathLike, scene: Scene, bounds: Tensor, scatterers: Tensor, title: str) -> None:
    width, height = plan_size(scene)
    with picture(path, (width + 1, height), legend=5) as (panel,):
        image = heat_map(panel, scene, bounds * 1e3, bounds * 1e3)
        floor_plan(panel, scene)
        mark_scatterers(panel, scatterers)
        colour_bar(image, [panel], "Position bound (mm)")
        panel.set_title(title + (" (blank: unobservable)" if bounds.isinf().any() else ""))
