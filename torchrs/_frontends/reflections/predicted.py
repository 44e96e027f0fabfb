"""`reflections: predicted`: a stage after any front end, which sharpens its evidence by the reflections' phases.

`Echoes` gives the likelihood of a position if the room predicts those phases, as a ratio to that with free reflections.
It has many narrow peaks. So it is sampled around the likeliest carrier cycles, and each of its T best peaks gives an
evidence. These compete with the front end's own evidence, which has free reflections, and so stands for a prediction
that fails. A hypothesis's mass is its likelihood, integrated over the position.

At a position, `Echoes` gives these terms for each stripe: the `log_ratio` of the two likelihoods, the `probability`
that the stripe follows the prediction, and what the prediction does to its line of sight's gain. It adds `bias` to
that gain's phase, and multiplies its variance by `variance_ratio`.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import Batch, choose, join, take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.clock_search import with_stripe_delays
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.reflections.echoes import Echoes, EchoTerms
from torchrs._model.responses import phasor, wrap
from torchrs._model.tables import Tables
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.likelihood import phase_likelihood, student_cost, student_weight
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import Solution, confidence, with_confidence
from torchrs._scene import extents

# The effort, each as a count. Design choices: with less the true peak is missed more often, and all cost time.
_SAMPLES = 256
_CYCLES = 4  # that are sampled around. The likeliest gets half of the samples, and the others equal shares
_PEAKS = 2  # that compete
_LINEARISATIONS = 2  # at each peak: the second is at the solution of the first
# Ratio of the samples' standard deviation to the fix's, since free reflections bias a fix by more than its covariance
# says. A design choice: wider samples are sparser.
_SAMPLE_STD_RATIO = 1.8
# Ratio on the phases' variances while samples are ranked. A design choice: a sample lies only near its peak.
_SAMPLE_VARIANCE_RATIO = 2
_FAILURE_PROBABILITY = 0.33  # that the prediction is of no use in a snapshot. A design choice: less trusts it too far
# Factor on the stripes' summed log-likelihoods: they share the surfaces, and so their faults. Measured: at 0.8,
# surfaces that are 5 cm off cost a bare room a tenth of its fixes.
_TEMPERING = 0.55
# Factor on their derivatives, once a peak is taken to be the true one. A design choice: a larger one makes the
# covariance too small, and a smaller one wastes accuracy.
_PEAK_TEMPERING = 0.9
_DECISIVE_PROBABILITY = 0.5  # from which a peak's evidence is handed on: it is then likelier than not
_CLUTTER_SHARE = 0.5  # of a phase's variance, which no prediction removes. A design choice: less is too confident


@dataclass(kw_only=True)
class _FreeResult(Batch):
    """What positioning makes of the front end's evidence, with free reflections."""

    evidence: Evidence
    cycle: Cycle | None  # if the stripes share a phase
    solution: Solution


class _PeakResults(NamedTuple):
    """What positioning makes of each of a snapshot's T peaks."""

    evidence: Evidence  # [B × T]
    solution: Solution  # [B × T]
    log_mass: Tensor  # [B, T]


class PredictedReflections(Tables):
    """The stage, for a UE with so many free `axes`."""

    unit_samples: Tensor  # [samples, D]: quasi-random and Gaussian, in the fix's standard deviations

    def __init__(self, axes: int) -> None:
        super().__init__()
        # Sobol's first point is a corner, and is skipped. The next is the centre, so the first sample is 0.
        uniform = torch.quasirandom.SobolEngine(axes).draw(_SAMPLES + 1, dtype=torch.float64)[1:]
        self.keep(unit_samples=_SAMPLE_STD_RATIO * torch.special.ndtri(uniform))

    def forward(
        self,
        band: Band,
        observation: Observation,
        locator: Locator,
        evidence: Evidence,
        cycle: Cycle | None,
        solution: Solution,
        resolve: bool,
    ) -> tuple[Evidence, Solution]:
        """The sharpened evidence and its solution, from those with free reflections and their cycle, if it is known.

        Without `resolve`, the given solution stays.
        """
        free = _FreeResult(evidence=evidence, cycle=cycle, solution=solution)
        if cycle is None and locator.coherent:
            free.cycle = locator.cycle(evidence)
            free.solution = locator.solution(evidence, free.cycle)
        evidences = []
        solutions = []
        paths = band.model.geometry.present.numel()  # N × L
        numbers_per_row = 4 * _SAMPLES * paths  # `Echoes` holds two complex numbers for each sample and path
        for rows in slices(len(evidence), numbers_per_row, band.model.device):
            some_evidence, some_solution = self._sharpened(band, take(observation, rows), locator, take(free, rows))
            evidences.append(some_evidence)
            solutions.append(some_solution)
        return join(evidences), join(solutions) if resolve else solution

    def _sharpened(
        self, band: Band, observation: Observation, locator: Locator, free: _FreeResult
    ) -> tuple[Evidence, Solution]:
        """Sample the likelihood, solve at its best peaks, and let those compete with the free result."""
        samples = self._samples(free, locator.fix_radius)
        x = _parameters_at(band, observation, free.evidence, samples[:, 0])
        echoes = Echoes.at(band, observation, x, free.evidence.line_of_sight)
        peaks = _best_samples(locator, free.evidence, echoes, samples)
        return _winner(free, _solve_at_peaks(band, locator, free, echoes, peaks), locator.fix_radius)

    def _samples(self, free: _FreeResult, radius: float) -> Tensor:
        """Positions [B, samples, D] m around the likeliest cycles, `radius` metres apart, or the float solution.

        The first sample is the likeliest cycle itself, or the float solution.
        """
        centres = free.evidence.position[:, None, : free.evidence.axes]
        covariance = free.evidence.covariance
        if free.cycle is not None:
            others = _CYCLES - 1
            # The samples are cut into 2 · others equal shares. The first `others` of those go to cycle 0.
            share_number = torch.arange(_SAMPLES, device=centres.device) * (2 * others) // _SAMPLES
            cycle_number = (share_number - (others - 1)).clamp_min(0)
            centres = centres + free.cycle.rivals(_CYCLES, radius)[:, cycle_number]
            covariance = free.cycle.covariance
        root, _ = torch.linalg.cholesky_ex(covariance)
        return centres + self.unit_samples @ root.mT.nan_to_num(0)


def _parameters_at(band: Band, observation: Observation, evidence: Evidence, position: Tensor) -> Tensor:
    """The joint fit's parameters x at the free coordinates `position` [B, D] m, with the evidence's clock there.

    Where the stripes' clocks differ, the clock and each stripe's delay come from the peaks of their delay profiles.
    """
    in_space = torch.cat([position, evidence.position[:, evidence.axes :]], 1)
    clock = evidence.clock_at(position - evidence.position[:, : evidence.axes])
    x = band.unknowns.vector(in_space, clock).nan_to_num(0, 0, 0)
    return with_stripe_delays(band, observation, x) if extents.has_stripe_delays(band.model.scene) else x


def _best_samples(locator: Locator, evidence: Evidence, echoes: Echoes, samples: Tensor) -> Tensor:
    """The likeliest of the `samples` [B, ·, D] m that lie λ/4 apart, [B, T, D] m.

    A sample's score is the sum of three log-likelihoods: of the echoes, tempered, of the float solution, and of the
    lines of sight's carrier phases. Those phases are corrected for the echoes' bias, and taken about their circular
    mean, weighted by P(line of sight) / variance. Each is uniform if its stripe is blocked, and else follows Student's
    law with `_SAMPLE_VARIANCE_RATIO` times its variance.
    """
    terms = echoes.terms(samples)  # each [B, N, samples]
    move = evidence.move_to(samples)  # [B, D, samples]
    squared_distance = (move * (evidence.information @ move)).sum(1)
    score = _TEMPERING * terms.log_ratio.sum(1) - student_cost(squared_distance, evidence.dof[:, None], evidence.axes)
    if locator.coherent:
        phases = evidence.phases_at(move) + terms.probability * terms.bias
        clear = evidence.line_of_sight[..., None]
        variance = evidence.phase_covariance.diagonal(dim1=1, dim2=2)[..., None]
        shared_phase = (clear / variance * phasor(phases)).sum(1, keepdim=True).angle()
        residual = wrap(phases - shared_phase)
        dof = evidence.dof[:, None, None]
        likelihood, _ = phase_likelihood(residual, _SAMPLE_VARIANCE_RATIO * variance, dof, clear)
        score += likelihood.log().sum(1)
    best = separated_peaks(score.nan_to_num(-1e30), samples, _PEAKS, locator.fix_radius)
    return samples.take_along_dim(best[..., None], 1)


def _solve_at_peaks(band: Band, locator: Locator, free: _FreeResult, echoes: Echoes, peaks: Tensor) -> _PeakResults:
    """Positioning's results on the evidence that the echoes give at each of the `peaks` [B, T, D] m.

    Each peak moves to its solution, and is linearised again. Its mass includes the likelihood of the carrier phases
    against uniform ones, whose log is the cycle's `log_odds`.
    """
    count = len(peaks)
    repeated = take(free.evidence, torch.arange(count * _PEAKS, device=peaks.device) // _PEAKS)
    for _ in range(_LINEARISATIONS):
        evidence, log_mass = _evidence_at(band, repeated, echoes, peaks)
        cycle = None if free.cycle is None else locator.cycle(evidence)
        solution = locator.solution(evidence, cycle)
        peaks = solution.position[:, : evidence.axes].unflatten(0, (count, _PEAKS))
    if cycle is not None:
        log_mass = log_mass + cycle.log_odds
    log_mass = log_mass.view(count, -1).nan_to_num(-1e30)

    # Of peaks that ended at one position, only the heaviest counts.
    rank = log_mass + 1e-9 * torch.arange(_PEAKS, device=peaks.device)  # a tie has one winner
    is_near = torch.cdist(peaks, peaks) < locator.fix_radius / 2
    is_duplicate = (is_near & (rank[:, None] > rank[..., None])).any(-1)
    return _PeakResults(evidence, solution, log_mass.masked_fill(is_duplicate, -1e30))


def _winner(free: _FreeResult, peaks: _PeakResults, radius: float) -> tuple[Evidence, Solution]:
    """The evidence and the solution of the hypothesis that is likeliest to be a fix: a peak, or the free result.

    A hypothesis's probability follows from the masses, with the prior odds of a failure on the free result. Times its
    confidence, that is its probability of a fix within `radius` metres. A peak's evidence is handed on only if the
    hypotheses near it are together likelier than not. Its `unverified`, the probability that the prediction fails, is
    one less the probability of the peaks near it. The flag `incoherent`, that the phases agree nowhere, is always the
    free result's.
    """
    count = len(free)
    free_log_mass = torch.zeros_like(free.evidence.dof) if free.cycle is None else free.cycle.log_odds
    free_log_mass = free_log_mass + math.log(_FAILURE_PROBABILITY / (1 - _FAILURE_PROBABILITY))
    # Along the second axis the T peaks come first, and then the free result.
    probability = torch.cat([peaks.log_mass, free_log_mass[:, None]], 1).softmax(1)
    position = torch.cat([peaks.solution.position.view(count, -1, 3), free.solution.position[:, None]], 1)
    confidences = [confidence(peaks.solution, radius).view(count, -1), confidence(free.solution, radius)[:, None]]
    fix_probability = probability * torch.cat(confidences, 1)
    best = (fix_probability + 1e-6 * probability).argmax(1, keepdim=True)  # the second term breaks a tie of zeros
    is_peak = best[:, 0] < _PEAKS
    rows = best[:, 0].clamp_max(_PEAKS - 1) + _PEAKS * torch.arange(count, device=best.device)
    distance = (position - position.take_along_dim(best[..., None], 1)).norm(dim=-1)

    near_probability = probability * (distance < radius / 2)
    sharpened = replace(take(peaks.evidence, rows), unverified=(1 - near_probability[:, :_PEAKS].sum(-1)).clamp_min(0))
    evidence = choose(is_peak & (near_probability.sum(-1) > _DECISIVE_PROBABILITY), sharpened, free.evidence)

    # Hypotheses near the answer add their confidence to it: in full within half the radius, fading to 0 at the radius.
    pooled = (fix_probability * (1 - distance / radius).clamp(0, 0.5) * 2).sum(-1)
    solution = choose(is_peak, take(peaks.solution, rows), free.solution)
    return evidence, with_confidence(replace(solution, incoherent=free.solution.incoherent), pooled, radius)


def _evidence_at(band: Band, free: Evidence, echoes: Echoes, peaks: Tensor) -> tuple[Evidence, Tensor]:
    """The float solution times the echoes' likelihood L, as a Gaussian near each of the `peaks` [B, T, D] m.

    Returns that evidence [B × T], and the log of the product's mass by Laplace's method. Let I be the float solution's
    information, e the peak's offset from it, cost(e) Student's, and w Student's weight of e, at most 1. With log L
    times `_TEMPERING`, and with its gradient g and the Hessian H of −log L both times `_PEAK_TEMPERING`,

        Σ = (w I + H)⁻¹,    step = Σ (g − w I e),    log mass = log L − cost(e) + ((g − w I e) · step + log det Σ I) / 2

    The result lies at peak + step with the covariance Σ, and its phases are linearised there. The given float solution
    is taken as the first of the `modes`, which is without any prior that its fit was given. Its error from the scene's
    tolerance, `site_covariance`, passes to the result through the matrix Σ w I.
    """
    # Each term goes from [B, N, T, ...] to [B × T, N, ...].
    terms = echoes.terms(peaks, with_derivatives=True)._map(lambda values: values.transpose(1, 2).flatten(0, 1))
    assert terms.gradient is not None
    assert terms.hessian is not None
    peak = peaks.flatten(0, 1)
    information, _ = torch.linalg.inv_ex(free.modes.covariance[:, 0])
    offset = (peak - free.modes.position[:, 0])[..., None]
    squared_distance = (offset.mT @ information @ offset).flatten()
    # Under Student's law, the float solution holds a far peak less firmly.
    float_information = information * student_weight(squared_distance, free.dof, free.axes).clamp_max(1)[:, None, None]
    covariance, _ = torch.linalg.inv_ex(float_information + _PEAK_TEMPERING * terms.hessian.sum(1))
    gradient = _PEAK_TEMPERING * terms.gradient.sum(1)[..., None] - float_information @ offset
    step = covariance @ gradient
    log_mass = _TEMPERING * terms.log_ratio.sum(1) - student_cost(squared_distance, free.dof, free.axes)
    log_mass = log_mass + ((gradient * step).sum((1, 2)) + torch.linalg.slogdet(covariance @ information)[1]) / 2

    moved = free.around(peak + step[..., 0], covariance)
    float_share = covariance @ float_information
    modes = Modes(
        position=moved.position[:, None, : free.axes],
        covariance=covariance[:, None],
        probability=free.modes.probability,
    )
    moved = replace(moved, site_covariance=float_share @ free.site_covariance @ float_share.mT, modes=modes)
    return _with_corrected_phases(band, moved, terms, step), log_mass


def _with_corrected_phases(band: Band, evidence: Evidence, terms: EchoTerms, step: Tensor) -> Evidence:
    """The evidence with its phases as the predicted echoes give them, a `step` [·, D, 1] m from the `terms`' position.

    Each stripe's correction counts by the probability that it follows the prediction. Its variance falls too, towards
    the terms' `variance_ratio`, except for the clutter's share and for the scene's tolerance.
    """
    assert terms.bias_jacobian is not None
    bias_jacobian = terms.probability[..., None] * terms.bias_jacobian
    variance_ratio = 1 - (1 - _CLUTTER_SHARE) * terms.probability * (1 - terms.variance_ratio.clamp_max(1))
    tolerance_variance = band.unknowns.phase_variance()
    variance_change = (variance_ratio - 1) * (evidence.variance - tolerance_variance)
    return replace(
        evidence.with_noise(variance_change),
        phase=wrap(evidence.phase + terms.probability * terms.bias + (bias_jacobian @ step)[..., 0]),
        jacobian=evidence.jacobian + bias_jacobian,
        thermal_variance=variance_ratio * evidence.thermal_variance,
        multipath_variance=variance_ratio * evidence.multipath_variance,
    )
