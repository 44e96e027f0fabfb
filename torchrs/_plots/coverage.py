"""The picture of `torchrs coverage`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, plan_size
from torchrs._plots.style import COLOUR_MAP, picture
from torchrs._scene import Scene

if TYPE_CHECKING:
    from torchrs import Coverage


class CoveredScene(NamedTuple):
    """A layout of stripes with its coverage."""

    name: str  # "before" or "after" the stripes were moved, or empty if they were not
    scene: Scene
    coverage: "Coverage"


def draw_coverage(path: PathLike, layouts: Sequence[CoveredScene], threshold: float) -> None:
    """Save a floor plan of each layout's probability of a fix, and below it any simulated fix rate.

    The titles give the share of the floor where that probability is above the `threshold`.
    """
    width, height = plan_size(layouts[0].scene)
    columns = len(layouts)
    rows = 1 if layouts[0].coverage.fix_rate is None else 2
    with picture(path, (0.85 * width * columns + 1, 0.85 * height * rows), rows, columns) as panels:
        for column, (name, scene, coverage) in enumerate(layouts):
            mesh = _on_floor(panels[column], scene, coverage.position, coverage.fix_chance)
            covered_share = (coverage.fix_chance > threshold).double().mean()
            title = f"{covered_share:.0%} of the floor is above {threshold}"
            panels[column].set_title(f"{name.capitalize()}: {title}" if name else title)
            if coverage.fix_rate is not None:
                below = panels[columns + column]
                _on_floor(below, scene, coverage.position, coverage.fix_rate)
                below.set_title(f"Simulated: a fix rate of {coverage.fix_rate.mean():.3f}")
        panels[0].figure.colorbar(mesh, ax=panels, label="Chance of a fix", shrink=0.85)


def _on_floor(panel: Axes, scene: Scene, position: Tensor, probability: Tensor) -> QuadMesh:
    """Draw a `probability` [P] at each `position` [P, 3] m of a grid. The cells that it lacks stay blank."""
    x, column = np.unique(position[:, 0].numpy(), return_inverse=True)
    y, row = np.unique(position[:, 1].numpy(), return_inverse=True)
    table = np.full((len(y), len(x)), np.nan)
    table[row, column] = probability.numpy()
    mesh = panel.pcolormesh(x, y, table, cmap=COLOUR_MAP, vmin=0, vmax=1, shading="nearest")
    floor_plan(panel, scene)
    return mesh
