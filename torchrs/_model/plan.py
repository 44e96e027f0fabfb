"""A room's floor plan, batched: which points lie in it, and which rays its walls let pass."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrs._model.tables import Tables
from torchrs._scene import Scene, outline


class FloorPlan(Tables):
    """A room's outline. Points are [..., 2 or 3] m, and only x and y count. Without a `room` all is inside."""

    edges: Tensor  # [E, 2, 2]: each wall's ends, with the room to the left
    inner: Tensor  # [I, 2, 2]: those that can block a ray
    # An affine map to coordinates along and across each inner wall, in which the wall runs from −1/2 to 1/2.
    axes: Tensor  # [2 I, 2]
    shift: Tensor  # [2 I]

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        edges = _as_table(outline.edges(scene.room.outline) if scene.room else [])
        inner = _as_table(outline.inner_edges(scene.room.outline) if scene.room else [])
        along = (inner[:, 1] - inner[:, 0]) / (inner[:, 1] - inner[:, 0]).square().sum(-1, keepdim=True)
        axes = torch.stack([along, along.flip(-1) * torch.tensor([-1, 1])])
        self.keep(edges=edges, inner=inner, axes=axes.flatten(0, 1), shift=-(axes * inner.mean(1)).sum(-1).flatten())

    def contains(self, points: Tensor) -> Tensor:
        """Whether [...] each point is inside: a ray from it along x then crosses an odd number of walls."""
        if not len(self.edges):
            return torch.ones_like(points[..., 0], dtype=torch.bool)
        start, end = self.edges.unbind(1)
        points = points[..., None, :2]
        straddles = (start[:, 1] > points[..., 1]) != (end[:, 1] > points[..., 1])
        is_ahead = cross(end - start, points - start) * (end - start)[:, 1] > 0
        return (straddles & is_ahead).sum(-1) % 2 == 1

    def nearest_wall(self, points: Tensor) -> Tensor:
        """The nearest point [..., 2] of any wall."""
        start, end = self.edges.unbind(1)
        wall = end - start
        points = points[..., None, :2]
        share = (((points - start) * wall).sum(-1) / wall.square().sum(-1)).clamp(0, 1)
        feet = start + share[..., None] * wall
        nearest = (feet - points).norm(dim=-1).argmin(-1)
        return feet.take_along_dim(nearest[..., None, None], -2)[..., 0, :]

    def depth(self, points: Tensor) -> Tensor:
        """How far [...] m each point is inside the room; negative outside."""
        if not len(self.edges):
            return torch.full_like(points[..., 0], torch.inf)
        distance = (self.nearest_wall(points) - points[..., :2]).norm(dim=-1)
        return torch.where(self.contains(points), distance, -distance)

    def confine(self, points: Tensor) -> Tensor:
        """Points [..., 3], with those outside the room moved to its nearest wall."""
        if not len(self.edges):
            return points
        moved = torch.cat([self.nearest_wall(points), points[..., 2:]], -1)
        return torch.where(self.contains(points)[..., None], points, moved)

    def clear(self, start: Tensor, end: Tensor) -> Tensor:
        """Whether [...] no wall crosses the ray between two points of the room. It may end on a wall."""
        start_along, start_across = self._wall_coordinates(start)
        end_along, end_across = self._wall_coordinates(end)
        share = start_across / (start_across - end_across)  # of the ray, where it meets the wall's line
        is_between_ends = (share - 0.5).abs() < 0.5 - 1e-6  # the margin lets a ray end on a wall despite rounding
        is_on_wall = torch.lerp(start_along, end_along, share).abs() <= 0.5
        return ~(is_between_ends & is_on_wall).any(-1)

    def _wall_coordinates(self, points: Tensor) -> tuple[Tensor, ...]:
        """The points' coordinates [..., I] along each inner wall, and those across it."""
        return torch.nn.functional.linear(points[..., :2].double(), self.axes, self.shift).tensor_split(2, -1)


def _as_table(walls: Sequence[Any]) -> Tensor:
    return torch.tensor(walls, dtype=torch.float64).view(-1, 2, 2)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """The cross product of plane vectors [..., 2]. It is positive where b points to the left of a."""
    return torch.addcmul(a[..., 0] * b[..., 1], a[..., 1], b[..., 0], value=-1)
