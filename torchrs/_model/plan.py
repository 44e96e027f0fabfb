"""A room's floor plan, batched: which points lie in it, and which rays its walls let pass."""

import torch
from torch import Tensor

from torchrs._model.tables import Tables
from torchrs._scene import Scene, outline


class FloorPlan(Tables):
    """Points are [..., 2 or 3] m, and only x and y count. Without a `room` everything is inside and clear."""

    edges: Tensor  # [E, 2, 2]: each wall's ends, with the room to the left
    inner: Tensor  # [I, 2, 2]: those that can block a ray
    axes: Tensor  # [2 I, 2] and
    shift: Tensor  # [2 I]: to coordinates along and across each of those, in which it runs from −1/2 to 1/2

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        lists = (outline.edges(scene.room.outline), outline.inner_edges(scene.room.outline)) if scene.room else ([], [])
        edges, inner = (torch.tensor(part, dtype=torch.float64).view(-1, 2, 2) for part in lists)
        along = (inner[:, 1] - inner[:, 0]) / (inner[:, 1] - inner[:, 0]).square().sum(-1, keepdim=True)
        axes = torch.stack([along, along.flip(-1) * torch.tensor([-1, 1])])
        self.keep(edges=edges, inner=inner, axes=axes.flatten(0, 1), shift=-(axes * inner.mean(1)).sum(-1).flatten())

    def contains(self, points: Tensor) -> Tensor:
        """[...], by the even-odd rule."""
        if not len(self.edges):
            return torch.ones_like(points[..., 0], dtype=torch.bool)
        (a, b) = self.edges.unbind(1)
        points = points[..., None, :2]
        straddles = (a[:, 1] > points[..., 1]) != (b[:, 1] > points[..., 1])
        return (straddles & (cross(b - a, points - a) * (b - a)[:, 1] > 0)).sum(-1) % 2 == 1

    def nearest_wall(self, points: Tensor) -> Tensor:
        """The nearest point [..., 2] of any wall."""
        (a, b) = self.edges.unbind(1)
        points = points[..., None, :2]
        share = (((points - a) * (b - a)).sum(-1) / (b - a).square().sum(-1)).clamp(0, 1)
        feet = a + share[..., None] * (b - a)
        return feet.take_along_dim((feet - points).norm(dim=-1).argmin(-1)[..., None, None], -2)[..., 0, :]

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
        (along, across), (end_along, end_across) = (
            torch.nn.functional.linear(point[..., :2].double(), self.axes, self.shift).tensor_split(2, -1)
            for point in (start, end)
        )
        share = across / (across - end_across)  # of the ray, where it meets the wall's line
        return ~(((share - 0.5).abs() < 0.5 - 1e-6) & (torch.lerp(along, end_along, share).abs() <= 0.5)).any(-1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.addcmul(a[..., 0] * b[..., 1], a[..., 1], b[..., 0], value=-1)
