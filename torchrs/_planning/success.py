"""The chance of a fix in closed form, from the covariance of a float solution and of its phases' whole cycles.

Cycles that are rounded one after another are all right with the chance Π erf(1 / (2√2 σᵢ)), over their conditional
deviations σᵢ (Teunissen, 1998). That is near the best search's once the cycles are decorrelated. A fix also needs an
error under λ/4 at the right cycles. Cycles that hardly move the UE may stay open, as in partial ambiguity resolution.
"""

import math

import torch
from torch import Tensor

from torchrs._positioning.report import within

_SWEEPS = 8  # of sorting and reducing. A room of up to eight stripes needs three or four.


def fix_chance(covariance: Tensor, axes: int, radius: float) -> Tensor:
    """[B], from the `covariance` [B, D + C, D + C] of D coordinates in metres, and then of C ambiguities in cycles."""
    for _ in range(_SWEEPS * (covariance.shape[-1] > axes + 1)):
        covariance, changed = _decorrelated(covariance, axes)
        if not changed:
            break
    right = torch.ones_like(covariance[:, 0, 0])
    best = within(covariance[:, :axes, :axes], radius)
    for cycle in range(axes, covariance.shape[-1]):
        right = right * torch.erf((8 * covariance[:, cycle, cycle].clamp_min(1e-30)).rsqrt())
        covariance = _given(covariance, covariance[..., cycle], covariance[:, cycle, cycle])
        best = torch.maximum(best, right * within(covariance[:, :axes, :axes], radius))
    return best


def _given(covariance: Tensor, column: Tensor, variance: Tensor) -> Tensor:
    """The covariance once the unknown with that `column` [B, ·] and `variance` [B] is known."""
    return covariance - column[..., None] * (column / variance.clamp_min(1e-30)[:, None])[:, None]


def _decorrelated(covariance: Tensor, axes: int) -> tuple[Tensor, bool]:
    """One sweep of lattice reduction, as in Lenstra, Lenstra and Lovász (1982), and whether it changed anything.

    It takes the surest cycle next, and subtracts from each later one the nearest whole multiple of it. Both steps
    have integer inverses, so the new unknowns are whole cycles too.
    """
    count, size = covariance.shape[:2]
    rows, eye = torch.arange(count, device=covariance.device), torch.eye(size).to(covariance)
    left, taken, order, gains = covariance, (torch.arange(size) < axes).to(rows.device).repeat(count, 1), [], []
    for _ in range(axes, size):
        variance, surest = left.diagonal(dim1=1, dim2=2).masked_fill(taken, math.inf).min(-1)
        taken[rows, surest], column = True, left[rows, :, surest]
        left = _given(left, column, variance)
        order.append(surest)
        gains.append(column / variance.clamp_min(1e-30)[:, None])
    # With the cycles in that order, their covariance is L D Lᵀ, and Z L is to have no entry beyond ±1/2.
    change = eye[torch.stack(order, 1)]
    lower, changed = change @ torch.stack(gains, -1), torch.zeros_like(taken[0, 0])
    for earlier in reversed(range(size - axes - 1)):
        times = lower[:, earlier + 1 :, earlier, None].round()
        lower[:, earlier + 1 :] -= times * lower[:, earlier, None]
        change[:, earlier + 1 :] -= times * change[:, earlier, None]
        changed = changed | times.any()
    change = torch.cat([eye[:axes].expand(count, -1, -1), change], 1)
    return change @ covariance @ change.mT, bool(changed)
