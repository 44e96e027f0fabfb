"""Student's t, and the one likelihood of a carrier phase: for the estimator, the tracker, the survey and the check.

A clear stripe's phase error follows Student's t. A blocked stripe's is uniform over a cycle, and every likelihood of
phases here is relative to that. Lange, Little and Taylor (1989) give the weights with which least squares fits a t.

`dof` is always Student's degrees of freedom ν, and q a squared residual over its scale: eᵀ Σ⁻¹ e. n counts the
residual's dimensions, and v is a phase's `variance` in rad², as the scale of its t.
"""

import math
from typing import Any

import torch
from torch import Tensor

# ν under noise alone. With this value the mean confidence follows the fix rate in the preset scene `paper`.
NOISE_DOF = 25.0
MULTIPATH_DOF = 2.7  # ν under multipath alone, as measured in five ray-traced rooms
ROBUST_DOF = 4.0  # ν where nothing is known of the outliers: Lange, Little and Taylor's advice
_LEAST_EXPONENT = -50  # nats. The density is nil below this, and `exp` is slow where it underflows.


def student_cost(squared_residual: Tensor, dof: Tensor, dimensions: Tensor | int) -> Tensor:
    """−log(Student's density at q / the peak density of a Gaussian of the same scale), in n `dimensions`.

    cost = log Γ(ν/2) − log Γ((ν + n)/2) + (n/2) log(ν/2) + (ν + n)/2 · log(1 + q/ν)
    """
    half_dof = dof / 2
    exponent = half_dof + dimensions / 2
    normaliser = half_dof.lgamma() - exponent.lgamma() + torch.xlogy(dimensions / 2, half_dof)
    return torch.addcmul(normaliser, exponent, (squared_residual / dof).log1p())


def student_weight(squared_residual: Any, dof: Any, dimensions: Any = 1) -> Any:
    """The weight (ν + n) / (ν + q). A Gaussian with this share of the precision has Student's gradient at q."""
    return (dof + dimensions) / (dof + squared_residual)


class PhaseDensity:
    """The likelihood of a clear stripe's phase residual e in rad, against a uniform phase.

    2π t(e; 0, v, ν) = √(4π) Γ((ν + 1)/2) / Γ(ν/2) · (1 + e² / (ν v))^(−(ν + 1)/2) / √(ν v)
    """

    def __init__(self, dof: Tensor) -> None:
        half_dof = dof / 2
        self.dof = dof
        self.exponent = half_dof + 0.5
        self.log_peak = self.exponent.lgamma() - half_dof.lgamma() + math.log(4 * math.pi) / 2

    def __call__(self, residual: Tensor, variance: Tensor) -> Tensor:
        scale = variance * self.dof
        log_density = torch.addcmul(self.log_peak, self.exponent, (residual.square() / scale).log1p(), value=-1)
        return log_density.clamp_min(_LEAST_EXPONENT).exp() * scale.rsqrt()


def wrap_probability(variance: Tensor, cycles: float) -> Tensor:
    """The probability that a Gaussian phase error lies outside ±π · `cycles`. Such a phase counts as uniform."""
    return torch.erfc(variance.rsqrt() * (math.pi * cycles / math.sqrt(2)))


def phase_likelihood(residual: Tensor, variance: Tensor, dof: Tensor, line_of_sight: Tensor) -> tuple[Tensor, Tensor]:
    """The likelihood of a wrapped phase residual against a uniform phase, and the posterior of a line of sight.

    With the prior probability c of a `line_of_sight`,

        likelihood = c (2π t(e; 0, v, ν) + P(the error wraps)) + (1 − c)
    """
    if_clear = line_of_sight * (PhaseDensity(dof)(residual, variance) + wrap_probability(variance, 1))
    likelihood = if_clear + (1 - line_of_sight) + 1e-30
    return likelihood, if_clear / likelihood


def variance_factor(
    squared_residual: Tensor, counted: Tensor, unknowns: int, dof: Tensor, prior_dof: Tensor | float
) -> Tensor:
    """The factor [B] by which a fit's measurements are worse than they claim: geodesy's variance factor (Koch, 1999).

    `squared_residual` [B, N, W] is each measurement's q, and `counted` says how far each counts, from 0 to 1. The
    factor f has an inverse gamma prior with `prior_dof` ν₀. With r more measurements than `unknowns`,

        −log p(log f) = Σ counted · student_cost(q / f) + (r + ν₀)/2 · log f + ν₀ / (2 f)

    `dof` [B, N or 1, 1] is the measurements' ν. The result is the posterior mean over f = 1, 4, 16 and 64, which
    are evenly spaced in log f.
    """
    factors = 4.0 ** torch.arange(4, dtype=squared_residual.dtype, device=squared_residual.device)
    redundancy = (counted.sum((1, 2))[:, None] - unknowns).clamp_min(0)
    costs = student_cost(squared_residual[..., None] / factors, dof[..., None], 1)
    cost = (counted[..., None] * costs).sum((1, 2))
    log_posterior = -cost - (redundancy + prior_dof) / 2 * factors.log() - prior_dof / (2 * factors)
    return log_posterior.softmax(-1) @ factors
