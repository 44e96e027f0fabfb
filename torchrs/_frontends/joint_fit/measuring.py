"""From a float solution to measurements: weigh each stripe by what it leaves, and fit once more.

A stripe's noise level in that last fit is its disturbance, raised where it is probably blocked, and raised again by how
far the stripes' delays and angles disagree and by how far the fit overrates the SNR. The disturbance is the level of
white noise that would disturb the line of sight as much as the noise and the dense multipath do.

x is a parameter vector, as in `_model/unknowns`. g is a line of sight's fitted gain, rotated back by the carrier's
phase along its range. r is a stripe's residual, J the signal's Jacobian, and Π the projection that removes the fitted
paths.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy.special
import torch
from torch import Tensor

from torchrs._frontends.joint_fit.blockage import prior_line_of_sight
from torchrs._frontends.joint_fit.cost import JointQuadratic, linearise, with_prior
from torchrs._frontends.joint_fit.minimisation import covariance, solve
from torchrs._frontends.joint_fit.problem import Phase, Problem
from torchrs._frontends.joint_fit.scatterer_posterior import Ellipsoid
from torchrs._frontends.joint_fit.state import JointState
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.dense import DenseEstimate
from torchrs._frontends.receiver.misfit import FitResidual
from torchrs._model.geometry import CLOCK, POSITION
from torchrs._model.levenberg import Minimum
from torchrs._model.responses import power, wrap
from torchrs._positioning.float_fit import FloatFit
from torchrs._positioning.likelihood import MULTIPATH_DOF, NOISE_DOF, variance_factor
from torchrs._positioning.locator import FrontEndOutput
from torchrs._positioning.observables import BLOCKED_WEIGHT, UNKNOWN_PHASE, UNKNOWN_VALUE, Observables
from torchrs._positioning.report import Diagnostics

_ITERATIONS = 4  # count, at most. A design choice: only the weights have changed since the last fit
_TOLERANCE = 0.5  # nats: the minimum is then less than one standard deviation away
# The probability that a true site's errors pass for a wrong minimum. A design choice: each such snapshot loses half of
# its confidence.
_FALSE_SITE_PROBABILITY = 0.001
_USELESS_VARIANCE = 1e4  # m², or of a cosine: far beyond any room, so that nothing is measured
_NOISE_SNR = 0.5  # ratio: below it the variance 1 / (2 SNR) exceeds 1 rad², so a gain's phase is noise


@dataclass(kw_only=True)
class JointFitOutput(FrontEndOutput):
    """The joint fit's measurements, with what its polish and its gradient start from."""

    problem: Problem  # of the last fit, with each stripe's noise level
    dense: DenseEstimate
    x: Tensor  # [B, X]: that fit's minimum
    scatterer_count: Tensor  # [B]: of the scatterers that exist
    spare_samples: Tensor | None  # [B]: how many samples the dense multipath at the LoS's delay was estimated from
    fitted_variance: Tensor  # [B, N] rad²: each phase's variance in the problem's cost
    scatterers: Ellipsoid | None = None  # [B, J]: as the float solution has them


class _Trust(NamedTuple):
    """How far the stripes can be trusted, before they are compared with each other."""

    disturbance: Tensor  # [B, N]: a noise level
    line_of_sight: Tensor  # [B, N]: its probability
    blockage_factor: Tensor  # [B, N]: on the noise level, from 1 for a clear stripe upwards
    dof: Tensor  # [B]: Student's, of the errors


class _StripeSteps(NamedTuple):
    """One Gauss-Newton step of each line of sight's delay and of each cosine, taken alone. All are [B, N, W]."""

    step: Tensor  # m for the delay, and else in units of a cosine
    variance: Tensor  # of the step
    phase_jacobian: Tensor  # rad for a unit of the step: how ∠g follows it


class _Phases(NamedTuple):
    """The phases of the lines of sight, as they arrive."""

    phase: Tensor  # [B, N] rad
    variance: Tensor  # [B, N] rad²: 1 / (2 SNR), at the fit's noise levels
    jacobian: Tensor  # [B, N, X]: by the parameters, without the carrier's part


def weigh(band: Band, state: JointState, diagnostics: Diagnostics) -> JointFitOutput:
    """Each stripe's measurements and the weighted float solution, from a state whose dense multipath is estimated.

    A stripe's value, its pseudo-range and cosines, is what the state's x predicts plus that stripe's own step. Its
    phase is the one at the last fit's minimum, carried to that value along ∂∠g. Of the phase's variance, the thermal
    part is the `passed_share`: the thermal noise's share of the disturbance. `echo_variance` is the part of that
    which leaks in from the other paths, and positioning counts it as multipath.
    """
    assert state.leftover is not None
    dense = state.leftover.dense
    trust = _trust(band, state, state.leftover)
    stripe_noise = trust.disturbance * trust.blockage_factor
    problem = replace(state.problem(band), stripe_noise=stripe_noise)
    fit = linearise(band, replace(problem, prior=None), state.x, Phase.FREE)
    steps = _stripe_steps(fit, problem)

    snr_bias = _snr_bias(band, state, state.leftover.snr)
    factor = _disagreement(band, state.x, steps, trust)[:, None] * snr_bias[:, None]
    problem.stripe_noise = stripe_noise * factor
    minimum = solve(band, problem, with_prior(_at_more_noise(fit, factor), problem.prior), _ITERATIONS, _TOLERANCE)

    value = band.unknowns.predicted(state.x) + steps.step
    phases = _phases(band, minimum)
    phase_at_value = phases.phase + (steps.phase_jacobian * (value - band.unknowns.predicted(minimum.x))).sum(-1)
    # A phase's variance is that of a clear stripe, since positioning treats blockage itself.
    phase_variance = phases.variance / (trust.blockage_factor * snr_bias[:, None])
    thermal_variance = phase_variance * dense.passed_share
    observables = Observables(
        value=value,
        variance=(steps.variance * factor[..., None]).clamp_max(UNKNOWN_VALUE),
        phase=wrap(phase_at_value)[..., None],
        phase_jacobian=steps.phase_jacobian[:, :, None],
        phase_variance=phase_variance[..., None],
        thermal_variance=thermal_variance[..., None],
        dof=trust.dof[:, None].expand_as(trust.line_of_sight),
        line_of_sight=trust.line_of_sight,
    )
    echo_variance = thermal_variance * _echo_share(problem, minimum.fit)
    return JointFitOutput(
        observables=observables,
        fit=_float_fit(band, state, minimum, phases, echo_variance, snr_bias),
        diagnostics=replace(diagnostics, converged=minimum.converged),
        problem=problem,
        dense=dense,
        x=minimum.x,
        scatterer_count=state.scatterer_count,
        spare_samples=state.spare_samples,
        fitted_variance=phases.variance,
    )


def _trust(band: Band, state: JointState, leftover: FitResidual) -> _Trust:
    """Judge each stripe by its disturbance and by its line of sight's power.

    For the probability p of a line of sight, the stripe's weight is p + `BLOCKED_WEIGHT` (1 − p), and its noise level
    is divided by that.
    """
    disturbance = state.disturbance
    gain_variance = disturbance / state.gain_precision
    clutter = _clutter_share(leftover)
    position = state.x[:, POSITION]
    clear = prior_line_of_sight(band.model, position, state.gain_power, gain_variance, clutter, leftover.snr)
    phase_variance = gain_variance / (2 * state.gain_power)
    return _Trust(
        disturbance=disturbance,
        line_of_sight=clear,
        blockage_factor=1 / (clear + BLOCKED_WEIGHT * (1 - clear)),
        dof=_dof(band, phase_variance, leftover.dense.passed_share, clear),
    )


def _clutter_share(leftover: FitResidual) -> Tensor:
    """The dense multipath's share [B] of the signal: the mean over the stripes, weighted by their shares of signal.

    Each energy is taken as a share of its stripe's own, so that a loud stripe counts no more than another. The weights'
    sum counts as at least 1, so at a low SNR the result falls towards 0.
    """
    total = leftover.frame.inside_energy + 1e-30
    signal_share = (1 - leftover.dense.noise * leftover.frame.dimensions / total).clamp_min(0)
    tail_share = torch.minimum(leftover.dense.energy / total, signal_share)
    return tail_share.sum(-1) / signal_share.sum(-1).clamp_min(1)


def _dof(band: Band, phase_variance: Tensor, noise_share: Tensor, clear: Tensor) -> Tensor:
    """Student's degrees of freedom ν [B]: 1 / ν = 1 / ν_noise + m² / ν_multipath.

    m is the multipath's share of a phase's variance, as the mean over the `clear` stripes [B, N]. That variance is
    `phase_variance` [B, N], of which the `noise_share` is thermal, plus the scene's tolerance. `clear` holds
    probabilities, whose sum counts as at least 1.
    """
    with_tolerance = 1 + band.unknowns.phase_variance() / phase_variance
    multipath_share = torch.where(clear > 0, clear * (1 - noise_share) / with_tolerance, 0)
    mean_share = multipath_share.sum(-1) / clear.sum(-1).clamp_min(1)
    return 1 / (1 / NOISE_DOF + mean_share.square() / MULTIPATH_DOF)


def _stripe_steps(fit: JointQuadratic, problem: Problem) -> _StripeSteps:
    """The steps Re Jᴴ r / Re Jᴴ Π J from the joint `fit` to what each stripe measures alone.

    Here J is the derivative by one line of sight's delay or cosine, and the step's variance is noise / (2 Re Jᴴ Π J). A
    stripe that is missing, or that has no length along an axis, measures nothing there.
    """
    correlation, curvature, phase_jacobian = fit.direct_terms.double().unbind(2)
    variance = problem.levels[..., None] / (2 * curvature.clamp_min(1e-30))
    is_measured = variance < _USELESS_VARIANCE
    return _StripeSteps(
        step=(correlation / curvature).where(is_measured, 0),
        variance=variance.where(is_measured, torch.inf),
        phase_jacobian=phase_jacobian.where(is_measured, 0),
    )


def _snr_bias(band: Band, state: JointState, snr: Tensor) -> Tensor:
    """The factor [B] by which the fitted `snr` [B] overrates the true one. Variances of delays and angles grow by it.

    Noise adds 1 to that SNR for each stripe's complex gain, and 1/2 for each coordinate or clock that no prior holds.
    """
    free_unknowns = band.unknowns.shared_count - (state.prior[:, 1] > 0).sum(-1)
    from_noise = (state.gain_power > 0).sum(-1) + free_unknowns / 2
    return (snr / (snr - from_noise).clamp_min(1)).clamp_min(1)


def _disagreement(band: Band, x: Tensor, steps: _StripeSteps, trust: _Trust) -> Tensor:
    """The factor [B] on all variances, from how far the stripes' delays and angles lie from the joint fit.

    It is geodesy's variance factor for the squared steps over their variances. A step counts by the probability of its
    line of sight. Where the site has errors, the stripe's fitted offset has taken up a part of the step, so it counts
    less: by variance / (variance + the site's variance).

    The steps follow Student's law with noise's degrees of freedom. The factor has an inverse gamma prior with those of
    the `trust`, so multipath makes a large one likelier. The result is its posterior mean, which is at least 1.
    """
    squared_residual = steps.step.square() / steps.variance
    with_site = 1 + band.unknowns.site_variance(x) / steps.variance
    counts = trust.line_of_sight[..., None] * (steps.variance < UNKNOWN_VALUE) / with_site
    noise_dof = x.new_full((), NOISE_DOF)
    return variance_factor(
        squared_residual, counts, band.unknowns.shared_count, dof=noise_dof, prior_dof=trust.dof[:, None]
    )


def _at_more_noise(fit: JointQuadratic, factor: Tensor) -> JointQuadratic:
    """A cost without its prior, at `factor` [B, 1] times the noise level. `scale` is the solver's unit of damping."""
    return replace(
        fit,
        cost=fit.cost / factor[:, 0],
        gradient=fit.gradient / factor,
        hessian=fit.hessian / factor[..., None],
        scale=fit.scale / factor,
        gain_weight=fit.gain_weight / factor,
    )


def _phases(band: Band, minimum: Minimum[JointQuadratic]) -> _Phases:
    """The phases ∠g − k · range at a minimum, for the wavenumber k, carried along its last, untried step.

    Their Jacobian is Im(∂g g*) / |g|². Below an SNR of `_NOISE_SNR` it fades, since the gain's phase is noise there.
    The SNR is |g|² times the `gain_weight`, which is the inverse of g's variance.
    """
    fit = minimum.fit
    snr = (fit.gain_weight * power(fit.gain)).nan_to_num(0, 0, 0)  # ∞ · 0 at a missing stripe
    inverse_power = fit.gain_weight / snr.clamp_min(_NOISE_SNR)
    jacobian = (fit.gain_jacobian * fit.gain.conj()[..., None]).imag * inverse_power[..., None]
    jacobian = torch.where(snr[..., None] > 0, jacobian, 0)
    last_step = minimum.x - fit.x
    phase = torch.where(snr > 0, fit.gain.angle(), 0) + (jacobian @ last_step[..., None])[..., 0]
    phase = phase - band.wavenumber * band.model.geometry.ranges(fit.x[:, POSITION])
    return _Phases(phase=wrap(phase), variance=1 / (2 * snr).clamp(1 / UNKNOWN_PHASE, 1e10), jacobian=jacobian)


def _echo_share(problem: Problem, fit: JointQuadratic) -> Tensor:
    """The share [B, N] of each LoS gain's variance that leaks in from the other paths: Σ ridgeₚ |G⁻¹ₚ₀|² / G⁻¹₀₀.

    G is the paths' Gram matrix plus their ridges, and path 0 is the line of sight. The fit's `unmix` is L⁻¹, for
    G = L Lᴴ.
    """
    first_column = (fit.unmix.conj() * fit.unmix[..., :1]).sum(-2)
    return ((problem.ridge * power(first_column)).sum(-1) / first_column[..., 0].real).nan_to_num(0).clamp(0, 1)


def _float_fit(
    band: Band,
    state: JointState,
    minimum: Minimum[JointQuadratic],
    phases: _Phases,
    echo_variance: Tensor,
    snr_bias: Tensor,
) -> FloatFit:
    """The minimum as positioning takes it, with the covariance Σ of all unknowns, since walls couple the stripes.

    The priors on the site and on a height, with the precision Λ, contribute Σ Λ Σ to that, which does not average out
    along a track. The solution's probability is 1 / (1 + the odds of a rival + those of a false site).

    `extra_delay` is each stripe's clock offset less the shared one. `site_variance` is what unknowns outside Σ add to
    the phases, and here there are none.
    """
    unknowns = band.unknowns
    x = minimum.x
    joint = covariance(unknowns, minimum.fit)
    site_precision = 2 * unknowns.prior(x, None)[:, 1, None]  # the prior's row 1 is 1 / (2 variance)
    site_precision[..., unknowns.first_scatterer :] = 0
    return FloatFit(
        parameters=x[:, : CLOCK + 1],
        covariance=joint,
        site_covariance=(joint[:, : unknowns.axes] * site_precision) @ joint[:, :, : unknowns.axes],
        prior=state.prior,
        probability=1 / (1 + state.rival_odds + _odds_of_a_false_site(band, x)),
        snr_bias=snr_bias,
        extra_delay=(unknowns.clocks(x) - x[:, CLOCK : CLOCK + 1]).expand_as(phases.phase),
        phase=phases.phase[..., None],
        phase_jacobian=phases.jacobian[:, :, None],
        site_variance=torch.zeros_like(phases.phase[..., None]),
        echo_variance=echo_variance[..., None],
    )


def _odds_of_a_false_site(band: Band, x: Tensor) -> Tensor | float:
    """The odds [B] of a wrong minimum: 1 where the fit has displaced the site far beyond its tolerance, and else 0.

    At a high SDNR a wrong minimum can explain the snapshot in that way. For a true site, the sum of its squared errors
    over their prior variances follows χ².
    """
    unknowns = band.unknowns
    if not unknowns.is_displaced:
        return 0.0
    chi_square = (x[:, unknowns.site].square() / unknowns.site_prior).sum(-1)
    threshold = float(scipy.special.chdtri(len(unknowns.site_prior), _FALSE_SITE_PROBABILITY))
    return (chi_square > threshold).double()
