"""Mirrors in a synthetic aperture. A plane is [4]: n · p + offset = 0, with a unit normal n.

A point's depth is its signed distance n · p + offset. For a UE and a stripe at the depths a and b, and r from each
other, the reflection has the length

    r′ = √(r² + 4 a b)

A shift d adds to the offset, and so adds 2 d cos(incidence) to that length. A small rotation about the vertical shifts
each point in proportion to its distance along the plane.

A link is one stripe in one snapshot. On each, the aperture measures a reflection's gain z relative to the line of
sight, with a weight w. For the predicted gain m, the matched filter has the terms w z m* and the information w |m|²,
and SNR = |Σ terms|² / Σ information.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._model.gains import fresnel, impedance_of
from torchrs._model.geometry import Geometry
from torchrs._model.responses import phasor, power
from torchrs._scene.layout import MOUNTING_DISTANCE
from torchrs._scene.sections import Material
from torchrs._site.mapping.aperture import Aperture, MatchedFilter, SupposedPaths, without_best_stripe

LEVEL_NORMAL = 0.999  # the least |n_z| of a floor or a ceiling, which is a tilt of 2.6°
NEARLY_LEVEL_NORMAL = 0.9  # the least |n_z| of a surface that reflects as a floor does, which is a tilt of 26°
FLOOR_STD = 0.04  # m: the tape measures heights from the floor, so a given floor is about as right as their mean
_UPRIGHT_NORMAL = 1e-6  # the largest |n_z| of a vertical plane: a margin for rounding

# The coarse search's steps, and the stretch of the walk that it sums in phase. A plane halfway between two rotations
# leaves a phase error of about a radian at a stretch's ends.
_COARSE_ROTATION = math.radians(1.5)  # rad
_COARSE_SHIFT = 0.12  # m
_COARSE_STRETCH = 12.0  # wavelengths
# On each side of the region's middle. It widens the step in a hall over 14 m across, to bound the time.
_MOST_COARSE_SHIFTS = 60
_BEYOND_REGION = 0.4  # m outside the region that a wall is looked for. Chosen: a region may keep clear of its walls.
# Grid steps within which a candidate must be the best. Chosen: nearer ones refine to the same plane.
_SUMMIT_RADIUS = 2

# The range of each of a refinement's two passes, as a share of the widest. The second covers two of the first one's
# steps to each side, even where that has only `_FEWEST_FINE_STEPS`.
_FINE_SCALES = (1, 1 / 6)
_FEWEST_FINE_STEPS = 12  # to each side, in each pass. Chosen: the steps' count squared sets the time.
# The first pass takes 36 steps to each side at a wavelength of 8 cm, and more at a shorter one. Over 0.2 m, a step then
# changes a reflection's phase by under a radian.
_FINE_STEPS = 36
_FINE_WAVELENGTH = 0.08  # m

# A stripe that is this parallel to a wall, and this near, hangs on it. Both are chosen wide, for a taped scene.
_MOUNTING_ANGLE = math.radians(10)  # rad
_MOUNTING_DEPTH = 0.35  # m
_STRIPE_ERROR = 0.015  # m that a stripe may seem to lie behind its wall, before the reflections have sharpened a survey
_UE_CLEARANCE = 0.15  # m. Chosen: the echo of a nearer surface cannot be told from the line of sight.


def is_upright(plane: Tensor) -> bool:
    return bool(plane[2].abs() < _UPRIGHT_NORMAL)


def sideways(plane: Tensor) -> Tensor:
    """ẑ × n: the level direction along a plane."""
    return torch.stack([-plane[1], plane[0], 0 * plane[0]])


def moved_plane(plane: Tensor, pivot: Tensor, shift: Tensor, rotation: Tensor) -> Tensor:
    """The plane after a `shift` m along −n, and a small `rotation` rad about the vertical through the `pivot` [3] m.

    The rotation keeps the pivot's depth, and the shift adds to it.
    """
    normal = torch.nn.functional.normalize(plane[:3] + rotation * sideways(plane), dim=0)
    offset = plane[3] + shift + (plane[:3] - normal) @ pivot
    return torch.cat([normal, offset[None]])


class PlaneMoves(NamedTuple):
    """A grid of moves of one plane, as `moved_plane` takes them."""

    shifts: Tensor  # m
    rotations: Tensor  # rad

    def best(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the rotation with the highest `score` [shifts, rotations]."""
        index = score.argmax()
        return self.shifts[index // len(self.rotations)], self.rotations[index % len(self.rotations)]


def move_scores(
    terms: Tensor, phase_rate: Tensor, along: Tensor, moves: PlaneMoves, information: Tensor | None = None
) -> Tensor:
    """How well matched `terms` [B, N] add up after each move, [shifts, rotations].

    A move adds `phase_rate` · (shift + `along` · rotation) to each term's phase, for a rate [B, N] in rad/m and the
    reflecting points' distances [B, N] m along the plane. The score is the real part of the sum.
    With the terms' `information`, each stripe may have a phase of its own, and the score is the sum of their √SNR.
    """
    by_shift = phasor(moves.shifts[:, None] * phase_rate.T[:, None])
    by_rotation = phasor((phase_rate * along).T[..., None] * moves.rotations)
    sums = (by_shift * terms.T[:, None]) @ by_rotation  # [N, shifts, rotations]
    if information is None:
        return sums.real.sum(0)
    return (power(sums) / (information.sum(0)[:, None, None] + 1e-9)).sqrt().sum(0)


def mirrored_paths(aperture: Aperture, planes: Tensor) -> SupposedPaths:
    """The paths from the UE's image in each of the planes [C, 4].

    One exists where the stripe and the UE are on the same side of the plane, and neither is close to it.
    """
    position = aperture.position.to(planes.dtype)
    centres = aperture.model.geometry.centres.to(planes.dtype)
    ranges = aperture.ranges.to(planes.dtype)
    ue_depth = planes[:, :3] @ position.T + planes[:, 3:]
    stripe_depth = planes[:, :3] @ centres.T + planes[:, 3:]
    product = ue_depth[..., None] * stripe_depth[:, None]
    is_stripe_clear = (stripe_depth.abs() > MOUNTING_DISTANCE)[:, None]
    is_ue_clear = (ue_depth.abs() > _UE_CLEARANCE)[..., None]
    exists = (product > 0) & is_stripe_clear & is_ue_clear
    excess = (ranges.square() + 4 * product.clamp_min_(0)).sqrt_().sub_(ranges)
    return SupposedPaths(position - 2 * ue_depth[..., None] * planes[:, None, :3], excess, exists)


def upright_candidates(aperture: Aperture, count: int) -> Tensor:
    """The best vertical planes [count, 4] of a coarse search over all azimuths and offsets.

    They are the highest local maxima of Σ max(0, log((1 + SNR) / 2)), over the walk's stretches and all stripes but the
    best, with m = 1.
    """
    region = aperture.model.region
    device = aperture.position.device
    azimuth = torch.arange(0, math.pi, _COARSE_ROTATION, dtype=region.dtype, device=device)
    normal = torch.stack([azimuth.cos(), azimuth.sin(), 0 * azimuth], -1)
    half_size = (region[1] - region[0]) / 2
    step = max(_COARSE_SHIFT, float(half_size.norm()) / _MOST_COARSE_SHIFTS)
    step = min(step, aperture.band.resolution / 4)  # so that a step lengthens a path by half a delay cell at most
    steps = math.ceil(float(half_size.norm() + _BEYOND_REGION) / step)
    from_middle = torch.arange(-steps, steps + 1, dtype=region.dtype, device=device) * step
    offset = from_middle - (normal @ region.mean(0))[:, None]
    planes = torch.cat([normal[:, None].expand(-1, len(from_middle), -1), offset[..., None]], -1)

    meets_region = from_middle.abs() < (normal.abs() @ half_size)[:, None] + _BEYOND_REGION
    searched = planes[meets_region].float()
    scores = aperture.search(len(searched), lambda chunk: mirrored_paths(aperture, searched[chunk]), _COARSE_STRETCH)
    score = offset.new_zeros(meets_region.shape)
    score[meets_region] = scores.double()
    return planes.flatten(0, 1)[(score * _is_summit(score)).flatten().topk(count).indices]


def _is_summit(score: Tensor) -> Tensor:
    """The local maxima of a `score` [azimuths, offsets]. After 180°, a plane repeats with the opposite offset."""
    radius = _SUMMIT_RADIUS
    continued = torch.cat([score[-radius:].flip(1), score, score[:radius].flip(1)])
    return score >= torch.nn.functional.max_pool2d(continued[None], 2 * radius + 1, stride=1, padding=(0, radius))[0]


@dataclass
class Mirror:
    """A plane's reflection on every link, [B, N]."""

    plane: Tensor  # [4]
    carrier_hz: float
    gain: Tensor  # z
    amplitude: Tensor  # over the line of sight's, as a perfect mirror would give it
    weight: Tensor  # w
    incidence: Tensor  # its cosine, with the sign of the stripe's side
    along: Tensor  # m: from the walk's centre to where it reflects, in the direction `sideways`

    @classmethod
    def of(cls, aperture: Aperture, plane: Tensor) -> "Mirror":
        """What an aperture hears from a plane.

        The amplitude is the element gain towards the UE's image, over r′ and over the line of sight's amplitude.
        """
        paths = mirrored_paths(aperture, plane[None])
        centres = aperture.model.geometry.centres
        ray = paths.source[0, :, None] - centres
        length = (paths.excess + aperture.ranges)[0]
        incidence = -(ray @ plane[:3]) / length
        stripe_depth = centres @ plane[:3] + plane[3]
        point = centres + ray * (stripe_depth / (incidence * length))[..., None]
        gain, weight = aperture.gains(paths)
        return cls(
            plane=plane,
            carrier_hz=aperture.model.scene.carrier_hz,
            gain=gain[0].to(torch.complex128),
            amplitude=aperture.model.gains.towards(paths.source[0]) / length / aperture.direct_amplitude,
            weight=weight[0],
            incidence=incidence,
            along=((point - aperture.position.mean(0)) @ sideways(plane)).nan_to_num(0, 0, 0),
        )

    def matched(self, material: Material) -> MatchedFilter:
        """The matched filter for a plane of this material.

        m is the amplitude times Fresnel's coefficient. The antennas are upright, so a wall reflects with the orthogonal
        one, and a floor with the parallel one. That one is negated, since `fresnel` gives −1 for a metal, and an
        upright antenna's image in a metal floor has the antenna's sign.
        """
        impedance = self.gain.new_tensor(impedance_of(material, self.carrier_hz))
        squared_index = self.amplitude.new_tensor(material.permittivity * material.permeability)
        parallel, orthogonal = fresnel(self.incidence.abs().clamp(1e-6, 1), impedance, squared_index)
        predicted = self.amplitude * (-parallel if self.plane[2].abs() > NEARLY_LEVEL_NORMAL else orthogonal)
        return MatchedFilter(self.weight * self.gain * predicted.conj(), self.weight * power(predicted))

    def snr(self, material: Material) -> float:
        """The SNR along the walk, with a free phase for each stripe and without the best stripe."""
        return float(without_best_stripe(self.matched(material).snr()))

    def snr_in_phase(self, material: Material) -> float:
        """2 (Re Σ terms)² / Σ information, over all stripes. The 2 is there as a real part holds half of the noise."""
        terms, information = self.matched(material)
        return float(2 * terms.real.sum().clamp_min(0).square() / (information.sum() + 1e-9))


@dataclass
class WallMountings:
    """Stripes hang on walls: such a wall lies behind its stripes, and mostly close behind."""

    centres: Tensor  # [N, 3] m
    facing: Tensor  # [N, 2]: each boresight on the floor plan, to the side where the UE was

    @classmethod
    def of(cls, geometry: Geometry, position: Tensor, link_weight: Tensor) -> "WallMountings":
        """The mountings that a walk at `position` [B, 3] m shows, by a vote of its links [B, N]."""
        boresight = geometry.axes[:, 2]
        ue_side = ((position[:, None] - geometry.centres) * boresight).sum(-1).sign()
        usual_side = (ue_side * link_weight).sum(0).sign()
        return cls(geometry.centres, usual_side[:, None] * torch.nn.functional.normalize(boresight[:, :2], dim=-1))

    def prior(self, plane: Tensor, pivot: Tensor, moves: PlaneMoves) -> Tensor:
        """A factor [shifts, rotations] on the score of each of a plane's moves.

        It is 0 where the plane would pass in front of a stripe that hangs on it. Else it is (1 + c) / 2, where c is the
        mean over those stripes of a Gaussian bell of their depth, whose width is half the `MOUNTING_DISTANCE`. It is 1
        throughout for a plane on which no stripe hangs.
        """
        depth = self.centres @ plane[:3] + plane[3]
        along = (self.centres - pivot) @ sideways(plane)
        facing = self.facing @ plane[:2]
        is_mounted = (facing.abs() > math.cos(_MOUNTING_ANGLE)) & (depth.abs() < _MOUNTING_DEPTH)
        if not is_mounted.any():
            return depth.new_ones(len(moves.shifts), len(moves.rotations))
        moved_depth = depth[is_mounted] + moves.shifts[:, None, None] + moves.rotations[:, None] * along[is_mounted]
        in_front = moved_depth * facing[is_mounted].sign()
        closeness = (in_front / MOUNTING_DISTANCE * 2).square().mul(-0.5).exp().mean(-1)
        return (in_front.amin(-1) > -_STRIPE_ERROR) * (1 + closeness) / 2


def refined_mirror(
    aperture: Aperture, plane: Tensor, material: Material, widest_shift: float, is_in_phase: bool = False
) -> Mirror:
    """The best mirror within `widest_shift` m of a plane, by two passes over a grid of shifts and rotations.

    Each stripe's echo may have a phase of its own, unless `is_in_phase`. Only an upright plane is rotated.
    """
    pivot = aperture.position.mean(0)
    mountings = WallMountings.of(aperture.model.geometry, aperture.position, aperture.weight)
    widest_rotation = 2 * _COARSE_ROTATION if is_upright(plane) else 0.0
    for scale in _FINE_SCALES:
        mirror = Mirror.of(aperture, plane)
        terms, information = mirror.matched(material)
        count = math.ceil(_FINE_STEPS * scale * _FINE_WAVELENGTH / aperture.model.scene.wavelength)
        count = max(_FEWEST_FINE_STEPS, count)
        steps = torch.linspace(-scale, scale, 2 * count + 1, dtype=plane.dtype, device=plane.device)
        moves = PlaneMoves(widest_shift * steps, widest_rotation * steps)
        phase_rate = 2 * aperture.band.wavenumber * mirror.incidence
        score = move_scores(terms, phase_rate, mirror.along, moves, None if is_in_phase else information)
        plane = moved_plane(plane, pivot, *moves.best(score * mountings.prior(plane, pivot, moves)))
    return Mirror.of(aperture, plane)
