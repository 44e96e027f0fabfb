"""Reflections in the adjustment: each surface's image of a stripe is one more stripe.

    phase against the line of sight = −k (r′ − r) + ψ   (mod 2π)

k is the wavenumber, and r and r′ are the UE's distances to the stripe and to its image. ψ belongs to a stripe and a
surface, and is zero once both are where they should be. A plane is [4]: n · p + offset = 0, for a unit normal n. Its
shift adds to the offset, and its rotation is about the vertical through a pivot. Arrays are [B, N, S], for S surfaces.
A link is one stripe in one snapshot.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torchrs._site.least_squares import Array, Factor
from torchrs._site.mapping.planes import moved_plane
from torchrs._site.model import SHORTEST_RAY, SiteBlock
from torchrs._site.survey.state import SurveyState

_LEAST_SNR = 0.05  # of a reflection that is fitted. Chosen: a weaker one adds time and nothing else.
# Times its prediction, the most that a reflection weighs. Chosen: one that seems stronger is mostly something else.
_LOUDEST = 1.5
_LEAST_COSINE = 1e-3  # of incidence: a guard against dividing by zero, for a ray along a plane


@dataclass(frozen=True)
class Reflections:
    """Each surface's echo on each link, as it was measured at one state of the site."""

    ratio: Array  # complex: the gain over its prediction
    snr: Array  # of the predicted gain
    excess: Array  # m: r′ − r at that state

    def matched_terms(self, excess: Array, wavenumber: float) -> Array:
        """The matched filter's terms for other `excess` lengths in m. They are real and positive where those fit.

        term = SNR · ratio · exp(j k (the new excess − the excess at the measurement))
        """
        return self.snr * self.ratio * np.exp(1j * wavenumber * (excess - self.excess))


@dataclass(frozen=True)
class ImageRays:
    """The rays to the UE from each stripe's image in each plane."""

    excess: Array  # r′ − r, m
    by_position: Array  # [B, N, S, 3]: its derivative by the UE's position
    by_stripe_shift: Array  # [B, N, S, 3]
    by_plane_shift: Array  # 2 cos(incidence)
    point: Array  # [B, N, S, 3] m: where the ray reflects, from the pivot
    along: Array  # m: that point's distance along a wall. A rotation shifts the wall there by so much for each radian.

    @classmethod
    def of(cls, position: Array, centres: Array, planes: Array, pivot: Array) -> "ImageRays":
        """The rays of UEs at `position` [B, 3] m, stripes at `centres` [N, 3] m, and `planes` [S, 4].

        A stripe s lies at the depth n · s + offset before a plane, and its image at s − 2 · depth · n. With the unit
        vectors u from the stripe and u′ from the image, cos(incidence) = u′ · n. The excess changes by u′ − u with the
        UE's position, and by u − u′ + 2 (u′ · n) n with the stripe's.
        """
        normal = planes[:, :3]
        depth = centres @ normal.T + planes[:, 3]
        image = centres[:, None] - 2 * depth[..., None] * normal
        direct_ray = (position[:, None] - centres)[:, :, None]
        image_ray = position[:, None, None] - image
        direct_length = np.maximum(np.linalg.norm(direct_ray, axis=-1, keepdims=True), SHORTEST_RAY)
        image_length = np.maximum(np.linalg.norm(image_ray, axis=-1, keepdims=True), SHORTEST_RAY)
        direct_direction = direct_ray / direct_length
        image_direction = image_ray / image_length
        incidence = (image_direction * normal).sum(-1)
        to_plane = depth / np.where(abs(incidence) > _LEAST_COSINE, incidence, _LEAST_COSINE)
        point = image + image_direction * to_plane[..., None] - pivot
        return cls(
            excess=(image_length - direct_length)[..., 0],
            by_position=image_direction - direct_direction,
            by_stripe_shift=direct_direction - image_direction + 2 * incidence[..., None] * normal,
            by_plane_shift=2 * incidence,
            point=point,
            along=(point * np.cross([0, 0, 1], normal)).sum(-1),
        )


def reflection_factor(
    reflections: Reflections, rays: ImageRays, state: SurveyState, wavenumber: float, is_fitted: Array
) -> Factor:
    """The reflections' phases in the snapshots of a mask [B], linearised at a state whose `rays` these are.

    A matched term t with the phase error e costs 2 |t| (1 − cos e). So its residual is sin e, at the precision 2 |t|.
    There |t| counts up to `_LOUDEST` times the predicted SNR.
    """
    is_used = (reflections.snr > _LEAST_SNR) & is_fitted[:, None, None]
    terms = (reflections.matched_terms(rays.excess, wavenumber) * np.exp(-1j * state.reflection_phases))[is_used]
    by_surface = np.stack([rays.by_plane_shift, rays.by_plane_shift * rays.along], -1)
    derivatives: dict[SiteBlock, Array | float] = {
        SiteBlock.POSITION: -wavenumber * rays.by_position[is_used],
        SiteBlock.SHIFT: -wavenumber * rays.by_stripe_shift[is_used],
        SiteBlock.SURFACE: -wavenumber * by_surface[is_used],
        SiteBlock.REFLECTION_PHASE: 1.0,
    }
    snapshot, stripe, surface = np.nonzero(is_used)
    members = {
        SiteBlock.POSITION: snapshot,
        SiteBlock.SHIFT: stripe,
        SiteBlock.SURFACE: surface,
        SiteBlock.REFLECTION_PHASE: stripe * len(state.planes) + surface,
    }
    precision = 2 * np.minimum(abs(terms), _LOUDEST * reflections.snr[is_used])
    return Factor(np.sin(np.angle(terms)), state.free_blocks().jacobian(derivatives, members), precision)


def moved_planes(planes: Array, pivot: Array, steps: Array) -> Array:
    """The `planes` [S, 4] after `steps` [S, 2]: each a shift in m, and a rotation in rad about the `pivot`."""
    moved = [
        moved_plane(torch.tensor(plane), torch.tensor(pivot), *torch.tensor(step)).numpy()
        for plane, step in zip(planes, steps, strict=True)
    ]
    return np.array(moved).reshape(-1, 4)
