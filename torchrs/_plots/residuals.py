"""The picture of a check's residuals."""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.style import BLUE, RED, picture

_MOST_TICKS = 24  # a count of stripes' numbers that fit along the axis


def draw_residuals(path: PathLike, residuals: Mapping[str, Tensor], faulty_stripes: Collection[int]) -> None:
    """Save a panel for each axis label in `residuals`, with each stripe's values [B, N] as a column of dots."""
    rows = max(len(residuals), 1)
    with picture(path, (8, 1 + 2 * rows), rows, sharex=True) as panels:
        panels[0].set_title("Each stripe's residuals" if residuals else "There is no signal to leave residuals")
        for panel, (label, values) in zip(panels, residuals.items(), strict=False):
            for stripe, column in enumerate(values.T.numpy()):
                _column_of_dots(panel, stripe, column[np.isfinite(column)], stripe in faulty_stripes)
            stripes = values.shape[1]
            panel.set(ylabel=label, xticks=range(0, stripes, 1 + stripes // _MOST_TICKS))
        panels[-1].set_xlabel("Stripe")


def _column_of_dots(panel: Axes, stripe: int, values: NDArray, is_faulty: bool) -> None:
    """Draw one stripe's values from left to right in the order of their snapshots, and their median as a bar."""
    colour = RED if is_faulty else BLUE
    label = "Stripe with a finding" if is_faulty else "Snapshot"
    panel.plot(stripe + np.linspace(-0.3, 0.3, len(values)), values, ".", color=colour, markersize=3, label=label)
    if len(values):
        median = np.median(values)
        panel.plot([stripe - 0.4, stripe + 0.4], [median, median], color="black", label="Median")
