"""From the echoes' fitted peaks to a solution, and the choice between that and the answer without echoes.

The peaks are C positions near the network's `prior` at which a snapshot's phases agree with a radio map's echoes. Each
was fitted either with the stripes' phases as the map has learned them, or as after a restart, with a free phase for
each stripe.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._base.batch import choose
from torchrs._frontends.radio_map.answer import MapAnswer, reading_from_map
from torchrs._frontends.radio_map.echo_fit import EchoPeaks
from torchrs._frontends.radio_map.error_model import Prior, echo_features, log_probabilities
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._model.tables import table_like
from torchrs._positioning.estimate import Source
from torchrs._positioning.likelihood import ROBUST_DOF
from torchrs._positioning.locator import Locator
from torchrs._positioning.report import UNIFORM_PHASE, Solution, against_rival, confidence

# Two confidences, which are design choices. Under them, a peak is so often wrong that the network's mean serves better.
_LEAST_CONFIDENCE = 0.1  # from which an echo peak is the answer
_LEAST_CONFIDENCE_FOR_TRACK = 0.5  # from which a track takes it too, which a wrong peak would pull away
# rad: the error of a patch's phase reference. That is its lines of sight, whose phases unresolved echoes bias. Measured
# at known phase offsets.
_REFERENCE_PHASE_STD = 0.07


def echo_solution(
    radio_map: RadioMap, locator: Locator, prior: Prior, peaks: EchoPeaks, fallback: Solution
) -> Solution:
    """The solution at the likeliest of the `peaks`. If none of them is right, the UE is where the `fallback` has it.

    The height is the `prior`'s, with no variance. `cycle_probability` is that of the chosen position.
    `offset_covariance` [B, 2, 2] is that of the clock and the shared phase. An exceedance is the probability that the
    error is longer than each of a grid of radii, for an error law whose centre lies at an offset from the answer.

    The peaks' covariances are multiplied by `echo_variance_factor`. That is the factor, from 1 up, with which the 99%
    ellipses held 99% of the errors of the fixes among the map's held-out labels.
    """
    error_radius = locator.error_radius
    variance_factor = radio_map.errors.echo_variance_factor
    peak_probability = _peak_probabilities(radio_map, prior, peaks)
    # A position may be found both with and without a restart. The two add up, and the likelier one stands for it.
    position_probability = (peaks.is_same_position * peak_probability[:, None]).sum(-1)
    rows = torch.arange(len(peaks), device=peak_probability.device)
    best = rows, (position_probability + peak_probability / 100).argmax(1)  # the second term breaks that tie
    prior_position, _ = radio_map.position(prior)
    position = torch.cat([peaks.position[best], prior_position[:, 2:]], 1)
    covariance = variance_factor * peaks.covariance

    # The error's exceedance is a mixture: the UE is at one of the peaks, or at none.
    if_at_peak = error_radius.exceedance(covariance, peaks.position - position[:, None, :2], ROBUST_DOF)
    # At none it is the fallback's own, or that of a UE at the fallback's position if that is greater.
    if_at_fallback = error_radius.exceedance(fallback.covariance, fallback.position - position)
    if_at_none = torch.maximum(fallback.exceedance, if_at_fallback)
    none_probability = 1 - peak_probability.sum(1, keepdim=True)
    exceedance = (peak_probability[..., None] * if_at_peak).sum(1) + none_probability * if_at_none

    # If the stripes' phases are unknown, the echoes' gains have taken them up, and the phase offset is unknown too.
    reference_variance = _REFERENCE_PHASE_STD**2 if locator.coherent else UNIFORM_PHASE
    reference_covariance = table_like(covariance, [0, reference_variance]).diag()
    return replace(
        fallback,
        position=position,
        covariance=pad(covariance[best], (0, 1, 0, 1)),
        cycle_probability=position_probability[best],
        exceedance=exceedance,
        clock=peaks.clock[best],
        phases=peaks.phases[best] if locator.coherent else fallback.phases,
        offset_covariance=variance_factor * peaks.offset_covariance[best] + reference_covariance,
        incoherent=torch.zeros_like(fallback.incoherent),  # true would say that the phases agree nowhere
    )


def _peak_probabilities(radio_map: RadioMap, prior: Prior, peaks: EchoPeaks) -> Tensor:
    """The probability [B, C] that each peak is the UE's position, by the error model's multinomial logit.

    The logit's last hypothesis, that no peak is right, is left out. All are lowered by `wrong_peak_floor`, the least
    rate of wrong peaks that the map's held-out labels could have shown.
    """
    assert radio_map.echoes is not None
    errors = radio_map.errors
    features, is_possible = echo_features(peaks, prior, radio_map.echoes.search_radius)
    probability = log_probabilities(features, errors.echo_weights, is_possible).exp()
    return probability[:, :-1] * (1 - errors.wrong_peak_floor)


def surer_answer(locator: Locator, echo: Solution, other: MapAnswer) -> MapAnswer:
    """The `echo` solution or the `other` answer, whichever has the higher confidence.

    The echoes' must also exceed `_LEAST_CONFIDENCE`. The other's counts as 0 where its lines of sight contradict the
    scene, or where it is the network's answer, which is already the echoes' prior.

    Where they lie more than λ/4 apart, each one's confidence lowers the other's. Every choice here is made by the
    confidences before that. A track gets the echoes' evidence only where theirs is over a half, and then the signal
    also counts as `detected` above the noise.
    """
    fix_radius = locator.fix_radius
    echo_confidence = confidence(echo, fix_radius)
    other_confidence = other.line_of_sight_confidence(fix_radius)
    do_disagree = (echo.position - other.solution.position).norm(dim=-1) > fix_radius
    echo = _with_rival(locator, echo, other.solution.position, other_confidence * do_disagree)
    other = replace(other, solution=_with_rival(locator, other.solution, echo.position, echo_confidence * do_disagree))

    reading = reading_from_map(other.reading, echo, Source.RADIO_MAP_ECHOES)
    reading.diagnostics.detected = reading.diagnostics.detected | (echo_confidence > 0.5)
    reading.evidence = choose(echo_confidence > _LEAST_CONFIDENCE_FOR_TRACK, reading.evidence, other.reading.evidence)
    is_echo_surer = echo_confidence > other_confidence.clamp_min(_LEAST_CONFIDENCE)
    return choose(is_echo_surer, MapAnswer(reading=reading, solution=echo), other)


def _with_rival(locator: Locator, solution: Solution, rival_position: Tensor, rival_confidence: Tensor) -> Solution:
    """The `solution`, once independent evidence gives another position [B, 3] m a confidence r [B].

    At most one of the two is right, so the solution's probability p becomes p (1 − r) / (1 − p r). Its exceedance
    becomes a mixture with that of a UE at the rival.
    """
    probability = against_rival(solution.cycle_probability, rival_confidence)
    rival_probability = against_rival(rival_confidence, solution.cycle_probability)
    if_at_rival = locator.error_radius.exceedance(0 * solution.covariance, rival_position - solution.position)
    exceedance = torch.lerp(solution.exceedance, if_at_rival, rival_probability[:, None])
    return replace(solution, cycle_probability=probability, exceedance=exceedance)
