"""From the evidence to an estimate: polish the likeliest candidates, keep the best, and say how sure it is."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import take
from torchrs._base.hypotheses import Hypotheses
from torchrs._estimation.ambiguity import Candidates
from torchrs._estimation.confidence import candidate_mass, within_if_guessed
from torchrs._estimation.evidence import Evidence
from torchrs._estimation.posterior import MISFIT_EVIDENCE, Posterior, posterior
from torchrs._estimation.result import Estimate, Status
from torchrs._estimation.weighing import Weighed
from torchrs._model.geometry import CLOCK, PHASE, POSITION
from torchrs._model.multipath import MultipathMap
from torchrs._model.responses import phasor, wrap
from torchrs._solver.band import Band
from torchrs._solver.levenberg import Solution, Solver, covariance
from torchrs._solver.problem import Phase
from torchrs._solver.units import to_offsets

_CONTENDER = 6.0  # a candidate is polished if its cost is below this plus twice the best one's
_LEAST_MASS = 0.05  # and its mass is over this share of the best one's
_ITERATIONS = 8
# In cost. Scatterers creep along their weak directions, and the UE does not follow.
_TOLERANCE, _WITH_SCATTERERS = 0.1, 0.4


def fix(band: Band, weighed: Weighed, found: Posterior, nonnegative: bool, answer: Solution | None = None) -> Estimate:
    """Choose among the candidates `found`. Given another method's `answer`, report that, with its confidence."""
    starts = _parameters(weighed, found.candidates)
    hypotheses, polished = _polish(band, weighed, found, starts, nonnegative)
    mass = candidate_mass(found, hypotheses.table(polished.cost.clamp_max(1e30)), weighed.evidence.tails)
    answer = answer or take(polished, hypotheses.best(-mass.flatten()[hypotheses.tried]))
    places = hypotheses.table(polished.x[:, POSITION], starts[..., POSITION])
    agrees = (places - answer.x[:, None, POSITION]).norm(dim=-1) < band.model.scene.wavelength / 4
    chance = (mass * agrees).sum(-1) + (found.support * agrees).amax(-1)
    estimate = _report(band, weighed, answer, answer.x[:, PHASE], chance * found.candidates.coverage)
    status = estimate.status.masked_fill(found.log_evidence < math.log(MISFIT_EVIDENCE), int(Status.MODEL_MISFIT))
    return replace(estimate, status=status, line_of_sight=found.line_of_sight)


def _parameters(weighed: Weighed, listed: Candidates) -> Tensor:
    """The solver's parameters [B, T, X] at each candidate: x + (∂x/∂d) d − cov(x, ϑ) W e."""
    change = listed.move @ weighed.x_by_move.mT - listed.weighted_misfit @ weighed.x_phase_covariance.mT
    x = weighed.solution.x[:, None] + change.nan_to_num(0, 0, 0)
    x[..., PHASE] = listed.shared_phase
    return x


def _polish(
    band: Band, weighed: Weighed, found: Posterior, starts: Tensor, nonnegative: bool
) -> tuple[Hypotheses, Solution]:
    """Refine the contenders on the coherent cost, with each phase tied only as firmly as the evidence knows it."""
    listed, evidence = found.candidates, weighed.evidence
    cost = (listed.float_square + listed.phase_square) / 2
    contenders = (cost <= 2 * cost[:, :1] + _CONTENDER) & (found.mass > _LEAST_MASS * found.mass[:, :1])
    contenders[:, 0] = True
    hypotheses, _ = Hypotheses.of_all(len(cost), cost.shape[1], cost.device).keeping(contenders.flatten())
    coherence = (weighed.fitted_variance / evidence.variance).clamp_max(1) * found.clear
    problem = take(replace(weighed.problem, coherence=coherence), hypotheses.owners)
    tolerance = _WITH_SCATTERERS if starts.shape[-1] > band.unknowns.first_scatterer else _TOLERANCE
    x = starts.flatten(0, 1)[hypotheses.tried]
    return hypotheses, Solver(band, Phase.COHERENT, nonnegative).solve(problem, x, _ITERATIONS, tolerance)


def leave_floating(band: Band, weighed: Weighed) -> Estimate:
    """The estimate for stripes that share no phase."""
    return _report(band, weighed, weighed.solution, None, torch.ones_like(weighed.rival))


def _report(band: Band, weighed: Weighed, solution: Solution, phase: Tensor | None, chance: Tensor) -> Estimate:
    model, x, fit = band.model, solution.x, solution.fit
    travel = model.geometry.ranges(x[:, POSITION]) - model.geometry.ranges(fit.x[:, POSITION])
    stripes = (fit.gain + (fit.gain_slope * (x - fit.x)[:, None]).sum(-1)).angle() + band.wavenumber * travel
    clock = x[:, CLOCK]
    if model.scene.sync == "none":  # report the first stripe's clock. A phase at the carrier goes with its own.
        clock = band.unknowns.clocks(x)[:, 0]
        stripes = stripes + model.responses.centre * (band.unknowns.clocks(x) - clock[:, None])
    shared = stripes[:, :1] if phase is None else phase[:, None]
    clock_offset, phases = to_offsets(model, clock, torch.cat([shared, stripes], 1))
    spread = covariance(band.unknowns, fit)[:, POSITION, POSITION]
    confidence = (
        chance / (1 + weighed.rival) * within_if_guessed(spread, model.scene.wavelength / 4, weighed.evidence.guessed)
    )
    return Estimate(
        position=model.geometry.plan.confine(x[:, POSITION]),
        clock_offset=clock_offset,
        phase_offset=phases[:, 0],
        scatterers=band.unknowns.scatterers(x),
        position_covariance=spread,
        confidence=confidence.nan_to_num(0).clamp(0, 1),
        status=(~(solution.converged & weighed.evidence.detected)).long() * int(Status.NOT_CONVERGED),
        stripe_phase_offsets=phases[:, 1:],
        unexplained=torch.zeros_like(chance),
        fallback=torch.zeros_like(chance, dtype=torch.bool),
        line_of_sight=weighed.evidence.line_of_sight,
    )


def multipath_bias(band: Band, evidence: Evidence, multipath: MultipathMap) -> Tensor:
    """What the map predicts of each phase [B, N] at the likeliest cycle. Far from its points that is nothing."""
    move = posterior(evidence, band.wavenumber).candidates.move[:, 0]
    position = (evidence.position + torch.nn.functional.pad(move, (0, 3 - move.shape[1]))).nan_to_num(0, 0, 0)
    carrier = phasor(band.wavenumber * band.model.geometry.ranges(position))
    return (1 + multipath(position)[0] * carrier).angle()


def without_multipath(band: Band, weighed: Weighed, multipath: MultipathMap) -> Weighed:
    bias = multipath_bias(band, weighed.evidence, multipath)
    evidence = replace(weighed.evidence, phase=wrap(weighed.evidence.phase - bias))
    return replace(weighed, evidence=evidence, problem=replace(weighed.problem, phase_bias=bias))
