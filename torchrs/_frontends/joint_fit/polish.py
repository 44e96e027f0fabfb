"""The last step of the paper's algorithm: joint maximum likelihood (JML) on the coherent cost, at a chosen cycle.

`measured` is the joint fit's output, with the float solution's parameters x as in `_model/unknowns`. The `cycle` is
what the cycle search made of it: a move from that solution, and each phase's residual and weight there.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._frontends.joint_fit.cost import JointQuadratic
from torchrs._frontends.joint_fit.measuring import JointFitOutput
from torchrs._frontends.joint_fit.minimisation import covariance, solve
from torchrs._frontends.joint_fit.problem import Phase
from torchrs._frontends.receiver.band import Band
from torchrs._model.geometry import CLOCK, PHASE, POSITION
from torchrs._model.levenberg import Minimum
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.report import Solution

# The polish's effort. Design choices: the last step is taken untried, so what remains is far below the error.
_ITERATIONS = 8  # count, at most
_TOLERANCE = 0.1  # nats
_TOLERANCE_WITH_SCATTERERS = 0.4  # nats: scatterers creep along their weak directions, and the UE does not follow
_OUTSIDE_PROBABILITY = 0.01  # of an error outside the ellipse that the widened covariance matches: the manual's 99%
_LEAST_DOF = 4.0  # Student's degrees of freedom. A design choice: with fewer, the ellipse would say nothing


def polished(
    band: Band, measured: JointFitOutput, cycle: Cycle, bias: Tensor, nonnegative: bool
) -> Minimum[JointQuadratic]:
    """The minimum of the coherent cost at a cycle. `bias` [B, N] rad is what multipath is known to add to the phases.

    Each phase is tied only as firmly as the cycle search trusted it: its coherence is the weight that it had there over
    the weight 1 / variance that it has in the cost, and at most 1. `nonnegative` holds for the LoS amplitudes.
    """
    coherence = (measured.fitted_variance * cycle.weight).clamp_max(1)
    problem = replace(measured.problem, coherence=coherence, phase_bias=bias)
    x = _parameters_at(measured, cycle)
    tolerance = torch.where(measured.scatterer_count > 0, _TOLERANCE_WITH_SCATTERERS, _TOLERANCE)
    return solve(band, problem, x, _ITERATIONS, tolerance, phase=Phase.COHERENT, nonnegative=nonnegative)


def _parameters_at(measured: JointFitOutput, cycle: Cycle) -> Tensor:
    """The mean [B, X] of all parameters, given the cycle's move d of the position p and its weighted residuals W e.

        x + Σₓₚ Σₚₚ⁻¹ d − (Σₓₓ − Σₓₚ Σₚₚ⁻¹ Σₚₓ) Hᵀ W e

    Σ is the float solution's covariance, and H the Jacobian of the phases by x, without the carrier's part. e is each
    stripe's phase at the cycle less the shared phase φ. It should be 0, so the innovation is −e. The other parameters
    first follow the position, and then get a Kalman update from the phases at that position. φ alone is taken from the
    cycle.
    """
    joint = measured.fit.covariance
    axes = cycle.move.shape[1]
    weighted_residual = (cycle.weight * cycle.residual)[..., None]
    phase_jacobian = measured.fit.phase_jacobian[:, :, 0]  # [B, N, X]: H, on a snapshot's only carrier
    by_phases = joint @ phase_jacobian.mT @ weighted_residual
    normalised_move, _ = torch.linalg.solve_ex(joint[:, :axes, :axes], cycle.move[..., None] + by_phases[:, :axes])
    by_move = joint[:, :, :axes] @ normalised_move
    x = measured.x + (by_move - by_phases)[..., 0]
    x[:, PHASE] = cycle.shared_phase[:, 0]  # on that carrier
    return x


def widened_covariance(band: Band, fit: JointQuadratic, spare_samples: Tensor | None) -> Tensor:
    """The parameters' covariance [B, X, X], widened for a disturbance that was estimated from ν `spare_samples` [B].

    The error then follows Student's law. In two dimensions its ellipse of the probability 1 − α has the squared radius
    ν (α^(−2/ν) − 1), against a Gaussian's −2 log α, and the covariance grows by that ratio. This matters in a narrow
    band, where the fitted paths take up most of the samples that could show dense multipath.
    """
    gaussian = covariance(band.unknowns, fit)
    if spare_samples is None:
        return gaussian
    dof = spare_samples.clamp_min(_LEAST_DOF)[:, None, None]
    squared_student_radius = (_OUTSIDE_PROBABILITY ** (-2 / dof) - 1) * dof
    return gaussian * (squared_student_radius / (-2 * math.log(_OUTSIDE_PROBABILITY)))


def solution_at(band: Band, minimum: Minimum[JointQuadratic], solution: Solution, joint: Tensor) -> Solution:
    """A solution with the position, clock and phases of a minimum of the coherent cost, whose covariance is `joint`.

    The phases are the shared one and then each stripe's. That is the angle of its line of sight's free gain, which is
    rotated back by k times its range, for the wavenumber k at the band's centre.
    """
    geometry = band.model.geometry
    x = minimum.x
    fit = minimum.fit
    # The gains were fitted before the last step, so they are carried along it.
    gain = fit.gain + (fit.gain_jacobian * (x - fit.x)[:, None]).sum(-1)
    range_change = geometry.ranges(x[:, POSITION]) - geometry.ranges(fit.x[:, POSITION])
    stripe_phases = gain.angle() + band.wavenumber * range_change
    return replace(
        solution,
        position=x[:, POSITION],
        covariance=joint[:, POSITION, POSITION],
        offset_covariance=joint[:, CLOCK : PHASE + 1, CLOCK : PHASE + 1],
        clock=x[:, CLOCK],
        phases=torch.cat([x[:, PHASE, None], stripe_phases], 1),
    )
