"""The labelled snapshots: how they lie on the floor, and which of them are held out."""

from dataclasses import dataclass

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._base.errors import InputError
from torchrs._frontends.initializers.beams import cell_centres, in_room
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._site.held_out import GAP

LABEL_ACCURACY = 1 / 16  # wavelengths: what the echoes need. That error turns a path's phase by 0.4 rad.
FEWEST_PLACES = 50  # fewer leave under ten to judge the map by
_HELD_OUT_SHARE = 0.15
_MOST_HELD_OUT = 500  # rows, which are enough to see an error that happens once in a hundred
_BLOCK = 2.5  # spacings, and
_LEAST_BLOCK = 3.0  # wavelengths: the side of a held-out square, so that a walk loses whole stretches
# Among random places, the fourth nearest is 2.2 times as far as the nearest, at the median. Unlike the nearest, it is
# no near copy, and on a raster it is one step away.
_FOURTH_OVER_NEAREST = 2.2
_FLOOR_POINTS = 40_000


@dataclass(kw_only=True)
class Labels(Batch):
    channel: Tensor  # [L, N, M, K], calibrated, at a mean power of 1, and zero where missing
    position: Tensor  # [L, 3] m
    clock: Tensor  # [L] m: the offset that the lines of sight show there

    @property
    def place(self) -> Tensor:
        """[L, 2] m, on the floor plan."""
        return self.position[:, :2]


@dataclass(frozen=True)
class Layout:
    spacing: float  # m: the typical distance from a place to the nearest other
    block: float  # m: the side of a held-out square. A label covers the floor this far around it.
    held_out: Tensor  # [L]: true for the labels in those squares
    tested: Tensor  # the numbers of those that have no near copy outside, one for each spot
    covered_share: float  # of the floor


def lay_out(model: SignalModel, place: Tensor, seed: int) -> Layout:
    """For labels at `place` [L, 2] m, on the CPU."""
    wavelength = model.scene.wavelength
    random = np.random.default_rng(seed)
    distinct = place[one_in_each_square(place, GAP * wavelength)].numpy()
    if len(distinct) < FEWEST_PLACES:
        raise InputError(
            f"A radio map needs labels at {FEWEST_PLACES} or more places, and these are at {len(distinct)}. "
            "For a few known spots, use `torchrs calibrate`."
        )
    spacing = float(np.median(scipy.spatial.KDTree(distinct).query(distinct, [5])[0])) / _FOURTH_OVER_NEAREST
    block = max(_BLOCK * spacing, _LEAST_BLOCK * wavelength)
    held_out = _held_out(place, block, random)
    apart = nearest_distance(place, place[~held_out]) > GAP * wavelength
    tested = (held_out & apart).nonzero()[:, 0]
    if not len(tested):
        raise InputError(
            "The labels lie so close together that none can be held out. Label a larger part of the floor."
        )
    tested = tested[one_in_each_square(place[tested], GAP * wavelength)]
    tested = tested[torch.from_numpy(random.permutation(len(tested))[:_MOST_HELD_OUT])]
    covered = nearest_distance(_floor(model, block), place) < block
    return Layout(spacing, block, held_out, tested, float(covered.double().mean()))


def with_noise(channel: Tensor, decibels: tuple[float, float], draws: Draws) -> Tensor:
    """Labels' channels [B, N, M, K] with white noise, each at a random level in that range over its mean power."""
    level = 10 ** (draws.uniform(*decibels, len(channel), 1, 1, 1) / 20)
    return channel + level.float() * draws.normal(*channel.shape, dtype=channel.dtype) * (channel != 0)


def one_in_each_square(place: Tensor, side: float) -> Tensor:
    """The numbers of the places [L, 2] m that stand for their square of a lattice, one for each.

    They are picked at random. A scan's first places would all lie on their squares' edges, and so form a raster.
    """
    order = np.random.default_rng(0).permutation(len(place))
    first = np.unique(_squares(place, side)[order], return_index=True)[1]
    return torch.from_numpy(np.sort(order[first])).to(place.device)


def nearest_distance(points: Tensor, places: Tensor) -> Tensor:
    """From each of the `points` [G, 2] m to the nearest of the `places` [L, 2] m."""
    distance = scipy.spatial.KDTree(places.numpy(force=True)).query(points.numpy(force=True))[0]
    return torch.from_numpy(distance).to(points.device)


def lattice_around(place: Tensor, step: float, reach: float) -> Tensor:
    """The points [G, 2] m of a square lattice that lie within `reach` metres of one of the places [L, 2] m."""
    low = place.amin(0) - reach
    counts = ((place.amax(0) + reach - low) / step).ceil().long() + 1
    points = low + step * torch.cartesian_prod(*(torch.arange(count, device=place.device) for count in counts.tolist()))
    return points[nearest_distance(points, place) < reach]


def _squares(place: Tensor, side: float) -> np.ndarray:
    """The number [L] of the square that each place lies in."""
    corners = ((place - place.amin(0)) / side).floor().numpy(force=True)
    return np.unique(corners, axis=0, return_inverse=True)[1].ravel()


def _held_out(place: Tensor, block: float, random: np.random.Generator) -> Tensor:
    """[L]: the labels in a random share of the squares."""
    square = _squares(place, block)
    count = square.max() + 1
    if count < 2:
        raise InputError(f"All labels lie within {block:.2g} m. A radio map needs them spread over the floor.")
    chosen = random.permutation(count)[: max(round(_HELD_OUT_SHARE * count), 1)]
    return torch.from_numpy(np.isin(square, chosen))


def _floor(model: SignalModel, block: float) -> Tensor:
    """Points [G, 2] m, evenly over the part of the region that is in the room."""
    flat = model.region.clone()
    flat[1, 2] = flat[0, 2]
    points = cell_centres(flat, [block / 4] * 3, _FLOOR_POINTS)[0]
    return in_room(model, points, 0.0)[:, :2]
