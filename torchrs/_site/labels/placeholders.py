"""Labels that stand for an unknown position, such as −1 for both x and y."""

import torch
from torch import Tensor

from torchrs._scene import Scene, extents

# m outside the region, or from the other labels' heights. Chosen: a real label may be off by a tape's error, or so.
_ELSEWHERE = 0.25
# m outside the region, or twice its diagonal if that is more. Chosen beyond any real label, even of a region under 2 m
# across, such as a table.
_FAR_OUTSIDE = 4.0
_FEWEST_ARRIVALS = 3  # at the origin. Chosen: a real walk may start and end there.


def find_placeholders(scene: Scene, position: Tensor) -> Tensor:
    """A mask [R] of the placeholders among the known positions [R, 3] m of a file's R rows.

    A position is one if it lies far from the site. So is one with the same whole number for x and y, if it lies outside
    the region, or has that number as an odd height too, or is an origin to which the UE keeps jumping.
    """
    low, high = position.new_tensor([scene.region.low, scene.region.high])
    from_region = (position - position.clamp(low, high)).norm(dim=-1)
    x, y, _ = position.unbind(-1)
    is_one_whole_number = (x == y) & (x == x.round())
    is_elsewhere = (from_region > _ELSEWHERE) | _is_also_odd_height(position) | _is_repeated_zero(position)
    is_far = from_region > max(2 * extents.diagonal(scene), _FAR_OUTSIDE)
    return (is_one_whole_number & is_elsewhere) | is_far


def _is_also_odd_height(position: Tensor) -> Tensor:
    """Which labels [R] have z = x, at a height outside the range of those labels whose x and y differ."""
    x, y, z = position.unbind(-1)
    heights = z[(x != y) & z.isfinite()]
    if not len(heights):
        return torch.zeros_like(z, dtype=torch.bool)
    return ((z - z.clamp(heights.min(), heights.max())).abs() > _ELSEWHERE) & (z == x)


def _is_repeated_zero(position: Tensor) -> Tensor:
    """Which labels [R] have x = y = 0, if the UE jumps there again and again while other positions seldom repeat."""
    is_zero = (position[:, :2] == 0).all(-1)
    arrivals = int((is_zero[1:] & ~is_zero[:-1]).sum())
    others = position[~is_zero & position.isfinite().all(-1), :2]
    others_repeat = len(others.unique(dim=0)) < len(others) / 2
    return is_zero & (arrivals >= _FEWEST_ARRIVALS and not others_repeat)
