"""Measurements in the units that positioning works in: metres, variances, and nothing missing.

Satellite navigation calls these the observables. A stripe's delay in metres is its pseudo-range.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch

UNKNOWN_PHASE = 1e4  # rad²: the variance of a phase that was not measured. Its deviation is 16 whole cycles.
UNKNOWN_VALUE = 1e6  # the variance of a value that was not measured, in m² for a range. No site is 1 km wide.
# The share of its precision that a blocked stripe's delay and cosines keep. It is chosen above zero, since a wave that
# is diffracted round an edge has nearly the line of sight's delay and direction.
BLOCKED_WEIGHT = 0.05


@dataclass(kw_only=True)
class Observables(Batch):
    """What each of N stripes measures of its line of sight. W counts the pseudo-range and the direction cosines.

    A phase is fitted together with those, so its error follows theirs. If their true values are v, then

        phase + phase_jacobian · (v − value) = φ − k r + t(0, phase_variance)

    on each of F carriers, for the range r, the wavenumber k and an offset φ that the stripes share.
    """

    value: Tensor  # [B, N, W]: the pseudo-range in metres, then the cosines
    variance: Tensor  # [B, N, W]
    phase: Tensor  # [B, N, F] rad
    phase_jacobian: Tensor  # [B, N, F, W]: how the fitted phase follows each value
    phase_variance: Tensor  # [B, N, F] rad², given the values
    thermal_variance: Tensor  # [B, N, F] rad²: the part of `phase_variance` that is new in every snapshot
    dof: Tensor  # [B, N]: the degrees of freedom of Student's t, for all of a stripe's errors
    line_of_sight: Tensor  # [B, N]: its probability; 0 for a missing stripe
    clock_variance: Tensor | None = None  # [B] m², about zero, where the clock is not free. Infinity leaves it free.
    shift_variance: Tensor | None = None  # [B] m²: of an error that all of a row's pseudo-ranges share

    @classmethod
    def missing(cls, count: int, stripes: int, width: int, device: torch.device) -> "Observables":
        """`count` rows on one carrier, in which nothing is measured. Their `dof` and `line_of_sight` are NaN."""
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

    @property
    def has_value(self) -> Tensor:
        """Which pseudo-ranges and cosines [B, N, W] were measured."""
        return self.variance < UNKNOWN_VALUE

    @property
    def has_phase(self) -> Tensor:
        """Which phases [B, N, F] were measured."""
        return self.phase_variance < UNKNOWN_PHASE

    def on_first_carrier(self) -> "Observables":
        """These observables without the phases of any further carrier."""
        names = ("phase", "phase_jacobian", "phase_variance", "thermal_variance")
        return replace(self, **{name: getattr(self, name)[:, :, :1] for name in names})

    def phase_given(self, value: Tensor) -> Tensor:
        """The phases [B, N, F] if the true values are `value` [B, N, W]: the left side of the class's equation."""
        return self.phase + (self.phase_jacobian * (value - self.value)[:, :, None]).sum(-1)
