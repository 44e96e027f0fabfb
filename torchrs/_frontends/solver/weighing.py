"""From a float solution to measurements: weigh each stripe by what it leaves, and fit once more."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.receiver.detection import Detector
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.solver.blockage import prior_line_of_sight
from torchrs._frontends.solver.fit import DirectPaths, direct_paths, linearise
from torchrs._frontends.solver.floating import Floating
from torchrs._frontends.solver.levenberg import Minimum, Solver, covariance
from torchrs._frontends.solver.problem import Phase, Problem
from torchrs._frontends.solver.whitening import noise_left, problem_at
from torchrs._model.geometry import POSITION
from torchrs._model.responses import power, wrap
from torchrs._positioning.likelihood import HEAVY_TAILS, LIGHT_TAILS, variance_factor
from torchrs._positioning.locator import JointFit
from torchrs._positioning.observables import BLOCKED_WEIGHT, UNKNOWN, UNSEEN, Observables

_ITERATIONS, _TOLERANCE = 4, 0.5


@dataclass
class Weighed:
    problem: Problem
    dense: DenseMultipath
    minimum: Minimum
    observables: Observables
    fit: JointFit
    snr: Tensor  # [B]: of the lines of sight together, over the thermal noise
    fitted_variance: Tensor  # [B, N] rad²: each phase's variance in the solver's cost
    echo_variance: Tensor  # [B, N] rad²: the part of its thermal variance that leaks in from the walls' paths


def weigh(band: Band, state: Floating, detector: Detector | None) -> Weighed:
    """The `detector` is for a solution that a search has found, and that may therefore be noise."""
    x, fit, dense = state.minimum.x, state.minimum.fit, state.dense
    assert dense is not None
    level = dense.level if state.frame.scale is None else dense.noise  # as a line of sight feels it in this frame
    gain_variance = level / (fit.weight * state.noise[:, None])
    snr = (power(fit.gain) / (gain_variance * dense.passed)).nan_to_num(0, 0, 0).sum(-1)  # 0 / 0 at a missing stripe
    clear = prior_line_of_sight(band.model, x[:, POSITION], power(fit.gain), gain_variance, _dense_share(state))
    tails = _tails(band, gain_variance / (2 * power(fit.gain)), dense.passed, clear)
    distrust = 1 / (clear + BLOCKED_WEIGHT * (1 - clear))

    problem = replace(problem_at(band, state, x, noise_left(band, state)), stripe_noise=level * distrust)
    paths = direct_paths(band, problem, x)
    factor = _variance_factor(band, x, paths, clear, tails)[:, None]
    problem.stripe_noise = level * distrust * factor
    minimum = Solver(band, Phase.FREE).solve(problem, x, _ITERATIONS, _TOLERANCE)

    phase, fitted, drift = _phases(band, minimum)
    variance = (fitted / distrust).clamp_max(UNKNOWN)
    thermal = variance * dense.passed
    observables = Observables(
        value=paths.value,
        variance=(paths.variance * factor[..., None]).clamp_max(UNSEEN),
        phase=wrap(phase + (paths.drift * (paths.value - band.unknowns.predicted(minimum.x))).sum(-1))[..., None],
        drift=paths.drift[:, :, None],
        phase_variance=variance[..., None],
        thermal_variance=thermal[..., None],
        tails=tails[:, None].expand_as(clear),
        line_of_sight=clear,
    )
    rival = state.rival if detector is None else state.rival + detector.odds_of_noise(snr)
    echoes = thermal * minimum.fit.echo_share.nan_to_num(0).clamp(0, 1)  # 0 / 0 at a missing stripe
    joint = _joint_fit(band, minimum, state.prior, 1 / (1 + rival), phase, drift)
    return Weighed(problem, dense, minimum, observables, joint, snr, fitted, echoes)


def with_gradient(band: Band, observation: Observation, weighed: Weighed) -> Weighed:
    """The same float solution and phases as functions of the snapshots, by the implicit function theorem.

    The cost's gradient g is zero at the minimum, so ∂x/∂y = −H⁻¹ ∂g/∂y. The stripes' weights are held fixed.
    """
    problem, fit = weighed.problem, weighed.fit
    data = band.frame(observation, problem.frame.reference).data
    frame = replace(problem.frame, data=data if problem.frame.scale is None else weighed.dense.whiten(data))
    again = linearise(band, replace(problem, frame=frame), weighed.minimum.x, Phase.FREE)
    # The covariance is (2 H)⁻¹. A parameter that rests on the region's edge stays there.
    low, high = band.unknowns.box(again.x.shape[1])
    step = (
        -2
        * (fit.covariance @ (again.gradient - again.gradient.detach())[..., None])[..., 0]
        * ((again.x > low) & (again.x < high))
    )
    gain = again.gain.detach()
    turn = ((again.gain - gain) * gain.conj()).imag / power(gain).clamp_min(1e-30)
    phase = fit.phase + turn[..., None] + (fit.drift @ step[:, None, :, None])[..., 0]
    own_delay = fit.own_delay + (band.unknowns.clocks(step) - step[:, 3:4])
    return replace(weighed, fit=replace(fit, place=fit.place + step[:, :4], phase=phase, own_delay=own_delay))


def _tails(band: Band, variance: Tensor, passed: Tensor, clear: Tensor) -> Tensor:
    """Student's degrees of freedom [B]. The more of the phases' `variance` [B, N] is multipath, the fewer."""
    multipath = torch.where(clear > 0, clear * (1 - passed) / (1 + band.unknowns.phase_variance() / variance), 0)
    return 1 / (1 / LIGHT_TAILS + (multipath.sum(-1) / clear.sum(-1).clamp_min(1)).square() / HEAVY_TAILS)


def _dense_share(state: Floating) -> Tensor:
    """The dense multipath's share [B] of the signal, as the mean over the stripes that hear any."""
    assert state.dense is not None
    frame = state.plain or state.frame
    whole = frame.inside + 1e-30
    heard = (1 - state.dense.noise * frame.dimensions / whole).clamp_min(0)
    return torch.minimum(state.dense.energy / whole, heard).sum(-1) / heard.sum(-1).clamp_min(1)


def _variance_factor(band: Band, x: Tensor, paths: DirectPaths, clear: Tensor, tails: Tensor) -> Tensor:
    """From how far each stripe's own delay and angles lie from the joint fit. An offset takes up its share of that."""
    square = (paths.value - band.unknowns.predicted(x)).square() / paths.variance
    counted = clear[..., None] * (paths.variance < UNSEEN) / (1 + band.unknowns.site_variance(x) / paths.variance)
    return variance_factor(square, counted, band.unknowns.shared, x.new_full((), LIGHT_TAILS), tails[:, None])


def _phases(band: Band, minimum: Minimum) -> tuple[Tensor, Tensor, Tensor]:
    """Each line of sight's phase [B, N] as it arrives, its variance 1 / (2 SNR), and its slope [B, N, X]."""
    fit = minimum.fit
    snr = (fit.weight * power(fit.gain)).nan_to_num(0, 0, 0)  # ∞ · 0 at a missing stripe
    # Below an SNR of 1/2 a gain's phase is noise, and so is that phase's slope.
    drift = (fit.gain_slope * fit.gain.conj()[..., None]).imag * (fit.weight / snr.clamp_min(0.5))[..., None]
    drift = torch.where(snr[..., None] > 0, drift, 0)
    phase = torch.where(snr > 0, fit.gain.angle(), 0) + (drift @ (minimum.x - fit.x)[..., None])[..., 0]
    phase = phase - band.wavenumber * band.model.geometry.ranges(fit.x[:, POSITION])
    return wrap(phase), 1 / (2 * snr).clamp(1 / UNKNOWN, 1e10), drift


def _joint_fit(
    band: Band, minimum: Minimum, prior: Tensor, probability: Tensor, phase: Tensor, drift: Tensor
) -> JointFit:
    """The solver keeps its own covariance, because the walls and the scatterers couple the stripes."""
    unknowns, x = band.unknowns, minimum.x
    joint, site = covariance(unknowns, minimum.fit), 2 * unknowns.prior(x, None)[:, 1, None]
    site[..., unknowns.first_scatterer :] = 0
    return JointFit(
        place=x[:, :4],
        covariance=joint,
        site_covariance=(joint[:, : unknowns.axes] * site) @ joint[:, :, : unknowns.axes],
        prior=prior,
        probability=probability,
        own_delay=(unknowns.clocks(x) - x[:, 3:4]).expand_as(phase),
        phase=phase[..., None],
        drift=drift[:, :, None],
        site_variance=torch.zeros_like(phase[..., None]),
    )
