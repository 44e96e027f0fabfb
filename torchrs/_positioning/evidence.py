"""What one snapshot says about its UE, as a small model that is the same for every front end.

Angles and delays give a Gaussian over the position: the float solution. Each line of sight gives a carrier phase, which
is exact but for whole cycles and an offset that all stripes share. This is the mixed-integer model of satellite
navigation (Teunissen, 1995), linearised at the float solution.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import Batch
from torchrs._model.responses import phasor
from torchrs._model.tables import table_like
from torchrs._positioning.likelihood import MULTIPATH_DOF, NOISE_DOF

_OF_ONE_PHASE = ("phase", "jacobian", "ray", "distance", "variance", "line_of_sight", "wavenumber", "carrier")


@dataclass(kw_only=True)
class Modes(Batch):
    """The C places where the snapshot puts its UE before `Evidence.phase` is used, whatever was expected."""

    position: Tensor  # [B, C, D] m
    covariance: Tensor  # [B, C, D, D] m²
    probability: Tensor  # [B, C]. With what is left of 1, the UE is anywhere.


@dataclass(kw_only=True)
class Evidence(Batch):
    """For a move d [D] of the UE from `position` along its free axes, with all else marginalised:

    d ~ t(0, covariance),    phase + slope d + curvature(d) = φ + 2π · integers + t(0, phase_covariance)

    The second holds where there is a line of sight. Any other phase is uniform. There are P = F × N phases: all N
    stripes' on the first carrier, then on the next. A front end whose `modes` already hold the phases has P = 0.
    """

    position: Tensor  # [B, 3] m: the float solution
    covariance: Tensor  # [B, D, D] m²
    information: Tensor  # [B, D, D]: its inverse
    site_covariance: Tensor  # [B, D, D] m²: the part of `covariance` that comes from the scene's tolerance
    modes: Modes
    phase: Tensor  # [B, P] rad: each line of sight's, turned back by its path to `position`
    variance: Tensor  # [B, P] rad²: of that phase, given the clock and the scatterers
    thermal_variance: Tensor  # [B, P] rad²: what it would be without multipath and tolerance
    multipath_variance: Tensor  # [B, P] rad²: the part that stays while the UE does
    phase_covariance: Tensor  # [B, P, P] rad²: of the phases, given only the position
    line_of_sight: Tensor  # [B, P]: its probability, before the phases are looked at; 0 for a missing stripe
    dof: Tensor  # [B]: the degrees of freedom of both t
    unverified: Tensor  # [B]: the chance that the echoes are not as the scene predicts them; 1 where it predicts none
    wavenumber: Tensor  # [B, P] rad/m
    carrier: Tensor  # [B, P, F]: 1 for the carrier whose offset φ a phase shares
    jacobian: Tensor  # [B, P, D] rad/m
    ray: Tensor  # [B, P, 3] m: from the stripe to `position`
    distance: Tensor  # [B, P] m
    move_limits: Tensor  # [B, 2, D] m: the least and the greatest move within the region
    clock: Tensor  # [B, 1 + D]: the clock offset in metres at `position`, and its slope
    clock_covariance: Tensor  # [B, 1 + P]: its variance given the position, and its covariance with each phase
    extra_delay: Tensor  # [B, N] m: what the fit adds to that clock at each stripe

    @property
    def axes(self) -> int:
        return self.jacobian.shape[-1]

    @property
    def guessed(self) -> Tensor:
        """The share [B] of a fix's variance that comes from multipath, whose size is less sure than the noise's."""
        return (1 / self.dof - 1 / NOISE_DOF).clamp_min(0)

    @property
    def multipath_share(self) -> Tensor:
        """`guessed`, on a scale on which multipath alone gives 1."""
        return self.guessed * MULTIPATH_DOF

    @property
    def arriving(self) -> Tensor:
        """The phases [B, P] as they arrive, before they are turned back."""
        return self.phase - self.wavenumber * self.distance

    def given(self, clear: Tensor) -> "Evidence":
        """If exactly the phases `clear` [B, P] have a line of sight."""
        return replace(self, line_of_sight=clear.double())

    def with_noise(self, added: Tensor | float) -> "Evidence":
        """With so many rad² more on the phases: a number, or what broadcasts to [B, P]."""
        added = added + torch.zeros_like(self.variance)
        return replace(
            self, variance=self.variance + added, phase_covariance=self.phase_covariance + added.diag_embed()
        )

    def with_height(self, deviation: float) -> "Evidence":
        """For the cycle search, if the height that was taken as known is only N(0, `deviation`²) from it."""
        height = table_like(self.covariance, [0, 0, 1]).diag()
        reach = 4 * deviation * table_like(self.move_limits, [[-1], [1]]).expand(len(self), -1, -1)
        return replace(
            self,
            covariance=pad(self.covariance, (0, 1, 0, 1)) + height * deviation**2,
            information=pad(self.information, (0, 1, 0, 1)) + height / deviation**2,
            jacobian=torch.cat([self.jacobian, (self.wavenumber * self.ray[..., 2] / self.distance)[..., None]], -1),
            move_limits=torch.cat([self.move_limits, reach], -1),
        )

    def around(self, place: Tensor, covariance: Tensor) -> "Evidence":
        """The same phases, with another float solution [B, D]."""
        move = self.move_to(place[:, None])
        shift = pad(move[..., 0], (0, 3 - self.axes))
        return replace(
            self,
            position=self.position + shift,
            covariance=covariance,
            information=torch.linalg.inv_ex(covariance)[0],
            phase=self.phases_at(move)[..., 0],
            jacobian=self.jacobian_at(move)[..., 0],
            ray=self.ray + shift[:, None],
            distance=(self.ray + shift[:, None]).norm(dim=-1),
            move_limits=self.move_limits - move.mT,
            clock=torch.cat([self.clock_at(move[..., 0])[:, None], self.clock[:, 1:]], 1),
        )

    def one_by_one(self, order: Tensor) -> Iterator["Evidence"]:
        """With a single phase at a time, in the `order` [B, ·]."""
        rows = torch.arange(len(order), device=order.device)[:, None]
        names = _OF_ONE_PHASE
        for parts in zip(*(getattr(self, name)[rows, order].split(1, 1) for name in names), strict=True):
            yield replace(self, **dict(zip(names, parts, strict=True)))

    def move_to(self, position: Tensor) -> Tensor:
        """The moves [B, D, C] to positions [B, C, D or 3]."""
        return (position[..., : self.axes] - self.position[:, None, : self.axes]).mT

    def clock_at(self, move: Tensor) -> Tensor:
        """The clock offset [B] m after a move [B, D]."""
        return self.clock[:, 0] + (self.clock[:, 1:] * move).sum(-1)

    def phases_at(self, move: Tensor) -> Tensor:
        """The left side of the second equation, [B, P, C], for moves [B, D, C]."""
        return self.phase[..., None] + self.jacobian @ move + self.curvature(move)

    def offsets(self, phases: Tensor) -> Tensor:
        """Each carrier's φ [B, F], as the weighted mean of `phases` [B, P]."""
        terms = self.line_of_sight / self.variance.sqrt() * phasor(phases)
        return (terms[..., None] * self.carrier).sum(1).angle()

    def offset_covariance(self, covariance: Tensor, weight: Tensor) -> Tensor:
        """Of the clock and φ, [B, 2, 2], at a move with a `covariance` [B, D, D]. φ is the phases' mean by `weight`."""
        weight = (weight * self.carrier[..., 0])[:, None]
        weight = weight / weight.sum(-1, keepdim=True).clamp_min(1e-300)
        slopes = torch.cat([self.clock[:, None, 1:], weight @ self.jacobian], 1)
        clock = self.clock_covariance[:, :1, None]
        both = weight @ self.clock_covariance[:, 1:, None]
        given = torch.cat([clock, both, both, weight @ self.phase_covariance @ weight.mT], -1).view(-1, 2, 2)
        return torch.baddbmm(given, slopes @ covariance, slopes.mT)

    def jacobian_at(self, move: Tensor) -> Tensor:
        """Its derivative, [B, P, D, C]."""
        ray = self.ray[..., : self.axes, None]
        distance = self.distance[..., None, None]
        moved = ray + move[:, None]
        length = (distance.square() + (move[:, None] * (ray + moved)).sum(2, keepdim=True)).clamp_min(1e-12).sqrt()
        return self.jacobian[..., None] + self.wavenumber[..., None, None] * (moved / length - ray / distance)

    def curvature(self, move: Tensor) -> Tensor:
        """k (‖ray + d‖ − its linear part), [B, P, C], for moves [B, D, C]."""
        distance = self.distance[..., None]
        along = self.ray[..., : self.axes] @ move
        square = torch.addcmul(move.square().sum(1, keepdim=True), distance, distance)
        exact = torch.add(square, along, alpha=2).clamp_min(0).sqrt()
        return (exact - torch.addcdiv(distance, along, distance)) * self.wavenumber[..., None]


def float_mode(position: Tensor, information: Tensor, prior: Tensor, probability: Tensor, overrated: Tensor) -> Modes:
    """The float solution without the fit's `prior` N(m, Λ⁻¹): Σ′ = f (Σ⁻¹ − Λ)⁻¹, at p + Σ′ Λ (p − m).

    `prior` [B, 2, D] holds m and Λ / 2. Where the snapshot adds nothing to the prior, the mode has no probability.
    A fit that the prior holds has only seen its cost's slope, and steps on by a curvature that is f times `overrated`.
    """
    held = 2 * prior[:, 1]
    spread = torch.linalg.inv_ex(information - torch.diag_embed(held * (1 - 1e-6)))[0]
    spread = spread * torch.where(held.any(-1), overrated, 1)[:, None, None]
    place = position + (spread @ (held * (position - prior[:, 0]))[..., None])[..., 0]
    sound = place.isfinite().all(-1) & (spread.diagonal(dim1=1, dim2=2) > 0).all(-1)
    return Modes(
        position=torch.where(sound[:, None], place, position)[:, None],
        covariance=spread[:, None],
        probability=torch.where(sound, probability, 0)[:, None],
    )
