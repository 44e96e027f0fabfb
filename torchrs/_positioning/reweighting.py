"""Iteratively reweighted least squares, for the float solution and for the fixed one (Holland and Welsch, 1977).

It minimises Σ ρ(e(x)) + (x − m)ᵀ Λ (x − m) / 2 over x. The residuals e have the Jacobian J, the robust cost ρ is given
by its weights as ρ′(e) = w(e) · e, and the prior is N(m, Λ⁻¹). Each round steps by −(Jᵀ w J + Λ)⁻¹ g, for the gradient
g.

Where the minimum has to be differentiable by the inputs θ that made the problem, the implicit function theorem gives
its derivative, and no iteration is differentiated:

    g(x, θ) = Jᵀ w e + Λ (x − m) = 0    ⇒    ∂x/∂θ = −(Jᵀ ρ″ J + Λ)⁻¹ ∂g/∂θ
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

ROUNDS = 2  # of reweighting from a front end's start: one finds the outliers, and one fits without them
# Steps of iterative refinement (Wilkinson, 1963) for that linear system, since J leaves out the wavefronts' curvature.
# The tests hold the resulting gradient against central differences.
_REFINEMENTS = 3


@dataclass
class RobustProblem:
    """A robust fit of X unknowns to P measurements. Leading axes broadcast."""

    residual: Callable[[Tensor], Tensor]  # e [P], from x [X]
    weight: Callable[[Tensor], Tensor]  # w [P], from e
    jacobian: Tensor  # [P, X]: J
    prior_information: Tensor  # [X, X]: Λ
    prior_mean: Tensor | float = 0.0  # [X]: m

    def minimum(self, x: Tensor, rounds: int, first_weight: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The minimum [X] from a start x, its covariance [X, X], and the last weights [P].

        `first_weight` replaces the first round's weights, where they are known better than the start tells.
        """
        for number in range(rounds):
            # The last round starts at about the minimum. So its step is small, and passes x's derivative on.
            if x.requires_grad and number == rounds - 1:
                x = self._with_gradient(x.detach())
            residual = self.residual(x)
            weight = first_weight if number == 0 and first_weight is not None else self.weight(residual)
            covariance = torch.linalg.inv_ex(self._hessian(weight))[0]
            x = x - (covariance @ self._gradient(x, weight * residual))[..., 0]
        return x, covariance, weight

    def _gradient(self, x: Tensor, influence: Tensor) -> Tensor:
        """g [X, 1], for the `influence` ρ′(e) = w e."""
        return self.jacobian.mT @ influence[..., None] + self.prior_information @ (x - self.prior_mean)[..., None]

    def _hessian(self, weight: Tensor) -> Tensor:
        """Jᵀ diag(weight) J + Λ."""
        return (self.jacobian.mT * weight[..., None, :]) @ self.jacobian + self.prior_information

    def _with_gradient(self, x: Tensor) -> Tensor:
        """The minimum x with the same values, but as a differentiable function of all that made the problem."""
        probe = self.residual(x).detach().requires_grad_()
        (second_derivative,) = torch.autograd.grad((self.weight(probe) * probe).sum(), probe, retain_graph=True)  # ρ″
        inverse_hessian = torch.linalg.inv_ex(self._hessian(second_derivative).detach())[0]
        for _ in range(_REFINEMENTS):
            residual = self.residual(x)
            step = (inverse_hessian @ self._gradient(x, self.weight(residual) * residual))[..., 0]
            x = x - (step - step.detach())  # Newton's step adds its gradient, and no value
        return x
