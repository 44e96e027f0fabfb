"""Other orders of an array's antennas that are worth a trial. They show without the UE's position.

A link is one stripe in one snapshot. In the right order its strongest path is a plane wave, so one beam holds nearly
all of it. For the path's unit phasors x [M] and the beams' steering vectors a, an order is judged by

    residual share = 1 − mean over the links of max |aᴴ x|² / M²

M counts a link's live antennas. In an order, entry m is the antenna of the data that belongs at the array's
position m.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrs._model.responses import power
from torchrs._model.signal import SignalModel
from torchrs._site.check.repairs import swapped

_BEAMS = 384  # towards points in the region. Chosen: fewer leave gaps that pass for a wrong order.
_LINKS = 96  # that an order is scored on. Chosen: each of many orders costs time in proportion.
_MOST_SWAPPED = 16  # antennas. Chosen: a larger array has too many swaps, so only its regular orders are tried.
_LEAST_SWAP_GAIN = 1e-3  # of the paths' energy. Chosen: it ends the climb before that follows noise.
# Of what the best beam leaves in the given order, the most that it may leave in a new one. Chosen: among so many
# orders, some gain a little by luck.
_CLEARLY_LESS = 0.6


def likelier_orders(model: SignalModel, y: Tensor) -> Iterator[tuple[list[int], list[int]]]:
    """Groups of stripes, each with an order of their antennas in which the beams fit the channels `y` far better.

    `y` is [B, N, M, K]. Stripes with equally many antennas are tried together first, and singly if that gives no order.
    One or two antennas have no other order but the reverse, which a beam cannot tell.
    """
    points = torch.quasirandom.SobolEngine(3).draw(_BEAMS, dtype=torch.float64)
    points = torch.lerp(model.region[0], model.region[1], points.to(model.device))
    steering = model.steering(model.geometry.rays(points), y.dtype)[:, :, 0].cpu()  # [points, N, M]: path 0, the LoS
    strongest = _strongest_paths(y)

    def best_order(stripes: list[int], count: int) -> list[int] | None:
        stride = max(1, len(y) * len(stripes) // _LINKS)
        paths = strongest[::stride, stripes, :count].transpose(0, 1)
        return _best_order(paths, steering[:, stripes, :count].permute(1, 2, 0).conj())

    counts = model.scene.antenna_counts
    for count in sorted(set(counts) - {1, 2}):
        alike = [stripe for stripe, antennas in enumerate(counts) if antennas == count]
        shared_order = best_order(alike, count)
        if shared_order is not None:
            yield alike, shared_order
        elif len(alike) > 1:
            orders = {stripe: best_order([stripe], count) for stripe in alike}
            yield from (([stripe], order) for stripe, order in orders.items() if order is not None)


def _strongest_paths(y: Tensor) -> Tensor:
    """The unit phasors [B, N, M] of each link's strongest path.

    That path is the leading eigenvector of Y Yᴴ, for the link's channel Y [M, K]. Two steps of the power method find
    it, from the loudest antenna: they give that antenna's column of (Y Yᴴ)².
    """
    covariance = y @ y.mH
    loudest_antenna = power(y).sum(-1).argmax(-1)[..., None, None]
    return (covariance @ covariance).take_along_dim(loudest_antenna, -1)[..., 0].sgn()


def _best_order(paths: Tensor, beams: Tensor) -> list[int] | None:
    """The order that a climb by swaps reaches from the best regular one, if it is clearly better than the given one.

    `paths` are x [stripes, B, M], and `beams` the conjugates of a, [stripes, M, points]. Each step of the climb takes
    the swap of two antennas that lowers the residual share most.
    """
    count = paths.shape[-1]

    def residual_share(order: list[int]) -> float:
        in_best_beam = power(paths[..., order] @ beams).amax(-1) / power(paths).sum(-1).square()
        return 1 - float(in_best_beam.nanmean())

    order = min(_regular_orders(count), key=residual_share)
    while count <= _MOST_SWAPPED:
        swaps = [swapped(order, *pair) for pair in itertools.combinations(range(count), 2)]
        best_swap = min(swaps, key=residual_share)
        if not residual_share(best_swap) < residual_share(order) - _LEAST_SWAP_GAIN:
            break
        order = best_swap
    return order if residual_share(order) < _CLEARLY_LESS * residual_share(list(range(count))) else None


def _regular_orders(count: int) -> Iterator[list[int]]:
    """The given order, then for each grid of so many antennas: by columns, as a snake, upside down, and mirrored."""
    yield list(range(count))
    for width in range(2, count):
        if count % width == 0:
            grid = torch.arange(count).view(-1, width)
            is_odd_row = torch.arange(len(grid))[:, None] % 2 == 1
            snake = torch.where(is_odd_row, grid.flip(1), grid)
            yield from (order.flatten().tolist() for order in (grid.T, snake, grid.flip(0), grid.flip(1)))
