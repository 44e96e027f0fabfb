"""Student's t, and the one likelihood of a carrier phase: for the estimator, the tracker, the survey and the check.

A clear stripe's phase error follows Student's t. A blocked stripe's is uniform over a cycle, and every likelihood of
phases here is relative to that. Lange, Little and Taylor (1989) give the weights with which least squares fits a t.
"""

import math
from typing import Any

import torch
from torch import Tensor

# Student's degrees of freedom under noise alone. With these the mean confidence follows the fix rate in `paper`.
NOISE_DOF = 25.0
MULTIPATH_DOF = 2.7  # and under multipath alone, as in five ray-traced rooms
ROBUST_DOF = 4.0  # where nothing is known of the outliers: Lange, Little and Taylor's advice


def student_cost(square: Tensor, tails: Tensor, dimensions: Tensor | int) -> Tensor:
    """The negative log-density of Student's t, less that of the Gaussian of the same scale at its peak."""
    half = (less := tails / 2) + dimensions / 2
    return torch.addcmul(
        less.lgamma() - half.lgamma() + torch.xlogy(dimensions / 2, less), half, (square / tails).log1p()
    )


def student_weight(square: Any, tails: Any, dimensions: Any = 1) -> Any:
    """(ν + n) / (ν + q): a Gaussian with this share of the precision has Student's gradient at the square q."""
    return (tails + dimensions) / (tails + square)


class PhaseDensity:
    """2π t(e; 0, v, ν): the likelihood of one clear stripe's misfit e, in rad, for the degrees of freedom `tails`."""

    def __init__(self, tails: Tensor) -> None:
        self.tails = tails
        self.half = (less := tails / 2) + 0.5
        self.log_peak = self.half.lgamma() - less.lgamma() + math.log(4 * math.pi) / 2

    def __call__(self, misfit: Tensor, variance: Tensor) -> Tensor:
        spread = variance * self.tails
        fall = torch.addcmul(self.log_peak, self.half, (misfit.square() / spread).log1p(), value=-1)
        return fall.clamp_min(-50).exp() * spread.rsqrt()  # exp is slow where it underflows


def wrap_probability(variance: Tensor, cycles: float) -> Tensor:
    """The chance that an error wraps past so many `cycles` in all. Such a phase counts as uniform."""
    return torch.erfc(variance.rsqrt() * (math.pi * cycles / math.sqrt(2)))


def phase_likelihood(misfit: Tensor, variance: Tensor, tails: Tensor, clear: Tensor) -> tuple[Tensor, Tensor]:
    """Of a wrapped misfit at a stripe that is `clear` with that probability, and the same probability afterwards."""
    if_clear = clear * (PhaseDensity(tails)(misfit, variance) + wrap_probability(variance, 1))
    whole = if_clear + (1 - clear) + 1e-30
    return whole, if_clear / whole


def variance_factor(square: Tensor, counted: Tensor, unknowns: int, tails: Tensor, trust: Tensor | float) -> Tensor:
    """By how much [B] a fit's measurements are worse than they claim: geodesy's variance factor (Koch, 1999).

    `square` [B, N, W] holds the squared residuals over their variances, and `counted` how far each counts, from 0 to 1.
    Each follows Student's law with its `tails`, and the factor's prior is the inverse gamma law of `trust` degrees of
    freedom. This is the posterior mean over factors from 1 to 64.
    """
    factors = 4.0 ** torch.arange(4, dtype=square.dtype, device=square.device)
    freedom = (counted.sum((1, 2))[:, None] - unknowns).clamp_min(0)
    cost = (counted[..., None] * student_cost(square[..., None] / factors, tails[..., None], 1)).sum((1, 2))
    return (-cost - (freedom + trust) / 2 * factors.log() - trust / (2 * factors)).softmax(-1) @ factors
