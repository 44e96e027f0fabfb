"""Results that were obtained on other subcarriers, in the units of the scene's own band.

Two things differ. The inner phases refer to the centre of a band, and few tones give a delay only modulo their period.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._frontends.channel_estimation.resampling import CombArrival
from torchrs._frontends.front_end import Located
from torchrs._model.responses import wrap
from torchrs._model.signal import SignalModel
from torchrs._model.tables import table_like
from torchrs._positioning.evidence import Evidence
from torchrs._positioning.locator import Locator
from torchrs._positioning.observables import Observables
from torchrs._positioning.report import Solution
from torchrs._scene import extents

# Of the cyclic shifts' spacing. A UE with a larger clock offset may be its neighbour. From a half on it would be taken
# for that one, and this is chosen to leave a margin.
_ON_TIME = 1 / 3
# Of the signal's power. A UE that is 12 dB weaker leaves 0.01 or more, once the fit has taken in a part.
_SECOND_SIGNAL = 0.005
_NOISE_MARGIN = 2.5  # standard deviations of the noise's energy, which noise alone exceeds in 0.6% of snapshots


def in_scene_band(located: Located, arrival: CombArrival | None, model: SignalModel, locator: Locator) -> Located:
    """What was `located` with a `model` on other subcarriers, for the scene's own `locator`."""
    if arrival is not None:
        located = _delayed(located, _skipped_periods(located, arrival, model), model)
        located = _with_other_ues(located, arrival, model)
    step = locator.model.responses.centre - model.responses.centre
    located = replace(
        located,
        observables=located.observables and _observables_at(located.observables, step),
        evidence=_evidence_at(located.evidence, step),
        solution=_solution_at(located.solution, step),
    )
    return replace(located, estimate=locator.report(located.solution, located.diagnostics))


def _skipped_periods(located: Located, arrival: CombArrival, model: SignalModel) -> Tensor:
    """The whole periods [B, N] m of the tones that bring each line of sight into the UE's window of delays."""
    evidence = located.evidence
    pseudo_range = model.geometry.ranges(evidence.position) + evidence.clock[:, :1]
    if model.scene.sync == "none":
        pseudo_range = pseudo_range + evidence.extra_delay
    else:
        pseudo_range = pseudo_range.mean(1, keepdim=True)
    period = extents.period(model.scene)
    return period * torch.round((arrival.delay - pseudo_range.detach()) / period).nan_to_num(0)


def _delayed(located: Located, skipped: Tensor, model: SignalModel) -> Located:
    """The result with `skipped` [B, N] m more in each delay. Whole periods rotate all tones alike, by a known phase."""
    rotation = model.responses.centred[0] * skipped
    first = skipped[:, :1]
    beyond_first = skipped - first

    observables = located.observables
    if observables is not None:
        cosines = observables.value.shape[2] - 1
        value = observables.value + pad(skipped[..., None], (0, cosines))
        observables = replace(observables, value=value, phase=observables.phase + rotation[..., None])

    evidence = located.evidence
    evidence = replace(  # a coherent grid has no delay and no phase for each stripe
        evidence,
        clock=evidence.clock + pad(first, (0, evidence.axes)),
        extra_delay=evidence.extra_delay + beyond_first[:, : evidence.extra_delay.shape[1]],
        phase=evidence.phase + rotation[:, : evidence.phase.shape[1]],
    )

    solution = located.solution
    each_stripe = rotation + model.responses.centre * beyond_first  # a stripe's phase offset goes with its own clock
    phases = solution.phases + torch.cat([rotation[:, :1], each_stripe], 1)
    solution = replace(solution, clock=solution.clock + first[:, 0], phases=phases)
    return replace(located, observables=observables, evidence=evidence, solution=solution)


def _with_other_ues(located: Located, arrival: CombArrival, model: SignalModel) -> Located:
    """The result, allowing for the slot's other UEs.

    A UE that was not heard is anywhere. One that may be taken for another counts as having a second UE beside it.
    """
    diagnostics = located.diagnostics
    is_heard = arrival.is_heard
    is_off_time = located.solution.clock.abs() > _ON_TIME * arrival.shift_spacing
    may_hold_neighbour = arrival.is_beside_silent & _leaves_a_signal(diagnostics.residual_share, arrival, model)
    modes = located.evidence.modes
    return replace(
        located,
        evidence=replace(located.evidence, modes=replace(modes, probability=modes.probability * is_heard[:, None])),
        solution=replace(located.solution, cycle_probability=located.solution.cycle_probability * is_heard),
        diagnostics=replace(
            diagnostics,
            snr=diagnostics.snr * is_heard,
            detected=diagnostics.detected & is_heard,
            second_ue=diagnostics.second_ue | arrival.has_rival | is_off_time | may_hold_neighbour | ~is_heard,
            comb=arrival.comb,
        ),
    )


def _leaves_a_signal(residual_share: Tensor, arrival: CombArrival, model: SignalModel) -> Tensor:
    """Whether [B] the shares [B, N] that a fit leaves are more than the noise that was measured beside the window."""
    samples = sum(model.scene.antenna_counts) * model.shape[2]
    beyond_noise = (residual_share * arrival.energy_over_noise - 1).nanmean(1)
    signal = (arrival.energy_over_noise - 1).nanmean(1)
    return beyond_noise > _NOISE_MARGIN / samples**0.5 + _SECOND_SIGNAL * signal


def _observables_at(observables: Observables, step: float) -> Observables:
    """The observables at a centre that is `step` rad/m higher. A phase is lower by `step` times its pseudo-range."""
    by_delay = table_like(observables.phase_jacobian, [1] + [0] * (observables.phase_jacobian.shape[-1] - 1))
    return replace(
        observables,
        phase=wrap(observables.phase - step * observables.value[..., :1]),
        phase_jacobian=observables.phase_jacobian - step * by_delay,
    )


def _evidence_at(evidence: Evidence, step: float) -> Evidence:
    """The evidence at a centre that is `step` rad/m higher.

    The phase that all stripes share is lower by `step` times the clock offset, and takes on that offset's error.
    """
    clock_variance = evidence.clock_covariance[:, :1]
    with_clock = evidence.clock_covariance[:, 1:]
    added = step**2 * clock_variance[..., None] - step * (with_clock[:, :, None] + with_clock[:, None])
    return replace(
        evidence,
        phase=wrap(evidence.phase - step * evidence.clock[:, :1]),
        jacobian=evidence.jacobian - step * evidence.clock[:, None, 1:],
        phase_covariance=evidence.phase_covariance + added,
        clock_covariance=torch.cat([clock_variance, with_clock - step * clock_variance], 1),
    )


def _solution_at(solution: Solution, step: float) -> Solution:
    """The solution at a centre that is `step` rad/m higher: φ ← φ − `step` · clock, with its covariance."""
    jacobian = solution.offset_covariance.new_tensor([[1, 0], [-step, 1]])
    return replace(
        solution,
        phases=solution.phases - step * solution.clock[:, None],
        offset_covariance=jacobian @ solution.offset_covariance @ jacobian.T,
    )
