"""The last step of the paper's algorithm: joint maximum likelihood (JML) on the coherent cost, at a chosen cycle."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._frontends.joint_fit.fit import Fit
from torchrs._frontends.joint_fit.problem import Phase
from torchrs._frontends.joint_fit.solving import covariance, solve
from torchrs._frontends.joint_fit.weighing import Weighed
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import CLOCK, PHASE, POSITION
from torchrs._model.levenberg import Minimum
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.report import Solution

_ITERATIONS = 8
# In cost. Scatterers creep along their weak directions, and the UE does not follow.
_TOLERANCE = 0.1
_WITH_SCATTERERS = 0.4
_RARE = 0.01
_FEWEST = 4.0  # the chance of an error outside the ellipse, and the least ν: fewer would say nothing


def polished(band: Band, weighed: Weighed, cycle: Cycle, bias: Tensor, nonnegative: bool) -> Minimum[Fit]:
    """Each phase is tied only as firmly as the cycle search trusted it. `bias` [B, N] rad is known multipath."""
    problem = replace(weighed.problem, coherence=(weighed.fitted_variance * cycle.weight).clamp_max(1), phase_bias=bias)
    x = _parameters(weighed, cycle)
    tolerance = torch.where(weighed.count > 0, _WITH_SCATTERERS, _TOLERANCE)
    return solve(band, problem, x, _ITERATIONS, tolerance, phase=Phase.COHERENT, nonnegative=nonnegative)


def _parameters(weighed: Weighed, cycle: Cycle) -> Tensor:
    """The solver's parameters at the cycle: their mean given the move d and the phases' weighted misfits W e.

    x + Σₓₚ Σₚₚ⁻¹ (d + Σₚₓ Hᵀ W e) − Σₓₓ Hᵀ W e, where H is the phases' slope by x
    """
    joint = weighed.fit.covariance
    axes = cycle.move.shape[1]
    pulled = joint @ weighed.fit.phase_jacobian[:, :, 0].mT @ (cycle.weight * cycle.residual)[..., None]
    moved = (
        joint[:, :, :axes] @ torch.linalg.solve_ex(joint[:, :axes, :axes], cycle.move[..., None] + pulled[:, :axes])[0]
    )
    x = weighed.x + (moved - pulled)[..., 0]
    x[:, PHASE] = cycle.shared_phase[:, 0]
    return x


def widened_covariance(band: Band, fit: Fit, spare: Tensor | None) -> Tensor:
    """The parameters' [B, X, X].

    A disturbance that was estimated from only ν `spare` samples [B] gives the error Student's law. The covariance is
    widened until its 99% ellipse is that law's. This matters in a narrow band, where the paths could hide a tail.
    """
    freedom = None if spare is None else spare.clamp_min(_FEWEST)[:, None, None]
    wider = 1 if freedom is None else (_RARE ** (-2 / freedom) - 1) * freedom / (-2 * math.log(_RARE))
    return covariance(band.unknowns, fit) * wider


def solution_at(band: Band, minimum: Minimum[Fit], solution: Solution, joint: Tensor) -> Solution:
    """With the position, the clock and the phases of a minimum of the coherent cost, whose covariance is `joint`."""
    ranges = band.model.geometry.ranges
    x = minimum.x
    fit = minimum.fit
    travel = ranges(x[:, POSITION]) - ranges(fit.x[:, POSITION])
    stripes = (fit.gain + (fit.gain_slope * (x - fit.x)[:, None]).sum(-1)).angle() + band.wavenumber * travel
    return replace(
        solution,
        position=x[:, POSITION],
        covariance=joint[:, POSITION, POSITION],
        offset_covariance=joint[:, CLOCK : PHASE + 1, CLOCK : PHASE + 1],
        clock=x[:, CLOCK],
        phases=torch.cat([x[:, PHASE, None], stripes], 1),
    )
