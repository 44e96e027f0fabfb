"""A site that is not quite as its scene says: stripes that are moved and rotated, and surfaces that are shifted.

A stripe's move changes each of its paths in another way, since each arrives from another direction. So the errors are
applied to the stripes and their mirror images, and the rays are traced from there. In a surface with the unit normal n,
a vector v has the mirror image v − 2 (v · n) n. A line of sight has n = 0, so the same formulas hold for it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._model.geometry import POSITION, SCATTERERS, Geometry, Rays


@dataclass
class Displacement:
    """The errors of N stripes and S surfaces. S is 0 where the surfaces are exact."""

    rotations: Tensor  # [B, N] rad, about the vertical through each stripe's centre
    moves: Tensor  # [B, N, 3] m
    shifts: Tensor  # [B, S] m, along each surface's normal

    def poses(self, geometry: Geometry) -> Tensor:
        """The centre and the three axes of each displaced stripe and image, [4, 3, N, L, B], as in `Geometry.poses`.

        An image has its stripe's move and rotated axes, mirrored. A surface that shifts by s also moves it by 2 s n.
        """
        normals = geometry.normals.movedim(-1, 0)[..., None]
        x, y, z = geometry.axes.permute(2, 1, 0)[..., None]
        cos = self.rotations.T.cos()
        sin = self.rotations.T.sin()
        rotated_axes = torch.stack([cos * x - sin * y, sin * x + cos * y, z.expand(-1, *cos.shape)], 1)
        vectors = torch.cat([self.moves.permute(2, 1, 0)[None], rotated_axes])[:, :, :, None]
        mirrored = vectors - 2 * (vectors * normals).sum(1, keepdim=True) * normals
        shifts = _surface_of_each_path(geometry, self.shifts.shape[1]) @ self.shifts.T
        centres = geometry.poses[0] + mirrored[0] + 2 * shifts * normals
        return torch.cat([centres[None], mirrored[1:]])


def displacement_jacobians(geometry: Geometry, rays: Rays, jacobian: Tensor, surfaces: int) -> tuple[Tensor, Tensor]:
    """The paths' Jacobians by their stripe's rotation and move [B, N, T, P, 4], and by the shifts [B, N, T, P, S].

    `jacobian` [B, N, T, P, ·] is that of `Geometry.rays_and_jacobian`, whose T quantities are a path's length, cosines
    and curvature. It gives their gradient g by the path's source, which is the UE or a scatterer. To move or rotate an
    image is to do the opposite to the source. So for the vector r from the image to the source, and the axis ω about
    which the image rotates,

        by the move: −(g − 2 (g · n) n),    by the rotation: g · (r × ω),    by the surface's shift: −2 g · n
    """
    scatterers = rays.length.shape[-1] - geometry.fixed_paths
    # A scatterer's path also has the hop from the UE. Its gradients by its two ends cancel in this sum.
    by_source = jacobian[..., POSITION] + jacobian[..., SCATTERERS].unflatten(-1, (scatterers, 3)).sum(-2)
    normals = pad(geometry.normals, (0, 0, 0, scatterers)).to(jacobian.dtype)[:, None]
    along_normal = (by_source * normals).sum(-1, keepdim=True)
    by_move = 2 * along_normal * normals - by_source

    # A mirror image rotates the other way, about the mirrored vertical.
    vertical = pad(torch.ones_like(normals[..., :1]), (2, 0))  # (0, 0, 1)
    is_image = normals.square().sum(-1, keepdim=True)
    axis = (1 - 2 * is_image) * (vertical - 2 * normals[..., 2:] * normals)
    source = rays.offset.permute(3, 1, 2, 0).to(jacobian.dtype)[:, :, None]
    by_rotation = (by_source * torch.linalg.cross(source, axis[None])).sum(-1, keepdim=True)

    surface = pad(_surface_of_each_path(geometry, surfaces), (0, 0, 0, scatterers)).to(jacobian.dtype)
    return torch.cat([by_rotation, by_move], -1), -2 * along_normal * surface[:, None]


def _surface_of_each_path(geometry: Geometry, surfaces: int) -> Tensor:
    """A mask [N, L, S] that is 1 where a path is that surface's reflection."""
    numbers = torch.arange(1, surfaces + 1, device=geometry.wall_numbers.device)
    return (geometry.wall_numbers[..., None] == numbers).double()
