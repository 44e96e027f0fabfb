"""Measurements in the units that positioning works in: metres, variances, and nothing missing.

Satellite navigation calls these the observables. A stripe's delay in metres is its pseudo-range.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch

UNKNOWN_PHASE = 1e4  # rad²: the variance of a phase that says nothing
UNKNOWN_VALUE = 1e6  # the same for a pseudo-range in m², and for a cosine
BLOCKED_WEIGHT = 0.05  # of a blocked stripe: what comes round an edge is nearly on time, and nearly from the UE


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
    phase_jacobian: Tensor  # [B, N, F, W]
    phase_variance: Tensor  # [B, N, F] rad²
    thermal_variance: Tensor  # [B, N, F] rad²: the part of it that is new in every snapshot
    dof: Tensor  # [B, N]: the degrees of freedom of Student's t, for all of a stripe's errors
    line_of_sight: Tensor  # [B, N]: its probability; 0 for a missing stripe
    clock_variance: Tensor | None = None  # [B] m², about zero, where the clock is not free. Infinity leaves it free.
    shift_variance: Tensor | None = None  # [B] m²: of an error that all of a row's pseudo-ranges share

    @classmethod
    def missing(cls, count: int, stripes: int, width: int, device: torch.device) -> "Observables":
        """On one carrier, with nothing measured."""
        zeros = torch.zeros(count, stripes, width, dtype=torch.float64, device=device)
        return cls(
            value=zeros,
            variance=zeros + UNKNOWN_VALUE,
            phase=zeros[..., :1],
            phase_jacobian=zeros[:, :, None],
            phase_variance=zeros[..., :1] + UNKNOWN_PHASE,
            thermal_variance=zeros[..., :1] + UNKNOWN_PHASE,
            dof=zeros[..., 0] + torch.nan,
            line_of_sight=zeros[..., 0] + torch.nan,
        )

    def __getitem__(self, rows: slice | Tensor) -> "Observables":
        return self._map(lambda values: values[rows])

    def on_first_carrier(self) -> "Observables":
        names = ("phase", "phase_jacobian", "phase_variance", "thermal_variance")
        return replace(self, **{name: getattr(self, name)[:, :, :1] for name in names})

    def phase_given(self, value: Tensor) -> Tensor:
        """The equation's left side [B, N, F], for v [B, N, W]."""
        return self.phase + (self.phase_jacobian * (value - self.value)[:, :, None]).sum(-1)
