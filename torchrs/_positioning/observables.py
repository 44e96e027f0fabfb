"""Measurements in the units that positioning works in: metres, variances, and nothing missing.

Satellite navigation calls these the observables. A stripe's delay in metres is its pseudo-range.
"""

from dataclasses import dataclass

from torch import Tensor

from torchrs._base.batch import Batch

UNKNOWN = 1e4  # rad²: the variance of a phase that says nothing
UNSEEN = 1e6  # the same for a pseudo-range in m², and for a cosine


@dataclass(kw_only=True)
class Observables(Batch):
    """What each of N stripes measures of its line of sight. W counts the pseudo-range and the direction cosines.

    A phase is fitted together with those, so its error follows theirs. If their true values are v, then

        phase + drift · (v − value) = φ − k r + t(0, phase_variance)

    on each of F carriers, for the range r, the wavenumber k and an offset φ that the stripes share.
    """

    value: Tensor  # [B, N, W]
    variance: Tensor  # [B, N, W]
    phase: Tensor  # [B, N, F] rad
    drift: Tensor  # [B, N, F, W]
    phase_variance: Tensor  # [B, N, F] rad²
    thermal_variance: Tensor  # [B, N, F] rad²: the part of it that is new in every snapshot
    tails: Tensor  # [B, N]: the degrees of freedom of Student's t, for all of a stripe's errors
    line_of_sight: Tensor  # [B, N]: its probability; 0 for a missing stripe

    def phase_given(self, value: Tensor) -> Tensor:
        """The equation's left side [B, N, F], for v [B, N, W]."""
        return self.phase + (self.drift * (value - self.value)[:, :, None]).sum(-1)
