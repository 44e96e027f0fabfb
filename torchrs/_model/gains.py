"""Path gains: Friis, Fresnel's coefficients and the bistatic radar equation, for vertical polarisation.

Path 0 is the line of sight, and a reflection is the line of sight to the stripe's mirror image. Those are the L =
`fixed_paths` specular paths, and the scatterers' paths follow them. A `position` is the UEs', [B, 3] m.

The `rays` are those paths. A ray's `offset` [3, N, P, B] m runs from the stripe or its image to the UE or the
scatterer, and its `distance` is that vector's norm. Its `length` is the whole path's, so the two differ only for a
scatterer.
"""

import cmath
import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrs._model.geometry import Geometry, Rays
from torchrs._model.tables import Tables
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._scene.layout import mounts, surfaces
from torchrs._scene.sections import Material

_VACUUM_PERMITTIVITY = 1 / (4e-7 * math.pi * SPEED_OF_LIGHT**2)  # F/m: ε₀ = 1 / (μ₀ c²)


def impedance_of(material: Material, carrier_hz: float) -> complex:
    """The wave impedance over that of free space: √(μᵣ / (εᵣ − j σ / (ω ε₀)))."""
    loss = material.conductivity / (2 * math.pi * carrier_hz * _VACUUM_PERMITTIVITY)
    return cmath.sqrt(material.permeability / (material.permittivity - 1j * loss))


def fresnel(incident: Tensor, impedance: Tensor, refraction: Tensor) -> tuple[Tensor, Tensor]:
    """Fresnel's coefficients for a field parallel and orthogonal to the plane of incidence.

    For the cosine cᵢ of the `incident` ray, the `impedance` Z and the squared index of `refraction` n², Snell's law
    gives the refracted ray's cosine cₜ, and

        parallel = (Z cₜ − cᵢ) / (Z cₜ + cᵢ),    orthogonal = (Z cᵢ − cₜ) / (Z cᵢ + cₜ)
    """
    refracted = (1 - (1 - incident.square()) / refraction).clamp_min(0).sqrt()
    parallel = (impedance * refracted - incident) / (impedance * refracted + incident)
    orthogonal = (impedance * incident - refracted) / (impedance * incident + refracted)
    return parallel, orthogonal


def element_pattern(bearings: Tensor, beamwidth: Tensor, front_to_back: Tensor) -> Tensor:
    """An antenna's amplitude [...] towards unit vectors `bearings` [..., 3]: along its array, up, and the way it faces.

    For the elevation θ and the azimuth φ from that last axis, it is −min(12 (θ² + φ²) / beamwidth², front-to-back) dB,
    as in 3GPP TR 38.901, table 7.3-1. `beamwidth` is in rad, and `front_to_back` in dB.
    """
    along, up, ahead = bearings.unbind(-1)
    off_axis = up.clamp(-1, 1).asin().square() + torch.atan2(along, ahead).square()
    attenuation_db = torch.minimum(12 * off_axis / beamwidth.square(), front_to_back)
    return (attenuation_db * (-math.log(10) / 20)).exp()


class Gains(Tables):
    """The walls' materials and the elements' patterns, laid out by stripe and path."""

    impedance: Tensor  # [N, L], relative to free space
    refraction: Tensor  # [N, L], the squared refractive index
    predictability: Tensor  # [N, L]: how well a reflection correlates with its prediction, or NaN if not given
    elements: Tensor  # [2, N, 1]: the half-power beamwidth in rad and the front-to-back ratio in dB

    def __init__(self, scene: Scene, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry
        self.wavelength = scene.wavelength
        self.predicted = scene.reflections == "predicted"
        walls = [surface.wall for surface in surfaces(scene)]
        elements = [mount.element for mount in mounts(scene)]
        self.directive = any(elements)
        isotropic = (1.0, 0.0)  # a front-to-back ratio of 0 dB, at which the beamwidth does not matter
        patterns = [(math.radians(one.beamwidth_deg), one.front_to_back_db) if one else isotropic for one in elements]
        impedance = [impedance_of(wall, scene.carrier_hz) for wall in walls]
        refraction = [wall.permittivity * wall.permeability for wall in walls]
        shares = [math.nan if wall.predictability is None else wall.predictability for wall in walls]
        self.keep(
            predictability=torch.tensor([1, *shares], dtype=torch.float64)[geometry.wall_numbers],
            elements=torch.tensor(patterns, dtype=torch.float64).T[..., None],
            impedance=torch.tensor([1, *impedance], dtype=torch.complex128)[geometry.wall_numbers],
            refraction=torch.tensor([1, *refraction], dtype=torch.float64)[geometry.wall_numbers],
        )

    def reflection(self, position: Tensor, rays: Rays) -> Tensor:
        """The reflection coefficients Γ [B, N, L]: 1 for the line of sight, and 0 for an absent path.

        Γ is a weighted sum of Fresnel's two coefficients. The cosine of the angle of incidence is the distance from the
        image to the UE along the wall's normal, over the path's length.
        """
        geometry = self.geometry
        normals = geometry.normals[:, 1:]
        images = geometry.poses[0, :, :, 1:, 0].movedim(0, -1)  # [N, L − 1, 3] m: the centres of the stripes' images
        depth = torch.einsum("bi,nli->bnl", position, normals) - (images * normals).sum(-1)
        incident = (depth.abs() / rays.length[..., 1 : geometry.fixed_paths]).clamp(1e-9, 1)
        parallel, orthogonal = fresnel(incident, self.impedance[:, 1:], self.refraction[:, 1:])
        if self.predicted:
            orthogonal_share, parallel_share = self._polarisation(rays)
        else:  # the paper's rule: a wall reflects the orthogonal field, and a floor the parallel one
            parallel_share = normals[..., 2].square()
            orthogonal_share = 1 - parallel_share
        walls = (parallel_share * parallel + orthogonal_share * orthogonal) * geometry.present[:, 1:]
        return torch.cat([walls.new_ones(*walls.shape[:2], 1), walls], -1)

    def _polarisation(self, rays: Rays) -> tuple[Tensor, Tensor]:
        """The weights [B, N, L − 1] of the orthogonal and the parallel coefficient between two vertical antennas.

        The sent field e is the vertical's part across the ray, and the received field e′ is that of the mirrored
        vertical, both of unit length. For the unit normal h of the plane of incidence,

            orthogonal = (e · h) (e′ · h),    parallel = e · e′ − orthogonal

        A floor has the weights 0 and −1, so a perfect conductor there gives Γ = +1.
        """
        normals = self.geometry.normals[:, 1:]
        ray = normalize(rays.offset[:, :, 1 : self.geometry.fixed_paths].permute(3, 1, 2, 0), dim=-1)
        up = torch.eye(3, dtype=ray.dtype, device=ray.device)[2]
        mirrored_up = up - 2 * normals * normals[..., 2:]
        sent_field = normalize(up - ray * (ray * up).sum(-1, keepdim=True), dim=-1)
        received_field = normalize(mirrored_up - ray * (ray * mirrored_up).sum(-1, keepdim=True), dim=-1)
        across_plane = normalize(torch.linalg.cross(ray, normals.expand_as(ray)), dim=-1)
        orthogonal_share = (sent_field * across_plane).sum(-1) * (received_field * across_plane).sum(-1)
        return orthogonal_share, (sent_field * received_field).sum(-1) - orthogonal_share

    def path_variance(self, rays: Rays, surface_m: float, stripe_m: float = 0.0) -> Tensor:
        """The variance [B, N, L] rad² of each reflection's phase against the line of sight's, from the site's errors.

        `surface_m` and `stripe_m` are the standard deviations of a surface's and of a stripe's position. A surface that
        moves by s lengthens its path by 2 s cos θ, at the angle of incidence θ. A stripe that moves changes both paths,
        which arrive from the directions u and u₀. So with the carrier's wavenumber k,

            variance = k² ((2 surface_m cos θ)² + stripe_m² ‖u − u₀‖²)
        """
        fixed = self.geometry.fixed_paths
        normals = self.geometry.normals
        direction = rays.offset[:, :, :fixed].permute(3, 1, 2, 0) / rays.distance[..., :fixed, None]
        incident = (direction * normals).sum(-1, keepdim=True)
        squared_difference = (direction - 2 * incident * normals - direction[:, :, :1]).square().sum(-1)
        length_variance = (2 * surface_m * incident[..., 0]).square() + stripe_m**2 * squared_difference
        return (2 * math.pi / self.wavelength) ** 2 * length_variance

    def pattern(self, rays: Rays) -> Tensor:
        """The elements' amplitude [B, N, P] towards each path."""
        if not self.directive:
            return torch.ones_like(rays.length)
        return element_pattern(self.geometry.bearings(rays), *self.elements)

    def towards(self, position: Tensor) -> Tensor:
        """The elements' amplitude [..., N] along the lines of sight from positions [..., 3]."""
        ray = position[..., None, :] - self.geometry.centres
        if not self.directive:
            return torch.ones_like(ray[..., 0])
        bearings = torch.einsum("nij,...nj->...ni", self.geometry.axes, normalize(ray, dim=-1))
        return element_pattern(bearings[..., None, :], *self.elements)[..., 0]

    def at_unit_power(self, position: Tensor, rays: Rays, radii: Tensor) -> Tensor:
        """Complex gains [B, N, P] without the carrier's phase, for scatterers of radii [B, J] m. Nothing blocks.

        A specular path has λ Γ / (4π length). A sphere of the radius a has the cross section π a², and so by the
        bistatic radar equation λ a / (8π · first hop · last hop). Each is multiplied by the elements' `pattern`.
        """
        fixed = self.geometry.fixed_paths
        specular = self.reflection(position, rays) / rays.length[..., :fixed]
        last_hop = rays.distance[..., fixed:]
        scattered = radii[:, None] / (2 * last_hop * (rays.length[..., fixed:] - last_hop))
        return torch.cat([specular, scattered], -1) * self.pattern(rays) * (self.wavelength / (4 * math.pi))
