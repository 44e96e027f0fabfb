"""The derivatives of each stripe's cost ‖y − C γ‖² / noise by the parameters x, and their sum over the stripes.

C holds the P paths' responses, and γ their fitted gains. D holds the responses' derivatives by each path's T
quantities: its delay, its cosines and its curvature. With the Jacobian S of those quantities by x, the signal's
Jacobian is J = D diag(γ) S. For the residual r, and the projection Π that removes what the paths span,

    gradient = −Re Jᴴ r / noise,    Hessian = Re Jᴴ Π J / noise    (Kaufman, 1975)

As in `Quadratic`, these are half of the cost's derivatives. The `Projection`'s `remaining` holds Dᴴ Π [D, y]. A change
of the paths also changes the line of sight's fitted gain g. It falls by what a fit would take that change for: ∂g = −(g
of a fit to D) diag(γ) S.

A stripe depends on Xₙ of the X parameters: on all but the other stripes' offsets.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.fusing import fused, without_cuda_graphs
from torchrs._frontends.joint_fit.problem import Problem
from torchrs._frontends.receiver.band import Band
from torchrs._model.projection import Projection


class StripeDerivatives(NamedTuple):
    """Each stripe's derivatives by its Xₙ parameters. W counts a line of sight's delay and cosines."""

    gradient: Tensor  # [B, N, Xₙ]
    hessian: Tensor  # [B, N, Xₙ, Xₙ]
    gain_jacobian: Tensor  # [B, N, Xₙ]: of the line of sight's fitted gain g
    direct_terms: Tensor  # [B, N, 3, W]: by those W quantities alone, Re Jᴴ r, the diagonal of Re Jᴴ Π J, and ∂∠g


def stripe_derivatives(
    band: Band, problem: Problem, fit: Projection, gains: Tensor, direct_gains: Tensor, ray_jacobian: Tensor
) -> StripeDerivatives:
    """The derivatives at a `fit` whose further responses are D.

    Args:
        gains: The fit's γ, [B, N, P, 1].
        direct_gains: The line of sight's gain in the free fit of each of D and of the data, [B, N, T P + 1]. A free fit
            does not tie that gain's phase to the other stripes'.
        ray_jacobian: S, [B, N, T, P, Xₙ].
    """
    count, stripes, quantities, paths = ray_jacobian.shape[:4]
    gains = gains[..., 0].repeat(1, 1, quantities)
    # These are by the T P quantities, so without S. `_chain_rule` then takes them to the parameters.
    gain_derivative = -direct_gains[..., :-1] * gains
    products = fit.remaining * gains.conj()[..., None]
    correlation = products[..., -1].real
    hessian = (products[..., :-1] * gains[..., None, :]).real
    phase_derivative = (gain_derivative / direct_gains[..., -1:]).imag
    terms = torch.stack([correlation, hessian.diagonal(dim1=2, dim2=3), phase_derivative], 2)

    stacked = torch.cat([hessian, torch.stack([correlation, gain_derivative.real, gain_derivative.imag], 2)], 2)
    jacobian = ray_jacobian.flatten(2, 3).flatten(0, 1).contiguous()
    precision = (1 / problem.levels).to(stacked.dtype).expand(count, stripes).reshape(-1, 1).contiguous()
    chain_rule = fused(_chain_rule, without_cuda_graphs(band.compiled))
    gradient, hessian, gain_jacobian = chain_rule(stacked.flatten(0, 1), jacobian, precision)

    width = 1 + band.model.geometry.array_axes
    return StripeDerivatives(
        gradient=gradient.unflatten(0, (count, stripes)),
        hessian=hessian.unflatten(0, (count, stripes)),
        gain_jacobian=torch.complex(*gain_jacobian.unflatten(0, (count, stripes)).unbind(2)),
        direct_terms=terms[..., : width * paths : paths],  # the line of sight is the first of each P
    )


def _chain_rule(stacked: Tensor, jacobian: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient [·, Xₙ], the Hessian [·, Xₙ, Xₙ] and ∂g [·, 2, Xₙ] as its real and imaginary part, for B × N rows.

    `stacked` [·, T P + 3, T P] holds them by the paths' quantities, so that one product with the `jacobian` S serves
    all: the rows of the Hessian, then Re Jᴴ r, then the two parts of ∂g. `precision` [·, 1] is 1 / noise.
    """
    by_parameters = stacked @ jacobian
    gradient = -by_parameters[:, -3] * precision
    hessian = jacobian.mT @ by_parameters[:, :-3] * precision[..., None]
    return gradient, hessian, by_parameters[:, -2:]


def in_columns_of_x(band: Band, x: Tensor, values: Tensor) -> Tensor:
    """Values [B, N, ..., Xₙ] by each stripe's parameters, spread out over all parameters as [B, N, ..., X]."""
    if not band.unknowns.has_site_errors:
        return values
    return torch.einsum("bn...i,nix->bn...x", values, _selection(band, x, values.dtype))


def summed_gradient(band: Band, x: Tensor, gradients: Tensor) -> Tensor:
    """The sum [B, X] of the stripes' gradients [B, N, Xₙ], in double precision."""
    return in_columns_of_x(band, x, gradients).sum(1).double()


def summed_hessian(band: Band, x: Tensor, hessians: Tensor) -> Tensor:
    """The sum [B, X, X] of the stripes' Hessians [B, N, Xₙ, Xₙ], in double precision."""
    if not band.unknowns.has_site_errors:
        return hessians.sum(1).double()
    rows = in_columns_of_x(band, x, hessians).flatten(1, 2)
    return (_selection(band, x, hessians.dtype).flatten(0, 1).T @ rows).double()


def _selection(band: Band, x: Tensor, dtype: torch.dtype) -> Tensor:
    """A mask [N, Xₙ, X] of where each of a stripe's parameters stands in x.

    A product with it is deterministic on CUDA, which a sum by indexing is not.
    """
    size = x.shape[1]
    return torch.eye(size, dtype=dtype, device=x.device)[band.unknowns.columns(size)]
