"""The columns of a filter's state, and what the scene says of them beforehand.

    x = [position p (D), velocity (D), the float solution's bias (D), each phase's bias (N), the stripes' phases θ (N),
         acceleration (D)]

A stripe's phase θ includes the UE's own offset, which is new in every snapshot and the same for all stripes.
With several carriers, each has its own offset, and N counts each stripe once for each. A phase arrives as
ψ = θ − k r(p), for the wavenumber k and the range r. Where the scene does not give θ, the filters learn it, and hold ψ
in its columns.

A belief is a sum of H Gaussians over x for each of U tracks, with means [U, H, X] and covariances [U, H, X, X].
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._pipeline.base import Pipeline
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.mixture import Mixture
from torchrs._scene import extents

_LEAST_LEARNED_VARIANCE = 0.01  # rad²: chosen for the 0.1 rad of multipath that a stretch of a walk leaves in θ
# rad²: the variance of the stripes' misplacement, as a phase, at which `misplacement` is ½. A misplaced stripe errs in
# phase, delay and angle at once, and smoothly along the walk. The filters take those errors for independent, and so
# from about here on overrate the odds of a cycle. It was set together with `confidence._MISPLACED_DISCOUNT`.
_MISPLACED_VARIANCE = 0.15


@dataclass(kw_only=True)
class LearnedPhases(Batch):
    """What a filter knows of the stripes' phases θ. Only their differences have a meaning."""

    mean: Tensor  # [B, N] rad
    variance: Tensor  # [B, N] rad²


class StateLayout:
    """The state's columns, for the site that `pipeline` reads.

    Unless it `uses_phases`, N is 0. With `float_ambiguities`, θ is unknown in any scene.
    """

    def __init__(self, pipeline: Pipeline, uses_phases: bool, float_ambiguities: bool = False) -> None:
        unknowns = pipeline.unknowns
        self.axes = unknowns.axes
        self.stripes = pipeline.phase_count if uses_phases else 0
        self.box = unknowns.ue_box[:, : self.axes]  # [2, D] m: the least and the greatest position
        self.height = unknowns.ue_box[0, 2]  # m, where it is known
        self.wavenumber = pipeline.wavenumber
        self.wavelength = pipeline.scene.wavelength
        self.fix_radius = self.wavelength / 4
        self.learns_phases = uses_phases and (float_ambiguities or pipeline.scene.sync == "frequency")
        self._number_columns()
        self._tabulate_stripes(pipeline)
        self._set_priors(pipeline)

    def _number_columns(self) -> None:
        """Name the slices of x, as the module's docstring lists them."""
        axes = self.axes
        stripes = self.stripes
        self.position = slice(axes)
        self.velocity = slice(axes, 2 * axes)
        self.motion = slice(2 * axes)  # the position and the velocity
        self.float_bias = slice(2 * axes, 3 * axes)
        self.phase_bias = slice(3 * axes, 3 * axes + stripes)
        self.biases = slice(2 * axes, 3 * axes + stripes)  # both kinds
        self.phases = slice(3 * axes + stripes, 3 * axes + 2 * stripes)
        self.acceleration = slice(self.phases.stop, None)
        self.size = self.phases.stop + axes
        columns = torch.eye(self.size, dtype=self.box.dtype, device=self.box.device)
        self.identity = columns[:axes, :axes]  # [D, D]
        self.phase_terms = columns[self.phase_bias] + columns[self.phases]  # [N, X]: picks each phase's bias + θ

    def _tabulate_stripes(self, pipeline: Pipeline) -> None:
        """Repeat the stripes' tables for each carrier."""
        geometry = pipeline.model.geometry
        carriers = len(pipeline.locator.wavenumbers)
        count = self.stripes // carriers
        self.wavenumbers = pipeline.locator.wavenumbers.repeat_interleave(count)  # [N] rad/m
        self.centres = geometry.centres[:count].repeat(carriers, 1)  # [N, 3] m
        self.array_axes = geometry.axes[:count, 0].repeat(carriers, 1)  # [N, 3]: along each stripe's row
        self.same_carrier = (self.wavenumbers[:, None] == self.wavenumbers).double()  # [N, N]: 1 on one carrier

    def _set_priors(self, pipeline: Pipeline) -> None:
        """Take the phases' variances, in rad², from the scene's tolerance."""
        self.tolerance = pipeline.unknowns.tolerance
        self.dense_share = pipeline.dense_share()  # of the scene's dense multipath, in the variance of it and the noise
        self.site_variance = pipeline.unknowns.phase_variance()  # all that the tolerance adds to a phase
        # A phase this uncertain is free: its deviation is ten times the most that any position in the room can give.
        self.free_variance = 100 * (self.wavenumber * extents.diagonal(pipeline.scene)) ** 2
        # A misplaced stripe's phase error changes as the ray turns, so it is a bias. The rest of the site's is θ's.
        self.placement_variance = (self.wavenumber * self.tolerance.stripe_position_m) ** 2
        self.misplacement = self.placement_variance / (self.placement_variance + _MISPLACED_VARIANCE)  # from 0 to 1
        of_known_phases = max(self.site_variance - self.placement_variance, 0)
        self.phase_variance = self.free_variance if self.learns_phases else of_known_phases  # θ's prior

    def with_arriving_phases(self, belief: Mixture) -> Mixture:
        """The belief with ψ = θ − k r(p), the phases as they arrive, in place of θ.

        Unknown phases are updated as ψ, in which the measurement is linear. As θ, each new linearisation would look
        like a new geometry, and a UE that stands still would seem to reveal its position.
        """
        return self._less_path_phases(belief, sign=1)

    def with_stripe_phases(self, belief: Mixture) -> Mixture:
        """The belief with θ = ψ + k r(p) in place of ψ."""
        return self._less_path_phases(belief, sign=-1)

    def _less_path_phases(self, belief: Mixture, sign: int) -> Mixture:
        """The belief after phases ← phases − sign · k r(p), linearised at each filter's position.

        The covariance becomes T P Tᵀ, where T is the identity but for the phases' derivative by p.
        """
        position = belief.mean[..., self.position]
        height = self.height.expand(*position.shape[:2], 3 - self.axes)
        ray = torch.cat([position, height], -1)[:, :, None] - self.centres
        distance = ray.norm(dim=-1).clamp_min(1e-6)
        jacobian = -sign * ray[..., : self.axes] * (self.wavenumbers / distance)[..., None]
        mean = belief.mean.clone()
        covariance = belief.covariance.clone()
        mean[..., self.phases] -= sign * self.wavenumbers * distance
        covariance[..., self.phases, :] += jacobian @ covariance[..., self.position, :]
        covariance[..., self.phases] += covariance[..., self.position] @ jacobian.mT
        return replace(belief, mean=mean, covariance=covariance)

    def as_measured(self, evidence: Evidence) -> Evidence:
        """The evidence with its phases in the form that the state holds them: as they arrive, if they are learned.

        An arriving phase is not rotated back by its path. So the path's part leaves the Jacobian, and a wavenumber of
        zero takes out the wavefront's curvature.
        """
        if not self.learns_phases:
            return evidence
        return replace(
            evidence,
            phase=evidence.arriving,
            jacobian=evidence.jacobian - evidence.path_jacobian,
            wavenumber=0 * evidence.wavenumber,
        )

    def learned_phases(self, belief: Mixture) -> LearnedPhases | None:
        """What the likeliest filter knows of unknown phases θ, or None if the scene gives them.

        A stripe's variance is the median, over the stripes, of the variance of its difference from each, plus
        `_LEAST_LEARNED_VARIANCE`.
        """
        if not self.learns_phases:
            return None
        best = self.with_stripe_phases(belief.components(slice(1))).marginal(self.phases)
        variance = best.variance[:, 0]
        of_differences = (variance[:, None] + variance[..., None] - 2 * best.covariance[:, 0]).clamp_min(0)
        return LearnedPhases(mean=best.mean[:, 0], variance=of_differences.quantile(0.5, -1) + _LEAST_LEARNED_VARIANCE)
