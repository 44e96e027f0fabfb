"""`reflections: predicted`: a stage after any front end, which sharpens its evidence by the reflections' phases.

Their likelihood has many narrow peaks. So it is sampled around the likeliest carrier cycles, and its best few peaks
each give an evidence of their own. These compete with the front end's, which stands for a prediction that fails.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrs._base.batch import choose, join, take
from torchrs._base.peaks import separated_peaks
from torchrs._base.slicing import slices
from torchrs._frontends.initializers.aiming import with_stripe_delays
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.reflections.echoes import Echoes
from torchrs._model.responses import phasor, wrap
from torchrs._model.tables import Tables
from torchrs._positioning.cycles import Cycle
from torchrs._positioning.evidence import Evidence, Modes
from torchrs._positioning.likelihood import phase_likelihood, student_cost, student_weight
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import Solution, confidence, with_confidence
from torchrs._scene import extents

_SAMPLES = 256
_PEAKS = 2
_WIDER = 1.8  # standard deviations: free reflections bend a fix by more than its covariance says
_FAILS = 0.33  # the chance that the prediction is of no use in a snapshot
# Of the stripes' summed log-likelihoods: they share the surfaces, and so their faults. At 0.8, surfaces that are 5 cm
# off cost a bare room a tenth of its fixes.
_WORTH = 0.55
_SHARP = 0.9  # likewise of their slope and curvature, once a peak is taken to be the true one
_DECISIVE = 0.5  # the probability from which a peak's evidence is handed on in place of the front end's
_HIDDEN = 0.5  # of a phase's variance comes from clutter, which no prediction removes


class PredictedReflections(Tables):
    spread: Tensor  # [samples, D]: quasi-random, of unit variance

    def __init__(self, axes: int) -> None:
        super().__init__()
        points = torch.quasirandom.SobolEngine(axes).draw(_SAMPLES + 1, dtype=torch.float64)[1:]
        self.keep(spread=_WIDER * torch.special.ndtri(points))

    def forward(
        self,
        band: Band,
        observation: Observation,
        locator: Locator,
        free: Evidence,
        cycle: Cycle | None,
        own: Solution,
        resolve: bool,
    ) -> tuple[Evidence, Solution]:
        """From the evidence with `free` reflections, and its cycle and solution. Without `resolve` that one stays."""
        found = own
        if cycle is None and locator.coherent:
            found = locator.solution(free, cycle := locator.cycle(free))
        parts = [
            self._sharpened(
                band, take(observation, rows), locator, take(free, rows), cycle and take(cycle, rows), take(found, rows)
            )
            for rows in slices(len(free), 4 * _SAMPLES * band.model.geometry.present.numel(), band.model.device)
        ]
        return join([evidence for evidence, _ in parts]), join([solution for _, solution in parts]) if resolve else own

    def _sharpened(
        self, band: Band, observation: Observation, locator: Locator, free: Evidence, cycle: Cycle | None, own: Solution
    ) -> tuple[Evidence, Solution]:
        count = len(observation)
        radius = locator.fix_radius
        samples = self._samples(free, cycle, radius)
        echoes = Echoes.at(band, observation, _parameters(band, observation, free, samples[:, 0]), free.line_of_sight)
        place = _peaks(locator, free, echoes, samples)
        each = take(free, torch.arange(count * _PEAKS, device=place.device) // _PEAKS)
        for _ in range(2):
            evidence, log_mass = _evidence_at(band, each, echoes, place)
            found = None if cycle is None else locator.cycle(evidence)
            solution = locator.solution(evidence, found)
            place = solution.position[:, : free.axes].unflatten(0, (count, _PEAKS))
        # Peaks that ended in one place are one.
        log_mass = (log_mass + (0 if found is None else found.log_odds)).view(count, -1).nan_to_num(-1e30)
        ranked = log_mass + 1e-9 * torch.arange(_PEAKS, device=place.device)  # a tie has one winner
        twin = (torch.cdist(place, place) < radius / 2) & (ranked[:, None] > ranked[..., None])
        log_own = torch.zeros_like(free.dof) if cycle is None else cycle.log_odds
        mass = torch.cat(
            [log_mass.masked_fill(twin.any(-1), -1e30), log_own[:, None] + math.log(_FAILS / (1 - _FAILS))], 1
        ).softmax(1)
        position = torch.cat([solution.position.view(count, -1, 3), own.position[:, None]], 1)
        sure = mass * torch.cat([confidence(solution, radius).view(count, -1), confidence(own, radius)[:, None]], 1)
        best = (sure + 1e-6 * mass).argmax(1, keepdim=True)
        apart = (position - position.take_along_dim(best[..., None], 1)).norm(dim=-1)
        pooled = (sure * (1 - apart / radius).clamp(0, 0.5) * 2).sum(-1)
        rows = best[:, 0].clamp_max(_PEAKS - 1) + _PEAKS * torch.arange(count, device=best.device)
        peaked = best[:, 0] < _PEAKS
        near = mass * (apart < radius / 2)
        sharpened = replace(take(evidence, rows), unverified=(1 - near[:, :_PEAKS].sum(-1)).clamp_min(0))
        evidence = choose(peaked & (near.sum(-1) > _DECISIVE), sharpened, free)
        # The other peaks that lie near the answer add their confidence to its own.
        solution = replace(choose(peaked, take(solution, rows), own), incoherent=own.incoherent)
        return evidence, with_confidence(solution, pooled, radius)

    def _samples(self, free: Evidence, cycle: Cycle | None, radius: float) -> Tensor:
        """Places [B, samples, D] around the likeliest cycles, or else the float solution. The first is the best."""
        centres = free.position[:, None, : free.axes]
        covariance = free.covariance
        if cycle is not None:
            number = torch.arange(_SAMPLES, device=centres.device) * 6 // _SAMPLES  # the best has half of the samples
            moves = cycle.rivals(4, radius)
            centres = centres + moves[:, (number - 2).clamp_min(0)]
            covariance = cycle.covariance
        return centres + self.spread @ torch.linalg.cholesky_ex(covariance)[0].mT.nan_to_num(0)


def _peaks(locator: Locator, free: Evidence, echoes: Echoes, samples: Tensor) -> Tensor:
    """The best samples [B, peaks, D] that lie apart."""
    terms = echoes.terms(samples)
    move = free.move_to(samples)
    score = _WORTH * terms.log_ratio.sum(1) - student_cost(
        (move * (free.information @ move)).sum(1), free.dof[:, None], free.axes
    )
    if locator.coherent:
        phases = free.phases_at(move) + terms.chance * terms.bias
        clear = free.line_of_sight[..., None]
        variance = free.phase_covariance.diagonal(dim1=1, dim2=2)[..., None]
        miss = wrap(phases - (clear / variance * phasor(phases)).sum(1, keepdim=True).angle())
        score += phase_likelihood(miss, 2 * variance, free.dof[:, None, None], clear)[0].log().sum(1)
    best = separated_peaks(score.nan_to_num(-1e30), samples, _PEAKS, locator.fix_radius)
    return samples.take_along_dim(best[..., None], 1)


def _parameters(band: Band, observation: Observation, free: Evidence, place: Tensor) -> Tensor:
    """The solver's x at places [B, D]."""
    position = torch.cat([place, free.position[:, free.axes :]], 1)
    x = band.unknowns.vector(position, free.clock_at(place - free.position[:, : free.axes])).nan_to_num(0, 0, 0)
    return with_stripe_delays(band, observation, x) if extents.has_own_delays(band.model.scene) else x


def _evidence_at(band: Band, free: Evidence, echoes: Echoes, place: Tensor) -> tuple[Evidence, Tensor]:
    """The reflections' likelihood as a Gaussian at each of the places [B, C, D], times the float solution's.

    Returns that evidence [B × C], and the log of the product's mass.
    """
    terms = echoes.terms(place, True)._map(lambda values: values.transpose(1, 2).flatten(0, 1))
    at = place.flatten(0, 1)
    assert terms.gradient is not None
    assert terms.hessian is not None
    assert terms.bias_slope is not None
    gradient = _SHARP * terms.gradient.sum(1)[..., None]
    hessian = _SHARP * terms.hessian.sum(1)
    information = torch.linalg.inv_ex(free.modes.covariance[:, 0])[0]
    off = (at - free.modes.position[:, 0])[..., None]
    square = (off.mT @ information @ off).flatten()
    held = information * student_weight(square, free.dof, free.axes).clamp_max(1)[:, None, None]
    covariance = torch.linalg.inv_ex(held + hessian)[0]
    pull = gradient - held @ off
    step = covariance @ pull
    log_mass = _WORTH * terms.log_ratio.sum(1) - student_cost(square, free.dof, free.axes)
    log_mass = log_mass + ((pull * step).sum((1, 2)) + torch.linalg.slogdet(covariance @ information)[1]) / 2

    there = free.around(at + step[..., 0], covariance)
    slope = terms.chance[..., None] * terms.bias_slope
    declared = band.unknowns.phase_variance()
    kept = 1 - (1 - _HIDDEN) * terms.chance * (1 - terms.sharpening.clamp_max(1))
    shrunk = covariance @ held
    return replace(
        there.with_noise((kept - 1) * (free.variance - declared)),
        phase=wrap(there.phase + terms.chance * terms.bias + (slope @ step)[..., 0]),
        jacobian=there.jacobian + slope,
        thermal_variance=kept * free.thermal_variance,
        multipath_variance=kept * free.multipath_variance,
        site_covariance=shrunk @ free.site_covariance @ shrunk.mT,
        modes=Modes(
            position=there.position[:, None, : free.axes],
            covariance=covariance[:, None],
            probability=free.modes.probability,
        ),
    ), log_mass
