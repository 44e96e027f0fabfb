"""Mirrors in a synthetic aperture. A plane is [4]: n · p + offset = 0, with a unit normal n."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._model.gains import fresnel, impedance_of
from torchrs._model.geometry import Geometry
from torchrs._model.responses import phasor, power
from torchrs._scene.layout import MOUNTING_DISTANCE
from torchrs._scene.sections import Material
from torchrs._site.mapping.aperture import Aperture, Path, snr, without_best

_TURN = math.radians(1.5)
_SHIFT = 0.12  # steps of the coarse search. Between them, a stretch loses about a radian:
_STRETCH = 12.0  # wavelengths
FLOOR_STD = 0.04  # m: the tape measures heights from the floor, so a given floor is about as right as their mean
_BEYOND = 0.4  # m: how far outside the region a wall is looked for
_FINE = 12  # steps to each side, in a refinement
_ASKEW = math.radians(10)
_HANGS = 0.35  # a stripe this parallel to a wall, and this near in metres, hangs on it
_STRIPE_ERROR = 0.015  # m, before the reflections have sharpened a survey
_CLEAR_OF = 0.15  # m: a UE is no nearer to a surface than this


def mirrored(aperture: Aperture, planes: Tensor) -> Path:
    """The UE's image in each of the planes [C, 4], for stripes on its side."""
    position = aperture.position.to(planes.dtype)
    centres = aperture.model.geometry.centres.to(planes.dtype)
    ue, stripe = (planes[:, :3] @ points.T + planes[:, 3:] for points in (position, centres))
    product = ue[..., None] * stripe[:, None]
    direct = aperture.direct[..., 0].to(planes.dtype)
    exists = (product > 0) & (stripe.abs() > MOUNTING_DISTANCE)[:, None] & (ue.abs() > _CLEAR_OF)[..., None]
    excess = (direct.square() + 4 * product.clamp_min_(0)).sqrt_().sub_(direct)  # r′² = r² + 4 a b
    return Path(position - 2 * ue[..., None] * planes[:, None, :3], excess, exists)


def upright_candidates(aperture: Aperture, count: int) -> Tensor:
    """The best vertical planes [count, 4] of a coarse search."""
    region = aperture.model.region
    device = aperture.position.device
    angle = torch.arange(0, math.pi, _TURN, dtype=region.dtype, device=device)
    normal = torch.stack([angle.cos(), angle.sin(), 0 * angle], -1)
    half = (region[1] - region[0]) / 2
    step = min(max(_SHIFT, float(half.norm()) / 60), aperture.band.resolution / 4)
    steps = math.ceil(float(half.norm() + _BEYOND) / step)
    away = torch.arange(-steps, steps + 1, dtype=region.dtype, device=device) * step
    offset = away - (normal @ region.mean(0))[:, None]
    planes = torch.cat([normal[:, None].expand(-1, len(away), -1), offset[..., None]], -1)
    inside = away.abs() < (normal.abs() @ half)[:, None] + _BEYOND
    tried = planes[inside].float()
    score = offset.new_zeros(inside.shape)
    score[inside] = aperture.search(len(tried), lambda part: mirrored(aperture, tried[part]), _STRETCH).double()
    around = torch.cat([score[-2:].flip(1), score, score[:2].flip(1)])  # half a turn on, a plane faces the other way
    summit = score >= torch.nn.functional.max_pool2d(around[None], 5, 1, (0, 2))[0]
    return planes.flatten(0, 1)[(score * summit).flatten().topk(count).indices]


@dataclass
class Mirror:
    """A plane's reflection on every link, [B, N]."""

    plane: Tensor
    gain: Tensor  # as heard, turned back
    size: Tensor  # as a perfect mirror would give it
    weight: Tensor
    incident: Tensor  # the cosine of incidence, signed as the stripe's side
    along: Tensor  # m: where on the plane it reflects, from the walk's centre to the left of the normal

    @classmethod
    def of(cls, aperture: Aperture, plane: Tensor) -> "Mirror":
        path = mirrored(aperture, plane[None])
        centres = aperture.model.geometry.centres
        ray = path.source[0, :, None] - centres
        length = (path.excess + aperture.direct[..., 0])[0]
        incident = -(ray @ plane[:3]) / length
        point = centres + ray * ((centres @ plane[:3] + plane[3]) / (incident * length))[..., None]
        gain, weight = aperture.gains(path)
        return cls(
            plane=plane,
            gain=gain[0].to(torch.complex128),
            size=aperture.model.gains.towards(path.source[0]) / length / aperture.level,
            weight=weight[0],
            incident=incident,
            along=((point - aperture.position.mean(0)) @ sideways(plane)).nan_to_num(0, 0, 0),
        )

    def predicted(self, material: Material, carrier_hz: float) -> Tensor:
        """For upright antennas: Fresnel's orthogonal coefficient on a wall, and the parallel one on a floor."""
        impedance = self.gain.new_tensor(impedance_of(material, carrier_hz))
        refraction = self.size.new_tensor(material.permittivity * material.permeability)
        parallel, orthogonal = fresnel(self.incident.abs().clamp(1e-6, 1), impedance, refraction)
        return self.size * (-parallel if self.plane[2].abs() > 0.9 else orthogonal)

    def terms(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Of the matched filter: w z m*, and w |m|²."""
        return self.weight * self.gain * predicted.conj(), self.weight * power(predicted)


def sideways(plane: Tensor) -> Tensor:
    """ẑ × n."""
    return torch.stack([-plane[1], plane[0], 0 * plane[0]])


def shifted(plane: Tensor, pivot: Tensor, shift: Tensor, turn: Tensor) -> Tensor:
    """With `shift` m added to the pivot's distance from it, and turned about the vertical."""
    normal = torch.nn.functional.normalize(plane[:3] + turn * sideways(plane), dim=0)
    return torch.cat([normal, (plane[3] + shift + (plane[:3] - normal) @ pivot)[None]])


@dataclass
class Hangings:
    """Stripes hang on walls: such a wall lies behind its stripes, and mostly close behind."""

    centres: Tensor  # [N, 3] m
    facing: Tensor  # [N, 2]: each boresight on the floor plan, to the side where the UE was

    @classmethod
    def of(cls, geometry: Geometry, position: Tensor, clear: Tensor) -> "Hangings":
        """`clear` [B, N] weighs the links from the walk's `position` [B, 3]."""
        boresight = geometry.axes[:, 2]
        side = (((position[:, None] - geometry.centres) * boresight).sum(-1).sign() * clear).sum(0).sign()
        return cls(geometry.centres, side[:, None] * torch.nn.functional.normalize(boresight[:, :2], dim=-1))

    def prior(self, plane: Tensor, pivot: Tensor, shifts: Tensor, turns: Tensor) -> Tensor:
        """A factor [shifts, turns] on the score of a plane that is `shifted` so."""
        depth = self.centres @ plane[:3] + plane[3]
        along = (self.centres - pivot) @ sideways(plane)
        facing = self.facing @ plane[:2]
        hangs = (facing.abs() > math.cos(_ASKEW)) & (depth.abs() < _HANGS)
        if not hangs.any():
            return depth.new_ones(len(shifts), len(turns))
        depth = (depth[hangs] + shifts[:, None, None] + turns[:, None] * along[hangs]) * facing[hangs].sign()
        close = (depth / MOUNTING_DISTANCE * 2).square().mul(-0.5).exp().mean(-1)
        return (depth.amin(-1) > -_STRIPE_ERROR) * (1 + close) / 2


def shift_scores(
    terms: Tensor, rate: Tensor, along: Tensor, shifts: Tensor, turns: Tensor, information: Tensor | None
) -> Tensor:
    """How well `terms` [B, N] add up, [shifts, turns]. Each turns by `rate` · (shift + `along` · turn).

    With their `information`, each stripe may have a phase of its own. With None, the phase must be zero.
    """
    by_shift = phasor(shifts[:, None] * rate.T[:, None])
    by_turn = phasor((rate * along).T[..., None] * turns)
    sums = (by_shift * terms.T[:, None]) @ by_turn  # [N, shifts, turns]
    if information is None:
        return sums.real.sum(0)
    return (power(sums) / (information.sum(0)[:, None, None] + 1e-9)).sqrt().sum(0)


def best_shift(score: Tensor, shifts: Tensor, turns: Tensor) -> tuple[Tensor, Tensor]:
    best = score.argmax()
    return shifts[best // len(turns)], turns[best % len(turns)]


def refined(aperture: Aperture, plane: Tensor, material: Material, reach: float, in_phase: bool = False) -> Mirror:
    """The best mirror within `reach` m of the plane, with a free phase for each stripe unless `in_phase`."""
    scene = aperture.model.scene
    wavenumber = aperture.band.wavenumber
    pivot = aperture.position.mean(0)
    hangings = Hangings.of(aperture.model.geometry, aperture.position, aperture.weight)
    turning = 2 * _TURN * float(plane[2].abs() < 1e-6)
    for size in (1, 1 / 6):
        mirror = Mirror.of(aperture, plane)
        count = max(_FINE, math.ceil(3 * _FINE * size * 0.08 / scene.wavelength))
        terms, information = mirror.terms(mirror.predicted(material, scene.carrier_hz))
        steps = torch.linspace(-size, size, 2 * count + 1, dtype=plane.dtype, device=plane.device)
        tried = reach * steps, turning * steps
        rate = 2 * wavenumber * mirror.incident
        score = shift_scores(terms, rate, mirror.along, *tried, None if in_phase else information)
        plane = shifted(plane, pivot, *best_shift(score * hangings.prior(plane, pivot, *tried), *tried))
    return Mirror.of(aperture, plane)


def strength(mirror: Mirror, predicted: Tensor) -> float:
    """The SNR of its sum along the walk."""
    return float(without_best(snr(*mirror.terms(predicted))))
