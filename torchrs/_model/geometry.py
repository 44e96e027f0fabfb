"""Paths from a UE to each stripe: their lengths and directions, and how those move.

The P paths of a stripe are the line of sight, its wall reflections, then one per scatterer. A
reflection is the line of sight to the stripe's mirror image. Stripes with fewer reflections than
others are padded with paths that `present` marks as absent.

Inside, the batch is the last axis in memory: the other axes are too short for vector instructions.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._model.tables import Tables
from torchrs._scene.schema import Scene, reflecting_walls

# Columns of a parameter vector. The clock offset is in metres; 3 J scatterer coordinates come last.
POSITION, CLOCK, PHASE, SCATTERERS = slice(0, 3), 3, 4, slice(5, None)
_TINY = 1e-18  # m²: keeps a source that sits on a stripe finite


@dataclass
class Rays:
    """Each field is [B, N, P], float64."""

    length: Tensor  # m, from the UE to the stripe
    distance: Tensor  # m, from the apparent source (UE, mirror UE or scatterer) to the stripe
    sine: Tensor  # of the angle from broadside
    curvature: Tensor | None  # 1/m, of a spherical wavefront


class Geometry(Tables):
    """The stripes and their mirror images."""

    frames: Tensor  # [3, 3, N, L, 1]: centre, array axis and vertical of each image, by coordinate
    normals: Tensor  # [N, L, 3], zero for the line of sight
    wall_numbers: Tensor  # [N, L]: 1 + the wall's number in the scene; 0 for none
    present: Tensor  # [N, L]

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self.wavefront = scene.array.wavefront
        seen = reflecting_walls(scene)
        self.fixed_paths = 1 + max(map(len, seen))
        numbers = torch.tensor([[0, *(i + 1 for i in row)] + [0] * (self.fixed_paths - 1 - len(row)) for row in seen])
        zero = [(0.0, 0.0, 0.0)]
        normals = torch.tensor(zero + [w.unit_normal for w in scene.walls], dtype=torch.float64)[numbers]
        points = torch.tensor(zero + [w.point for w in scene.walls], dtype=torch.float64)[numbers]
        angles = [math.radians(stripe.azimuth_deg) for stripe in scene.stripes]
        frames = torch.tensor(
            [
                [stripe.position, (math.cos(a), math.sin(a), 0), (0, 0, 1)]
                for stripe, a in zip(scene.stripes, angles, strict=True)
            ],
            dtype=torch.float64,
        ).transpose(0, 1)[:, :, None]
        origin = torch.stack([points, 0 * points, 0 * points])
        frames = frames - 2 * ((frames - origin) * normals).sum(-1, keepdim=True) * normals
        present = numbers > 0
        present[:, 0] = True
        self.padded = not bool(present.all())
        self.keep(
            frames=frames.movedim(-1, 1)[..., None].contiguous(),
            normals=normals,
            wall_numbers=numbers,
            present=present,
        )

    @property
    def centres(self) -> Tensor:
        """The stripes' positions, [N, 3] m."""
        return self.frames[0, :, :, 0, 0].T

    def ranges(self, position: Tensor) -> Tensor:
        """Line-of-sight lengths [..., N] from positions [..., 3]."""
        return torch.linalg.vector_norm(position[..., None, :] - self.centres, dim=-1)

    def presence(self, paths: int) -> Tensor:
        """`present`, extended over the scatterers to [N, P]."""
        return torch.nn.functional.pad(self.present, (0, paths - self.fixed_paths), value=True)

    def rays(self, position: Tensor, scatterers: Tensor | None = None) -> Rays:
        """Trace from UEs [B, 3] by way of scatterers [B, J, 3]."""
        return self._trace(position, scatterers, None)[0]

    def rays_and_slopes(self, position: Tensor, scatterers: Tensor, dtype: torch.dtype) -> tuple[Rays, Tensor]:
        """Also the derivatives [B, N, T, P, 5 + 3 J] by the parameter vector.

        The T quantities are the length plus the clock offset, the sine and, if the wavefront has one,
        the curvature.
        """
        rays, slopes = self._trace(position, scatterers, dtype)
        assert slopes is not None
        return rays, slopes

    def _trace(
        self, position: Tensor, scatterers: Tensor | None, dtype: torch.dtype | None
    ) -> tuple[Rays, Tensor | None]:
        fixed, count = self.fixed_paths, 0 if scatterers is None else scatterers.shape[1]
        ue = position.T.contiguous()[:, None, None]
        centre, axis, vertical = self.frames
        offset = ue - centre  # [3, N, P, B]
        if scatterers is not None and count:
            points = scatterers.permute(2, 1, 0).contiguous()[:, None]
            offset = torch.cat([offset, points - centre[:, :, :1]], 2)
            axis, vertical = (torch.cat([v, v[:, :, :1].expand(-1, -1, count, -1)], 2) for v in (axis, vertical))
            hop = ue - points
            hop_length = _norm(hop)
        distance = _norm(offset)
        flat, across = offset, distance
        if self.wavefront == "azimuth":
            flat = torch.addcmul(offset, _dot(offset, vertical), vertical, value=-1)
            across = _norm(flat)
        sine = _dot(offset, axis) / across
        curvature = 1 / distance if self.wavefront == "spherical" else None
        length = torch.cat([distance[:, :fixed], distance[:, fixed:] + hop_length], 1) if count else distance
        rays = Rays(
            length=length.permute(2, 0, 1),
            distance=distance.permute(2, 0, 1),
            sine=sine.permute(2, 0, 1),
            curvature=None if curvature is None else curvature.permute(2, 0, 1),
        )
        if dtype is None:
            return rays, None

        direction = offset / distance
        by_source = [direction, torch.addcmul(axis, flat, sine / across, value=-1) / across]
        if curvature is not None:
            by_source.append(direction * -curvature.square())
        slopes = offset.new_zeros(
            offset.shape[1], len(by_source), fixed + count, 5 + 3 * count, len(position), dtype=dtype
        )
        slopes[:, 0, :, CLOCK] = 1
        own = slopes[:, :, fixed:, SCATTERERS].unflatten(3, (count, 3)).diagonal(dim1=2, dim2=3)
        own = own.permute(1, 2, 0, 4, 3)  # a view [T, 3, N, J, B]: each scatterer's path by its own coordinates
        for i, slope in enumerate(by_source):
            slopes[:, i, :fixed, POSITION] = slope[:, :, :fixed].permute(1, 2, 0, 3)
            own[i] = slope[:, :, fixed:]
        if count:
            hop = hop / hop_length
            slopes[:, 0, fixed:, POSITION] = hop.permute(1, 2, 0, 3)
            own[0] -= hop
        return rays, slopes.flatten(0, 3).T.contiguous().view(len(position), *slopes.shape[:4])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def _norm(a: Tensor) -> Tensor:
    return (_dot(a, a) + _TINY).sqrt()
