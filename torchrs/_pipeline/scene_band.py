"""Results that were obtained on other subcarriers, in the units of the scene's own band.

A slot or a wide band is resampled to a few tones, and located on those. Three things are then put right:

1. The tones give a delay only modulo their period. The channel estimator knows the window of delays in which the UE
   arrived (`CombArrival`), and so the whole periods that are missing.
2. Other UEs on the same comb may have been taken for this one.
3. Inner phases refer to the centre of a band, and the two bands' centres differ.

Delays and clock offsets are in metres. A delay d rotates the tone at the wavenumber κ by −κ d. In `model.responses`,
`centre` is κ of the band's centre from the carrier, and `centred` [K] is κ of each tone from that centre. The
evidence's `clock` [B, 1 + D] holds the clock offset, and then its derivative by the UE's move.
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

# The largest clock offset that is trusted, as a share of the delay between two UEs' cyclic shifts. At a half, a UE
# would be taken for its neighbour. A third is chosen to leave a margin.
_ON_TIME = 1 / 3
# The share of the signal's power that a fit may leave before a second UE is suspected. One that is 12 dB weaker leaves
# 0.01 or more, after the fit has absorbed a part of it.
_SECOND_SIGNAL = 0.005
_NOISE_MARGIN = 2.5  # standard deviations of the noise's energy, which noise alone exceeds in 0.6% of snapshots


def in_scene_band(located: Located, arrival: CombArrival | None, model: SignalModel, locator: Locator) -> Located:
    """What was `located` with a `model` on other subcarriers, with its estimate made anew by the scene's `locator`.

    `arrival` is None where the subcarriers were only cut, and not resampled.
    """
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
    """The whole periods of the tones, [B, N] m, that bring each pseudo-range nearest to the middle of the UE's window.

    Stripes that share a clock are judged by their mean pseudo-range.
    """
    evidence = located.evidence
    pseudo_range = model.geometry.ranges(evidence.position) + evidence.clock[:, :1]
    if model.scene.sync == "none":
        pseudo_range = pseudo_range + evidence.extra_delay
    else:
        pseudo_range = pseudo_range.mean(1, keepdim=True)
    period = extents.period(model.scene)
    return period * torch.round((arrival.delay - pseudo_range.detach()) / period).nan_to_num(0)


def _delayed(located: Located, skipped: Tensor, model: SignalModel) -> Located:
    """The result with `skipped` [B, N] m added to each stripe's delay, and with phases that describe the same snapshot.

    A whole number of periods s rotates all tones alike, by −κ₀ s for the first tone's κ₀ from the centre. So each phase
    gains κ₀ s. The clock offset takes the first stripe's s, and what another stripe has beyond it is its extra delay.
    """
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
    # `phases` [B, 1 + N] holds the offset that the stripes share, and then each one's own. All go to the carrier by the
    # one clock offset, so a stripe's own must also make up for its extra delay.
    each_stripe = rotation + model.responses.centre * beyond_first
    phases = solution.phases + torch.cat([rotation[:, :1], each_stripe], 1)
    solution = replace(solution, clock=solution.clock + first[:, 0], phases=phases)
    return replace(located, observables=observables, evidence=evidence, solution=solution)


def _with_other_ues(located: Located, arrival: CombArrival, model: SignalModel) -> Located:
    """The result, with its probabilities and diagnostics allowing for the slot's other UEs.

    A UE whose window holds only what spills over from its neighbours is not heard, and its position gets the
    probability 0. `second_ue`, which halves the confidence, is set for it too. It is also set if the window holds two
    UEs, if the clock offset is beyond `_ON_TIME`, or if a neighbour is missing and the fit leaves a signal.

    The diagnostics' `comb` becomes that of the columns that the UE sent on: their period, and the first's wavenumber.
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
    """Which rows [B] have more energy left after the fit than noise explains.

    With each stripe's energy E over that of its noise, the `residual_share` ρ [B, N], and n samples in a snapshot:

        mean(ρ E − 1) > _NOISE_MARGIN / √n + _SECOND_SIGNAL · mean(E − 1)

    The means are over the stripes. The energy of n samples of complex noise has the relative deviation 1 / √n.
    """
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

    Each phase ϑᵢ becomes ϑᵢ − `step` · c for the clock offset c, and so takes on that offset's error:

        cov(ϑᵢ, ϑⱼ) += step² var(c) − step (cov(c, ϑᵢ) + cov(c, ϑⱼ)),    cov(c, ϑᵢ) −= step var(c)

    `clock_covariance` [B, 1 + P] holds var(c), and then each cov(c, ϑᵢ).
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
    """The solution at a centre that is `step` rad/m higher: φ ← φ − `step` · clock.

    The covariance of [clock, φ] follows by that map's Jacobian.
    """
    jacobian = solution.offset_covariance.new_tensor([[1, 0], [-step, 1]])
    return replace(
        solution,
        phases=solution.phases - step * solution.clock[:, None],
        offset_covariance=jacobian @ solution.offset_covariance @ jacobian.T,
    )
