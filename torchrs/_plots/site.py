"""Pictures of tracks, of a survey, and of a check's residuals."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, mark_scatterers, plan_size
from torchrs._plots.style import BLUE, COLOUR_MAP, GREY, RED, SKY, picture
from torchrs._scene import Scene, layout

_MOST_POINTS = 20_000


def _dots(panel: Axes, position: Tensor, confidence: Tensor) -> PathCollection:
    every = slice(None, None, 1 + len(position) // _MOST_POINTS)
    x, y = position[every, :2].T.numpy()
    return panel.scatter(x, y, 9, confidence[every].numpy(), cmap=COLOUR_MAP, vmin=0, vmax=1, linewidths=0, zorder=3)


def draw_tracks(
    path: PathLike,
    scene: Scene,
    panels: Mapping[str, tuple[Tensor, Tensor]],
    times: NDArray,
    ues: NDArray,
    truth: Tensor | None,
) -> None:
    """A plan for each title, with its positions [B, 3] coloured by their confidences [B]."""
    width, height = plan_size(scene)
    size = (width + 1, height) if len(panels) == 1 else (0.7 * width * len(panels) + 1, 0.8 * height)
    order = np.lexsort((times, ues))
    walks = np.split(order, np.flatnonzero(np.diff(ues[order])) + 1)
    with picture(path, size, 1, len(panels), legend=5) as plans:
        for panel, (title, (position, confidence)) in zip(plans, panels.items(), strict=True):
            floor_plan(panel, scene)
            for rows in walks[:200]:
                line = position if truth is None else truth
                panel.plot(
                    *line[rows, :2].T.numpy(),
                    color=GREY,
                    linewidth=0.6,
                    label="Track" if truth is None else "True walk",
                )
            dots = _dots(panel, position, confidence)
            panel.set_title(title)
        plans[0].figure.colorbar(dots, ax=plans, label="Confidence", shrink=0.8)


def draw_survey(
    path: PathLike,
    before: Scene,
    after: Scene,
    position: Tensor,
    surfaces: Mapping[str, Any],
    scatterers: Tensor,
    covariance: Tensor,
) -> None:
    """The floor plan: the walk [B, 3], the stripes, and what the walk saw, with `surfaces` as in surfaces.json."""
    width, height = plan_size(after)
    with picture(path, (width + 1, height + 0.9)) as (panel,):
        floor_plan(panel, after)
        every = slice(None, None, 1 + len(position) // _MOST_POINTS)
        panel.plot(*position[every, :2].T.numpy(), ".", color=SKY, markersize=3, label="Walk")
        middle = position[:, :2].nanmedian(0).values.numpy()
        for wall in surfaces["walls"]:
            _surface(panel, np.array(wall["ends"]), wall["deviation_m"], middle)
        mark_scatterers(panel, scatterers, covariance)
        old = layout.centres(before)[:, :2]
        new = layout.centres(after)[:, :2]
        panel.plot(*old.T, "x", color=GREY, markersize=6, label="Stripe as given", zorder=6)
        levels = {"floor": surfaces["floor_m"], "ceiling": surfaces["ceiling_m"]}
        words = [f"{name} not seen" if z is None else f"{name} at {z:.3f} m" for name, z in levels.items()]
        moves = f"stripes moved by up to {100 * np.linalg.norm(new - old, axis=1).max():.1f} cm"
        panel.set_title(f"Surveyed floor plan\n{', '.join([*words, moves]).capitalize()}")


def _surface(panel: Axes, ends: NDArray, deviation: float, inside: NDArray) -> None:
    """With its length and its deviation written along it, on the side of the point `inside`."""
    panel.plot(
        *ends.T, color=BLUE, linewidth=3, solid_capstyle="butt", label="Surface seen: length, deviation", zorder=3
    )
    along = ends[1] - ends[0]
    centre = ends.mean(0)
    across = np.array([-along[1], along[0]]) / np.linalg.norm(along)
    panel.annotate(
        f"{np.linalg.norm(along):.1f} m, ±{1e3 * deviation:.2g} mm",
        tuple(centre),
        tuple(12 * across * np.sign(across @ (inside - centre))),
        textcoords="offset points",
        rotation=(np.degrees(np.arctan2(along[1], along[0])) + 80) % 180 - 80,
        color=BLUE,
        fontsize=8,
        ha="center",
        va="center",
    )


def draw_residuals(path: PathLike, residuals: Mapping[str, Tensor], faulty: Collection[int]) -> None:
    """A panel for each label, with each stripe's values [B, N] as a column of dots."""
    with picture(path, (8, 1 + 2 * max(len(residuals), 1)), max(len(residuals), 1), sharex=True) as panels:
        panels[0].set_title("Each stripe's residuals" if residuals else "There is no signal to leave residuals")
        for panel, (label, values) in zip(panels, residuals.items(), strict=False):
            for n, column in enumerate(values.T.numpy()):
                column = column[np.isfinite(column)]
                colour, name = (RED, "Stripe with a finding") if n in faulty else (BLUE, "Snapshot")
                panel.plot(n + np.linspace(-0.3, 0.3, len(column)), column, ".", color=colour, markersize=3, label=name)
                if len(column):
                    panel.plot([n - 0.4, n + 0.4], [np.median(column)] * 2, color="black", label="Median")
            panel.set(ylabel=label, xticks=range(0, values.shape[1], 1 + values.shape[1] // 24))
        panels[-1].set_xlabel("Stripe")
