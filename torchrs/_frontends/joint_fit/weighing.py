"""From a float solution to measurements: weigh each stripe by what it leaves, and fit once more."""

from dataclasses import dataclass, replace

import scipy.special
import torch
from torch import Tensor

from torchrs._frontends.joint_fit.blockage import prior_line_of_sight
from torchrs._frontends.joint_fit.fit import Fit, linearise, with_prior
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.joint_fit.scatterer_posterior import Ellipsoid
from torchrs._frontends.joint_fit.solving import covariance, inverse_information, solve
from torchrs._frontends.joint_fit.state import Floating
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.dense import DenseMultipath
from torchrs._frontends.receiver.misfit import Leftover
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import POSITION
from torchrs._model.levenberg import Minimum
from torchrs._model.responses import power, wrap
from torchrs._positioning.float_fit import FloatFit
from torchrs._positioning.likelihood import MULTIPATH_DOF, NOISE_DOF, variance_factor
from torchrs._positioning.locator import FrontEndOutput
from torchrs._positioning.observables import BLOCKED_WEIGHT, UNKNOWN_PHASE, UNKNOWN_VALUE, Observables
from torchrs._positioning.report import Diagnostics

_ITERATIONS = 4
_TOLERANCE = 0.5
_RARE_SITE = 0.001  # how often a true site's errors may pass for a wrong minimum


@dataclass(kw_only=True)
class Weighed(FrontEndOutput):
    """With what the polish and the gradient start from."""

    problem: Problem
    dense: DenseMultipath
    x: Tensor  # [B, X]
    count: Tensor  # [B]: of the scatterers that exist
    spare: Tensor | None  # [B]: the state's
    fitted_variance: Tensor  # [B, N] rad²: each phase's variance in the solver's cost
    scatterers: Ellipsoid | None = None  # [B, J]: as the float solution has them


def weigh(band: Band, state: Floating, diagnostics: Diagnostics) -> Weighed:
    assert state.leftover is not None
    x = state.x
    dense = state.leftover.dense
    level = state.level
    gain_variance = level / state.sharpness
    clutter = _dense_share(state.leftover)
    clear = prior_line_of_sight(band.model, x[:, POSITION], state.strength, gain_variance, clutter, state.leftover.snr)
    tails = _tails(band, gain_variance / (2 * state.strength), dense.passed, clear)
    distrust = 1 / (clear + BLOCKED_WEIGHT * (1 - clear))

    problem = replace(state.problem(band), stripe_noise=level * distrust)
    fit = linearise(band, replace(problem, prior=None), x, Phase.FREE)
    step, variance, own_drift = _own_steps(fit, problem)
    overrated = _overrated(band, state)[:, None]
    factor = _variance_factor(band, x, step, variance, clear, tails)[:, None] * overrated
    problem.stripe_noise = level * distrust * factor
    minimum = solve(band, problem, with_prior(_tempered(fit, factor), problem.prior), _ITERATIONS, _TOLERANCE)

    value = band.unknowns.predicted(x) + step
    (phase, fitted, drift) = _phases(band, minimum)
    phase_variance = (fitted / (distrust * overrated)).clamp_max(UNKNOWN_PHASE)
    thermal = phase_variance * dense.passed
    return Weighed(
        observables=Observables(
            value=value,
            variance=(variance * factor[..., None]).clamp_max(UNKNOWN_VALUE),
            phase=wrap(phase + (own_drift * (value - band.unknowns.predicted(minimum.x))).sum(-1))[..., None],
            phase_jacobian=own_drift[:, :, None],
            phase_variance=phase_variance[..., None],
            thermal_variance=thermal[..., None],
            dof=tails[:, None].expand_as(clear),
            line_of_sight=clear,
        ),
        fit=_joint_fit(band, state, minimum, phase, drift, thermal * _echo_share(problem, minimum.fit)),
        diagnostics=replace(diagnostics, converged=minimum.converged),
        problem=problem,
        dense=dense,
        x=minimum.x,
        count=state.count,
        spare=state.spare,
        fitted_variance=fitted,
    )


def _own_steps(fit: Fit, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """One Gauss-Newton step [B, N, W] of each line of sight's own delay and cosines, its variance, and the drift."""
    pull, curvature, drift = fit.own.double().unbind(2)
    variance = problem.levels[..., None] / (2 * curvature.clamp_min(1e-30))
    measured = variance < 1e4  # a stripe that is missing, or that has no length along an axis, measures nothing
    return (pull / curvature).where(measured, 0), variance.where(measured, torch.inf), drift.where(measured, 0)


def _tempered(fit: Fit, factor: Tensor) -> Fit:
    """At `factor` [B, 1] times the noise."""
    scaled = {name: getattr(fit, name) / factor for name in ("gradient", "scale", "weight")}
    return replace(fit, cost=fit.cost / factor[:, 0], hessian=fit.hessian / factor[..., None], **scaled)


def _echo_share(problem: Problem, fit: Fit) -> Tensor:
    """Of each LoS gain's variance, what leaks in from the other paths: Σ ridge |G⁻¹ₚ₀|² / G⁻¹₀₀, [B, N]."""
    column = (fit.unmix.conj() * fit.unmix[..., :1]).sum(-2)
    return ((problem.ridge * power(column)).sum(-1) / column[..., 0].real).nan_to_num(0).clamp(0, 1)


def with_gradient(band: Band, observation: Observation, weighed: Weighed) -> Weighed:
    """The same float solution and phases as functions of the snapshots, by the implicit function theorem.

    The cost's gradient g is zero at the minimum, so ∂x/∂y = −H⁻¹ ∂g/∂y. The stripes' weights are held fixed.
    """
    problem = weighed.problem
    fit = weighed.fit
    data = band.frame(observation, problem.frame.reference).data
    frame = replace(problem.frame, data=data if problem.frame.scale is None else weighed.dense.whiten(data))
    again = linearise(band, replace(problem, frame=frame), weighed.x, Phase.FREE)
    with torch.no_grad():
        inverse = inverse_information(band.unknowns, again)
    # A parameter that rests on the region's edge stays there.
    low, high = band.unknowns.box(again.x.shape[1])
    step = (
        -2
        * (inverse @ (again.gradient - again.gradient.detach())[..., None])[..., 0]
        * ((again.x > low) & (again.x < high))
    )
    gain = again.gain.detach()
    turn = ((again.gain - gain) * gain.conj()).imag / power(gain).clamp_min(1e-30)
    phase = fit.phase + turn[..., None] + (fit.phase_jacobian @ step[:, None, :, None])[..., 0]
    extra_delay = fit.extra_delay + (band.unknowns.clocks(step) - step[:, 3:4])
    return replace(
        weighed, fit=replace(fit, parameters=fit.parameters + step[:, :4], phase=phase, extra_delay=extra_delay)
    )


def _tails(band: Band, variance: Tensor, passed: Tensor, clear: Tensor) -> Tensor:
    """Student's degrees of freedom [B]. The more of the phases' `variance` [B, N] is multipath, the fewer."""
    multipath = torch.where(clear > 0, clear * (1 - passed) / (1 + band.unknowns.phase_variance() / variance), 0)
    return 1 / (1 / NOISE_DOF + (multipath.sum(-1) / clear.sum(-1).clamp_min(1)).square() / MULTIPATH_DOF)


def _dense_share(left: Leftover) -> Tensor:
    """The dense multipath's share [B] of the signal, as the mean over the stripes that hear any."""
    whole = left.frame.inside + 1e-30
    heard = (1 - left.dense.noise * left.frame.dimensions / whole).clamp_min(0)
    return torch.minimum(left.dense.energy / whole, heard).sum(-1) / heard.sum(-1).clamp_min(1)


def _variance_factor(band: Band, x: Tensor, step: Tensor, variance: Tensor, clear: Tensor, tails: Tensor) -> Tensor:
    """From how far each stripe's own delay and angles lie from the joint fit. An offset takes up its share of that."""
    square = step.square() / variance
    counted = clear[..., None] * (variance < UNKNOWN_VALUE) / (1 + band.unknowns.site_variance(x) / variance)
    return variance_factor(square, counted, band.unknowns.shared, x.new_full((), NOISE_DOF), tails[:, None])


def _phases(band: Band, minimum: Minimum[Fit]) -> tuple[Tensor, Tensor, Tensor]:
    """Each line of sight's phase [B, N] as it arrives, its variance 1 / (2 SNR), and its slope [B, N, X]."""
    fit = minimum.fit
    snr = (fit.weight * power(fit.gain)).nan_to_num(0, 0, 0)  # ∞ · 0 at a missing stripe
    # Below an SNR of 1/2 a gain's phase is noise, and so is that phase's slope.
    drift = (fit.gain_slope * fit.gain.conj()[..., None]).imag * (fit.weight / snr.clamp_min(0.5))[..., None]
    drift = torch.where(snr[..., None] > 0, drift, 0)
    phase = torch.where(snr > 0, fit.gain.angle(), 0) + (drift @ (minimum.x - fit.x)[..., None])[..., 0]
    phase = phase - band.wavenumber * band.model.geometry.ranges(fit.x[:, POSITION])
    return wrap(phase), 1 / (2 * snr).clamp(1 / UNKNOWN_PHASE, 1e10), drift


def _overrated(band: Band, state: Floating) -> Tensor:
    """By how much [B] the fit overrates what delays and angles say, which is in proportion to the fitted SNR.

    Noise adds 1 to that SNR for each stripe's complex gain, and 1/2 for each shared unknown that no prior holds.
    """
    assert state.leftover is not None
    snr = state.leftover.snr
    noise = (state.strength > 0).sum(-1) + (band.unknowns.shared - (state.prior[:, 1] > 0).sum(-1)) / 2
    return (snr / (snr - noise).clamp_min(1)).clamp_min(1)


def _odds_of_a_false_site(band: Band, x: Tensor) -> Tensor | float:
    """Even odds [B] where the fit has displaced the site by far more than its tolerance allows, and else none.

    At a high SDNR a wrong minimum can explain the snapshot in that way. A true site's errors follow χ².
    """
    unknowns = band.unknowns
    if not unknowns.is_displaced:
        return 0.0
    squares = (x[:, unknowns.site].square() / unknowns.site_prior).sum(-1)
    return (squares > float(scipy.special.chdtri(len(unknowns.site_prior), _RARE_SITE))).double()


def _joint_fit(
    band: Band, state: Floating, minimum: Minimum[Fit], phase: Tensor, drift: Tensor, echoes: Tensor
) -> FloatFit:
    """The solver keeps its own covariance, because the walls and the scatterers couple the stripes."""
    unknowns = band.unknowns
    x = minimum.x
    joint = covariance(unknowns, minimum.fit)
    site = 2 * unknowns.prior(x, None)[:, 1, None]
    site[..., unknowns.first_scatterer :] = 0
    return FloatFit(
        parameters=x[:, :4],
        covariance=joint,
        site_covariance=(joint[:, : unknowns.axes] * site) @ joint[:, :, : unknowns.axes],
        prior=state.prior,
        probability=1 / (1 + state.rival + _odds_of_a_false_site(band, x)),
        snr_bias=_overrated(band, state),
        extra_delay=(unknowns.clocks(x) - x[:, 3:4]).expand_as(phase),
        phase=phase[..., None],
        phase_jacobian=drift[:, :, None],
        site_variance=torch.zeros_like(phase[..., None]),
        echo_variance=echoes[..., None],
    )
