"""Pictures of tracks."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, plan_size
from torchrs._plots.style import COLOUR_MAP, GREY, picture, thinned
from torchrs._positioning.estimate import Estimate
from torchrs._scene import Scene

_MOST_WALKS = 200  # a count: more lines would only cover the plan


def draw_tracks(
    path: PathLike, scene: Scene, estimates: Mapping[str, Estimate], times: NDArray, ues: NDArray, truth: Tensor | None
) -> None:
    """Save a floor plan for each title in `estimates`, with its positions coloured by their confidence.

    `ues` [B] numbers each row's UE. A line joins each UE's rows in the order of `times` [B], through the `truth`
    [B, 3] m if it is known, or else through the estimates. Of many positions, only evenly spaced rows get a dot.
    """
    width, height = plan_size(scene)
    size = (width + 1, height) if len(estimates) == 1 else (0.7 * width * len(estimates) + 1, 0.8 * height)
    walks = _rows_of_walks(times, ues)[:_MOST_WALKS]
    with picture(path, size, columns=len(estimates), legend=5) as panels:  # the legend has five columns
        for panel, (title, estimate) in zip(panels, estimates.items(), strict=True):
            floor_plan(panel, scene)
            line = estimate.position if truth is None else truth
            label = "Track" if truth is None else "True walk"
            for rows in walks:
                panel.plot(*line[rows, :2].T.numpy(), color=GREY, linewidth=0.6, label=label)
            x, y = thinned(estimate.position)[:, :2].T.numpy()
            confidence = thinned(estimate.confidence).numpy()
            dots = panel.scatter(x, y, s=9, c=confidence, cmap=COLOUR_MAP, vmin=0, vmax=1, linewidths=0, zorder=3)
            panel.set_title(title)
        panels[0].figure.colorbar(dots, ax=panels, label="Confidence", shrink=0.8)


def _rows_of_walks(times: NDArray, ues: NDArray) -> list[NDArray]:
    """Each UE's row numbers, in the order of time."""
    order = np.lexsort((times, ues))
    first_rows = np.flatnonzero(np.diff(ues[order])) + 1
    return np.split(order, first_rows)
