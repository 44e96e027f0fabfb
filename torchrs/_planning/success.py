"""The probability of a fix in closed form, from the covariance of a float solution and of its phases' whole cycles.

Cycles that are rounded one after another (integer bootstrapping) are all correct with the probability

    Π P(|errorᵢ| < ½) = Π erf(1 / (2√2 σᵢ))

where σᵢ is cycle i's standard deviation given those before it (Teunissen, 1998). That is close to the success rate of a
full integer search, once the cycles are decorrelated. A fix also needs a position error under λ/4 at the right cycles.
Cycles that hardly move the UE may stay unrounded, as in partial ambiguity resolution.
"""

import math

import torch
from torch import Tensor

from torchrs._positioning.report import probability_within

# When to stop decorrelating. These are design choices: going on costs time, and stopping early understates a fix.
_SWEEPS = 8  # a count of sortings and reductions. A room of up to eight stripes needs three or four.
_CERTAIN = 1 - 1e-4  # a probability that no further sweep can usefully raise
_LEAST_GAIN = 0.01  # a share of the smaller of p and 1 − p: a sweep that changes p by less is the last


def fix_probability(covariance: Tensor, axes: int, radius: float) -> Tensor:
    """The probability [B] of an error within `radius` metres, with the best choice of cycles to round.

    The `covariance` [B, D + C, D + C] is of D = `axes` coordinates in metres, and then of C ambiguities in cycles.

    Each sweep sorts the cycles, takes the probability, and decorrelates them further. The best sweep counts.
    """
    probability = probability_within(covariance[:, :axes, :axes], radius)
    if covariance.shape[-1] == axes:
        return probability
    rows = torch.arange(len(covariance), device=covariance.device)
    previous = torch.full_like(probability, -1)
    for _ in range(_SWEEPS + 1):
        order, factor = _factorised(covariance, axes)
        latest = _probability_by_rounding(covariance[:, :axes, :axes], factor, order, radius)
        probability[rows] = torch.maximum(probability[rows], latest)
        has_changed = (latest - previous).abs() >= _LEAST_GAIN * torch.minimum(latest, 1 - latest)
        is_unsettled = has_changed & (probability[rows] < _CERTAIN)
        rows = rows[is_unsettled]
        previous = latest[is_unsettled]
        if not len(rows):
            break
        change = _reduction(factor[is_unsettled], order[is_unsettled], axes)
        covariance = change @ covariance[is_unsettled] @ change.mT
    return probability


def _factorised(covariance: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Cholesky's method over the cycles, always taking next the one of least conditional variance.

    Returns their order [B, C], as indices into the covariance, and the factor G [B, C, D + C]. Once the first i cycles
    of that order are known, the covariance has fallen by G[:i]ᵀ G[:i]. Row i of G has σᵢ at its own cycle's index.
    """
    count, size = covariance.shape[:2]
    rows = torch.arange(count, device=covariance.device)
    variances = covariance.diagonal(dim1=1, dim2=2).clone()
    variances[:, :axes] = math.inf  # so that no coordinate is picked. A cycle that was picked is marked likewise.
    order = []
    factor = covariance.new_zeros(count, size - axes, size)
    for step in range(size - axes):
        variance, surest = variances.min(-1)
        explained = factor[rows, :step, surest][:, None] @ factor[:, :step]
        factor[:, step] = (covariance[rows, surest] - explained[:, 0]) * variance.clamp_min(1e-30).rsqrt()[:, None]
        variances -= factor[:, step].square()
        variances.scatter_(1, surest[:, None], math.inf)
        order.append(surest)
    return torch.stack(order, 1), factor


def _probability_by_rounding(position_covariance: Tensor, factor: Tensor, order: Tensor, radius: float) -> Tensor:
    """The largest over i of P(the first i cycles round correctly) × P(an error within `radius` given them), [B].

    `factor` and `order` are from `_factorised`. Given i cycles, the `position_covariance` [B, D, D] m² has fallen by Σ
    g gᵀ, where g is the position's part of each of the factor's first i rows.
    """
    std = factor.gather(2, order[..., None])[..., 0].abs()
    all_correct = torch.erf(1 / (2 * math.sqrt(2) * std)).cumprod(1)
    gain = factor[..., : position_covariance.shape[-1]]
    decrease = gain[..., None] * gain[..., None, :]
    running_sum = factor.new_ones(order.shape[1], order.shape[1]).tril()  # on CUDA, cumsum is not deterministic
    remaining = position_covariance[:, None] - torch.einsum("ki,bixy->bkxy", running_sum, decrease)
    return (all_correct * probability_within(remaining, radius)).nan_to_num(0).amax(1)


def _reduction(factor: Tensor, order: Tensor, axes: int) -> Tensor:
    """One sweep of lattice reduction, as in Lenstra, Lenstra and Lovász (1982).

    It subtracts from each cycle the nearest whole multiples of those before it. That change of unknowns
    [B, D + C, D + C] has an integer inverse, so the new ones are whole cycles too.
    """
    count, cycles, size = factor.shape
    # In their order the cycles have the covariance L D Lᵀ, and Z L is to have no entry beyond ±1/2.
    upper = factor.gather(2, order[:, None].expand(-1, cycles, -1))
    upper = upper / upper.diagonal(dim1=1, dim2=2)[..., None]  # Lᵀ
    eye = torch.eye(size, dtype=factor.dtype, device=factor.device)
    integers = eye[:cycles, :cycles].repeat(count, 1, 1)  # Zᵀ
    for earlier in reversed(range(cycles - 1)):
        later = slice(earlier + 1, None)
        integers[:, earlier, later] = -(upper[:, earlier, None, later] @ integers[:, later, later])[:, 0].round()
    return torch.cat([eye[:axes].expand(count, -1, -1), integers.mT @ eye[order]], 1)
