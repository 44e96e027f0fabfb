"""The columns of a filter's state, and what the scene says of them beforehand.

    x = [position (D), velocity (D), the float solution's lasting error (D), each phase's (N), the stripes' phases (N),
         acceleration (D)]

A stripe's phase θ includes the UE's own offset, which is new in every snapshot and the same for all stripes.
With several carriers, N counts each stripe once for each.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._pipeline.base import Pipeline
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.mixture import Mixture
from torchrs._scene import extents

_LEAST_DOUBT = 0.01  # rad²: the multipath that a stretch of a walk leaves in a learned phase
# A misplaced stripe errs in phase, delay and angle at once, and smoothly along the walk. The filters take those for
# independent, and so overrate the odds of a cycle where the placement's variance is over about this many rad².
_MISPLACED = 0.15


@dataclass(kw_only=True)
class Phases(Batch):
    """The stripes' phases θ, but for one that they share."""

    mean: Tensor  # [B, N] rad
    variance: Tensor  # [B, N] rad²


class State:
    """For the site that `pipeline` reads. Without `phases`, N is 0. With `floats`, θ is unknown in any scene."""

    def __init__(self, pipeline: Pipeline, phases: bool, floats: bool = False) -> None:
        unknowns = pipeline.unknowns
        self.geometry = pipeline.model.geometry
        axes, stripes = self.axes, self.stripes = unknowns.axes, pipeline.stripe_phases * phases
        self.position = slice(axes)
        self.velocity = slice(axes, 2 * axes)
        self.motion = slice(2 * axes)
        self.float_error = slice(2 * axes, 3 * axes)
        self.phase_error = slice(3 * axes, 3 * axes + stripes)
        self.lasting = slice(2 * axes, 3 * axes + stripes)
        self.phases = slice(3 * axes + stripes, 3 * axes + 2 * stripes)
        self.acceleration = slice(self.phases.stop, None)
        self.size = self.phases.stop + axes
        self.box = unknowns.ue_box[:, :axes]
        self.height = unknowns.ue_box[0, 2]
        self.wavenumber = pipeline.wavenumber
        self.wavelength = pipeline.scene.wavelength
        # rad²: a phase this uncertain is free, as it is far above what any doubt of the position gives.
        self.free = 100 * (self.wavenumber * extents.diagonal(pipeline.scene)) ** 2
        self.tolerance = unknowns.tolerance
        self.site_variance = unknowns.phase_variance()
        self.dense_share = pipeline.dense_share()
        wavenumbers = pipeline.locator.wavenumbers
        count = stripes // len(pipeline.locator.wavenumbers)
        self.wavenumbers = wavenumbers.repeat_interleave(count)
        self.centres = self.geometry.centres[:count].repeat(len(wavenumbers), 1)
        self.array_axes = self.geometry.axes[:count, 0].repeat(len(wavenumbers), 1)
        # [N, N]: 1 where two phases share the UE's offset.
        self.same_carrier = (self.wavenumbers[:, None] == self.wavenumbers).double()
        self.learns_phases = phases and (floats or pipeline.scene.sync == "frequency")
        # A misplaced stripe's phase error turns with the ray. The rest of the site's stays.
        self.placement_variance = (self.wavenumber * self.tolerance.stripe_position_m) ** 2
        self.misplaced = self.placement_variance / (self.placement_variance + _MISPLACED)  # from 0 to 1
        columns = torch.eye(self.size, dtype=self.box.dtype, device=self.box.device)
        self.identity = columns[:axes, :axes]
        self.of_phase_errors = columns[self.phase_error] + columns[self.phases]  # [N, X]: picks out b + θ
        self.phase_variance = self.free if self.learns_phases else max(self.site_variance - self.placement_variance, 0)

    def as_arriving(self, belief: Mixture, sign: int = 1) -> Mixture:
        """With ψ = θ − k r(p), the phases as they arrive, in place of θ. A `sign` of −1 goes back.

        Unknown phases are updated as ψ, in which the measurement is linear. As θ, each new linearisation would look
        like a new geometry, and a UE that stands still would seem to reveal its place.
        """
        position = belief.mean[..., self.position]
        ray = torch.cat([position, self.height.expand(*position.shape[:2], 3 - self.axes)], -1)[:, :, None]
        ray = ray - self.centres
        distance = ray.norm(dim=-1).clamp_min(1e-6)
        slope = -sign * ray[..., : self.axes] * (self.wavenumbers / distance)[..., None]
        mean = belief.mean.clone()
        covariance = belief.covariance.clone()
        mean[..., self.phases] -= sign * self.wavenumbers * distance
        covariance[..., self.phases, :] += slope @ covariance[..., self.position, :]
        covariance[..., self.phases] += covariance[..., self.position] @ slope.mT
        return replace(belief, mean=mean, covariance=covariance)

    def as_measured(self, evidence: Evidence) -> Evidence:
        """The phases in the form that the state holds them."""
        if not self.learns_phases:
            return evidence
        carrier = (evidence.wavenumber / evidence.distance)[..., None] * evidence.ray[..., : self.axes]
        return replace(
            evidence, phase=evidence.arriving, jacobian=evidence.jacobian - carrier, wavenumber=0 * evidence.wavenumber
        )

    def learned(self, belief: Mixture) -> Phases | None:
        """What the likeliest filter knows of unknown phases, each against a typical other stripe's."""
        if not self.learns_phases:
            return None
        best = self.as_arriving(belief.components(slice(1)), -1).marginal(self.phases)
        own = best.variance[:, 0]
        apart = (own[:, None] + own[..., None] - 2 * best.covariance[:, 0]).clamp_min(0)  # of each pair's difference
        return Phases(mean=best.mean[:, 0], variance=apart.quantile(0.5, -1) + _LEAST_DOUBT)
