"""The picture of a radio map's held-out errors."""

import numpy as np
from matplotlib.colors import LogNorm
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, plan_size
from torchrs._plots.style import COLOUR_MAP, GREY, picture
from torchrs._scene import Scene

_LEAST_ERROR_MM = 0.1  # smaller errors get its colour, since the scale is logarithmic
_ALWAYS_SHOWN_MM = (100, 1000)  # the scale spans at least these, so that millimetres never look like the worst


def draw_held_out(path: PathLike, scene: Scene, labels: Tensor, tested: Tensor, errors: dict[str, Tensor]) -> None:
    """Save a floor plan for each title in `errors`, whose values [T] m colour the T `tested` positions [T, 2] m.

    The positions [·, 2] m of all `labels` are drawn in grey behind them.
    """
    width, height = plan_size(scene)
    millimetres = {title: (1e3 * values).clamp_min(_LEAST_ERROR_MM).numpy() for title, values in errors.items()}
    all_errors = np.concatenate(list(millimetres.values()))
    colours = LogNorm(min(all_errors.min(), _ALWAYS_SHOWN_MM[0]), max(all_errors.max(), _ALWAYS_SHOWN_MM[1]))
    with picture(path, (0.85 * width * len(errors) + 1, 1.05 * height), 1, len(errors), legend=5) as panels:
        for panel, (title, values) in zip(panels, millimetres.items(), strict=True):
            panel.scatter(labels[:, 0], labels[:, 1], s=1.5, color=GREY, alpha=0.4, linewidths=0, label="Label")
            x, y = tested.T
            dots = panel.scatter(x, y, c=values, s=22, norm=colours, cmap=COLOUR_MAP, linewidths=0)
            floor_plan(panel, scene)
            panel.set_title(f"{title}: a median of {np.median(values):.3g} mm")
        panels[0].figure.colorbar(dots, ax=panels, label="Held-out error (mm)", shrink=0.85)
