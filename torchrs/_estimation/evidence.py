"""What one snapshot says about its UE, reduced to a small model that is the same for every source.

Angles and delays give a Gaussian over the position: the float solution. Each stripe's line of sight
gives a carrier phase, which is exact but for whole turns and a phase that all stripes share.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch

UNKNOWN = 1e4  # rad²: the variance of a phase that says nothing
# Student's degrees of freedom under noise alone. With these the mean confidence follows the fix rate in `paper`.
LIGHT_TAILS = 17.0
_OF_ONE_PHASE = ("phase", "slope", "ray", "distance", "variance", "line_of_sight")


@dataclass(kw_only=True)
class Modes(Batch):
    """The C places where the snapshot puts its UE before `Evidence.phase` is used, whatever was expected."""

    place: Tensor  # [B, C, D] m
    covariance: Tensor  # [B, C, D, D] m²
    probability: Tensor  # [B, C]. With what is left of 1, the UE is anywhere.


@dataclass(kw_only=True)
class Evidence(Batch):
    """For a move d [D] of the UE from `position` along its free axes, with all else marginalised:

    d ~ t(0, covariance),    phase + slope d + curvature(d) = φ + 2π · integers + t(0, phase_covariance)

    The second holds for the stripes that have a line of sight. Any other's phase is uniform. A source whose
    `modes` already hold the phases has N = 0.
    """

    position: Tensor  # [B, 3] m: the float solution
    covariance: Tensor  # [B, D, D] m²
    information: Tensor  # [B, D, D]: its inverse
    site_covariance: Tensor  # [B, D, D] m²: the part of `covariance` that comes from the scene's tolerance
    modes: Modes
    phase: Tensor  # [B, N] rad: each LoS gain's, turned back by its path to `position`
    variance: Tensor  # [B, N] rad²: of that phase, given the clock and the scatterers
    thermal_variance: Tensor  # [B, N] rad²: what it would be without clutter and tolerance
    multipath_variance: Tensor  # [B, N] rad²: the part that stays while the UE does
    phase_covariance: Tensor  # [B, N, N] rad²: of the phases, given only the position
    line_of_sight: Tensor  # [B, N]: its probability, before the phases are looked at; 0 for a missing stripe
    tails: Tensor  # [B]: the degrees of freedom of both t
    slope: Tensor  # [B, N, D] rad/m
    ray: Tensor  # [B, N, 3] m: from each stripe to `position`
    distance: Tensor  # [B, N] m
    reach: Tensor  # [B, 2, D] m: the least and the greatest move within the region
    clock: Tensor  # [B, 1 + D]: the clock offset in metres at `position`, and its slope
    snr: Tensor  # [B]: of the lines of sight together, over the thermal noise
    detected: Tensor  # [B]: that stands above what a search finds in noise

    @property
    def axes(self) -> int:
        return self.slope.shape[-1]

    @property
    def guessed(self) -> Tensor:
        """The share [B] of a fix's variance that rests on a guess of the clutter: heavy tails stand for that."""
        return (1 / self.tails - 1 / LIGHT_TAILS).clamp_min(0)

    def with_noise(self, added: Tensor) -> "Evidence":
        """With [B, N] rad² more on the phases."""
        noise = self.phase_covariance + torch.diag_embed(added)
        return replace(self, variance=self.variance + added, phase_covariance=noise)

    def given(self, clear: Tensor) -> "Evidence":
        """If only the stripes `clear` [B, N] have a line of sight."""
        return self.with_noise(UNKNOWN * (~clear).double())

    def with_height(self, deviation: float, wavenumber: float) -> "Evidence":
        """For the phases' posterior, if the height that was taken as known is only N(0, `deviation`²) from it."""
        pad, height = torch.nn.functional.pad, self.covariance.new_tensor([0, 0, 1]).diag()
        return replace(
            self,
            covariance=pad(self.covariance, (0, 1, 0, 1)) + height * deviation**2,
            information=pad(self.information, (0, 1, 0, 1)) + height / deviation**2,
            slope=torch.cat([self.slope, wavenumber * self.ray[..., 2:] / self.distance[..., None]], -1),
            reach=torch.cat(
                [self.reach, 4 * deviation * self.reach[..., :1].new_tensor([[-1], [1]]).expand(len(self), -1, -1)], -1
            ),
        )

    def around(self, place: Tensor, covariance: Tensor, wavenumber: float) -> "Evidence":
        """The same phases, with another float solution [B, D]."""
        move = self.move_to(place[:, None])
        shift = torch.nn.functional.pad(move[..., 0], (0, 3 - self.axes))
        return replace(
            self,
            position=self.position + shift,
            covariance=covariance,
            information=torch.linalg.inv_ex(covariance)[0],
            phase=self.phases_at(move, wavenumber)[..., 0],
            slope=self.slopes_at(move, wavenumber)[..., 0],
            ray=self.ray + shift[:, None],
            distance=(self.ray + shift[:, None]).norm(dim=-1),
            reach=self.reach - move.mT,
            clock=torch.cat([self.clock_at(move[..., 0])[:, None], self.clock[:, 1:]], 1),
        )

    def one_by_one(self, order: Tensor) -> Iterator["Evidence"]:
        """With a single stripe's phase at a time, in the `order` [B, N]."""
        rows, names = torch.arange(len(order), device=order.device)[:, None], _OF_ONE_PHASE
        for parts in zip(*(getattr(self, name)[rows, order].split(1, 1) for name in names), strict=True):
            yield replace(self, **dict(zip(names, parts, strict=True)))

    def move_to(self, position: Tensor) -> Tensor:
        """The moves [B, D, C] to positions [B, C, D or 3]."""
        return (position[..., : self.axes] - self.position[:, None, : self.axes]).mT

    def clock_at(self, move: Tensor) -> Tensor:
        """The clock offset [B] m after a move [B, D]."""
        return self.clock[:, 0] + (self.clock[:, 1:] * move).sum(-1)

    def phases_at(self, move: Tensor, wavenumber: float) -> Tensor:
        """The left side of the second equation, [B, N, C], for moves [B, D, C]."""
        return self.phase[..., None] + self.slope @ move + self.curvature(move, wavenumber)

    def slopes_at(self, move: Tensor, wavenumber: float) -> Tensor:
        """Its derivative, [B, N, D, C]."""
        ray, distance = self.ray[..., : self.axes, None], self.distance[..., None, None]
        moved = ray + move[:, None]
        length = (distance.square() + (move[:, None] * (ray + moved)).sum(2, keepdim=True)).clamp_min(1e-12).sqrt()
        return self.slope[..., None] + wavenumber * (moved / length - ray / distance)

    def curvature(self, move: Tensor, wavenumber: float) -> Tensor:
        """k (‖ray + d‖ − its linear part), [B, N, C], for moves [B, D, C]."""
        distance, along = self.distance[..., None], self.ray[..., : self.axes] @ move
        exact = torch.add(distance.square() + move.square().sum(1, keepdim=True), along, alpha=2).clamp_min_(0).sqrt_()
        return exact.sub_(torch.addcdiv(distance, along, distance)).mul_(wavenumber)


def float_mode(position: Tensor, information: Tensor, prior: Tensor, probability: Tensor) -> Modes:
    """The float solution without the fit's `prior` N(m, Λ⁻¹): Σ′ = (Σ⁻¹ − Λ)⁻¹, at p + Σ′ Λ (p − m)."""
    held = 2 * prior[:, 1]
    spread = torch.linalg.inv_ex(information - torch.diag_embed(held * (1 - 1e-6)))[0]
    place = position + (spread @ (held * (position - prior[:, 0]))[..., None])[..., 0]
    sound = place.isfinite().all(-1) & (spread.diagonal(dim1=1, dim2=2) > 0).all(-1)
    return Modes(
        place=place.nan_to_num(0, 0, 0), covariance=spread, probability=(probability * sound).nan_to_num(0)
    )._map(lambda values: values[:, None])
