"""Path gains: Friis, Fresnel's coefficients and the bistatic radar equation, for vertical polarisation."""

import cmath
import math

import torch
from torch import Tensor

from torchrs._model.geometry import Geometry, Rays
from torchrs._model.tables import Tables
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._scene.layout import mounts, surfaces
from torchrs._scene.sections import Material

_VACUUM_PERMITTIVITY = 1 / (4e-7 * math.pi * SPEED_OF_LIGHT**2)


def impedance_of(material: Material, carrier_hz: float) -> complex:
    """Relative to free space."""
    loss = material.conductivity / (2 * math.pi * carrier_hz * _VACUUM_PERMITTIVITY)
    return cmath.sqrt(material.permeability / (material.permittivity - 1j * loss))


def fresnel(incident: Tensor, impedance: Tensor, refraction: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients for a field parallel and orthogonal to the plane of incidence, at that cosine of incidence."""
    refracted = (1 - (1 - incident.square()) / refraction).clamp_min(0).sqrt()
    z = impedance
    return (z * refracted - incident) / (z * refracted + incident), (z * incident - refracted) / (
        z * incident + refracted
    )


def element_pattern(bearings: Tensor, beamwidth: Tensor, front_to_back: Tensor) -> Tensor:
    """The amplitude towards unit vectors [..., 3] along a `Mount`'s axes."""
    along, up, ahead = bearings.unbind(-1)
    off_axis = up.clamp(-1, 1).asin().square() + torch.atan2(along, ahead).square()
    return (torch.minimum(12 * off_axis / beamwidth.square(), front_to_back) * (-math.log(10) / 20)).exp()


class Gains(Tables):
    """The walls' materials and the elements' patterns, laid out by stripe and path."""

    impedance: Tensor  # [N, L], relative to free space
    refraction: Tensor  # [N, L], the squared refractive index
    predictability: Tensor  # [N, L]: NaN where the scene gives none
    elements: Tensor  # [2, N, 1]: the half-power beamwidth in rad and the front-to-back ratio in dB

    def __init__(self, scene: Scene, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry
        self.wavelength = scene.wavelength
        self.predicted = scene.reflections == "predicted"
        walls = [s.wall for s in surfaces(scene)]
        elements = [mount.element for mount in mounts(scene)]
        self.directive = any(elements)
        patterns = [(math.radians(e.beamwidth_deg), e.front_to_back_db) if e else (1.0, 0.0) for e in elements]
        impedance = [impedance_of(wall, scene.carrier_hz) for wall in walls]
        refraction = [w.permittivity * w.permeability for w in walls]
        shares = [math.nan if w.predictability is None else w.predictability for w in walls]
        self.keep(
            predictability=torch.tensor([1, *shares], dtype=torch.float64)[geometry.wall_numbers],
            elements=torch.tensor(patterns, dtype=torch.float64).T[..., None],
            impedance=torch.tensor([1, *impedance], dtype=torch.complex128)[geometry.wall_numbers],
            refraction=torch.tensor([1, *refraction], dtype=torch.float64)[geometry.wall_numbers],
        )

    def reflection(self, position: Tensor, rays: Rays) -> Tensor:
        """Reflection coefficients [B, N, L]: 1 for the line of sight, 0 for an absent path."""
        geometry = self.geometry
        normals = geometry.normals[:, 1:]
        images = geometry.frames[0, :, :, 1:, 0].movedim(0, -1)
        depth = torch.einsum("bi,nli->bnl", position, normals) - (images * normals).sum(-1)
        incident = (depth.abs() / rays.length[..., 1 : geometry.fixed_paths]).clamp(1e-9, 1)
        parallel, orthogonal = fresnel(incident, self.impedance[:, 1:], self.refraction[:, 1:])
        upright = normals[..., 2].square()
        across, along = self._polarisation(rays) if self.predicted else (1 - upright, upright)  # the paper's
        walls = (along * parallel + across * orthogonal) * geometry.present[:, 1:]
        return torch.cat([walls.new_ones(*walls.shape[:2], 1), walls], -1)

    def _polarisation(self, rays: Rays) -> tuple[Tensor, Tensor]:
        """The shares [B, N, L − 1] of Fresnel's two coefficients that pass between two vertical antennas.

        Mirrored in the wall, the receiver is upright along z′. Both fields are split across and along the plane of
        incidence. For a floor this gives −1 times the parallel coefficient, so +1 for a perfect conductor.
        """
        unit = torch.nn.functional.normalize
        normals = self.geometry.normals[:, 1:]
        ray = unit(rays.offset[:, :, 1 : self.geometry.fixed_paths].permute(3, 1, 2, 0), dim=-1)
        up = torch.eye(3, dtype=ray.dtype, device=ray.device)[2]
        sent, heard = (
            unit(z - ray * (ray * z).sum(-1, keepdim=True), dim=-1) for z in (up, up - 2 * normals * normals[..., 2:])
        )
        sideways = unit(torch.linalg.cross(ray, normals.expand_as(ray)), dim=-1)
        across = (sent * sideways).sum(-1) * (heard * sideways).sum(-1)
        return across, (sent * heard).sum(-1) - across

    def path_variance(self, rays: Rays, surface_m: float, stripe_m: float = 0.0) -> Tensor:
        """What so much doubt of the surfaces and the stripes puts on each reflection's phase, [B, N, L] rad².

        A surface that moves by s lengthens its path by 2 s cos θ. A stripe's move counts against the line of sight.
        """
        fixed = self.geometry.fixed_paths
        normals = self.geometry.normals
        ray = rays.offset[:, :, :fixed].permute(3, 1, 2, 0) / rays.distance[..., :fixed, None]
        incident = (ray * normals).sum(-1, keepdim=True)
        apart = (ray - 2 * incident * normals - ray[:, :, :1]).square().sum(-1)
        return (2 * math.pi / self.wavelength) ** 2 * (
            (2 * surface_m * incident[..., 0]).square() + stripe_m**2 * apart
        )

    def pattern(self, rays: Rays) -> Tensor:
        """The elements' amplitude [B, N, P] towards each path: −min(12 (θ² + φ²) / beamwidth², front-to-back) dB."""
        if not self.directive:
            return torch.ones_like(rays.length)
        return self._element(self.geometry.bearings(rays))

    def towards(self, position: Tensor) -> Tensor:
        """The same [..., N] for the lines of sight from positions [..., 3]."""
        ray = position[..., None, :] - self.geometry.centres
        if not self.directive:
            return torch.ones_like(ray[..., 0])
        bearings = torch.einsum("nij,...nj->...ni", self.geometry.axes, torch.nn.functional.normalize(ray, dim=-1))
        return self._element(bearings[..., None, :])[..., 0]

    def _element(self, bearings: Tensor) -> Tensor:
        return element_pattern(bearings, *self.elements)

    def at_unit_power(self, position: Tensor, rays: Rays, radii: Tensor) -> Tensor:
        """Complex gains [B, N, P] without the carrier's phase, for scatterers of radii [B, J] m. Nothing blocks."""
        fixed = self.geometry.fixed_paths
        specular = self.reflection(position, rays) / rays.length[..., :fixed]
        last_hop = rays.distance[..., fixed:]
        scattered = radii[:, None] / (2 * last_hop * (rays.length[..., fixed:] - last_hop))
        return torch.cat([specular, scattered], -1) * self.pattern(rays) * (self.wavelength / (4 * math.pi))
