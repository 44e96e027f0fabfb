"""The labelled snapshots: how they lie on the floor, and which of them are held out.

Two labels are near copies if they lie within `GAP` wavelengths, since their multipath is then much the same.
"""

from dataclasses import dataclass

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from torchrs._base.batch import Batch, rows_where
from torchrs._base.errors import InputError
from torchrs._frontends.initializers.beams import cell_centres, in_room
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._site.held_out import GAP

LABEL_ACCURACY = 1 / 16  # wavelengths: what the echoes need. That error changes a path's phase by 2π / 16 = 0.4 rad.
_FEWEST_POSITIONS = 50  # a count of distinct positions: fewer leave under ten to judge the map by
_MOST_TESTED = 500  # a count of held-out labels, which is enough to see an error that happens once in a hundred
# A ratio of distances. Among random positions, the fourth nearest is 2.2 times as far as the nearest, at the median.
# Unlike the nearest, it is no near copy, and on a raster it is one step away.
_FOURTH_OVER_NEAREST = 2.2

# These are design choices, each with the trade-off that it settles.
_HELD_OUT_SHARE = 0.15  # of the squares. More judge the map better, but the trial map is then further from the final.
# The side of a held-out square is the larger of these. With less, a walk would not lose whole stretches, and with more
# the holes would be unlike the gaps between the labels.
_BLOCK_SPACINGS = 2.5  # spacings of the labels
_BLOCK_WAVELENGTHS = 3.0  # wavelengths
# The covered share of the floor is counted on a grid. A finer one costs time.
_FLOOR_POINTS_PER_BLOCK = 4  # a count, along a held-out square's side
_MOST_FLOOR_POINTS = 40_000  # a count


@dataclass(kw_only=True)
class Labels(Batch):
    """L snapshots at known positions."""

    channel: Tensor  # [L, N, M, K], calibrated, at a mean power of 1, and zero where missing
    position: Tensor  # [L, 3] m
    clock: Tensor  # [L] m: the offset that the lines of sight show there

    @property
    def floor_position(self) -> Tensor:
        """The positions [L, 2] m on the floor plan."""
        return self.position[:, :2]


@dataclass(frozen=True)
class Layout:
    """How densely the labels lie, and which are held out. Whole squares of the floor are held out together."""

    spacing: float  # m: the typical distance from a label to the nearest other
    block: float  # m: the side of a held-out square. A label covers the floor this far around it.
    is_held_out: Tensor  # [L]: true for the labels in those squares
    tested_rows: Tensor  # the rows of those that have no near copy outside, one for each spot
    covered_share: float  # of the floor


def lay_out(model: SignalModel, positions: Tensor, seed: int) -> Layout:
    """The layout of labels at `positions` [L, 2] m, which are on the CPU."""
    wavelength = model.scene.wavelength
    random = np.random.default_rng(seed)
    copy_distance = GAP * wavelength
    spacing = _spacing(positions, copy_distance)
    block = max(_BLOCK_SPACINGS * spacing, _BLOCK_WAVELENGTHS * wavelength)
    is_held_out = _in_random_squares(positions, block, random)
    tested = _tested_rows(positions, is_held_out, copy_distance, random)
    is_covered = _nearest_distance(_floor_points(model, block), positions) < block
    return Layout(spacing, block, is_held_out, tested, float(is_covered.double().mean()))


def _spacing(positions: Tensor, copy_distance: float) -> float:
    """The typical metres from one of the `positions` [L, 2] m to the nearest other, without the near copies."""
    distinct = positions[one_in_each_square(positions, copy_distance)].numpy()
    if len(distinct) < _FEWEST_POSITIONS:
        raise InputError(
            f"A radio map needs labels at {_FEWEST_POSITIONS} or more places, and these are at {len(distinct)}. "
            "For a few known spots, use `torchrs calibrate`."
        )
    to_fourth_nearest, _ = scipy.spatial.KDTree(distinct).query(distinct, [5])  # the nearest of all is the point itself
    return float(np.median(to_fourth_nearest)) / _FOURTH_OVER_NEAREST


def _in_random_squares(positions: Tensor, side: float, random: np.random.Generator) -> Tensor:
    """Which of the `positions` [L, 2] m lie in a random share of the squares with this `side` in metres."""
    square = _square_numbers(positions, side)
    count = square.max() + 1
    chosen = random.permutation(count)[: max(round(_HELD_OUT_SHARE * count), 1)]
    return torch.from_numpy(np.isin(square, chosen))


def _tested_rows(positions: Tensor, is_held_out: Tensor, copy_distance: float, random: np.random.Generator) -> Tensor:
    """The rows of the held-out labels that are no near copy of a trained one or of each other, in random order."""
    is_far_from_trained = _nearest_distance(positions, positions[~is_held_out]) > copy_distance
    rows = rows_where(is_held_out & is_far_from_trained)
    if not len(rows):
        raise InputError(
            "The labels lie so close together that none can be held out. Label a larger part of the floor."
        )
    rows = rows[one_in_each_square(positions[rows], copy_distance)]
    return rows[torch.from_numpy(random.permutation(len(rows))[:_MOST_TESTED])]


def _floor_points(model: SignalModel, block: float) -> Tensor:
    """Points [G, 2] m that lie evenly over the part of the region that is in the room."""
    floor = model.region.clone()  # [2, 3] m: the lowest and the highest corner
    floor[1, 2] = floor[0, 2]  # a box without height
    points, _ = cell_centres(floor, [block / _FLOOR_POINTS_PER_BLOCK] * 3, _MOST_FLOOR_POINTS)
    return in_room(model, points, slack=0.0)[:, :2]


def with_noise(channel: Tensor, decibels: tuple[float, float], draws: Draws) -> Tensor:
    """Labels' channels [B, N, M, K] with white noise, each at a random level in that range over its mean power."""
    amplitude = 10 ** (draws.uniform(*decibels, len(channel), 1, 1, 1) / 20)
    return channel + amplitude.float() * draws.normal(*channel.shape, dtype=channel.dtype) * (channel != 0)


def one_in_each_square(positions: Tensor, side: float) -> Tensor:
    """The rising rows of `positions` [L, 2] m that stand for the squares of a lattice, one for each square.

    They are picked at random. A scan's first positions would all lie on their squares' edges, and so form a raster.
    """
    order = np.random.default_rng(0).permutation(len(positions))
    _, first_in_square = np.unique(_square_numbers(positions, side)[order], return_index=True)
    return torch.from_numpy(np.sort(order[first_in_square])).to(positions.device)


def lattice_around(positions: Tensor, step: float, radius: float) -> Tensor:
    """The points [G, 2] m of a square lattice that lie within `radius` metres of one of the `positions` [L, 2] m."""
    corner = positions.amin(0) - radius
    counts = ((positions.amax(0) + radius - corner) / step).ceil().long() + 1
    indices = [torch.arange(count, device=positions.device) for count in counts.tolist()]
    points = corner + step * torch.cartesian_prod(*indices)
    return points[_nearest_distance(points, positions) < radius]


def _nearest_distance(points: Tensor, positions: Tensor) -> Tensor:
    """The distance [G] m from each of the `points` [G, 2] m to the nearest of the `positions` [L, 2] m."""
    distance, _ = scipy.spatial.KDTree(positions.numpy(force=True)).query(points.numpy(force=True))
    return torch.from_numpy(distance).to(points.device)


def _square_numbers(positions: Tensor, side: float) -> np.ndarray:
    """The number [L] of the square that each of the `positions` [L, 2] m lies in. Empty squares are not counted."""
    corners = ((positions - positions.amin(0)) / side).floor().numpy(force=True)
    _, numbers = np.unique(corners, axis=0, return_inverse=True)
    return numbers.ravel()
