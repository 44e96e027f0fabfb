"""The radius that holds the truth with a probability of 0.99, over all carrier cycles and basins.

The posterior of the position is a mixture. Each term has an exceedance S(r), the probability that the error is longer
than r, which is tabulated on one grid of radii. The terms' exceedances add up by their probabilities, and the error
radius is where the sum falls to 0.01. The sum is scaled so that S(λ/4) = 1 − confidence, and so the two always agree.

Each term is taken for Student's law with ν degrees of freedom. Its size is ‖Q‖, the Frobenius norm of its second moment
Q = covariance + offset offsetᵀ about the answer.
"""

import math

import torch
from torch import Tensor

from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns
from torchrs._positioning.likelihood import NOISE_DOF, ROBUST_DOF
from torchrs._scene import extents

OUTSIDE = 0.01  # the probability that the truth lies beyond the error radius, by that radius's definition
_RATIO = 1.25  # of neighbouring radii. It is chosen so small that S is close to a power of r between them.
_WITHIN_FIX = 32  # radii under λ/4. The least is λ/5000, which a fix reaches at an SDNR of about 60 dB.


class ErrorRadius(Tables):
    """Exceedances [..., R] on a grid of R radii, and the radius at which they fall to `OUTSIDE`."""

    radii: Tensor  # [R] m, up to the region's diagonal
    squares: Tensor  # [R] m²: √2 r², which over ‖Q‖ is the r² / σ² of `of_size`
    region: Tensor  # [2, 3] m: the UE's least and greatest coordinates
    uniform_mean: Tensor  # [3] m: of a UE that may be anywhere in the region
    uniform_covariance: Tensor  # [3, 3] m²: of such a UE

    def __init__(self, unknowns: Unknowns) -> None:
        super().__init__()
        scene = unknowns.model.scene
        fix_radius = scene.wavelength / 4
        beyond_fix = max(math.ceil(math.log(extents.diagonal(scene) / fix_radius, _RATIO)), 1)
        powers = torch.arange(-_WITHIN_FIX, beyond_fix + 1, dtype=torch.float64)
        radii = fix_radius * _RATIO**powers
        low, high = unknowns.ue_box
        self.keep(
            radii=radii,
            squares=math.sqrt(2) * radii.square(),
            region=unknowns.ue_box.clone(),
            uniform_mean=(low + high) / 2,
            uniform_covariance=((high - low).square() / 12).diag(),
        )

    def exceedance(self, covariance: Tensor, offset: Tensor | None = None, dof: Tensor | float = NOISE_DOF) -> Tensor:
        """S [..., R] of Student's law with the scale matrix `covariance` [..., D, D] m² and `dof` [...] as ν.

        Its centre is `offset` [..., D] m from the answer.
        """
        return self.of_size(moment_size(covariance, offset), dof)

    def of_size(self, size: Tensor, dof: Tensor | float) -> Tensor:
        """S [..., R] of Student's law whose second moment has the `moment_size` ‖Q‖ [...] m².

        For a round law in a plane, with the scale σ on each axis, S(r) = (1 + r² / (ν σ²))^(−ν/2). Any other law
        gets σ² = ‖Q‖ / √2. For a Gaussian of any shape in one to three dimensions, that gives the 99% radius within 4%.
        """
        dof = dof.detach()[..., None] if isinstance(dof, Tensor) else dof
        exceedance = (1 + self.squares / (dof * size[..., None])) ** (dof * -0.5)
        return exceedance.nan_to_num(1)  # a fit that failed has no covariance

    def size_anywhere(self, position: Tensor) -> Tensor:
        """‖Q‖ [B] of a UE that may be anywhere in the region, for answers at `position` [B, 3] m."""
        return moment_size(self.uniform_covariance, self.uniform_mean - position)

    def anywhere(self, position: Tensor) -> Tensor:
        """S [B, R] of a UE that may be anywhere in the region."""
        return self.of_size(self.size_anywhere(position), NOISE_DOF)

    def whole_region(self, position: Tensor) -> Tensor:
        """The radius [B] m around `position` [B, 3] m that reaches the region's farthest corner."""
        return (self.region - position.detach()[:, None]).abs().amax(1).norm(dim=-1)

    def forward(
        self,
        position: Tensor,
        covariance: Tensor,
        confidence: Tensor,
        exceedance: Tensor,
        is_lost: Tensor | None = None,
    ) -> Tensor:
        """The radius [B] m around `position` [B, 3] m. For a UE that `is_lost` [B] it holds the whole region.

        Up to λ/4 the error is that of a fix with this `covariance` [B, 3, 3] m², whose exceedance is F. A covariance is
        itself an estimate, so F gets heavy tails. Beyond λ/4 the error follows the posterior's `exceedance` E [B, R].
        With the `confidence` c [B],

            S(r) = 1 − c (1 − F(r)) / (1 − F(λ/4))    for r < λ/4
            S(r) = (1 − c) E(r) / E(λ/4)              from there on
        """
        of_fix = self.exceedance(covariance, dof=ROBUST_DOF)[:, : _WITHIN_FIX + 1]
        within = (1 - of_fix[:, :-1]) / (1 - of_fix[:, -1:]).clamp_min(1e-30)
        beyond = exceedance[:, _WITHIN_FIX:] / exceedance[:, _WITHIN_FIX, None].clamp_min(1e-300)
        confidence = confidence.detach()[:, None]
        scaled = torch.cat([1 - confidence * within, (1 - confidence) * beyond.nan_to_num(1)], 1)
        widest = self.whole_region(position)
        radius = torch.minimum(self._crossing(scaled), widest)
        return radius if is_lost is None else torch.where(is_lost, widest, radius)

    def _crossing(self, exceedance: Tensor) -> Tensor:
        """The radius [B] m at which S [B, R] falls to `OUTSIDE`, interpolated in the logarithms of both."""
        level = (exceedance.clamp_min(1e-30) / OUTSIDE).log()
        fall = (level[:, :-1] - level[:, 1:]).clamp_min(1e-30)
        # An interval between two radii counts 1 before the crossing and 0 after it. The one that holds it counts in
        # part.
        steps = (level[:, :-1] / fall).clamp(0, 1).sum(-1)
        return self.radii[0] * _RATIO**steps


def moment_size(covariance: Tensor, offset: Tensor | None = None) -> Tensor:
    """‖Q‖ [...] m²: the Frobenius norm of the second moment of an error with this mean `offset` [..., D] m."""
    moment = covariance.detach()
    if offset is not None:
        moment = torch.addcmul(moment, offset.detach()[..., None], offset.detach()[..., None, :])
    return torch.linalg.vector_norm(moment, dim=(-2, -1))
