"""The position bound over a scene's floor."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrs._model.bounds import bounds
from torchrs._model.plan import FloorPlan
from torchrs._scene import Scene

_CHUNK = 2048  # a count of points at once, which bounds the memory


def floor_points(scene: Scene, side: int, height: float) -> Tensor:
    """The centres [y, x, 3] m of side × side cells over the region, at a `height` in metres."""
    steps = (torch.arange(side, dtype=torch.float64) + 0.5) / side
    axes = [low + (high - low) * steps for low, high in (scene.region.x, scene.region.y)]
    x, y = torch.meshgrid(axes, indexing="xy")
    return torch.stack([x, y, torch.full_like(x, height)], -1)


def bound_map(scene: Scene, side: int, height: float, advance: Callable[[int], None], **options: Any) -> Tensor:
    """The position's Cramér-Rao bound [y, x] m at the `floor_points`, and infinity outside the room.

    `options` are for `bounds`. `advance` is called with the number of points in each chunk that is done.
    """
    chunks = []
    for points in floor_points(scene, side, height).flatten(0, 1).split(_CHUNK):
        position_bound = bounds(scene, points, **options).position
        chunks.append(position_bound.masked_fill(~FloorPlan(scene).contains(points), torch.inf))
        advance(len(points))
    return torch.cat(chunks).view(side, side)
