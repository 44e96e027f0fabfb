"""Iteratively reweighted least squares, for the float solution and for the fixed one (Holland and Welsch, 1977).

It minimises Σ ρ(e(x)) + (x − m)ᵀ Λ (x − m) / 2 over x, where ρ′(e) = w(e) · e. Where that minimum has to carry a
gradient, the implicit function theorem gives it, and no iteration is differentiated:

    g(x, θ) = Jᵀ w e + Λ (x − m) = 0    ⇒    ∂x/∂θ = −(Jᵀ ρ″ J + Λ)⁻¹ ∂g/∂θ
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

ROUNDS = 2  # are enough from a front end's start
_REFINEMENTS = 3  # of that linear system's solution, since J leaves out the wavefronts' curvature (Wilkinson, 1963)


@dataclass
class RobustProblem:
    """X unknowns and P measurements. Leading axes broadcast."""

    residual: Callable[[Tensor], Tensor]  # e [P], from x [X]
    weight: Callable[[Tensor], Tensor]  # w [P], from e
    jacobian: Tensor  # [P, X]: J
    information: Tensor  # [X, X]: Λ
    centre: Tensor | float = 0.0  # [X]: m

    def minimum(self, x: Tensor, rounds: int, weight: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """From a start x, and its `weight` if that is known better: x, its covariance [X, X], and the last weights."""
        for left in reversed(range(rounds)):
            if x.requires_grad and not left:  # the last round is a fixed point, and keeps that gradient
                x = self._with_gradient(x.detach())
            misfit = self.residual(x)
            used = self.weight(misfit) if weight is None else weight
            weight = None
            covariance = torch.linalg.inv_ex(self._curvature(used))[0]
            x = x - (covariance @ self._gradient(x, used * misfit))[..., 0]
        return x, covariance, used

    def _gradient(self, x: Tensor, influence: Tensor) -> Tensor:
        return self.jacobian.mT @ influence[..., None] + self.information @ (x - self.centre)[..., None]

    def _curvature(self, weight: Tensor) -> Tensor:
        return (self.jacobian.mT * weight[..., None, :]) @ self.jacobian + self.information

    def _with_gradient(self, x: Tensor) -> Tensor:
        """The same values, as a function of all that the problem was made from."""
        misfit = self.residual(x)
        probe = misfit.detach().requires_grad_()
        (bend,) = torch.autograd.grad((self.weight(probe) * probe).sum(), probe, retain_graph=True)
        inverse = torch.linalg.inv_ex(self._curvature(bend).detach())[0]
        for _ in range(_REFINEMENTS):
            misfit = self.residual(x)
            step = (inverse @ self._gradient(x, self.weight(misfit) * misfit))[..., 0]
            x = x - (step - step.detach())
        return x
