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
_HEIGHT_LIMIT = 4  # standard deviations of a height's prior that are searched. A Gaussian has 6e-5 beyond them.


@dataclass(kw_only=True)
class Modes(Batch):
    """A Gaussian sum of C terms over the position, from the snapshot alone: without any prior that its fit was given.

    It does not use `Evidence.phase`. Usually C is 1, and the one mode is the float solution.
    """

    position: Tensor  # [B, C, D] m
    covariance: Tensor  # [B, C, D, D] m²
    probability: Tensor  # [B, C]. One less their sum is the probability that the UE is at none of them, but anywhere.


@dataclass(kw_only=True)
class Evidence(Batch):
    """For a move d [D] of the UE from `position` along its free axes, with all else marginalised:

        d ~ t(0, covariance)                                                              (1)
        phase + jacobian d + curvature(d) = φ + 2π · integers + t(0, phase_covariance)    (2)

    t is Student's law, and φ an offset that all phases on one carrier share. Equation (2) holds where there is a line
    of sight, and any other phase is uniform. With F carriers there are P = F × N phases: all N stripes' on the first
    carrier, then on the next. The coherent grid has already used the phases for its `modes`, so its P is 0.
    """

    position: Tensor  # [B, 3] m: the float solution
    covariance: Tensor  # [B, D, D] m²
    information: Tensor  # [B, D, D] 1/m²: the inverse of `covariance`
    site_covariance: Tensor  # [B, D, D] m²: the part of `covariance` that comes from the scene's tolerance
    modes: Modes
    phase: Tensor  # [B, P] rad: each line of sight's, rotated back by its path to `position`
    variance: Tensor  # [B, P] rad²: of that phase, given the clock and the scatterers
    thermal_variance: Tensor  # [B, P] rad²: what `variance` would be without multipath and tolerance
    multipath_variance: Tensor  # [B, P] rad²: the part of `variance` that stays while the UE does
    phase_covariance: Tensor  # [B, P, P] rad²: of the phases, given only the position
    line_of_sight: Tensor  # [B, P]: its probability, before the phases are looked at; 0 for a missing stripe
    dof: Tensor  # [B]: the degrees of freedom of both t
    unverified: Tensor  # [B]: the probability that the echoes are not as the scene predicts; 1 where it predicts none
    wavenumber: Tensor  # [B, P] rad/m
    carrier: Tensor  # [B, P, F]: 1 for the carrier whose offset φ a phase shares
    jacobian: Tensor  # [B, P, D] rad/m: of the phases by the move
    ray: Tensor  # [B, P, 3] m: from the stripe to `position`
    distance: Tensor  # [B, P] m: the ray's length
    move_limits: Tensor  # [B, 2, D] m: the least and the greatest move within the region
    clock: Tensor  # [B, 1 + D]: the clock offset in metres at `position`, and its derivative by the move
    clock_covariance: Tensor  # [B, 1 + P]: the clock's variance given the position, and its covariance with each phase
    extra_delay: Tensor  # [B, N] m: what the fit adds to that clock at each stripe

    @property
    def axes(self) -> int:
        """D: 2 at a known height, and else 3."""
        return self.jacobian.shape[-1]

    @property
    def multipath_share(self) -> Tensor:
        """The share s [B] of the error that is multipath, from 1 / `dof` = 1 / NOISE_DOF + s / MULTIPATH_DOF."""
        return (1 / self.dof - 1 / NOISE_DOF).clamp_min(0) * MULTIPATH_DOF

    @property
    def arriving(self) -> Tensor:
        """The phases [B, P] rad as they arrive, before they are rotated back by their paths."""
        return self.phase - self.wavenumber * self.distance

    @property
    def path_jacobian(self) -> Tensor:
        """The derivative [B, P, D] rad/m of each path's own phase k r by the move."""
        return (self.wavenumber / self.distance)[..., None] * self.ray[..., : self.axes]

    def given(self, is_clear: Tensor) -> "Evidence":
        """The evidence if exactly the phases that `is_clear` [B, P] marks have a line of sight."""
        return replace(self, line_of_sight=is_clear.double())

    def with_noise(self, added: Tensor | float) -> "Evidence":
        """The evidence with `added` rad² more variance on the phases: a number, or what broadcasts to [B, P]."""
        added = added + torch.zeros_like(self.variance)
        return replace(
            self, variance=self.variance + added, phase_covariance=self.phase_covariance + added.diag_embed()
        )

    def with_height(self, std: float) -> "Evidence":
        """The evidence with a third free axis, for a height that was taken as known but is N(0, `std`²) m off.

        Only the fields that the cycle search reads get that axis, so the result is of no use elsewhere.
        """
        vertical = table_like(self.covariance, [0, 0, 1]).diag()
        limits = _HEIGHT_LIMIT * std * table_like(self.move_limits, [[-1], [1]]).expand(len(self), -1, -1)
        by_height = self.wavenumber * self.ray[..., 2] / self.distance
        return replace(
            self,
            covariance=pad(self.covariance, (0, 1, 0, 1)) + vertical * std**2,
            information=pad(self.information, (0, 1, 0, 1)) + vertical / std**2,
            jacobian=torch.cat([self.jacobian, by_height[..., None]], -1),
            move_limits=torch.cat([self.move_limits, limits], -1),
        )

    def around(self, position: Tensor, covariance: Tensor) -> "Evidence":
        """The same phases, linearised at another float solution: a `position` [B, D] m with its `covariance`."""
        move = self.move_to(position[:, None])
        shift = pad(move[..., 0], (0, 3 - self.axes))
        ray = self.ray + shift[:, None]
        return replace(
            self,
            position=self.position + shift,
            covariance=covariance,
            information=torch.linalg.inv_ex(covariance)[0],
            phase=self.phases_at(move)[..., 0],
            jacobian=self.jacobian_at(move)[..., 0],
            ray=ray,
            distance=ray.norm(dim=-1),
            move_limits=self.move_limits - move.mT,
            clock=torch.cat([self.clock_at(move[..., 0])[:, None], self.clock[:, 1:]], 1),
        )

    def one_by_one(self, order: Tensor) -> Iterator["Evidence"]:
        """The evidence of a single phase at a time, for the phases' indices in `order` [B, ·].

        Only the fields in `_OF_ONE_PHASE` are cut down to P = 1.
        """
        rows = torch.arange(len(order), device=order.device)[:, None]
        columns = [getattr(self, name)[rows, order].split(1, 1) for name in _OF_ONE_PHASE]
        for values in zip(*columns, strict=True):
            yield replace(self, **dict(zip(_OF_ONE_PHASE, values, strict=True)))

    def move_to(self, position: Tensor) -> Tensor:
        """The moves [B, D, C] m from the float solution to positions [B, C, D or 3]."""
        return (position[..., : self.axes] - self.position[:, None, : self.axes]).mT

    def clock_at(self, move: Tensor) -> Tensor:
        """The clock offset [B] m after a move [B, D]."""
        return self.clock[:, 0] + (self.clock[:, 1:] * move).sum(-1)

    def phases_at(self, move: Tensor) -> Tensor:
        """The left side of equation (2), [B, P, C] rad, for moves [B, D, C]."""
        return self.phase[..., None] + self.jacobian @ move + self.curvature(move)

    def jacobian_at(self, move: Tensor) -> Tensor:
        """The derivative [B, P, D, C] rad/m of `phases_at`, for moves d [B, D, C].

        It is `jacobian` + k ((ray + d) / ‖ray + d‖ − ray / ‖ray‖), for the wavenumber k.
        """
        ray = self.ray[..., : self.axes, None]
        distance = self.distance[..., None, None]
        moved_ray = ray + move[:, None]
        squared_length = distance.square() + (move[:, None] * (ray + moved_ray)).sum(2, keepdim=True)
        moved_distance = squared_length.clamp_min(1e-12).sqrt()
        change_of_direction = moved_ray / moved_distance - ray / distance
        return self.jacobian[..., None] + self.wavenumber[..., None, None] * change_of_direction

    def curvature(self, move: Tensor) -> Tensor:
        """The wavefronts' curvature k (‖ray + d‖ − ‖ray‖ − ray · d / ‖ray‖), [B, P, C] rad, for moves d [B, D, C]."""
        distance = self.distance[..., None]
        along_ray = self.ray[..., : self.axes] @ move
        squares = torch.addcmul(move.square().sum(1, keepdim=True), distance, distance)  # ‖d‖² + ‖ray‖²
        exact = torch.add(squares, along_ray, alpha=2).clamp_min(0).sqrt()
        linear = torch.addcdiv(distance, along_ray, distance)
        return (exact - linear) * self.wavenumber[..., None]

    def offsets(self, phases: Tensor) -> Tensor:
        """Each carrier's offset φ [B, F] rad: the circular mean of its `phases` [B, P], by P(line of sight) / std."""
        terms = self.line_of_sight / self.variance.sqrt() * phasor(phases)
        return (terms[..., None] * self.carrier).sum(1).angle()

    def offset_covariance(self, covariance: Tensor, weight: Tensor) -> Tensor:
        """The covariance [B, 2, 2] of the clock in metres and of the first carrier's φ in radians.

        φ is the phases' mean by `weight` [B, P]. The position has the `covariance` Σ [B, D, D], and both follow it by
        the Jacobian J, so the result is their covariance at a known position plus J Σ Jᵀ.
        """
        weight = (weight * self.carrier[..., 0])[:, None]
        weight = weight / weight.sum(-1, keepdim=True).clamp_min(1e-300)
        jacobian = torch.cat([self.clock[:, None, 1:], weight @ self.jacobian], 1)
        clock_variance = self.clock_covariance[:, :1, None]
        cross = weight @ self.clock_covariance[:, 1:, None]
        phase_variance = weight @ self.phase_covariance @ weight.mT
        at_known_position = torch.cat([clock_variance, cross, cross, phase_variance], -1).view(-1, 2, 2)
        return torch.baddbmm(at_known_position, jacobian @ covariance, jacobian.mT)


def float_mode(position: Tensor, information: Tensor, prior: Tensor, probability: Tensor, snr_bias: Tensor) -> Modes:
    """The float solution p, with the `information` Σ⁻¹, as it would be without the fit's `prior` N(m, Λ⁻¹).

        Σ′ = f (Σ⁻¹ − Λ)⁻¹,    p′ = p + Σ′ Λ (p − m)

    This is one Newton step on the snapshot's own cost, whose gradient at p balances the prior's. `position` is [B, D]
    m, and `prior` [B, 2, D] holds m and the diagonal of Λ / 2. f is the `snr_bias` [B], the fitted SNR over the true
    one, by which the fit overrates that cost's curvature. It applies only where there is a prior.

    The mode keeps the float solution's `probability` [B]. It gets 0 where Σ′ has a variance that is not positive, as it
    may if the snapshot adds nothing to the prior.
    """
    prior_information = 2 * prior[:, 1]
    almost_all = torch.diag_embed(prior_information * (1 - 1e-6))  # so that the difference can be inverted
    covariance = torch.linalg.inv_ex(information - almost_all)[0]
    covariance = covariance * torch.where(prior_information.any(-1), snr_bias, 1)[:, None, None]
    prior_gradient = prior_information * (position - prior[:, 0])
    free_position = position + (covariance @ prior_gradient[..., None])[..., 0]
    is_valid = free_position.isfinite().all(-1) & (covariance.diagonal(dim1=1, dim2=2) > 0).all(-1)
    return Modes(
        position=torch.where(is_valid[:, None], free_position, position)[:, None],
        covariance=covariance[:, None],
        probability=torch.where(is_valid, probability, 0)[:, None],
    )
