"""Reflections in the adjustment: each surface's image of a stripe is one more stripe.

    phase against the line of sight = −k (r′ − r) + ψ  (mod 2π)

r′ is the distance to the image. ψ belongs to a stripe and a surface, and is zero once both are in their places.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
import torch

from torchrs._site.least_squares import Array, jacobian
from torchrs._site.mapping.planes import FLOOR_STD, Hangings, best_shift, shift_scores, shifted

_WEAKEST = 0.05  # SNR: such a reflection adds time and nothing else
_MOST_LINKS = 3000  # the loudest, in the search for a tilt
_TILT = 0.016  # rad: three deviations of what taped heights leave
_REACH = 0.15
_TURN = np.radians(1.0)
_STEPS = 40  # of the search for a surface's whole turns


@dataclass
class Reflections:
    """As they were measured at one state of the site. Arrays are [B, N, S], for S surfaces."""

    ratio: Array  # complex: the gain over its prediction
    snr: Array  # of the predicted gain
    excess: Array  # m: r′ − r at that state

    def terms(self, excess: Array, wavenumber: float) -> Array:
        """The matched filter's, for other excess lengths."""
        return self.snr * self.ratio * np.exp(1j * wavenumber * (excess - self.excess))


@dataclass
class Images:
    """The rays [B, N, S] from each stripe's image in each plane [S, 4]."""

    excess: Array
    by_ue: Array  # [3]: the derivatives of `excess`
    by_stripe: Array  # [3]
    by_shift: Array
    point: Array  # [3] m: where it reflects, from the pivot
    along: Array  # m: the same along a wall. A turn about the pivot shifts the wall there.

    @classmethod
    def of(cls, position: Array, centres: Array, planes: Array, pivot: Array) -> "Images":
        normal = planes[:, :3]
        depth = centres @ planes[:, :3].T + planes[:, 3]
        image = centres[:, None] - 2 * depth[..., None] * normal
        direct = (position[:, None] - centres)[:, :, None]
        ray = position[:, None, None] - image
        length, distance = (np.maximum(np.linalg.norm(v, axis=-1, keepdims=True), 1e-3) for v in (ray, direct))
        ray = ray / length
        direct = direct / distance
        incident = (ray * normal).sum(-1)
        point = image + ray * (depth / np.where(abs(incident) > 1e-3, incident, 1e-3))[..., None]
        return cls(
            excess=(length - distance)[..., 0],
            by_ue=ray - direct,
            by_stripe=direct - ray + 2 * incident[..., None] * normal,
            by_shift=2 * incident,
            point=point - pivot,
            along=((point - pivot) * np.cross([0, 0, 1], normal)).sum(-1),
        )

    def slopes(
        self, used: Array, wavenumber: float, size: int, first: tuple[Array, Array, int, int]
    ) -> sparse.csr_array:
        """Of the `used` phases. `first` holds the columns of each UE, each stripe, the first plane and the first ψ."""
        (b, n, s) = np.nonzero(used)
        (ue, stripe, plane, own) = first
        moves = [(ue[b] + i, self.by_ue[used][:, i]) for i in range(3)]
        moves += [(stripe[n] + i, self.by_stripe[used][:, i]) for i in range(3)]
        moves += [(plane + 2 * s, self.by_shift[used]), (plane + 2 * s + 1, (self.by_shift * self.along)[used])]
        return jacobian(
            size, *((column, -wavenumber * slope) for column, slope in moves), (own + n * used.shape[2] + s, 1.0)
        )


def worth_using(reflections: Reflections) -> Array:
    return reflections.snr > _WEAKEST


def moved_planes(planes: Array, pivot: Array, steps: Array) -> Array:
    """After a shift and a turn [S, 2] each."""
    moved = [
        shifted(torch.tensor(plane), torch.tensor(pivot), *torch.tensor(step))
        for plane, step in zip(planes, steps, strict=True)
    ]
    return np.array([plane.numpy() for plane in moved]).reshape(-1, 4)


@dataclass
class Placings:
    """How well one surface's reflections add up with ψ = 0, after each of some shifts and turns."""

    score: torch.Tensor  # [shifts, turns]: Re Σ terms, times the prior's factor
    shifts: torch.Tensor  # m
    turns: torch.Tensor  # rad
    along: float  # m: from the pivot to where the surface mostly reflects

    def best(self) -> list[float]:
        return [float(value) for value in best_shift(self.score, self.shifts, self.turns)]

    def deviation(self, worth: float) -> float:
        """The root mean square in metres of the move to the true place, whose log-likelihood is 2 `worth` `score`.

        Few stripes hear a small face, and all at a similar angle. A move by a whole cycle then fits about as well.
        """
        moves = self.shifts[:, None] + self.along * self.turns
        return float(((2 * worth * self.score).flatten().softmax(0) @ moves.flatten().square()).sqrt())


def placings(
    reflections: Reflections,
    images: Images,
    wavenumber: float,
    planes: Array,
    pivot: Array,
    hangings: Hangings,
    floor: float | None = None,
) -> list[Placings]:
    """Of each plane. `floor` is its z, if the given scene has one."""
    steps = torch.linspace(-1, 1, 2 * _STEPS + 1, dtype=torch.float64)
    found = []
    tables = (reflections.terms(images.excess, wavenumber), wavenumber * images.by_shift, images.along, reflections.snr)
    for plane, terms, rate, along, snr in zip(
        torch.tensor(planes), *(torch.tensor(table).unbind(2) for table in tables), strict=True
    ):
        tried = _REACH * steps, _TURN * steps[::2] * (plane[2].abs() < 1e-6)
        prior = hangings.prior(plane, torch.tensor(pivot), *tried)
        if floor is not None and plane[2] > 0.999:
            prior = prior * (-((floor + plane[3] + tried[0][:, None]) / FLOOR_STD).square() / 2).exp()
        score = shift_scores(terms, rate, along, *tried, None) * prior
        found.append(Placings(score, *tried, float((snr * along).sum() / (snr.sum() + 1e-9))))
    return found


def tilt_of(reflections: Reflections, images: Images, wavenumber: float, planes: Array) -> Array:
    """The slopes [2] in x and y that the floor and the ceiling seem to have. It is the survey's frame that has them."""
    steps = np.linspace(-1, 1, 2 * _STEPS + 1)
    terms = reflections.terms(images.excess, wavenumber)
    slopes = _TILT * np.stack(np.meshgrid(steps[::4], steps[::4]), -1).reshape(-1, 2)
    score = -((3 * slopes / _TILT) ** 2).sum(-1) / 2
    for s in np.flatnonzero(abs(planes[:, 2]) > 0.999):
        heard = np.argsort(-reflections.snr[..., s], None)[:_MOST_LINKS]
        rate = wavenumber * images.by_shift[..., s].ravel()[heard]
        point = images.point[:, :, s, :2].reshape(-1, 2)[heard]
        tilted = terms[..., s].ravel()[heard] * np.exp(-1j * planes[s, 2] * rate * (slopes @ point.T))
        sums = (tilted @ np.exp(1j * np.outer(rate, _REACH * steps))).real.max(-1)
        score += np.maximum(sums, 0) ** 2 / (reflections.snr[..., s].ravel()[heard].sum() + 1e-9)
    return slopes[score.argmax()]
