"""Probability densities over the floor plan, in 1/m²."""

import torch
from torch import Tensor

from torchrs._positioning.likelihood import student_cost

# Student's degrees of freedom for a float solution that an echo has led astray. It is a design choice: such errors
# range from decimetres to the whole site, which lighter tails would not cover.
_OUTLIER_DOF = 2.0


def isotropic_covariance(variance: Tensor) -> Tensor:
    """Covariances [..., 2, 2] with the same `variance` [...] on both axes."""
    return torch.stack([variance, variance], -1).diag_embed()


def isotropic_gaussian(squared_distance: Tensor, variance: Tensor) -> Tensor:
    """The density exp(−r² / 2σ²) / 2πσ² of a Gaussian with the `variance` σ² on each axis."""
    return (-squared_distance / (2 * variance)).exp() / (2 * torch.pi * variance)


def squared_mahalanobis(error: Tensor, covariance: Tensor) -> Tensor:
    """The squared Mahalanobis distance eᵀ Σ⁻¹ e [...] of an `error` [..., 2] under a `covariance` [..., 2, 2]."""
    return (error[..., None, :] @ torch.linalg.solve_ex(covariance, error[..., None])[0])[..., 0, 0]


def gaussian(error: Tensor, covariance: Tensor) -> Tensor:
    """The Gaussian density [...] of an `error` [..., 2] m. It is 0 for a fit that failed."""
    normaliser = 2 * torch.pi * torch.linalg.det(covariance).sqrt()
    return ((-squared_mahalanobis(error, covariance) / 2).exp() / normaliser).nan_to_num(0, 0, 0)


def outlier_density(squared_distance: Tensor, variance: Tensor) -> Tensor:
    """Student's density in the plane, for a float solution that an echo has led astray.

    For the `squared_distance` r² and the squared scale `variance` σ², it is (1 + r² / (ν σ²))^(−(ν + 2) / 2) / 2πσ².
    """
    dof = squared_distance.new_full((), _OUTLIER_DOF)
    return (-student_cost(squared_distance / variance, dof, dimensions=2)).exp() / (2 * torch.pi * variance)
