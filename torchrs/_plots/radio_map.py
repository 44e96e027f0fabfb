"""The picture of a radio map's held-out errors."""

import numpy as np
from matplotlib.colors import LogNorm
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, plan_size
from torchrs._plots.style import COLOUR_MAP, GREY, picture
from torchrs._scene import Scene


def draw_held_out(path: PathLike, scene: Scene, labels: Tensor, tested: Tensor, errors: dict[str, Tensor]) -> None:
    """A floor plan for each of the `errors` [T] m, at the `tested` places [T, 2] m among all `labels` [L, 2] m."""
    width, height = plan_size(scene)
    millimetres = {title: (1e3 * values).clamp_min(0.1).numpy() for title, values in errors.items()}
    every = np.concatenate(list(millimetres.values()))
    colours = LogNorm(min(every.min(), 100), max(every.max(), 1000))
    with picture(path, (0.85 * width * len(errors) + 1, 1.05 * height), 1, len(errors), legend=5) as panels:
        for panel, (title, values) in zip(panels, millimetres.items(), strict=True):
            panel.scatter(labels[:, 0], labels[:, 1], s=1.5, color=GREY, alpha=0.4, linewidths=0, label="Label")
            dots = panel.scatter(
                tested[:, 0], tested[:, 1], c=values, s=22, norm=colours, cmap=COLOUR_MAP, linewidths=0
            )
            floor_plan(panel, scene)
            panel.set_title(f"{title}: a median of {np.median(values):.3g} mm")
        panels[0].figure.colorbar(dots, ax=panels, label="Held-out error (mm)", shrink=0.85)
