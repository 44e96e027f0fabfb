"""The radius that holds the truth with a probability of 0.99, over all carrier cycles and basins.

The posterior of the position is a mixture. Each term has an exceedance S(r), the probability that the error is longer
than r, which is tabulated on one grid of radii. The terms' exceedances add up by their probabilities, and the error
radius is where the sum falls to 0.01. The sum is scaled so that S(λ/4) = 1 − confidence, and so the two always agree.
"""

import math

import torch
from torch import Tensor

from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.likelihood import LIGHT_TAILS, ROBUST_TAILS
from torchrs._scene import extents

OUTSIDE = 0.01  # the probability that the truth lies beyond the error radius
_RATIO = 1.25  # of neighbouring radii. Between them, S is close to a power of r.
_WITHIN_FIX = 32  # radii under λ/4. The least is λ/5000, which a fix reaches at an SDNR of about 60 dB.


class ErrorRadius(Tables):
    """Exceedances [..., R] on a grid of R radii, and the radius at which they fall to `OUTSIDE`."""

    radii: Tensor  # [R] m, up to the region's diagonal
    region: Tensor  # [2, 3] m: the UE's least and greatest coordinates

    def __init__(self, unknowns: Unknowns) -> None:
        super().__init__()
        scene = unknowns.model.scene
        fix_radius = scene.wavelength / 4
        beyond_fix = max(math.ceil(math.log(extents.diagonal(scene) / fix_radius, _RATIO)), 1)
        powers = torch.arange(-_WITHIN_FIX, beyond_fix + 1, dtype=torch.float64)
        self.keep(radii=fix_radius * _RATIO**powers, region=unknowns.ue_box.clone())

    def exceedance(
        self, covariance: Tensor, offset: Tensor | None = None, tails: Tensor | float = LIGHT_TAILS
    ) -> Tensor:
        """S [..., R] of Student's law with the scale matrix `covariance` [..., D, D] m² and `tails` [...] as ν.

        Its centre is `offset` [..., D] m from the answer. For a round law in a plane, with the variance σ² on each
        axis, S(r) = (1 + r² / (ν σ²))^(−ν/2). Any other law with the second moment Q gets σ² = ‖Q‖ / √2, by the
        Frobenius norm. For a Gaussian of any shape in one to three dimensions, that gives the 99% radius to within 4%.
        """
        moment = covariance.detach()
        if offset is not None:
            moment = torch.addcmul(moment, offset.detach()[..., None], offset.detach()[..., None, :])
        variance = (moment.square().sum((-2, -1)) / 2).sqrt()
        freedom = tails.detach()[..., None] if isinstance(tails, Tensor) else tails
        exceedance = (-freedom / 2 * (self.radii.square() / (freedom * variance[..., None])).log1p()).exp()
        return exceedance.nan_to_num(1)  # a fit that failed has no covariance

    def anywhere(self, position: Tensor) -> Tensor:
        """S [B, R] of a UE that may be anywhere in the region, for answers at `position` [B, 3] m."""
        low, high = self.region
        uniform = ((high - low).square() / 12).diag_embed()
        return self.exceedance(uniform, (low + high) / 2 - position)

    def forward(self, position: Tensor, covariance: Tensor, confidence: Tensor, exceedance: Tensor) -> Tensor:
        """The radius [B] m around `position` [B, 3] m.

        Up to λ/4 the error is that of a fix with this `covariance` [B, 3, 3] m². A covariance is itself an estimate, so
        that error gets heavy tails. Beyond λ/4 it follows the posterior's `exceedance` [B, R].
        """
        confidence = confidence.detach()[:, None]
        of_fix = self.exceedance(covariance, tails=ROBUST_TAILS)[:, : _WITHIN_FIX + 1]
        of_fix = (of_fix[:, :-1] - of_fix[:, -1:]) / (1 - of_fix[:, -1:]).clamp_min(1e-30)
        of_miss = exceedance[:, _WITHIN_FIX:] / exceedance[:, _WITHIN_FIX, None].clamp_min(1e-300)
        whole = torch.cat([1 - confidence + confidence * of_fix, (1 - confidence) * of_miss.nan_to_num(1)], 1)
        farthest = (self.region - position.detach()[:, None]).abs().amax(1).norm(dim=-1)
        return torch.minimum(self._crossing(whole), farthest)

    def _crossing(self, exceedance: Tensor) -> Tensor:
        """Where S falls to `OUTSIDE`, interpolated in the logarithms of both."""
        level = (exceedance.clamp_min(1e-30) / OUTSIDE).log()
        fall = (level[:, :-1] - level[:, 1:]).clamp_min(1e-30)
        steps = (level[:, :-1] / fall).clamp(0, 1).sum(-1)  # each interval counts as far as S is too large in it
        return self.radii[0] * (steps * math.log(_RATIO)).exp()
