"""Levenberg and Marquardt's method on a batch. Damping, acceptance and stopping are each row's own. The step is

    δ = −(hessian + diag(floor + damping · scale))⁻¹ gradient / (1 + damping)

A step promises the fall in cost that the quadratic model predicts for it, and is accepted if the cost does fall. The
damping then follows the gain ratio, which is that fall over the promised one (Fletcher, 1971).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchrs._base import batch
from torchrs._base.batch import Batch, choose, put, rows_where, take
from torchrs._model.disturbance import solve_positive

# These are chosen. They change how fast a row reaches its minimum, and not where that lies.
_FIRST_DAMPING = 1e-3  # so that the first step is nearly Gauss and Newton's
_GOOD_RATIO = 0.75  # above this gain ratio the damping falls
_POOR_RATIO = 0.25  # below this gain ratio it rises
_EASING = 0.2  # the factor by which it falls
_STIFFENING = 4  # the factor by which it rises
_LEAST_RAISED_DAMPING = 0.05  # is added as it rises, so that a damping near zero takes hold at once
_ATTAINABLE = 5.0  # a row gives up if its cost must fall by more than so many times what its next step promises


@dataclass(kw_only=True)
class Quadratic(Batch):
    """A negative log-likelihood at x + δ: cost + 2 gradient · δ + δᵀ hessian δ. So both are half its derivatives."""

    x: Tensor  # [B, X]
    cost: Tensor  # [B]
    gradient: Tensor  # [B, X]
    hessian: Tensor  # [B, X, X]
    scale: Tensor  # [B, X]: what a damping of 1 adds to the Hessian's diagonal


P = TypeVar("P", bound=Batch)
Q = TypeVar("Q", bound=Quadratic)


@dataclass(kw_only=True)
class Minimum(Batch, Generic[Q]):
    """Where the iteration stands for each row."""

    x: Tensor  # [B, X]: one last, small step on from `fit.x`
    fit: Q  # the cost about the last point that was accepted
    damping: Tensor  # [B]
    decrease: Tensor  # [B]: the fall in cost that the step to `x` promises
    promised: Tensor  # [B]: the same if that step was taken, and else 0

    @property
    def cost(self) -> Tensor:
        return self.fit.cost - self.promised

    @property
    def converged(self) -> Tensor:
        """Whether [B] the minimum is less than a standard deviation away, which is a fall in cost of 1/2."""
        return (self.decrease <= 0.5) & self.fit.cost.isfinite()


@dataclass
class Descent(Generic[P, Q]):
    """The minimiser of one cost. `linearise(problem, x)` gives the `Quadratic` about x [B, X] for a problem's rows."""

    linearise: Callable[[P, Tensor], Q]
    box: tuple[Tensor, Tensor]  # [X]: the least and the greatest x
    floor: Tensor  # [X]: information that shortens the steps of weak unknowns, and moves no minimum
    curved: Callable[[Tensor, Tensor], Tensor] | None = None  # from x and a step, the step along a known curved valley

    def minimum(
        self, problem: P, start: Q, iterations: int, tolerance: Tensor | float, wanted: Tensor | float = -torch.inf
    ) -> Minimum[Q]:
        """The rows' minima, reached from the cost about a `start` in at most so many `iterations`.

        A row stops once its step promises no more than `tolerance`, and takes that step without evaluating the cost
        there. It gives up once its cost cannot fall from the start's by what is `wanted`. Both are a number or [B].
        A row that gives up or runs out of iterations also takes its untried step, if that promises no more than 1.
        """
        state = self._proposal(start, torch.full_like(start.cost, _FIRST_DAMPING))
        tolerance = tolerance + torch.zeros_like(start.cost)
        goal = start.cost - wanted
        for _ in range(iterations):
            is_hopeless = state.fit.cost - _ATTAINABLE * state.decrease > goal
            goes_on = (state.decrease > tolerance) & ~is_hopeless
            if not batch.drops_finished(goes_on.device):  # an accelerator iterates all rows, so the host never waits
                state = choose(goes_on, self._iterate(problem, state), state)
                continue
            rows = rows_where(goes_on)
            if len(rows) == len(goes_on):
                state = self._iterate(problem, state)
            elif len(rows):
                state = put(state, rows, self._iterate(take(problem, rows), take(state, rows)))
            else:
                break
        is_taken = state.decrease <= tolerance.clamp_min(1)  # a large step that was never tried is not taken
        x = torch.where(is_taken[:, None], state.x, state.fit.x)
        return replace(state, x=x, promised=state.decrease * is_taken)

    def _iterate(self, problem: P, state: Minimum[Q]) -> Minimum[Q]:
        """Try the proposed step, adapt the damping, and propose the next step."""
        trial = self.linearise(problem, state.x)
        ratio = (state.fit.cost - trial.cost) / state.decrease
        eased = torch.where(ratio > _GOOD_RATIO, _EASING * state.damping, state.damping)
        damping = torch.where(ratio > _POOR_RATIO, eased, _STIFFENING * state.damping + _LEAST_RAISED_DAMPING)
        return self._proposal(choose(ratio > 0, trial, state.fit), damping)

    def _proposal(self, fit: Q, damping: Tensor) -> Minimum[Q]:
        """The state whose x is the damped step δ on from a `fit`.

        An unknown that the gradient presses against the box gets an almost infinite diagonal, and so stays where it is.
        """
        low, high = self.box
        is_blocked = ((fit.x <= low) & (fit.gradient >= 0)) | ((fit.x >= high) & (fit.gradient <= 0))
        diagonal = torch.addcmul(self.floor, damping[:, None], fit.scale).masked_fill(is_blocked, 1e30)
        step = solve_positive(fit.hessian + diagonal.diag_embed(), -fit.gradient[..., None])[..., 0]
        step = step.nan_to_num(0, 0, 0) / (1 + damping[:, None])
        decrease = (step * (2 * fit.gradient + (fit.hessian @ step[..., None])[..., 0])).sum(-1).abs().nan_to_num(0)
        if self.curved is not None:
            step = self.curved(fit.x, step)
        x = (fit.x + step).clamp(low, high)
        return Minimum(x=x, fit=fit, damping=damping, decrease=decrease, promised=decrease)
