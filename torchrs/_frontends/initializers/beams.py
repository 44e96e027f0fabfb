"""A coarse grid of G points over the region, and the U beams that serve all of them.

An array's response depends on its direction cosines and a curvature alone. Those are rounded to a lattice, whose
distinct entries are the beams. So a search forms each beam once, and every grid point looks its beam up.
"""

import math

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from torchrs._base import limits
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import extents
from torchrs._scene.layout import Mount, mounts

# Ratio, by which a grid's steps grow until it is small enough. A design choice: it wastes few points.
_STEP_GROWTH = 1.1
# In rad. A design choice: wider beams, as of single antennas, would leave a grid with almost no points.
_WIDEST_BEAM = 0.4
_NEAREST_SOURCE = 0.5  # m. A design choice: nearer points share a curvature, since each would need a beam of its own
# In rad. One step of the curvature changes the farthest antenna's phase by this, divided by the oversampling. That is
# near what one step of a cosine changes it by: π divided by the oversampling.
_CURVATURE_PHASE_STEP = 5
_RAYS_AT_ONCE = 2**18  # count, while the tables are made. It only bounds the memory


def cell_centres(region: Tensor, steps: list[float], most: int) -> tuple[Tensor, float]:
    """A grid of at most `most` points [G, 3] m in a box [2, 3] m, and the factor that its `steps` had to grow by."""
    sides = (region[1] - region[0]).tolist()

    def cell_counts(growth: float) -> list[int]:
        return [max(1, math.ceil(side / (step * growth) - 1e-6)) for side, step in zip(sides, steps, strict=True)]

    growth = 1.0
    while math.prod(cell_counts(growth)) > most:
        growth *= _STEP_GROWTH
    axes = []
    for count, side in zip(cell_counts(growth), sides, strict=True):
        axes.append((torch.arange(count, dtype=torch.float64) + 0.5) * (side / count))
    return region[0] + torch.cartesian_prod(*axes).to(region.device), growth


def beam_size(model: SignalModel) -> float:
    """A beam's width in metres: its angle, at most `_WIDEST_BEAM`, times half of the floor's diagonal."""
    region = model.scene.region
    typical_range = math.dist(region.low[:2], region.high[:2]) / 2
    return typical_range * min(extents.beamwidth(model.scene), _WIDEST_BEAM)


def beam_power(beams: Tensor, signals: Tensor) -> Tensor:
    """The beamformer |aᴴ s|², [..., U, D], for steering vectors a [..., U, M] and signals s [..., D, M].

    One real product gives the real parts and then the imaginary ones, so the squares need no strided pass.
    """
    weights = torch.view_as_real(torch.cat([beams, 1j * beams], -2)).flatten(-2)
    components = torch.view_as_real(signals.contiguous()).flatten(-2)
    # Beams that all signals share make one large product of many small ones.
    outputs = (components @ weights.T).mT if beams.ndim == 2 else weights @ components.mT
    real, imaginary = outputs.chunk(2, -2)
    return real.square().addcmul_(imaginary, imaginary)


def in_room(model: SignalModel, points: Tensor, slack: float) -> Tensor:
    """The points [G, 3] that are less than `slack` metres outside the room."""
    return points[model.geometry.plan.depth(points) > -slack]


class BeamGrid(Tables):
    """G points, and for each stripe the beam to each. `oversampling` counts the beams to a beamwidth."""

    points: Tensor  # [G, 3] m
    local: Tensor  # [G, 3] m: the points from the region's low corner, in single precision
    ranges: Tensor  # [G, N] m
    beam_numbers: Tensor  # [G, N]: the beam in which each stripe sees each point
    beams: Tensor  # [N, U, M]: steering vectors. It is [1, U, M] where all stripes have the same array

    def __init__(self, model: SignalModel, points: Tensor, oversampling: int) -> None:
        super().__init__()
        ranges, cosines = _lines_of_sight(model, points)
        arrays = len(model.responses.antennas)  # N, or 1 where all stripes have the same array
        beam_numbers = []
        directions = []
        for mount, array_cosines, array_ranges in zip(
            mounts(model.scene), cosines.chunk(arrays, 1), ranges.chunk(arrays, 1), strict=False
        ):
            numbers, distinct = _distinct_beams(model, mount, array_cosines, array_ranges, oversampling)
            beam_numbers.append(numbers)
            directions.append(distinct)
        table = torch.nn.utils.rnn.pad_sequence(directions, batch_first=True)
        limits.check_table("arrays, beams, antennas", *table.shape[:2], model.shape[1])
        self.count = table.shape[1]  # U
        self.keep(
            points=points,
            local=(points - model.region[0]).float(),
            ranges=ranges.contiguous(),
            beam_numbers=torch.cat(beam_numbers, 1),
            beams=model.responses.steering(table[..., :-1], table[..., -1], torch.complex128),
        )

    def neighbours(self, count: int) -> Tensor:
        """The numbers [G, count] of each point and of the nearest others."""
        ranks = range(1, min(count, len(self.points)) + 1)
        _, numbers = scipy.spatial.KDTree(self.points).query(self.points, ranks)
        return torch.from_numpy(numbers)


def _lines_of_sight(model: SignalModel, points: Tensor) -> tuple[Tensor, Tensor]:
    """The ranges [G, N] m and the direction cosines [G, N, A] from the stripes to `points` [G, 3] m."""
    pieces = []
    for some_points in points.split(max(1, _RAYS_AT_ONCE // model.geometry.present.numel())):
        rays = model.geometry.rays(some_points)  # over [points, N, paths], and path 0 is the line of sight
        pieces.append(torch.cat([rays.length[..., :1], rays.cosines[:, :, 0]], -1))
    values = torch.cat(pieces)
    return values[..., 0], values[..., 1:]


def _distinct_beams(
    model: SignalModel, mount: Mount, cosines: Tensor, ranges: Tensor, oversampling: int
) -> tuple[Tensor, Tensor]:
    """Round the rays to n stripes with one kind of array, with `cosines` [G, n, A] and `ranges` [G, n] m, to U beams.

    Returns each ray's beam number [G, n], and the beams' cosines and curvature [U, A + 1]. A cosine's step is λ /
    aperture, divided by the `oversampling`. A curvature κ changes the phase of the farthest antenna, at the radius ρ,
    by k ρ² κ / 2 for the wavenumber k, which sets its step.
    """
    radius = max(float(np.linalg.norm(mount.offsets, axis=-1).max()), 1e-3)
    is_spherical = model.geometry.wavefront == "spherical"
    curvature = is_spherical / ranges.clamp_min(max(_NEAREST_SOURCE, radius))
    beamwidths_per_cosine = mount.aperture[: cosines.shape[-1]] / model.scene.wavelength
    steps_per_curvature = model.responses.carrier * radius**2 / (2 * _CURVATURE_PHASE_STEP)
    steps_per_unit = cosines.new_tensor([*beamwidths_per_cosine, steps_per_curvature]) * oversampling
    cells = (torch.cat([cosines, curvature[..., None]], -1) * steps_per_unit).round()

    # Each cell's coordinates become the digits of one integer, which `unique` sorts quickly.
    keys = torch.zeros_like(ranges, dtype=torch.long)
    for coordinate in cells.long().unbind(-1):
        keys = keys * (coordinate.max() - coordinate.min() + 1) + coordinate - coordinate.min()
    distinct_keys, numbers = keys.unique(return_inverse=True)
    directions = cells.new_zeros(len(distinct_keys), len(steps_per_unit))
    directions.index_copy_(0, numbers.flatten(), cells.flatten(0, 1))
    directions /= steps_per_unit.clamp_min(1e-30)
    directions[:, :-1].clamp_(-1, 1)
    return numbers, directions
