"""Paths from a UE to each stripe: their lengths and directions, and how those move.

The P paths of a stripe are the line of sight, its wall reflections, then one per scatterer. A
reflection is the line of sight to the stripe's mirror image. Stripes with fewer reflections than
others are padded with paths that `present` marks as absent.

Inside, the batch is the last axis in memory: the other axes are too short for vector instructions.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.plan import FloorPlan, cross
from torchrs._model.tables import Tables
from torchrs._scene import Scene, layout

# Columns of the slopes. The clock offset is in metres; 3 J scatterer coordinates come last.
POSITION = slice(0, 3)
CLOCK = 3
PHASE = 4
SCATTERERS = slice(5, None)
_TINY = 1e-18  # m²: keeps a source that sits on a stripe finite


@dataclass
class Rays:
    """Fields are [B, N, P], float64."""

    length: Tensor  # m, from the UE to the stripe
    distance: Tensor  # m, from the apparent source (UE, mirror UE or scatterer) to the stripe
    cosines: Tensor  # [B, N, P, A]: the direction of arrival along the A axes that the arrays span
    curvature: Tensor | None  # 1/m, of a spherical wavefront
    offset: Tensor  # [3, N, P, B] m: from the stripe or its image to the UE or scatterer


class _Arrival:
    """Of sources at an `offset` [3, ...] m from stripes with the `axes` [·, 3, ...]: the distances and the cosines."""

    def __init__(self, offset: Tensor, axes: Tensor, wavefront: str, array_axes: int) -> None:
        self.offset = offset
        self.axes = axes[:array_axes]
        self.distance = _norm(offset)
        self.flat = offset
        self.across = self.distance
        if wavefront == "azimuth":
            self.flat = torch.addcmul(offset, _dot(offset, axes[1]), axes[1], value=-1)
            self.across = _norm(self.flat)
        self.cosines = [_dot(offset, axis) / self.across for axis in self.axes]

    def gradients(self) -> list[Tensor]:
        """Of the distance and of each cosine, by the source: each [3, ...]."""
        by_cosine = [
            torch.addcmul(axis, self.flat, cosine / self.across, value=-1) / self.across
            for axis, cosine in zip(self.axes, self.cosines, strict=True)
        ]
        return [self.offset / self.distance, *by_cosine]


class Geometry(Tables):
    """The stripes and their mirror images."""

    frames: Tensor  # [4, 3, N, L, 1]: the centre and the three `Mount.axes` of each image, by coordinate
    centres: Tensor  # [N, 3] m: the stripes' positions
    axes: Tensor  # [N, 3, 3]: their `Mount.axes`
    normals: Tensor  # [N, L, 3], zero for the line of sight
    wall_numbers: Tensor  # [N, L]: 1 + the wall's number among the scene's surfaces; 0 for none
    present: Tensor  # [N, L]
    spherical: Tensor  # [N, 1, 1]: 1 where the stripe's wavefront is
    anchors: Tensor  # [N, 3]: the stripes, moved into the room
    ends: Tensor  # [N, L, 2, 2]: of each finite wall; equal for any other path
    inside_walls: Tensor  # [W, 4]: `layout.walls_inside_region`

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        mounts = layout.mounts(scene)
        surfaces = layout.surfaces(scene)
        seen = layout.reflecting_walls(scene)
        spherical = [mount.wavefront == "spherical" for mount in mounts]
        self.wavefront = "spherical" if any(spherical) else mounts[0].wavefront
        self.array_axes = layout.array_axes(scene)
        self.plan = FloorPlan(scene)
        self.fixed_paths = 1 + max(map(len, seen))
        numbers = torch.tensor([[0, *(i + 1 for i in row)] + [0] * (self.fixed_paths - 1 - len(row)) for row in seen])
        zero = [(0.0, 0.0, 0.0)]
        normals = torch.tensor(zero + [s.wall.unit_normal for s in surfaces], dtype=torch.float64)[numbers]
        points = torch.tensor(zero + [s.wall.origin for s in surfaces], dtype=torch.float64)[numbers]
        frames = torch.tensor(np.stack([[mount.centre, *mount.axes] for mount in mounts], 1))[:, :, None]
        origin = torch.stack([points, *[0 * points] * 3])
        nowhere = ((0.0, 0.0), (0.0, 0.0))
        frames = frames - 2 * ((frames - origin) * normals).sum(-1, keepdim=True) * normals
        present = numbers > 0
        present[:, 0] = True
        self.padded = not bool(present.all())
        ends = torch.tensor([nowhere] + [s.edge or nowhere for s in surfaces], dtype=torch.float64)[numbers]
        # The stripe must lie to the left of each wall, and its image to the right.
        behind = cross(ends[:, :, 1] - ends[:, :, 0], frames[0, ..., :2] - ends[:, :, 0]) > 0
        self.finite_walls = any(s.edge for s in surfaces)
        self.keep(
            frames=frames.movedim(-1, 1)[..., None].contiguous(),
            centres=frames[0, :, 0].clone(),
            axes=frames[1:, :, 0].transpose(0, 1).contiguous(),
            normals=normals,
            wall_numbers=numbers,
            present=present,
            inside_walls=torch.tensor(layout.walls_inside_region(scene)),
            spherical=torch.tensor(spherical, dtype=torch.float64)[:, None, None],
            anchors=torch.tensor(np.array([layout.inside_room(scene, mount.centre) for mount in mounts])),
            ends=torch.where(behind[..., None, None], ends.flip(2), ends),
        )

    def move_stripes(self, positions: Values) -> None:
        """Put the stripes at `positions` [N, 3] m, and their images with them. A gradient passes through."""
        centres = arguments.as_tensor("stripe_positions", positions)
        if centres.shape != self.centres.shape or centres.is_complex():
            raise InputError(f"stripe_positions must be real {list(self.centres.shape)}, not {list(centres.shape)}.")
        move = (arguments.finite("stripe_positions", centres).to(self.frames) - self.centres)[:, None]
        mirrored = move - 2 * (move * self.normals).sum(-1, keepdim=True) * self.normals
        self.frames = torch.cat([self.frames[:1] + mirrored.movedim(-1, 0)[None, ..., None], self.frames[1:]])
        self.centres = self.centres + move[:, 0]

    def ranges(self, position: Tensor) -> Tensor:
        """Line-of-sight lengths [..., N] from positions [..., 3]."""
        return torch.linalg.vector_norm(position[..., None, :] - self.centres, dim=-1)

    def direct(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The lines of sight's lengths and cosines [..., N, 1 + A] from positions [..., 3], and their gradients."""
        ray = position[..., None, None, :] - self.centres[:, None]
        axes = self.axes
        distance = ray.norm(dim=-1, keepdim=True).clamp_min(1e-3)
        flat = ray
        across = distance
        along = axes[:, : self.array_axes]
        if self.wavefront == "azimuth":
            flat = ray - (ray * axes[:, 1:2]).sum(-1, keepdim=True) * axes[:, 1:2]
            across = flat.norm(dim=-1, keepdim=True).clamp_min(1e-3)
        unit = ray / distance
        flat = unit if flat is ray else flat / across
        cosines = (flat * along).sum(-1, keepdim=True)
        gradients = torch.cat([unit, torch.addcmul(along, cosines, flat, value=-1) / across], -2)
        return torch.cat([distance, cosines], -2)[..., 0], gradients

    def scattered(self, position: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The lengths and cosines [B, J, N, 1 + A] of the paths from UEs [B, 3] by way of `points` [B, J, 3] alone.

        Also their gradients by the points, [B, J, 3, N, 1 + A].
        """
        sources = points.permute(2, 0, 1).contiguous()[:, None]
        hop = sources - position.T[:, None, :, None]
        hop_length = _norm(hop)
        frames = self.frames[:, :, :, :1]
        arrival = _Arrival(sources - frames[0], frames[1:], self.wavefront, self.array_axes)
        by_distance, *by_cosine = arrival.gradients()
        values = torch.stack([arrival.distance + hop_length, *arrival.cosines])
        gradients = torch.stack([by_distance + hop / hop_length, *by_cosine])
        return values.permute(2, 3, 1, 0), gradients.permute(3, 4, 1, 2, 0)

    def presence(self, paths: int) -> Tensor:
        """`present`, extended over the scatterers to [N, P]."""
        return torch.nn.functional.pad(self.present, (0, paths - self.fixed_paths), value=True)

    def visible(self, position: Tensor, scatterers: Tensor | None = None) -> Tensor:
        """Which paths [B, N, P] exist: a finite wall reflects only where the ray meets it, and may block."""
        count = 0 if scatterers is None else scatterers.shape[1]
        present = self.presence(self.fixed_paths + count).expand(len(position), -1, -1)
        plan = self.plan
        if not self.finite_walls:
            return present
        ue = position.detach()[:, None, None, :2]
        anchors = self.anchors[:, None, :2]
        (a, b) = self.ends.unbind(2)
        towards = self.frames[0, :2, :, :, 0].movedim(0, -1) - ue
        finite = (a != b).any(-1)
        share = torch.where(finite, cross(ue - a, towards) / cross(b - a, towards), 0.5)
        seen = ((share - 0.5).abs() <= 0.5) & (cross(b - a, ue - a) >= 0)
        if not len(plan.inner):
            return present & torch.nn.functional.pad(seen, (0, count), value=True)
        # On the plan, the floor's and the ceiling's reflections run along the line of sight.
        via = torch.where(finite[..., None], a + share[..., None] * (b - a), anchors)
        if scatterers is not None:
            via = torch.cat([via, scatterers.detach()[:, None, :, :2].expand(-1, len(anchors), -1, -1)], 2)
        seen = torch.nn.functional.pad(seen, (0, count), value=True)
        return present & seen & plan.clear(ue, via) & plan.clear(via, anchors)

    def bearings(self, rays: Rays) -> Tensor:
        """Each path's direction of arrival along all three of its stripe's axes, [B, N, P, 3]."""
        axes = _axes(self.frames, 3, rays.length.shape[-1] - self.fixed_paths)
        return (rays.offset * axes).sum(1).permute(3, 1, 2, 0) / rays.distance[..., None]

    def rays(self, position: Tensor, scatterers: Tensor | None = None, frames: Tensor | None = None) -> Rays:
        """Trace from UEs [B, 3] by way of scatterers [B, J, 3]. Each row may have `frames` of its own."""
        return self._trace(position, scatterers, None, frames)[0]

    def rays_and_slopes(
        self, position: Tensor, scatterers: Tensor, dtype: torch.dtype, frames: Tensor | None = None
    ) -> tuple[Rays, Tensor]:
        """Also the derivatives [B, N, T, P, 5 + 3 J] by the parameter vector.

        The T quantities are the length plus the clock offset, the A cosines and, if the wavefront has one,
        the curvature.
        """
        rays, slopes = self._trace(position, scatterers, dtype, frames)
        assert slopes is not None
        return rays, slopes

    def _trace(
        self, position: Tensor, scatterers: Tensor | None, dtype: torch.dtype | None, frames: Tensor | None
    ) -> tuple[Rays, Tensor | None]:
        fixed = self.fixed_paths
        count = 0 if scatterers is None else scatterers.shape[1]
        ue = position.T.contiguous()[:, None, None]
        frames = self.frames if frames is None else frames
        centre = frames[0]
        axes = _axes(frames, max(self.array_axes, 2), count)
        offset = ue - centre  # [3, N, P, B]
        if scatterers is not None and count:
            points = scatterers.permute(2, 1, 0).contiguous()[:, None]
            offset = torch.cat([offset, points - centre[:, :, :1]], 2)
            hop = ue - points
            hop_length = _norm(hop)
        arrival = _Arrival(offset, axes, self.wavefront, self.array_axes)
        distance = arrival.distance
        curvature = self.spherical / distance if self.wavefront == "spherical" else None
        length = torch.cat([distance[:, :fixed], distance[:, fixed:] + hop_length], 1) if count else distance
        rays = Rays(
            length=length.permute(2, 0, 1),
            distance=distance.permute(2, 0, 1),
            cosines=torch.stack(arrival.cosines).permute(3, 1, 2, 0),
            offset=offset,
            curvature=None if curvature is None else curvature.permute(2, 0, 1),
        )
        if dtype is None:
            return rays, None

        by_source = arrival.gradients()
        if curvature is not None:
            by_source.append(by_source[0] * -curvature.square())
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
        return rays, slopes.movedim(-1, 0)


def _axes(frames: Tensor, count: int, scatterers: int) -> Tensor:
    """[count, 3, N, P, B or 1]. A scatterer is seen by the stripe itself, not by an image."""
    axes = frames[1 : 1 + count]
    return torch.cat([axes, axes[:, :, :, :1].expand(-1, -1, -1, scatterers, -1)], 3) if scatterers else axes


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def _norm(a: Tensor) -> Tensor:
    return (_dot(a, a) + _TINY).sqrt()
