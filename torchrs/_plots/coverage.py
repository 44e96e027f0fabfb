"""The picture of `torchrs coverage`."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from torch import Tensor

from torchrs._base.paths import PathLike
from torchrs._plots.room import floor_plan, plan_size
from torchrs._plots.style import COLOUR_MAP, picture
from torchrs._scene import Scene


class Chances(Protocol):
    position: Tensor
    fix_chance: Tensor
    fix_rate: Tensor | None


def draw_coverage(
    path: PathLike, scenes: Sequence[Scene], maps: Sequence[Chances], stages: Sequence[str], sure: float
) -> None:
    """A floor plan for each stage, and below it the simulated fix rates where there are any."""
    (width, height) = plan_size(scenes[0])
    rows = 1 + (maps[0].fix_rate is not None)
    with picture(path, (0.85 * width * len(maps) + 1, 0.85 * height * rows), rows, len(maps)) as panels:
        for column, (scene, found, stage) in enumerate(zip(scenes, maps, stages, strict=True)):
            mesh = _on_floor(panels[column], scene, found.position, found.fix_chance)
            title = f"{(found.fix_chance > sure).double().mean():.0%} of the floor is above {sure}"
            panels[column].set_title(f"{stage.capitalize()}: {title}" if stage else title)
            if found.fix_rate is not None:
                _on_floor(panels[len(maps) + column], scene, found.position, found.fix_rate)
                panels[len(maps) + column].set_title(f"Simulated: a fix rate of {found.fix_rate.mean():.3f}")
        panels[0].figure.colorbar(mesh, ax=panels, label="Chance of a fix", shrink=0.85)


def _on_floor(panel: Axes, scene: Scene, position: Tensor, values: Tensor) -> QuadMesh:
    """Values [P] at places of a grid. Those that it lacks stay blank."""
    (x, column), (y, row) = (np.unique(along.numpy(), return_inverse=True) for along in position[:, :2].T)
    table = np.full((len(y), len(x)), np.nan)
    table[row, column] = values.numpy()
    mesh = panel.pcolormesh(x, y, table, cmap=COLOUR_MAP, vmin=0, vmax=1, shading="nearest")
    floor_plan(panel, scene)
    return mesh
