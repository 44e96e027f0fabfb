"""A coarse grid over the region, and the few beams that serve all its points.

An array's response depends on its direction cosines and a curvature alone. So a search forms each beam once,
and every grid point looks its own up.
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


def cell_centres(region: Tensor, steps: list[float], most: int) -> tuple[Tensor, float]:
    """At most `most` points [G, 3] in a box, and by how much the steps had to grow for that."""
    sides = (region[1] - region[0]).tolist()
    growth = 1.0
    while True:
        counts = [max(1, math.ceil(side / (step * growth) - 1e-6)) for side, step in zip(sides, steps, strict=True)]
        if math.prod(counts) <= most:
            break
        growth *= 1.1
    axes = [(torch.arange(n, dtype=torch.float64) + 0.5) * (side / n) for n, side in zip(counts, sides, strict=True)]
    return region[0] + torch.cartesian_prod(*axes).to(region.device), growth


def beam_size(model: SignalModel) -> float:
    """A beam's width in metres, at a typical range."""
    region = model.scene.region
    reach = math.dist(region.low[:2], region.high[:2]) / 2
    return reach * min(extents.beamwidth(model.scene), 0.4)


def _distinct_beams(
    model: SignalModel, mount: Mount, cosines: Tensor, ranges: Tensor, oversampling: int
) -> tuple[Tensor, Tensor]:
    """For rays [G, n] to one kind of array: each one's beam number, and the beams' cosines and curvature [U, A + 1]."""
    reach = max(float(np.linalg.norm(mount.offsets, axis=-1).max()), 1e-3)
    curvature = (model.geometry.wavefront == "spherical") / ranges.clamp_min(max(0.5, reach))
    # Steps per unit. A cosine's step is a share of the beamwidth, and the curvature's turns the farthest antenna alike.
    density = [*(mount.aperture[: cosines.shape[-1]] / model.scene.wavelength), model.responses.carrier * reach**2 / 10]
    steps = cosines.new_tensor(density) * oversampling
    cells = (torch.cat([cosines, curvature[..., None]], -1) * steps).round()
    keys = torch.zeros_like(ranges, dtype=torch.long)
    for column in cells.long().unbind(-1):
        keys = keys * (column.max() - column.min() + 1) + column - column.min()
    distinct, numbers = keys.unique(return_inverse=True)
    settings = cells.new_zeros(len(distinct), len(steps)).index_copy_(0, numbers.flatten(), cells.flatten(0, 1))
    settings /= steps.clamp_min(1e-30)
    settings[:, :-1].clamp_(-1, 1)
    return numbers, settings


def beam_power(beams: Tensor, signals: Tensor) -> Tensor:
    """The beamformer |aᴴ s|², [..., U, D], for steering vectors a [..., U, M] and signals s [..., D, M].

    As a real product, it needs no strided pass.
    """
    weights = torch.view_as_real(torch.cat([beams, 1j * beams], -2)).flatten(-2)
    parts = torch.view_as_real(signals.contiguous()).flatten(-2)
    # Beams that all signals share make one large product of many small ones.
    real, imaginary = ((parts @ weights.T).mT if beams.ndim == 2 else weights @ parts.mT).chunk(2, -2)
    return real.square().addcmul_(imaginary, imaginary)


def in_room(model: SignalModel, points: Tensor, slack: float) -> Tensor:
    """The points [G, 3] that are less than `slack` metres outside the room."""
    return points[model.geometry.plan.depth(points) > -slack]


class BeamGrid(Tables):
    points: Tensor  # [G, 3] m
    local: Tensor  # the same from the region's low corner, float32
    ranges: Tensor  # [G, N] m
    beam_numbers: Tensor  # [G, N]
    beams: Tensor  # [N, U, M], or [1, U, M] where all stripes have the same array

    def __init__(self, model: SignalModel, points: Tensor, oversampling: int) -> None:
        super().__init__()
        responses = model.responses
        parts = points.split(max(1, 2**18 // model.geometry.present.numel()))
        direct = [
            torch.cat([rays.length[..., :1], rays.cosines[:, :, 0]], -1) for rays in map(model.geometry.rays, parts)
        ]
        ranges = torch.cat(direct)[..., 0]
        cosines = torch.cat(direct)[..., 1:]
        arrays = len(responses.antennas)
        groups = zip(mounts(model.scene), cosines.chunk(arrays, 1), ranges.chunk(arrays, 1), strict=False)
        numbers, settings = zip(*(_distinct_beams(model, *group, oversampling) for group in groups), strict=True)
        table = torch.nn.utils.rnn.pad_sequence(list(settings), batch_first=True)
        limits.check_table("arrays, beams, antennas", *table.shape[:2], model.shape[1])
        self.count = table.shape[1]
        self.keep(
            points=points,
            local=(points - model.region[0]).float(),
            ranges=ranges.contiguous(),
            beam_numbers=torch.cat(numbers, 1),
            beams=responses.steering(table[..., :-1], table[..., -1], torch.complex128),
        )

    def neighbours(self, count: int) -> Tensor:
        """The numbers [G, count] of each point and of the nearest others."""
        ranks = range(1, min(count, len(self.points)) + 1)
        return torch.from_numpy(scipy.spatial.KDTree(self.points).query(self.points, ranks)[1])
