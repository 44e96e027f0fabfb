"""Paths from a UE to each stripe: their lengths and directions, and the derivatives of those.

The P paths of a stripe are the line of sight, its wall reflections, then one per scatterer. The first L are
`fixed_paths`, since the scene fixes them. A reflection is the line of sight to the stripe's mirror image. Stripes with
fewer reflections than others are padded with paths that `present` marks as absent.

A path's source is the UE, or the scatterer that it comes by way of. A stripe has three axes: along its rows of
antennas, up its columns, and the way it faces. A cosine is a direction's component along one of them.

Inside, the batch is the last axis in memory: the other axes are too short for vector instructions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.errors import InputError
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.plan import FloorPlan, cross
from torchrs._model.tables import Tables
from torchrs._scene import Scene, layout

# The columns of a parameter vector, and of the paths' Jacobians by it.
POSITION = slice(0, 3)  # m
CLOCK = 3  # the clock offset, in m
PHASE = 4  # the phase offset, in rad
SCATTERERS = slice(5, None)  # 3 J coordinates, in m
_TINY = 1e-18  # m²: a nanometre, which keeps the distance of a source that sits on a stripe above zero
_LEAST_RANGE = 1e-3  # m: a millimetre, the most that a fix resolves. It keeps a line of sight's gradients finite.


@dataclass
class Rays:
    """The P paths from B UEs to N stripes. Fields are [B, N, P] in float64, unless they say otherwise."""

    length: Tensor  # m, from the UE to the stripe
    distance: Tensor  # m, the length of `offset`: the whole path, or a scatterer's last hop
    cosines: Tensor  # [B, N, P, A]: the direction of arrival along the A axes that the arrays span
    curvature: Tensor | None  # 1/m: 1 / distance at a stripe with a spherical wavefront, and else 0. None if none has.
    offset: Tensor  # [3, N, P, B] m: from the stripe or its image to the UE or scatterer


class _SourceDirections:
    """The distances and cosines of sources at an `offset` r [3, ...] m from stripes with `axes` [·, 3, ...].

        distance = ‖r‖,    cosine = r · axis / ‖r‖

    The paper's "azimuth" wavefront takes the cosines of r's horizontal part instead, which is r without its component
    along the second axis. `projected` is that part, or else r itself.
    """

    def __init__(self, offset: Tensor, axes: Tensor, wavefront: str, array_axes: int) -> None:
        self.offset = offset
        self.axes = axes[:array_axes]
        self.distance = _norm(offset)
        self.projected = offset
        self.projected_length = self.distance
        if wavefront == "azimuth":
            self.projected = torch.addcmul(offset, _dot(offset, axes[1]), axes[1], value=-1)
            self.projected_length = _norm(self.projected)
        self.cosines = [_dot(offset, axis) / self.projected_length for axis in self.axes]

    def gradients(self) -> list[Tensor]:
        """The gradients [3, ...] by the source: r / ‖r‖ of the distance, then (axis − cosine r / ‖r‖) / ‖r‖ of each."""
        length = self.projected_length
        by_cosine = [
            torch.addcmul(axis, self.projected, cosine / length, value=-1) / length
            for axis, cosine in zip(self.axes, self.cosines, strict=True)
        ]
        return [self.offset / self.distance, *by_cosine]


class Geometry(Tables):
    """The stripes and their mirror images. L counts a stripe's line of sight and its reflections."""

    poses: Tensor  # [4, 3, N, L, 1]: the centre and the three `Mount.axes` of each image, by coordinate
    centres: Tensor  # [N, 3] m: the stripes' positions
    axes: Tensor  # [N, 3, 3]: their `Mount.axes`
    normals: Tensor  # [N, L, 3], zero for the line of sight
    wall_numbers: Tensor  # [N, L]: 1 + the wall's number among the scene's surfaces; 0 for none
    present: Tensor  # [N, L]
    spherical: Tensor  # [N, 1, 1]: 1 where the stripe's wavefront is spherical, and else 0
    anchors: Tensor  # [N, 3] m: the stripes, but one on or behind a wall of the room is put just in front of it
    ends: Tensor  # [N, L, 2, 2] m: a finite wall's two ends on the floor plan. For any other path they are equal.
    inside_walls: Tensor  # [walls, 4]: (n, c) of each infinite wall n · p + c = 0 that cuts through the region

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        mounts = layout.mounts(scene)
        surfaces = layout.surfaces(scene)
        is_spherical = [mount.wavefront == "spherical" for mount in mounts]
        self.wavefront = "spherical" if any(is_spherical) else mounts[0].wavefront
        self.array_axes = layout.array_axes(scene)
        self.plan = FloorPlan(scene)
        self.finite_walls = any(surface.edge for surface in surfaces)

        wall_numbers = _wall_numbers(scene)
        present = wall_numbers > 0
        present[:, 0] = True
        self.fixed_paths = wall_numbers.shape[1]
        self.padded = not bool(present.all())

        normals = _by_path([surface.wall.unit_normal for surface in surfaces], (0.0, 0.0, 0.0), wall_numbers)
        origins = _by_path([surface.wall.origin for surface in surfaces], (0.0, 0.0, 0.0), wall_numbers)
        poses = _mirrored_poses(mounts, origins, normals)
        self.keep(
            poses=poses.movedim(-1, 1)[..., None].contiguous(),
            centres=poses[0, :, 0].clone(),
            axes=poses[1:, :, 0].transpose(0, 1).contiguous(),
            normals=normals,
            wall_numbers=wall_numbers,
            present=present,
            inside_walls=torch.tensor(layout.walls_inside_region(scene)),
            spherical=torch.tensor(is_spherical, dtype=torch.float64)[:, None, None],
            anchors=torch.tensor(np.array([layout.inside_room(scene, mount.centre) for mount in mounts])),
            ends=_wall_ends(scene, wall_numbers, poses[0]),
        )

    def move_stripes(self, positions: Values) -> None:
        """Put the stripes at `positions` [N, 3] m, and their images with them. A gradient passes through.

        The `anchors`, and which walls reflect into each stripe, stay as the scene gave them.
        """
        centres = arguments.as_tensor("stripe_positions", positions)
        if centres.shape != self.centres.shape or centres.is_complex():
            raise InputError(f"stripe_positions must be real {list(self.centres.shape)}, not {list(centres.shape)}.")
        move = (arguments.finite("stripe_positions", centres).to(self.poses) - self.centres)[:, None]
        mirrored = move - 2 * (move * self.normals).sum(-1, keepdim=True) * self.normals
        self.poses = torch.cat([self.poses[:1] + mirrored.movedim(-1, 0)[None, ..., None], self.poses[1:]])
        self.centres = self.centres + move[:, 0]

    def ranges(self, position: Tensor) -> Tensor:
        """Line-of-sight lengths [..., N] from positions [..., 3]."""
        return torch.linalg.vector_norm(position[..., None, :] - self.centres, dim=-1)

    def direct(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The lines of sight's lengths and cosines [..., N, 1 + A] from positions [..., 3] m.

        Returns also their gradients by the position, [..., N, 1 + A, 3]. The equations are those of
        `_SourceDirections`, in fewer operations and with the coordinates last.
        """
        ray = position[..., None, None, :] - self.centres[:, None]
        distance = ray.norm(dim=-1, keepdim=True).clamp_min(_LEAST_RANGE)
        direction = ray / distance
        projected_direction = direction
        projected_length = distance
        if self.wavefront == "azimuth":
            up = self.axes[:, 1:2]
            horizontal = ray - (ray * up).sum(-1, keepdim=True) * up
            projected_length = horizontal.norm(dim=-1, keepdim=True).clamp_min(_LEAST_RANGE)
            projected_direction = horizontal / projected_length
        axes = self.axes[:, : self.array_axes]
        cosines = (projected_direction * axes).sum(-1, keepdim=True)
        of_cosines = torch.addcmul(axes, cosines, projected_direction, value=-1) / projected_length
        return torch.cat([distance, cosines], -2)[..., 0], torch.cat([direction, of_cosines], -2)

    def scattered(self, position: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The lengths and cosines [B, J, N, 1 + A] of the paths from UEs [B, 3] by way of `points` [B, J, 3] alone.

        Returns also their gradients by the points, [B, J, 3, N, 1 + A].
        """
        sources = points.permute(2, 0, 1).contiguous()[:, None]
        hop = sources - position.T[:, None, :, None]
        hop_length = _norm(hop)
        poses = self.poses[:, :, :, :1]  # the stripes themselves, without their images
        arrival = _SourceDirections(sources - poses[0], poses[1:], self.wavefront, self.array_axes)
        by_distance, *by_cosine = arrival.gradients()
        values = torch.stack([arrival.distance + hop_length, *arrival.cosines])
        gradients = torch.stack([by_distance + hop / hop_length, *by_cosine])
        return values.permute(2, 3, 1, 0), gradients.permute(3, 4, 1, 2, 0)

    def presence(self, paths: int) -> Tensor:
        """`present`, extended over the scatterers to [N, P]."""
        return pad(self.present, (0, paths - self.fixed_paths), value=True)

    def visible(self, position: Tensor, scatterers: Tensor | None = None) -> Tensor:
        """Which paths [B, N, P] exist from UEs [B, 3] m, also by way of `scatterers` [B, J, 3] m.

        On the floor plan, a finite wall reflects only if the UE is in front of it, and the ray to the stripe's image
        meets it between its ends. No inner wall of the room may cross either leg of a path.
        """
        count = 0 if scatterers is None else scatterers.shape[1]
        present = self.presence(self.fixed_paths + count).expand(len(position), -1, -1)
        if not self.finite_walls:
            return present
        ue = position.detach()[:, None, None, :2]
        start, end = self.ends.unbind(2)
        is_finite = (start != end).any(-1)
        to_image = self.poses[0, :2, :, :, 0].movedim(0, -1) - ue
        # The ray to the image meets the wall's line at this share of the way from its start to its end.
        share = torch.where(is_finite, cross(ue - start, to_image) / cross(end - start, to_image), 0.5)
        is_in_front = cross(end - start, ue - start) >= 0
        meets_wall = pad(((share - 0.5).abs() <= 0.5) & is_in_front, (0, count), value=True)
        if not len(self.plan.inner):
            return present & meets_wall

        # Both legs must be clear. On the plan, the floor's and the ceiling's reflections run along the line of sight.
        anchors = self.anchors[:, None, :2]
        via = torch.where(is_finite[..., None], start + share[..., None] * (end - start), anchors)
        if scatterers is not None:
            via = torch.cat([via, scatterers.detach()[:, None, :, :2].expand(-1, len(anchors), -1, -1)], 2)
        return present & meets_wall & self.plan.clear(ue, via) & self.plan.clear(via, anchors)

    def bearings(self, rays: Rays) -> Tensor:
        """Each path's direction of arrival along all three of its stripe's axes, [B, N, P, 3]."""
        axes = _axes(self.poses, 3, rays.length.shape[-1] - self.fixed_paths)
        return (rays.offset * axes).sum(1).permute(3, 1, 2, 0) / rays.distance[..., None]

    def rays(self, position: Tensor, scatterers: Tensor | None = None, poses: Tensor | None = None) -> Rays:
        """The paths from UEs [B, 3], also by way of scatterers [B, J, 3].

        `poses` [4, 3, N, L, B] gives each row stripes and images of its own, in place of `self.poses`.
        """
        return self._traced(position, scatterers, poses).rays

    def rays_and_jacobian(
        self, position: Tensor, scatterers: Tensor, dtype: torch.dtype, poses: Tensor | None = None
    ) -> tuple[Rays, Tensor]:
        """The paths, and their Jacobian [B, N, T, P, 5 + 3 J] by the parameter vector, whose columns are named above.

        The T quantities are the length plus the clock offset, the A cosines and, if the wavefront has one, the
        curvature. A fixed path has its source's gradients in the columns of the position, and a scatterer's path in
        those of that scatterer. `poses` is as in `rays`.
        """
        traced = self._traced(position, scatterers, poses)
        by_source = traced.sources.gradients()
        if traced.curvature is not None:
            by_source.append(by_source[0] * -traced.curvature.square())  # ∇(1 / distance)

        fixed = self.fixed_paths
        count = scatterers.shape[1]
        shape = len(self.centres), len(by_source), fixed + count, SCATTERERS.start + 3 * count, len(position)
        jacobian = traced.rays.offset.new_zeros(shape, dtype=dtype)
        jacobian[:, 0, :, CLOCK] = 1
        # A view [T, 3, N, J, B] of each scatterer's path by that scatterer's coordinates.
        by_scatterer = jacobian[:, :, fixed:, SCATTERERS].unflatten(3, (count, 3)).diagonal(dim1=2, dim2=3)
        by_scatterer = by_scatterer.permute(1, 2, 0, 4, 3)
        for quantity, gradient in enumerate(by_source):
            jacobian[:, quantity, :fixed, POSITION] = gradient[:, :, :fixed].permute(1, 2, 0, 3)
            by_scatterer[quantity] = gradient[:, :, fixed:]
        if traced.first_hop is not None:  # its length depends on both of its ends
            hop, hop_length = traced.first_hop
            direction = hop / hop_length
            jacobian[:, 0, fixed:, POSITION] = direction.permute(1, 2, 0, 3)
            by_scatterer[0] -= direction
        return traced.rays, jacobian.movedim(-1, 0)

    def _traced(self, position: Tensor, scatterers: Tensor | None, poses: Tensor | None) -> "_TracedPaths":
        """The paths, with the parts that their Jacobian is made from."""
        fixed = self.fixed_paths
        count = 0 if scatterers is None else scatterers.shape[1]
        ue = position.T.contiguous()[:, None, None]
        poses = self.poses if poses is None else poses
        centre = poses[0]
        axes = _axes(poses, max(self.array_axes, 2), count)
        offset = ue - centre  # [3, N, P, B]
        first_hop = None
        if scatterers is not None and count:
            points = scatterers.permute(2, 1, 0).contiguous()[:, None]
            offset = torch.cat([offset, points - centre[:, :, :1]], 2)
            hop = ue - points
            first_hop = hop, _norm(hop)

        sources = _SourceDirections(offset, axes, self.wavefront, self.array_axes)
        distance = sources.distance
        curvature = self.spherical / distance if self.wavefront == "spherical" else None
        length = distance
        if first_hop is not None:
            length = torch.cat([distance[:, :fixed], distance[:, fixed:] + first_hop[1]], 1)
        rays = Rays(
            length=length.permute(2, 0, 1),
            distance=distance.permute(2, 0, 1),
            cosines=torch.stack(sources.cosines).permute(3, 1, 2, 0),
            offset=offset,
            curvature=None if curvature is None else curvature.permute(2, 0, 1),
        )
        return _TracedPaths(rays, sources, curvature, first_hop)


@dataclass
class _TracedPaths:
    """Paths and their parts, which have the batch as their last axis."""

    rays: Rays
    sources: _SourceDirections
    curvature: Tensor | None  # [N, P, B] 1/m
    first_hop: tuple[Tensor, Tensor] | None  # [3, 1, J, B] m from each scatterer to the UE, and its length


def _wall_numbers(scene: Scene) -> Tensor:
    """`Geometry.wall_numbers` [N, L]: 0 for the line of sight, then each stripe's walls, then 0 as padding."""
    walls_by_stripe = layout.reflecting_walls(scene)
    numbers = torch.zeros(len(walls_by_stripe), 1 + max(map(len, walls_by_stripe)), dtype=torch.long)
    for row, walls in zip(numbers, walls_by_stripe, strict=True):
        row[1 : 1 + len(walls)] = 1 + torch.tensor(walls, dtype=torch.long)
    return numbers


def _by_path(of_surfaces: list[Any], without_wall: Any, wall_numbers: Tensor) -> Tensor:
    """A value of each surface, laid out by stripe and path as [N, L, ...]."""
    return torch.tensor([without_wall, *of_surfaces], dtype=torch.float64)[wall_numbers]


def _mirrored_poses(mounts: Sequence[layout.Mount], origins: Tensor, normals: Tensor) -> Tensor:
    """Each stripe's centre and axes [4, N, L, 3], mirrored in its walls through the `origins` o with the `normals` n.

    A point v goes to v − 2 ((v − o) · n) n, and a direction likewise with o = 0.
    """
    poses = torch.tensor(np.stack([[mount.centre, *mount.axes] for mount in mounts], 1))[:, :, None]
    of_direction = 0 * origins
    origins = torch.stack([origins, of_direction, of_direction, of_direction])
    return poses - 2 * ((poses - origins) * normals).sum(-1, keepdim=True) * normals


def _wall_ends(scene: Scene, wall_numbers: Tensor, images: Tensor) -> Tensor:
    """`Geometry.ends` [N, L, 2, 2], ordered so that the stripe is to the left and its image [N, L, 3] to the right."""
    nowhere = ((0.0, 0.0), (0.0, 0.0))
    ends = _by_path([surface.edge or nowhere for surface in layout.surfaces(scene)], nowhere, wall_numbers)
    is_reversed = cross(ends[:, :, 1] - ends[:, :, 0], images[..., :2] - ends[:, :, 0]) > 0
    return torch.where(is_reversed[..., None, None], ends.flip(2), ends)


def _axes(poses: Tensor, count: int, scatterers: int) -> Tensor:
    """The first `count` axes [count, 3, N, P, B or 1] for each path. A scatterer's are the stripe's, not an image's."""
    axes = poses[1 : 1 + count]
    if not scatterers:
        return axes
    return torch.cat([axes, axes[:, :, :, :1].expand(-1, -1, -1, scatterers, -1)], 3)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def _norm(a: Tensor) -> Tensor:
    return (_dot(a, a) + _TINY).sqrt()
