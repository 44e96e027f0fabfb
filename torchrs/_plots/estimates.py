"""Pictures of estimates: on the floor plan, and as the distribution of their errors."""

from collections.abc import Mapping

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._pipeline.scatterer_map import ScattererMap
from torchrs._plots.room import floor_plan, mark_ellipses, mark_scatterers, plan_size
from torchrs._plots.style import BLUE, GREEN, GREY, ORANGE, PALETTE, PURPLE, ecdf, picture
from torchrs._positioning.estimate import Estimate
from torchrs._scene import Scene, layout

# Counts beyond which a plan is too crowded to read.
_MOST_SNAPSHOTS = 400  # that are shown at all
_MOST_DETAILED_SNAPSHOTS = 20  # with true scatterers and ellipses
_MOST_LABELLED_STRIPES = 16  # with a probability written on each line of sight
_CONFIDENT = 0.9  # the confidence that parts the two kinds of marker
_FIX_LIMIT = "λ/4: the limit of a fix"


def draw_estimates(
    path: PathLike,
    scene: Scene,
    estimate: Estimate,
    truth: Mapping[str, Tensor],
    scatterer_map: ScattererMap | None = None,
) -> None:
    """Save the floor plan with the estimates, any true `position` and `scatterers`, and any map."""
    with picture(path, plan_size(scene), legend=3) as (panel,):
        estimates_on_plan(panel, scene, estimate, truth)
        if scatterer_map is not None:
            mark_scatterers(panel, scatterer_map.position, scatterer_map.covariance)


def estimates_on_plan(panel: Axes, scene: Scene, estimate: Estimate, truth: Mapping[str, Tensor]) -> None:
    """Draw evenly spaced rows of the estimate. A single row also shows its lines of sight."""
    rows = torch.linspace(0, len(estimate) - 1, min(len(estimate), _MOST_SNAPSHOTS)).round().long()
    position = estimate.position[rows, :2]
    scatterers = estimate.scatterers[rows].flatten(0, 1)
    is_confident = estimate.confidence[rows] >= _CONFIDENT
    is_detailed = len(rows) <= _MOST_DETAILED_SNAPSHOTS
    floor_plan(panel, scene)
    if len(estimate) == 1 and estimate.line_of_sight is not None:
        _lines_of_sight(panel, scene, position[0], estimate.line_of_sight[0])
    if is_detailed and "scatterers" in truth:
        _mark(panel, truth["scatterers"][rows].flatten(0, 1), "D", GREEN, "True scatterer", 8, fill="none")
    _mark(panel, scatterers, "+", ORANGE, "Estimated scatterer", 5)
    if is_detailed and estimate.scatterer_covariance is not None:
        mark_ellipses(panel, scatterers, estimate.scatterer_covariance[rows].flatten(0, 1))
    if "position" in truth:
        mark_truth(panel, truth["position"][rows])
    _mark(panel, position[is_confident], "o", BLUE, f"Estimate, confidence ≥ {_CONFIDENT}", 3)
    _mark(panel, position[~is_confident], "X", PURPLE, f"Estimate, confidence < {_CONFIDENT}", 7)
    panel.set_title(f"{len(rows)} of {len(estimate)} snapshots")


def mark_truth(panel: Axes, position: Tensor) -> None:
    _mark(panel, position, "o", GREY, "True UE", 6.5, fill="none")


def _mark(panel: Axes, points: Tensor, marker: str, colour: str, label: str, size: float, fill: str = "full") -> None:
    """Draw the finite `points` [P, 2 or 3] m from above. With none, the legend gets no entry."""
    finite = points[points.isfinite().all(-1)]
    if len(finite):
        x, y = finite[:, :2].T.numpy()
        panel.plot(x, y, marker, color=colour, label=label, markersize=size, fillstyle=fill, markeredgewidth=0.7)


def _lines_of_sight(panel: Axes, scene: Scene, position: Tensor, probabilities: Tensor) -> None:
    """Draw a line from the `position` [2] m to each stripe: solid where it is more likely clear than not."""
    for centre, probability in zip(layout.centres(scene), probabilities.nan_to_num(0).tolist(), strict=True):
        x, y = torch.stack([position, torch.tensor(centre[:2])], 1).numpy()
        if probability >= 0.5:
            colour = GREEN
            panel.plot(x, y, "-", color=colour, linewidth=1, label="Line of sight")
        else:
            colour = GREY
            panel.plot(x, y, "--", color=colour, linewidth=1, label="Blocked or missing")
        if len(probabilities) <= _MOST_LABELLED_STRIPES:
            text = f"{probability:.0%}"
            panel.text(x.mean(), y.mean(), text, color=colour, fontsize=8, ha="center", backgroundcolor="white")


def draw_error_ecdf(path: PathLike, scene: Scene, errors: Tensor) -> None:
    """Save the distribution of position `errors` [B] m."""
    with picture(path, (6.4, 4.2)) as (panel,):
        error_ecdf(panel, scene, errors, "Estimates")
        panel.set_title(f"{len(errors)} snapshots")


def error_ecdf(panel: Axes, scene: Scene, errors: Tensor, label: str) -> None:
    """Draw the distribution of `errors` [B] m in millimetres, and λ/4. Each further curve gets another colour."""
    earlier_curves = sum(line.get_label() != _FIX_LIMIT for line in panel.lines)
    ecdf(panel, errors * 1e3, color=PALETTE[earlier_curves % len(PALETTE)], label=label)
    panel.axvline(1e3 * scene.wavelength / 4, color=GREY, linestyle=":", label=_FIX_LIMIT)
    panel.set(xlabel="Position error (mm)")
